"""Choosing a backend from the user's options. dask is imported only when it is chosen."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib

from mcsim.execution.backend import Backend
from mcsim.execution.job import Job
from mcsim.execution.local import LocalBackend
from mcsim.study.errors import InputError

MAX_WORKERS = 1024


@dataclass(frozen=True)
class BackendChoice:
    workers: int | None = None
    client: Any = None
    profile: Any = None

    @classmethod
    def of(cls, workers: int | None, client: Any, cluster: str | Path | None) -> "BackendChoice":
        if sum(option is not None for option in (workers, client, cluster)) > 1:
            raise InputError("give only one of --workers, --scheduler (client=) and --cluster: each picks a backend.")
        if workers is not None and (type(workers) is not int or not 1 <= workers <= MAX_WORKERS):
            raise InputError(f"workers must be a whole number from 1 to {MAX_WORKERS}, not {workers!r}.")
        return cls(workers, client)

    @property
    def name(self) -> str:
        return "slurm" if self.profile is not None else "local" if self.client is None else "dask"

    def start(self, job: Job, store: Path | None) -> Backend:
        return LocalBackend(job, self.workers or joblib.cpu_count())
