"""The driver loop: keep the workers fed, and commit what they return."""

import sys
import time
from collections.abc import Iterable

from mcsim.execution.backend import Backend
from mcsim.execution.interrupts import StopRequest
from mcsim.execution.job import Outcome, Shard
from mcsim.execution.progress import Progress
from mcsim.execution.schedule import Schedule
from mcsim.execution.sharding import WorkQueue
from mcsim.store.schema import Batch
from mcsim.store.writer import Writer

COMMIT_SECONDS = 2.0
MAX_UNCOMMITTED_BYTES = 2**26
SHARDS_PER_SLOT = 2  # one running and one waiting, so that no worker idles during a commit


class Driver:
    def __init__(self, backend: Backend, stop: StopRequest, progress: Progress) -> None:
        self._backend, self._stop, self._progress = backend, stop, progress
        self._in_flight = 0

    def compute(self, shards: Iterable[Shard]) -> list[Outcome]:
        """Run a few shards for their results alone."""
        queue, outcomes = WorkQueue(), list[Outcome]()
        queue.add(shards)
        while queue.total_left:
            self._stop.check()
            outcomes += self._step(queue, more_to_come=True)
        return outcomes

    def run(self, schedule: Schedule, writer: Writer) -> None:
        queue, uncommitted, size = schedule.queue, list[Batch](), 0
        due = time.monotonic() + COMMIT_SECONDS / 2
        try:
            while not schedule.finished:
                self._stop.check()
                batches = [batch for outcome in self._step(queue, schedule.holds_work) for batch in outcome.batches]
                self._progress.record(batches)
                uncommitted += batches
                size += sum(array.nbytes for batch in batches for array in batch.arrays.values())
                starved = not queue and schedule.awaits_commit()
                if starved or (uncommitted and (time.monotonic() > due or size > MAX_UNCOMMITTED_BYTES)):
                    began = time.monotonic()
                    batches, uncommitted, size = uncommitted, [], 0
                    writer.commit(schedule.take_marks() + batches)
                    schedule.advance()
                    # On a slow file system, the driver must still have time to feed its workers.
                    due = time.monotonic() + max(COMMIT_SECONDS, time.monotonic() - began)
        finally:
            writer.commit(schedule.take_marks() + uncommitted)

    def _step(self, queue: WorkQueue, more_to_come: bool) -> list[Outcome]:
        facts = self._backend.tend(sys.maxsize if more_to_come else queue.useful_slots())
        slots = self._backend.slots()
        while queue and self._in_flight < SHARDS_PER_SLOT * slots:
            self._backend.submit(queue.take(slots))
            self._in_flight += 1
        self._progress.show(queue, slots, facts)
        finished = self._backend.collect(0.1 if queue.total_left else 0)
        self._in_flight -= len(finished)
        for shard, outcome in finished:
            queue.finish(shard, outcome)
        return [outcome for _, outcome in finished if outcome is not None]
