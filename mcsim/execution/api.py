"""`mcsim.run` and `mcsim.resume`."""

import logging
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from mcsim.analysis.results import Results
from mcsim.execution.choice import BackendChoice
from mcsim.execution.driver import Driver
from mcsim.execution.interrupts import Interrupted, deferring_signals
from mcsim.execution.job import Job
from mcsim.execution.plan import find_gaps, requested_cells
from mcsim.execution.progress import Progress
from mcsim.execution.provenance import describe_run
from mcsim.execution.schedule import Schedule
from mcsim.execution.verify import check_unchanged, choose_checks
from mcsim.store.cube import Cube, open_cube
from mcsim.store.writer import Writer, open_writer
from mcsim.study.errors import InputError, suggest
from mcsim.study.experiment import Experiment
from mcsim.study.files import load
from mcsim.study.record import can_reload, check_same_study, from_record, to_record

log = logging.getLogger("mcsim")


def run(
    experiment: Experiment | str | Path,
    path: str | Path | None = None,
    *,
    reps: int | None = None,
    workers: int | None = None,
    client: Any = None,
    cluster: str | Path | None = None,
    redo: str | Sequence[str] = (),
    retry_failed: bool = False,
    progress: bool = True,
) -> Results:
    """Compute whatever the store at `path` lacks. Without a path, the results stay in memory.

    experiment: an Experiment, an experiment file, or the name of a bundled study.
    reps: overrides the experiment's number of replications.
    workers: local processes; by default, one for each core that this process may use.
    client: a dask Client or a scheduler's address, to run there instead.
    cluster: a cluster profile, to run in SLURM jobs instead.
    redo: estimators whose stored results are discarded and computed again.
    retry_failed: compute again the estimates that raised an error, timed out or crashed.
    """
    study = prepare(experiment, reps)
    store = None if path is None else Path(path).expanduser()
    choice = BackendChoice.of(workers, client, cluster)
    return execute(study, store, choice, select_estimators(study, redo), retry_failed, progress)


def resume(path: str | Path, **options: Any) -> Results:
    """Continue the experiment that a store records. Takes the options of `run`, and imports the study's code."""
    store = Path(path).expanduser()
    return run(from_record(open_cube(store).experiment, store), store, **options)


def prepare(experiment: Experiment | str | Path, reps: float | None) -> Experiment:
    if not isinstance(experiment, Experiment | str | Path):
        raise InputError(f"give an mcsim.Experiment, a file or a bundled name, not {type(experiment).__name__}.")
    return (experiment if isinstance(experiment, Experiment) else load(experiment))._with_reps(reps)


def select_estimators(experiment: Experiment, names: str | Sequence[str]) -> set[str]:
    """A name that has variants stands for all of them."""
    selected = set()
    for name in [names] if isinstance(names, str) else names:
        matches = {label for label in experiment.estimators if label == name or label.startswith(f"{name}[")}
        if not matches:
            raise InputError(f"there is no estimator {name!r} to redo. {suggest(name, experiment.estimators)}")
        selected |= matches
    return selected


def execute(
    experiment: Experiment, store: Path | None, choice: BackendChoice, redo: set[str], retry_failed: bool, visible: bool
) -> Results:
    record, job = to_record(experiment, store), Job.of(experiment)
    _ = job.packed  # a study that cannot reach the workers is refused before anything is created
    choice.check(store)
    # A driver job may start while `mcsim submit` still holds the lock.
    patience = 30 if choice.relayed else 0
    with open_writer(store, experiment.grid, patience) as writer, deferring_signals(writer.stop_requested) as stop:
        check_same_study(writer.attributes, record, redo, store)
        continuing = "experiment" in writer.attributes
        if damaged := writer.repair():
            log.warning("%d chunks of %s were damaged. Their replications will be computed again.", damaged, store)
        run_record = describe_run(experiment.folder, choice.name)
        began = False
        try:
            with (
                closing(choice.start(job, store)) as backend,
                closing(Progress(writer.storage, visible)) as progress,
            ):
                driver = Driver(backend, stop, progress)
                if continuing:
                    _warn_of_other_cpu(writer, run_record["cpu"])
                    outcomes = driver.compute(choose_checks(experiment, writer, redo, retry_failed))
                    check_unchanged(writer, [batch for outcome in outcomes for batch in outcome.batches], redo)
                    if redo and len(requested_cells(experiment, writer.layout)) < len(list(writer.layout.cells())):
                        log.warning("--redo also discards the old results in cells that the study no longer lists.")
                    writer.reset(redo)
                writer.begin(record, experiment._labels, run_record)
                began = progress.computing = True
                driver.run(Schedule(experiment, writer, find_gaps(experiment, writer, retry_failed)), writer)
        except Interrupted:
            raise Interrupted(_how_to_continue(writer, experiment, choice, began, retry_failed)) from None
        return Results(Cube(writer.storage, writer.attributes), experiment)


def _warn_of_other_cpu(writer: Writer, cpu: str) -> None:
    if (runs := writer.attributes["runs"]) and (before := runs[-1]["cpu"]) != cpu:
        log.warning("This store was last run on another CPU (%s). New results may differ in their last bits.", before)


def _how_to_continue(
    writer: Writer, experiment: Experiment, choice: BackendChoice, began: bool, retry_failed: bool
) -> str:
    if writer.storage.path is None:
        return "Interrupted. The results were in memory: give mcsim.run a path to keep them."
    if not began:
        return "Interrupted before any new work. Run the same command again to continue."
    if not can_reload(writer.experiment):
        return "Interrupted. What was done is committed: call mcsim.run again with the same path to continue."
    flags = f" --reps {experiment.reps}" if experiment.reps < writer.layout.reps else ""
    flags += " --retry-failed" if retry_failed else ""
    flags += choice.flags
    return f"Interrupted. What was done is committed. To continue:\n  mcsim resume {writer.quoted_path}{flags}"
