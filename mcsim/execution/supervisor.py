"""Running shards in a child process, so that a hang or a crash is traced to the one call that caused it.

Every backend uses this. The supervisor runs none of the user's code, so when it dies too, as under a walltime
limit, the cause was outside the study and no replication is blamed.
"""

import mmap
import multiprocessing
import os
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from joblib.externals.loky.backend import get_context

from mcsim.execution.child import POSITION_BYTES, serve
from mcsim.execution.job import Outcome, Shard
from mcsim.execution.notes import problem
from mcsim.execution.replicate import IDLE, IN_DGP
from mcsim.store.schema import Note, Status
from mcsim.study.errors import RunError

_THREAD_LIBRARIES = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR", "RAYON")
# One thread and one hash seed, whatever was inherited: both can change the last bits of a result.
CHILD_ENVIRONMENT = {f"{library}_NUM_THREADS": "1" for library in _THREAD_LIBRARIES} | {
    "VECLIB_MAXIMUM_THREADS": "1",
    "PYTHONHASHSEED": "0",
    "PYTHONSAFEPATH": "1",
    # Keep freed arrays for the next replication: glibc, and dask more so, would return them and fault them in again.
    "MALLOC_TRIM_THRESHOLD_": str(2**26),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
}
_TICK = 0.05
_UNEXPLAINED_DEATHS = 3
_starting = threading.Lock()


class Stopped(Exception):
    """The supervisor was closed while it had a shard."""


@dataclass
class _Death(Exception):
    row: int
    estimator: int
    status: Status
    reason: str
    stack: str


class Supervisor:
    """Runs one shard at a time. Keep it on one long-lived thread: the child dies with the thread that started it."""

    def __init__(self, packed_job: bytes, timeout: float | None) -> None:
        self._packed_job = packed_job
        self._timeout = timeout
        self._process: Any = None
        self._closed = False

    def run(self, shard: Shard) -> Outcome:
        outcome = Outcome([], 0.0, 0)
        verdicts: dict[tuple[int, int], tuple[Status, Note]] = {}
        suspects: set[tuple[int, int]] = set()
        unexplained, began, waiting = 0, time.monotonic(), [shard.reps]
        while waiting:
            reps = waiting.pop()
            try:
                part = self._attempt(replace(shard, reps=reps), verdicts)
            except _Death as death:
                if self._closed:
                    raise Stopped from None
                if death.estimator == IDLE:
                    if (unexplained := unexplained + 1) == _UNEXPLAINED_DEATHS:
                        raise RunError(
                            f"worker processes on {socket.gethostname()} keep dying outside any DGP or estimator "
                            f"call: {death.reason}\n{death.stack}"
                        ) from None
                    waiting.append(reps)
                    continue
                call = (int(reps[death.row]), death.estimator)
                # A crash counts only if it repeats in a fresh process: the first may have been a kill from outside.
                if death.status is Status.TIMEOUT or call in suspects:
                    title = death.status.label.capitalize() + (" in the DGP" if death.estimator == IN_DGP else "")
                    verdicts[call] = death.status, [problem(death.status.label, title, death.reason, death.stack)]
                suspects.add(call)
                pieces = reps[: death.row], reps[death.row : death.row + 1], reps[death.row + 1 :]
                waiting += [piece for piece in reversed(pieces) if len(piece)]
                continue
            outcome = Outcome(outcome.batches + part.batches, part.seconds_per_rep, part.peak_memory)
            unjudged = any(rep > part.batches[0].reps[-1] for rep, _ in suspects)
            if part.done < len(reps) and unjudged:
                waiting.append(reps[part.done :])
            elif part.done < len(reps) or (time.monotonic() - began > shard.seconds and not unjudged):
                break
        return outcome

    def close(self) -> None:
        """Safe to call from another thread, which ends a shard in progress."""
        self._closed = True
        if (process := self._process) is not None and process.exitcode is None:
            with suppress(ProcessLookupError):
                os.kill(process.pid, signal.SIGKILL)

    def reap(self) -> None:
        """End the child and free what it held. Call when no shard is in progress."""
        self.close()
        self._bury(Status.CRASHED)

    def _attempt(self, shard: Shard, verdicts: Any) -> Outcome:
        try:
            if self._process is None:
                self._start()
            self._connection.send((shard, verdicts))
            return self._receive()
        except (EOFError, ConnectionError):
            raise self._bury(Status.CRASHED) from None

    def _start(self) -> None:
        if self._closed:
            raise Stopped
        context = get_context("loky")
        self._connection, theirs = multiprocessing.Pipe()
        with tempfile.NamedTemporaryFile() as position, tempfile.NamedTemporaryFile() as stack:
            position.write(bytes(POSITION_BYTES))
            position.flush()
            self._position = memoryview(mmap.mmap(position.fileno(), POSITION_BYTES)).cast("q")
            self._position[1] = IDLE
            self._stack = open(stack.name, errors="replace")  # noqa: SIM115 - closed in _bury
            process = context.Process(target=serve, args=(theirs, position.name, stack.name), env=CHILD_ENVIRONMENT)
            with _children_allowed():
                process.start()
            self._process = process
            theirs.close()
            self._receive()
        self._connection.send_bytes(self._packed_job)
        if failure := self._receive():
            self._bury(Status.CRASHED)
            raise RunError(
                f"a worker on {socket.gethostname()} cannot load the study. Install what it lacks there.\n{failure}"
            )

    def _receive(self) -> Any:
        """Time in one call is counted in ticks, so that time spent suspended by the cluster is not."""
        call, elapsed = None, 0.0
        while not self._connection.poll(_TICK):
            if self._closed or self._process.exitcode is not None:
                raise EOFError
            row, estimator, compiling = self._position
            elapsed = elapsed + (0 if compiling else _TICK) if (row, estimator) == call else 0.0
            call = row, estimator
            if self._timeout is not None and estimator >= 0 and elapsed >= self._timeout:
                os.kill(self._process.pid, signal.SIGUSR2)  # asks for a stack trace
                time.sleep(_TICK)
                raise replace(self._bury(Status.TIMEOUT), row=row, estimator=estimator)
        return self._connection.recv()

    def _bury(self, status: Status) -> _Death:
        process, self._process = self._process, None
        if process is None:
            return _Death(0, IDLE, status, "the process could not start.", "")
        if status is Status.CRASHED and not self._closed:
            process.join(1)
        if process.exitcode is None:
            os.kill(process.pid, signal.SIGKILL)
        process.join()
        self._connection.close()
        with self._stack:
            stack = self._stack.read().partition(f'  File "{os.path.dirname(__file__)}')[0]
        reason = f"stopped after {self._timeout:g} s." if status is Status.TIMEOUT else _cause(process.exitcode)
        return _Death(self._position[0], self._position[1], status, reason, stack)


def _cause(exit_code: int | None) -> str:
    if exit_code is None or exit_code >= 0:
        return f"the process exited with status {exit_code}."
    hint = ", most often because memory ran out" if exit_code == -signal.SIGKILL else ""
    return f"the process was killed by {signal.Signals(-exit_code).name}{hint}."


@contextmanager
def _children_allowed() -> Iterator[None]:
    """dask workers are daemonic, which forbids children lest they be orphaned. Ours die with their parent."""
    with _starting:
        current = multiprocessing.current_process()
        settings = current._config  # type: ignore[attr-defined]
        daemonic = settings.pop("daemon", False)
        try:
            yield
        finally:
            settings["daemon"] = daemonic
