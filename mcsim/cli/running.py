"""Commands that compute."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import mcsim
from mcsim.cli import options as o


def run(
    experiment: o.ExperimentName,
    out: o.Out = None,
    reps: o.Reps = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    cluster: o.Cluster = None,
    redo: o.Redo = None,
    retry_failed: o.RetryFailed = False,
) -> None:
    """Compute whatever the store lacks, then print the summary."""
    chosen = _run_options(reps, workers, scheduler, cluster, redo, retry_failed)
    _compute(lambda: mcsim.run(experiment, out or o.default_store(experiment), **chosen))


def resume(
    store: o.Store,
    reps: o.Reps = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    cluster: o.Cluster = None,
    redo: o.Redo = None,
    retry_failed: o.RetryFailed = False,
) -> None:
    """Continue the experiment that a store records."""
    _compute(lambda: mcsim.resume(store, **_run_options(reps, workers, scheduler, cluster, redo, retry_failed)))


def _run_options(*values: Any) -> dict[str, Any]:
    names = "reps", "workers", "client", "cluster", "redo", "retry_failed"
    return {name: value for name, value in zip(names, values, strict=True) if value is not None}


def _compute(start: Callable[[], "mcsim.Results"]) -> None:
    try:
        results = start()
    except KeyboardInterrupt as interruption:
        print(str(interruption) or "Interrupted. Run the same command again to continue.", file=sys.stderr)
        raise typer.Exit(130) from None
    print(f"The store is {results.path}", file=sys.stderr)
    print(results.table().render(), end="")


def replay(
    store: o.Store,
    rep: Annotated[int, Option(metavar="N", help="The replication, counted from 0.")],
    cell: Annotated[list[str] | None, Option(metavar="AXIS=VALUE", help="The cell. Repeat for each axis.")] = None,
    estimator: Annotated[str | None, Option(metavar="NAME", help="The estimator.")] = None,
    pdb: Annotated[bool, Option("--pdb", help="Open the debugger where an exception is raised.")] = False,
    save_data: Annotated[Path | None, Option(metavar="FILE", help="Save the data: .pkl, .npz, .npy or .csv.")] = None,
) -> None:
    """Run one replication of one estimator again, in this process."""
    import faulthandler
    import traceback

    from mcsim.execution.replay import raised_by_study

    faulthandler.enable()
    chosen = {axis: values[-1] for axis, values in o.parse_pairs(cell, "--cell").items()}
    try:
        estimate = mcsim.replay(store, rep=rep, cell=chosen, estimator=estimator, debug=pdb, save_data=save_data)
    except Exception as error:
        if (frames := raised_by_study(error)) is None:
            raise
        traceback.print_exception(type(error), error, frames)
        raise typer.Exit(1) from None
    for field in ("values", "se", "lower", "upper", "statistics"):
        named = getattr(estimate, field)
        for name, value in named.items() if hasattr(named, "items") else [] if named is None else [("", named)]:
            print(f"{'estimate' if field == 'values' else field} {name} = {value}")
    print(f"converged = {bool(estimate.converged)}")


COMMANDS = [run, resume, replay]
