"""What travels between the driver and its workers."""

import pickle
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np

from mcsim.store.schema import Batch, Cell
from mcsim.study.errors import InputError
from mcsim.study.functions import Estimator, Function
from mcsim.study.sources import activate, uninstalled_modules

Reps = range | np.ndarray


@dataclass(frozen=True)
class Job:
    """The part of an experiment that is the same in every shard."""

    dgp: Function
    estimators: dict[str, Estimator]
    fixed: dict[str, Any]
    seed: int
    common_random_numbers: bool
    timeout: float | None

    @classmethod
    def of(cls, experiment: Any) -> "Job":
        return cls(**{name: getattr(experiment, name) for name in cls.__dataclass_fields__})

    @cached_property
    def packed(self) -> bytes:
        """The job with the text of the user's modules, which must be importable before the job is unpickled."""
        functions = [self.dgp, *(estimator.function for estimator in self.estimators.values())]
        sources = uninstalled_modules() if any(function.value is not None for function in functions) else {}
        try:
            return pickle.dumps((sources, cloudpickle.dumps(self)))
        except Exception as error:
            raise InputError(
                f"the study cannot be sent to worker processes ({type(error).__name__}: {error}). "
                "Create open files, locks and connections inside the function that uses them."
            ) from error

    @staticmethod
    def unpack(packed: bytes) -> "Job":
        sources, job = pickle.loads(packed)
        activate(sources)
        return pickle.loads(job)


@dataclass(frozen=True)
class Shard:
    """Some replications of one cell. A worker stops early, between replications, after `seconds`."""

    cell: Cell
    values: dict[str, Any]
    reps: Reps
    estimators: tuple[str, ...]
    seconds: float = float("inf")


@dataclass
class Outcome:
    """The results for the first `done` replications of a shard."""

    batches: list[Batch]
    seconds_per_rep: float
    peak_memory: int

    @property
    def done(self) -> int:
        return sum(len(batch.reps) for batch in self.batches)
