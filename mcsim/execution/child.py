"""The process in which users' code runs. It may be killed at any moment, and owns nothing."""

import ctypes
import faulthandler
import mmap
import os
import signal
import sys
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from mcsim.execution.job import Job
from mcsim.execution.replicate import compute

# Three shared integers: the replication's position in the shard, the estimator's, and the depth of numba compiles.
POSITION_BYTES = 24
_PR_SET_PDEATHSIG = 1


def serve(connection: Connection, position_file: str, stack_file: str) -> None:
    _detach()
    with open(position_file, "r+b") as file:
        position = memoryview(mmap.mmap(file.fileno(), POSITION_BYTES)).cast("q")
    stack = os.open(stack_file, os.O_WRONLY)
    faulthandler.enable(stack, all_threads=False)
    faulthandler.register(signal.SIGUSR2, stack, all_threads=False)
    with suppress(EOFError, ConnectionError):  # the supervisor has gone
        connection.send(None)
        packed = connection.recv_bytes()
        try:
            job = Job.unpack(packed)
            for function in (job.dgp, *(estimator.function for estimator in job.estimators.values())):
                function.load()
        except (Exception, SystemExit):
            connection.send(traceback.format_exc())
            return
        if job.timeout is not None:
            _report_compiles(position)
        connection.send(None)
        while True:
            shard, verdicts = connection.recv()
            connection.send(compute(job, shard, verdicts, position))


def _detach() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the driver's to handle
    os.dup2(2, 1)  # stdout is for tables
    sys.stdout = sys.stderr
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        with suppress(OSError):  # when memory runs out, the kernel should pick this process and spare its supervisor
            Path("/proc/self/oom_score_adj").write_text("1000")


def _report_compiles(position: Any) -> None:
    """Compilation must not count against a timeout: each kill would discard it, and every call would time out."""
    if "numba" not in sys.modules:
        return
    from numba.core import event

    class Compiling(event.Listener):
        def on_start(self, started: Any) -> None:
            position[2] += 1

        def on_end(self, ended: Any) -> None:
            position[2] -= 1

    event.register("numba:compiler_lock", Compiling())
