"""What runs inside a dask worker. The user's code runs one step further away, in a supervised child."""

import threading
from typing import Any

from distributed import WorkerPlugin, get_worker

from mcsim.execution.job import Outcome, Shard
from mcsim.execution.supervisor import Stopped, Supervisor


class JobPlugin(WorkerPlugin):
    """Carries the job to every worker once, those that join later included."""

    def __init__(self, packed_job: bytes, timeout: float | None) -> None:
        self.packed_job, self.timeout = packed_job, timeout
        self.supervisors: dict[int, Supervisor] = {}
        self.closed = False

    def supervisor(self) -> Supervisor:
        thread = threading.get_ident()
        if thread not in self.supervisors:
            self.supervisors[thread] = Supervisor(self.packed_job, self.timeout)
        return self.supervisors[thread]

    def teardown(self, worker: Any) -> None:
        self.closed = True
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
