"""Commands that compute."""

import sys
from collections.abc import Callable
from typing import Any

import typer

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


COMMANDS = [run, resume]
