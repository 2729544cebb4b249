"""Noticing changed code, by recomputing a few stored replications before a store is continued."""

import shlex
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from mcsim.execution.job import Shard
from mcsim.execution.plan import cell_statuses, requested_cells
from mcsim.store.cube import Cube
from mcsim.store.layout import Region
from mcsim.store.schema import FINGERPRINT, NOTE, PER_PARAMETER, VARIABLES, Batch, Cell, Status
from mcsim.study.errors import InputError
from mcsim.study.experiment import Experiment
from mcsim.study.values import show_cell

CELLS, REPS = 4, 2
RELATIVE_TOLERANCE = 1e-7  # above what another CPU does to an iterative solver, below any change of method


def choose_checks(experiment: Experiment, cube: Cube, redo: Collection[str], retry_failed: bool) -> list[Shard]:
    """For each estimator, its first results in a few cells across the grid."""
    cells = requested_cells(experiment, cube.layout)
    succeeded: dict[str, dict[Cell, list[int]]] = defaultdict(dict)
    raised: dict[str, dict[Cell, list[int]]] = defaultdict(dict)
    for cell, first, status in cell_statuses(cube, cells, cube.layout.reps):
        for name, row in zip(cube.layout.estimators, status, strict=True):
            for found, wanted in (
                (succeeded, (row == Status.OK) | (row == Status.NOT_CONVERGED)),
                (raised, row == Status.ERROR),
            ):
                if cell not in found[name] and wanted.any():
                    found[name][cell] = (first + np.flatnonzero(wanted)[:REPS]).tolist()
    wanted_at: dict[tuple[Cell, int], list[str]] = defaultdict(list)
    for name in cube.layout.estimators:
        checked = name in experiment.estimators and name not in redo
        # An estimator that has only ever failed may have been mended: its stored errors would then be stale.
        stored = list((succeeded[name] or ({} if retry_failed or not checked else raised[name])).items())
        for at in np.unique(np.linspace(0, len(stored) - 1, min(CELLS, len(stored))).round().astype(int)):
            for rep in stored[at][1]:
                wanted_at[stored[at][0], rep] += [name] if checked else []
    if set(cube.layout.estimators) <= set(redo):  # nothing stays, so even the DGP may change
        return []
    # Where no stored estimator can be recomputed, any other one draws the sample, which checks the DGP.
    stand_in = [next(iter(experiment.estimators))]
    return [
        Shard(cell, cells[cell], range(rep, rep + 1), tuple(names or stand_in))
        for (cell, rep), names in wanted_at.items()
    ]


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
