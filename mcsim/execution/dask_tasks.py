"""What runs inside a dask worker. The user's code runs one step further away, in a supervised child."""

import threading
from typing import Any

from distributed import WorkerPlugin, get_worker

from mcsim.execution.job import Outcome, Shard
from mcsim.execution.supervisor import Stopped, Supervisor

PROFILE_MILLISECONDS = 1000


class JobPlugin(WorkerPlugin):
    """Carries the job to every worker once, those that join later included."""

    def __init__(self, packed_job: bytes, timeout: float | None) -> None:
        self.packed_job, self.timeout = packed_job, timeout
        self.supervisors: dict[int, Supervisor] = {}
        self.closed = False
        self.sampling: float | None = None  # the worker's own profiling interval, to put back

    def supervisor(self) -> Supervisor:
        thread = threading.get_ident()
        if thread not in self.supervisors:
            self.supervisors[thread] = Supervisor(self.packed_job, self.timeout)
        return self.supervisors[thread]

    def setup(self, worker: Any) -> None:
        # dask samples its task threads a hundred times a second. Ours only wait, and the child pays for each sample.
        sampler = worker.periodic_callbacks.get("profile")
        if sampler is not None and sampler.callback_time < PROFILE_MILLISECONDS:
            self.sampling, sampler.callback_time = sampler.callback_time, PROFILE_MILLISECONDS

    def teardown(self, worker: Any) -> None:
        self.closed = True
        if self.sampling is not None:
            worker.periodic_callbacks["profile"].callback_time = self.sampling
        for supervisor in list(self.supervisors.values()):
            supervisor.close()


def run_shard(plugin_name: str, shard: Shard) -> Outcome | None:
    plugin: Any = get_worker().plugins.get(plugin_name)
    if plugin is None or plugin.closed:
        return None
    try:
        return plugin.supervisor().run(shard)
    except Stopped:  # the worker is shutting down
        return None
