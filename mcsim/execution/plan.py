"""The plan: what an experiment asks for and the store lacks."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsim.execution.job import Reps, Shard
from mcsim.store.cube import Cube
from mcsim.store.layout import Layout, Region
from mcsim.store.schema import FAILED, Cell, Status
from mcsim.study.experiment import Experiment
from mcsim.study.grid import is_skipped


@dataclass(frozen=True)
class Gap:
    """Work that the store lacks. `marked` says that it is already recorded as skipped."""

    shard: Shard
    marked: bool
    retry: bool


def requested_cells(experiment: Experiment, layout: Layout) -> dict[Cell, dict[str, Any]]:
    """The experiment's cells that the layout has, with the values that the DGP gets in each."""
    on_axis = [
        [(at, value) for value in experiment.grid[axis] if (at := layout.position(axis, value)) is not None]
        for axis in layout.axes
    ]
    return {
        tuple(at for at, _ in choice): {axis: value for axis, (_, value) in zip(layout.axes, choice, strict=True)}
        for choice in itertools.product(*on_axis)
    }


def cell_statuses(cube: Cube, cells: dict[Cell, Any], reps: int) -> Iterator[tuple[Cell, int, np.ndarray]]:
    """Block by block: a cell, a first replication, and the statuses (estimators x replications) from there."""
    blocks: Iterator[Region] = cube.layout.pieces([*cube.layout.axes, "rep"], {"rep": slice(0, reps)})
    for block in blocks:
        status = cube.read("status", block)
        by_cell = status.reshape(-1, *status.shape[-2:])
        for cell, table in zip(cube.layout.cells(block), by_cell, strict=True):
            if cell in cells:
                yield cell, block["rep"].start, table


def find_gaps(experiment: Experiment, cube: Cube, retry_failed: bool) -> Iterator[Gap]:
    """In the store's own order, so that each commit touches few chunks."""
    cells = requested_cells(experiment, cube.layout)
    names = np.array(list(experiment.estimators), dtype=object)
    rows = [cube.layout.estimators.index(name) for name in names]
    kinds = [([Status.PENDING], False, False), ([Status.SKIPPED], True, False)]
    kinds += [(list(FAILED), False, True)] if retry_failed else []
    for cell, first, status in cell_statuses(cube, cells, experiment.reps):
        skipped = is_skipped(cells[cell], experiment.skip)
        for codes, marked, retry in kinds[:1] if skipped else kinds:
            for needed, reps in _patterns(np.isin(status[rows], codes), first):
                yield Gap(Shard(cell, cells[cell], reps, tuple(names[needed])), marked, retry)


def _patterns(needed: np.ndarray, first: int) -> Iterator[tuple[np.ndarray, Reps]]:
    """Group replications by which estimators they need, so that each sample is drawn once."""
    left = needed.any(axis=0)
    while left.any():
        pattern = needed[:, left.argmax()]
        same = (needed == pattern[:, None]).all(axis=0)
        left &= ~same
        reps = np.flatnonzero(same) + first
        yield pattern, range(int(reps[0]), int(reps[-1]) + 1) if reps[-1] - reps[0] + 1 == len(reps) else reps
