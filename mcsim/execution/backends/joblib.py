"""The joblib backend: the same shards, on the workers of a `joblib.Parallel`.

joblib takes its tasks in calls, so the shards go in rounds. Its workers are reused and cannot be addressed, so each
keeps a supervised child process from one task to the next, and finds out for itself when the run is over.
"""

import os
import queue
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import joblib

from mcsim.execution.backends.base import Backend, BackendChoice, FailureCounter, Finished
from mcsim.execution.backends.local import LocalBackend
from mcsim.execution.work import Outcome, PackedPayload, Shard
from mcsim.execution.worker.supervisor import Stopped
from mcsim.study.errors import InputError, RunError

with suppress(ImportError):  # on Windows, where `Payload.pack` refuses a run
    import fcntl

TICK_SECONDS = 0.05
IDLE_SECONDS = 30
CLOSE_SECONDS = 5
MAX_FAILED_ROUNDS = 3

# Two files in the run's temporary folder. The driver locks one while the run lasts, and the children on its machine
# share a lock on the other while they live. A lock is released however its process ends.
_RUN_LOCK = "run"
_CHILDREN_LOCK = "children"


class KeptChild:
    """A child process that a joblib worker keeps for one run. It is in use from its creation until `release`.

    It ends with the run. On another machine, which cannot see the run's lock, it ends once it has been idle for long.
    """

    def __init__(self, folder: Path, payload: PackedPayload) -> None:
        self.folder = folder
        self._in_use = threading.Lock()
        self._in_use.acquire()
        self._released_at = time.monotonic()
        self._is_closed = False
        self._cleanup = ExitStack()
        self._run_lock = None
        with suppress(OSError):
            self._run_lock = self._cleanup.enter_context((folder / _RUN_LOCK).open())
            fcntl.flock(self._cleanup.enter_context((folder / _CHILDREN_LOCK).open()), fcntl.LOCK_SH)
        self._backend = LocalBackend(payload, 1)  # with a thread of its own, since joblib's may end after any task
        self._cleanup.callback(self._backend.close)
        _children.append(self)
        threading.Thread(target=self._close_when_done, daemon=True).start()

    def acquire(self) -> bool:
        """Take the child for a task, and return False if it is in use or has been idle for too long."""
        return self._in_use.acquire(blocking=False)

    def release(self) -> None:
        """Leave the child to the next task."""
        self._released_at = time.monotonic()
        self._in_use.release()

    def discard(self) -> None:
        """Have the child ended now, in place of releasing it."""
        self._is_closed = True

    def run(self, shard: Shard) -> Outcome | None:
        """Compute a shard, or return None if the run ends first."""
        self._backend.submit(shard)
        with suppress(Stopped):
            while not self._is_closed:
                for _, outcome in self._backend.collect(TICK_SECONDS):
                    return outcome
        return None

    def _close_when_done(self) -> None:
        """Wait until the run is over, or the child is discarded or has been idle for too long, and then end it."""
        while not (self._is_closed or self._run_is_over()):
            if time.monotonic() > self._released_at + IDLE_SECONDS and self.acquire():
                break
            time.sleep(TICK_SECONDS)
        self._is_closed = True
        _children.remove(self)
        self._cleanup.close()

    def _run_is_over(self) -> bool:
        """Return whether the driver is on this machine, and has released the run's lock."""
        if self._run_lock is None:
            return False
        try:
            fcntl.flock(self._run_lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError:
            return False
        return True


_children: list[KeptChild] = []  # of this joblib worker


def run_shards(folder: Path, cwd: str, payload: PackedPayload | None, shards: list[Shard]) -> list[Finished]:
    """Compute shards in this joblib worker's child process, and return each shard with its outcome.

    If the worker has no free child for this run, it starts one from `payload`. If `payload` is None as well, nothing is
    computed, and every outcome is None.
    """
    child = next((each for each in list(_children) if each.folder == folder and each.acquire()), None)
    if child is None:
        if payload is None:
            return [(shard, None) for shard in shards]
        if folder.is_dir():  # a reused worker is still where an earlier call started it, and would read other files
            os.chdir(cwd)
        child = KeptChild(folder, payload)
    try:
        finished: list[Finished] = [(shard, child.run(shard)) for shard in shards]
    except BaseException:  # the child may be broken, or still have a shard, so no later task may get it
        child.discard()
        raise
    child.release()
    return finished


class JoblibBackend(Backend):
    """A backend that computes shards on the workers of a `joblib.Parallel`.

    A call of a Parallel blocks until all its tasks end, so a background thread makes the calls. Each call, or round,
    takes the shards that were submitted since the last one began.
    """

    def __init__(self, payload: PackedPayload, parallel: joblib.Parallel, workers: int) -> None:
        super().__init__()
        self._payload = payload
        self._parallel = parallel
        self._slots = max(workers // payload.threads, 1)
        self._submitted: list[Shard] = []
        self._running = 0  # shards of the current round
        self._rounds: queue.SimpleQueue[list[Shard] | None] = queue.SimpleQueue()
        self._failed_rounds = FailureCounter()
        self._temporary = tempfile.TemporaryDirectory(prefix="mcsim-")
        self._folder = Path(self._temporary.name)
        self._run_lock = (self._folder / _RUN_LOCK).open("w")
        self._children_lock = (self._folder / _CHILDREN_LOCK).open("w")
        fcntl.flock(self._run_lock, fcntl.LOCK_EX)
        self._thread = threading.Thread(target=self._run_rounds, daemon=True)
        self._thread.start()

    def slots(self) -> int:
        """Return how many shards can be computed at the same time."""
        return self._slots

    def submit(self, shard: Shard) -> None:
        """Queue a shard for the next call of the `joblib.Parallel`."""
        self._submitted.append(shard)

    def collect(self, timeout: float) -> list[Finished]:
        """Start a round with the submitted shards, unless one is running, and return the shards that have finished."""
        if self._submitted and not self._running:
            self._running = len(self._submitted)
            self._rounds.put(self._submitted)
            self._submitted = []
        finished = super().collect(timeout)
        self._running -= len(finished)
        return finished

    def close(self) -> None:
        """Tell the children that the run is over, and wait for the round and for those on this machine to end."""
        with self._temporary, self._run_lock, self._children_lock:
            fcntl.flock(self._run_lock, fcntl.LOCK_UN)  # closing it would not do: forked workers have it open too
            self._rounds.put(None)
            self._thread.join(CLOSE_SECONDS)
            fcntl.flock(self._children_lock, fcntl.LOCK_EX)

    def _run_rounds(self) -> None:
        """Run rounds from the queue until None arrives, with the payload only if some worker may lack it."""
        needs_payload = True
        try:
            with self._parallel:  # which keeps its pool between calls
                while (shards := self._rounds.get()) is not None:
                    finished = self._run_round(shards, self._payload if needs_payload else None)
                    needs_payload = len(shards) < self._slots or any(outcome is None for _, outcome in finished)
                    for each in finished:
                        self._finished.put(each)
        except Exception as error:
            self._finished.put(error)

    def _run_round(self, shards: list[Shard], payload: PackedPayload | None) -> list[Finished]:
        """Share shards among the slots, and return their outcomes. All are lost if one of joblib's workers dies."""
        shares = [shards[slot :: self._slots] for slot in range(min(self._slots, len(shards)))]
        tasks = [joblib.delayed(run_shards)(self._folder, os.getcwd(), payload, share) for share in shares]
        try:
            finished = [each for share in self._parallel(tasks) for each in share]
        except RunError:
            raise
        except (Exception, KeyboardInterrupt) as error:  # Ctrl-C reaches local workers too, and the driver acts on it
            if self._failed_rounds.add() < MAX_FAILED_ROUNDS:
                return [(shard, None) for shard in shards]
            raise RunError(
                f"joblib's workers keep failing ({type(error).__name__}: {error}). What was done is committed. "
                "Check that they have this version of mcsim and enough memory, and run the same command again."
            ) from error
        self._failed_rounds.reset()
        return finished


@dataclass(frozen=True)
class JoblibChoice(BackendChoice):
    """The choice to run on the backend of a `joblib.Parallel`."""

    name = "joblib"
    parallel: joblib.Parallel

    def check(self, store: Path | None) -> None:
        """Raise InputError unless `parallel` is a `joblib.Parallel` that has workers."""
        if not isinstance(self.parallel, joblib.Parallel):
            raise InputError(f"parallel must be a joblib.Parallel, such as Parallel(n_jobs=4), not {self.parallel!r}.")
        self._count_workers()

    def start(self, payload: PackedPayload, store: Path | None) -> Backend:
        """Start the joblib backend, or for joblib's plain dask backend, our own on the same client.

        That needs no rounds, follows workers as they come and go, and ends its children on every machine.
        """
        backend = _backend_of(self.parallel)
        if getattr(backend, "submit_kwargs", None) == {}:  # other options, such as resources, are joblib's to apply
            from mcsim.execution.backends.dask import DaskBackend

            return DaskBackend(payload, backend.client, payload.threads)
        return JoblibBackend(payload, self.parallel, self._count_workers())

    def _count_workers(self) -> int:
        """Return how many tasks joblib runs at once, or raise InputError if it has no workers."""
        try:
            return max(_backend_of(self.parallel).effective_n_jobs(self.parallel.n_jobs), 1)
        except (ValueError, TimeoutError) as error:
            raise InputError(f"parallel has no workers: {error}") from None


def _backend_of(parallel: joblib.Parallel) -> joblib.parallel.ParallelBackendBase:
    """Return the backend that a Parallel has chosen. joblib has no public way to ask."""
    return parallel._backend  # noqa: SLF001
