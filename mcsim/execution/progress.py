"""Telling the user how a run is going: a bar on a terminal, plain lines in a log, and a file for `mcsim status`."""

import logging
import sys
import time
from collections import Counter, deque
from collections.abc import Iterable
from typing import Any

import numpy as np
from rich import progress as bars
from rich.console import Console

from mcsim.analysis.status import PROGRESS_FILE, show_duration
from mcsim.execution.sharding import PILOT_REPS, WorkQueue
from mcsim.store.metadata import as_json
from mcsim.store.schema import FAILED, NOTE, Batch
from mcsim.store.storage import Storage

log = logging.getLogger("mcsim")

PUBLISH_SECONDS = 2.0
FIRST_LINE_SECONDS, LAST_LINE_SECONDS = 10.0, 300.0


class Progress:
    def __init__(self, storage: Storage, visible: bool) -> None:
        self._storage, self._visible = storage, visible
        self.computing = False  # until then, the shards only check that the code is unchanged
        self._began = time.monotonic()
        self._done = self._failed = 0
        self._recent: deque[tuple[float, int]] = deque(maxlen=30)
        self._publish_at, self._line_at, self._draw_at = 0.0, FIRST_LINE_SECONDS, 0.0
        self._opening_failures: Counter[str] = Counter()
        self._settled: set[str] = set()
        self._unreported: dict[str, str] = {}
        self._bar: bars.Progress | None = None
        if visible and sys.stderr.isatty():
            columns = bars.BarColumn(bar_width=20), bars.TextColumn("{task.description}", markup=False)
            self._bar = bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
            self._task = self._bar.add_task("starting", total=None)
            self._bar.start()

    def record(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            status = batch.arrays["status"]
            failed = (status >= min(FAILED)) & (status <= max(FAILED))
            self._done += failed.size
            self._failed += int(failed.sum())
            for row, name in enumerate(batch.estimators):
                if name not in self._settled:
                    self._watch_opening(name, failed[row], batch, row)

    def _watch_opening(self, name: str, failed: np.ndarray, batch: Batch, row: int) -> None:
        """An estimator that only fails is broken, and the user should not wait for the table to learn it."""
        if not failed[:PILOT_REPS].all():
            self._settled.add(name)
            self._unreported.pop(name, None)
            return
        first = batch.notes[int(batch.arrays[NOTE][row, 0])][0]
        self._unreported[name] = first["traceback"] if first["category"] == "error" else ""
        self._unreported[name] = self._unreported[name] or f"{first['message']}\n{first['traceback']}"
        self._opening_failures[name] += len(failed[:PILOT_REPS])
        if self._opening_failures[name] >= PILOT_REPS:
            self._report_failing(name)

    def _report_failing(self, name: str) -> None:
        self._settled.add(name)
        log.warning(
            "%s failed on each of its first %d replications. The run goes on, and counts the failures; "
            "Ctrl-C stops it.\n%s",
            *(name, self._opening_failures[name], self._unreported.pop(name).rstrip()),
        )

    def show(self, queue: WorkQueue, slots: int, facts: dict[str, Any]) -> None:
        elapsed = time.monotonic() - self._began
        if elapsed < self._draw_at:
            return
        self._draw_at = elapsed + 0.2
        total, core_seconds = self._done + queue.total_left, queue.seconds_left()
        left = core_seconds / slots if core_seconds is not None and slots and self.computing else None
        line = f"{self._done / max(total, 1):.0%} of {total:,} estimates, {self._failed:,} failed, "
        line = line if self.computing else "checking stored results, "
        line += f"{slots} worker{'s' * (slots > 1)}" if slots else "waiting for workers"
        line += f", {facts['waiting']}" if "waiting" in facts else ""
        line += "" if left is None else f", {show_duration(left)} left"
        if self._bar is not None:
            self._bar.update(self._task, completed=self._done, total=total, description=line)
        elif self._visible and elapsed > self._line_at:
            self._line_at = elapsed + min(elapsed, LAST_LINE_SECONDS)
            print(f"[{show_duration(elapsed)}] {line}", file=sys.stderr, flush=True)
        if elapsed >= self._publish_at:
            self._publish_at = elapsed + PUBLISH_SECONDS
            self._recent.append((elapsed, self._done))
            since, done_then = self._recent[0]
            rate = (self._done - done_then) / (elapsed - since) if elapsed > since else None
            state = {"workers": slots, "estimates_per_second": rate, "seconds_left": left}
            self._storage.write(PROGRESS_FILE, as_json(state))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
        for name in list(self._unreported):
            self._report_failing(name)
        if self._visible and self._done:
            took = show_duration(time.monotonic() - self._began)
            print(f"Computed {self._done:,} estimates in {took}; {self._failed:,} failed.", file=sys.stderr)
