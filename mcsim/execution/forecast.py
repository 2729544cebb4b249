"""`mcsim plan`: how much work is left, and what it will cost, from a short pilot."""

import math
from collections import Counter
from contextlib import closing
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from mcsim.execution.job import Job, Outcome, Shard
from mcsim.execution.local import LocalBackend
from mcsim.execution.plan import find_gaps, requested_cells
from mcsim.store.cube import Cube
from mcsim.store.layout import Layout
from mcsim.store.schema import FAILED, Cell
from mcsim.store.storage import DiskStorage, MemoryStorage
from mcsim.store.writer import check_output_path
from mcsim.study.experiment import Experiment
from mcsim.study.grid import is_skipped
from mcsim.study.record import check_same_study, to_record

PILOT_CELLS, PILOT_REPS, PILOT_SECONDS = 16, 2000, 0.3


@dataclass(frozen=True)
class Forecast:
    cells: int
    estimates: int
    estimates_left: int
    core_seconds: float
    slowest_replication_seconds: float
    worker_bytes: int
    pilot_cells: int
    pilot_failures: int


def forecast(experiment: Experiment, store: Path) -> Forecast:
    cube = _as_grown(experiment, store)
    requested = requested_cells(experiment, cube.layout)
    cells = {cell: values for cell, values in requested.items() if not is_skipped(values, experiment.skip)}
    left: Counter[Cell] = Counter()  # replications, by the estimators that each still needs
    needs: dict[Cell, Counter[str]] = {}
    for gap in find_gaps(experiment, cube, retry_failed=False):
        if gap.shard.cell in cells and not (gap.marked and experiment.precision):
            left[gap.shard.cell] += len(gap.shard.reps)
            needs.setdefault(gap.shard.cell, Counter()).update(dict.fromkeys(gap.shard.estimators, len(gap.shard.reps)))
    names = tuple(experiment.estimators)
    pilot = _run_pilot(experiment, {cell: cells[cell] for cell in _sample(list(left))})
    costs = {cell: _costs(outcome) for cell, outcome in pilot.items()}
    typical = np.mean(list(costs.values()), axis=0) if costs else np.zeros(len(names) + 1)
    seconds = sum(
        float(costs.get(cell, typical) @ [left[cell], *(needs[cell][name] for name in names)]) for cell in left
    )
    statuses = [batch.arrays["status"] for outcome in pilot.values() for batch in outcome.batches]
    return Forecast(
        cells=len(cells),
        estimates=len(cells) * len(names) * experiment.reps,
        estimates_left=sum(counts.total() for counts in needs.values()),
        core_seconds=seconds,
        slowest_replication_seconds=max((outcome.seconds_per_rep for outcome in pilot.values()), default=0.0),
        worker_bytes=max((outcome.peak_memory for outcome in pilot.values()), default=0),
        pilot_cells=len(pilot),
        pilot_failures=sum(int(np.isin(status, FAILED).sum()) for status in statuses),
    )


def _as_grown(experiment: Experiment, store: Path) -> Cube:
    """The store as it would be after growth, without touching it."""
    attributes = check_output_path(store)
    check_same_study(attributes, to_record(experiment, store), (), store)
    layout = Layout(**attributes["layout"]) if attributes else Layout.empty(experiment.grid)
    layout = layout.grown(experiment._labels, {"estimator": experiment.estimators}, experiment.reps)
    if attributes is None:
        return Cube(MemoryStorage(), {"layout": asdict(layout.with_chunks())})
    return Cube(DiskStorage(store, read_only=True), attributes | {"layout": asdict(layout)})


def _sample(cells: list[Cell]) -> list[Cell]:
    """The corners, which are usually the cheapest and the dearest, and a random few between."""
    if len(cells) <= PILOT_CELLS:
        return cells
    between = np.random.default_rng(0).choice(len(cells) - 2, PILOT_CELLS - 2, replace=False) + 1
    return [cells[at] for at in (0, *between, -1)]


def _run_pilot(experiment: Experiment, cells: dict[Cell, dict[str, object]]) -> dict[Cell, Outcome]:
    names, outcomes = tuple(experiment.estimators), dict[Cell, Outcome]()
    shards = [Shard(cell, values, range(PILOT_REPS), names, PILOT_SECONDS) for cell, values in cells.items()]
    with closing(LocalBackend(Job.of(experiment), workers=1)) as backend:
        for shard in shards[:1] + shards:  # the first runs twice, because it pays for compilation
            backend.submit(shard)
            while not (finished := backend.collect(1.0)):
                continue
            assert finished[0][1] is not None
            outcomes[shard.cell] = finished[0][1]
    return outcomes


def _costs(outcome: Outcome) -> np.ndarray:
    """Seconds per replication: for the sample, then for each estimator."""
    seconds = np.concatenate([batch.arrays["seconds"] for batch in outcome.batches], axis=1)
    each = seconds[:, 1:].mean(axis=1) if seconds.shape[1] > 1 else seconds[:, 0]
    return np.array([max(outcome.seconds_per_rep - math.fsum(each), 0.0), *each])
