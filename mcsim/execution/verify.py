"""Noticing changed code, by recomputing a few stored replications before a store is continued."""

import itertools
import shlex
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from mcsim.execution.job import Shard
from mcsim.execution.plan import cell_statuses, requested_cells
from mcsim.store.cube import Cube
from mcsim.store.layout import Layout, Region
from mcsim.store.schema import FINGERPRINT, NOTE, PER_PARAMETER, VARIABLES, Batch, Cell, Status
from mcsim.study.errors import InputError
from mcsim.study.experiment import Experiment
from mcsim.study.values import decode, show_cell

CELLS, REPS = 4, 2
RELATIVE_TOLERANCE = 1e-7  # above what another CPU does to an iterative solver, below any change of method

FirstReps = dict[str, dict[Cell, list[int]]]  # by estimator and cell


def choose_checks(experiment: Experiment, cube: Cube, redo: Collection[str], retry_failed: bool) -> list[Shard]:
    """For each stored estimator, its first results in a few cells across the grid."""
    if set(cube.layout.estimators) <= set(redo):  # nothing stays, so even the DGP may change
        return []
    requested = requested_cells(experiment, cube.layout)
    cells = _stored_cells(cube.layout) | requested
    succeeded, raised = _first_reps(cube, cells)
    wanted_at: dict[tuple[Cell, int], list[str]] = defaultdict(list)
    for name in cube.layout.estimators:
        checked = name in experiment.estimators and name not in redo
        # An estimator that has only ever failed may have been mended: its stored errors would then be stale.
        found = succeeded[name] or (raised[name] if checked and not retry_failed else {})
        usable = [cell for cell in found if cell in requested] or list(found)
        for at in np.linspace(0, len(usable) - 1, min(CELLS, len(usable))).round().astype(int):
            for rep in found[usable[at]]:
                wanted_at[usable[at], rep] += [name] if checked else []
    # Where no stored estimator can be recomputed, any other one draws the sample, which checks the DGP.
    stand_in = [next(iter(experiment.estimators))]
    return [
        Shard(cell, cells[cell], range(rep, rep + 1), tuple(names or stand_in))
        for (cell, rep), names in wanted_at.items()
    ]


def _stored_cells(layout: Layout) -> dict[Cell, dict[str, Any]]:
    """Those that the experiment no longer lists still share its tables, so they too can show a change."""
    values: dict[str, dict[int, Any]] = {axis: {} for axis in layout.axes}
    for axis, stored in layout.axes.items():
        for at, value in enumerate(stored):
            with suppress(InputError):  # a Python object cannot be rebuilt
                values[axis][at] = decode(value)
    return {
        cell: {axis: values[axis][at] for axis, at in zip(values, cell, strict=True)}
        for cell in itertools.product(*values.values())
    }


def _first_reps(cube: Cube, cells: dict[Cell, Any]) -> tuple[FirstReps, FirstReps]:
    """The first replications that gave an answer, and the first that raised."""
    succeeded: FirstReps = defaultdict(dict)
    raised: FirstReps = defaultdict(dict)
    for cell, first, status in cell_statuses(cube, cells, cube.layout.reps):
        answered = (status == Status.OK) | (status == Status.NOT_CONVERGED)
        for found, table in (succeeded, answered), (raised, status == Status.ERROR):
            for name, row in zip(cube.layout.estimators, table, strict=True):
                if cell not in found[name] and row.any():
                    found[name][cell] = (first + np.flatnonzero(row)[:REPS]).tolist()
    return succeeded, raised


def check_unchanged(cube: Cube, batches: Iterable[Batch], redo: Collection[str]) -> None:
    changed: dict[str, str] = {}
    for batch in batches:
        rep = int(batch.reps[0])
        region = cube.layout.cell_region(batch.cell) | {"rep": slice(rep, rep + 1)}
        where = f"{show_cell(cube.layout.cell_labels(batch.cell))}, replication {rep}"
        if difference := _dgp_difference(cube, batch, region):
            raise InputError(
                f"the DGP {cube.experiment['dgp'].rpartition(':')[2]} no longer draws the samples that "
                f"{cube.storage.path} was computed from ({where}: {difference}). Its code or a library has changed, "
                "or it draws from something other than its rng. Undo the change, or start a new store with --out."
            )
        for row, name in enumerate(batch.estimators):
            comparable = name in cube.layout.estimators and name not in redo and name not in changed
            if comparable and (difference := next(_estimator_differences(cube, batch, row, region), None)):
                changed[name] = f"{name} ({where}): {difference}"
    if changed:
        flags = " ".join(f"--redo {shlex.quote(name)}" for name in changed)
        raise InputError(
            "\n  ".join([f"an estimator no longer gives the results stored in {cube.storage.path}:", *changed.values()])
            + "\nIts code or a library has changed, or it draws random numbers without taking an rng argument. "
            f"Recompute it with {flags}, or undo the change."
        )


def _dgp_difference(cube: Cube, batch: Batch, region: Region) -> str | None:
    stored = cube.read(FINGERPRINT, region).item()
    for note in batch.notes.values():
        if " in the DGP" in note[0]["kind"].partition(":")[0]:
            drew = not np.isnan(stored) or not np.isnan(cube.read("truth", region)).all()
            return note[0]["message"] if drew and note[0]["category"] == "error" else None
    if FINGERPRINT in batch.arrays and abs(stored - batch.arrays[FINGERPRINT][0]) > 1e-10:
        return "the data differ"
    truth = cube.read("truth", region).ravel()
    if np.isnan(stored) and np.isnan(truth).all():
        return None
    return _moved("the true", cube.layout.names["parameter"], truth, batch.parameters, batch.arrays["truth"][0])


def _estimator_differences(cube: Cube, batch: Batch, row: int, region: Region) -> Iterator[str]:
    at = cube.layout.estimators.index(batch.estimators[row])
    region = region | {"estimator": slice(at, at + 1)}
    before, now = Status(cube.read("status", region).item()), Status(batch.arrays["status"][row, 0])
    if not {before, now} <= {Status.OK, Status.NOT_CONVERGED, Status.ERROR}:  # these may be the machine's doing
        return
    if before != now:
        note = batch.notes.get(int(batch.arrays[NOTE][row, 0]))
        yield f"the status was {before.label} and is now {now.label}" + (f" ({note[0]['message']})" if note else "")
    for name in (*PER_PARAMETER, "statistic"):
        dim = VARIABLES[name].dims[-1]
        fresh = batch.arrays[name][row, 0] if name in batch.arrays else np.full(len(batch.labels(dim)), np.nan)
        if moved := _moved(name, cube.layout.names[dim], cube.read(name, region).ravel(), batch.labels(dim), fresh):
            yield moved


def _moved(what: str, names: Iterable[str], stored: np.ndarray, labels: Iterable[str], fresh: np.ndarray) -> str | None:
    before, now = dict(zip(names, stored.tolist(), strict=True)), dict(zip(labels, fresh.tolist(), strict=True))
    # A number that is zero but for rounding is judged on the scale of its neighbours.
    floor = 1e-12 * np.abs(stored[np.isfinite(stored)]).max(initial=1.0 if what == "statistic" else 0.0)
    for name in before | now:
        old, new = before.get(name, np.nan), now.get(name, np.nan)
        if not np.isclose(new, old, rtol=RELATIVE_TOLERANCE, atol=floor, equal_nan=True):
            return f"{what} {name} was {old:.10g} and is now {new:.10g}"
    return None
