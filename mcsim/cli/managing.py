"""Commands that size, submit, watch and stop a run."""

import json as json_module
import math
import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mcsim
from mcsim.cli import options as o

MAX_LISTED = 60
DASK_WORKER_BYTES = 150e6


def plan(experiment: o.ExperimentName, out: o.Out = None, reps: o.Reps = None, json: o.Json = False) -> None:
    """Estimate the core-hours and memory that a study needs."""
    from mcsim.analysis.status import show_duration
    from mcsim.execution.api import prepare
    from mcsim.execution.forecast import forecast

    study = prepare(experiment, reps)
    found = forecast(study, out or o.default_store(experiment))
    if json:
        print(json_module.dumps(asdict(found), indent=1))
        return
    print(f"{found.cells:,} cells x {len(study.estimators)} estimators x {study.reps:,} replications")
    print(f"Work left: {found.estimates_left:,} of {found.estimates:,} estimates")
    if not found.estimates_left:
        return
    at_most = "at most " if study.precision else "about "
    per_core = math.ceil((1.5 * found.worker_bytes + DASK_WORKER_BYTES) / 2**20 / 100) * 100
    print(
        f"Time: {at_most}{found.core_seconds / 3600:,.3g} core-hours ({show_duration(found.core_seconds)} on one core)"
    )
    print(f"Slowest replication: {show_duration(found.slowest_replication_seconds)}")
    print(f"Memory: {found.worker_bytes / 2**20:,.0f} MiB per worker. On SLURM, ask for {per_core:,} MiB per core.")
    print(f"From a pilot of {found.pilot_cells} cells on this machine; {found.pilot_failures:,} estimates failed.")


def submit(
    experiment: o.ExperimentName,
    cluster: Annotated[Path, Option(metavar="PROFILE", help="The cluster profile.")],
    out: o.Out = None,
    reps: o.Reps = None,
    redo: o.Redo = None,
    retry_failed: o.RetryFailed = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the job scripts, and submit nothing.")] = False,
) -> None:
    """Hand the whole run to SLURM, and return."""
    from mcsim.execution.api import prepare, select_estimators
    from mcsim.execution.slurm import submission
    from mcsim.execution.slurm.profile import load_profile
    from mcsim.execution.slurm.workspace import Workspace

    study, profile, store = prepare(experiment, reps), load_profile(cluster), out or o.default_store(experiment)
    again = select_estimators(study, redo or ())
    if dry_run:
        driver, worker = submission.job_scripts(study, store, profile, again)
        print(f"# The driver job\n{driver}\n# Each of up to {profile.slurm.jobs} worker jobs\n{worker}")
        return
    job, is_new = submission.submit(study, store, profile, again, retry_failed)
    print(f"Submitted driver job {job}." if is_new else f"Already submitted as job {job}, so nothing was added.")
    print(f"Logs are in {Workspace(store).folder}. Follow it with:\n  mcsim status {shlex.quote(str(store))}")


def status(store: o.Store, json: o.Json = False) -> None:
    """Show progress per cell, failures, jobs and time left."""
    from mcsim.execution.slurm.submission import job_status

    found = mcsim.open(store).status()
    found |= job_status(store, found["complete"])
    if found["state"] != "running" and any(job["role"] == "driver" for job in found["jobs"]):
        found |= {"state": "queued", "complete": False}
    print(json_module.dumps(found, indent=1) if json else _describe(found, shlex.quote(str(store))))


def _describe(found: dict[str, Any], store: str) -> str:
    from mcsim.analysis.formats import Panel, as_text
    from mcsim.analysis.status import show_duration
    from mcsim.study.values import show

    lines = [
        f"{found['state'].capitalize()}: {found['done']:,} of {found['total']:,} estimates "
        f"({100 * found['done'] // found['total']}%), {found['failed']:,} failed, "
        f"{found['not_converged']:,} not converged"
    ]
    if found["driver"]:
        pace = f", {found['estimates_per_second']:,.1f} estimates/s" if found["estimates_per_second"] else ""
        left = f", {show_duration(found['seconds_left'])} left" if found["seconds_left"] is not None else ""
        lines.append(f"Driver on {found['driver']['host']}: {found['workers']} workers{pace}{left}")
    counts = ["done", "total", "failed", "not_converged", "skipped"]
    cells = found["cells"]
    if len(cells) > MAX_LISTED:
        cells = sorted(cells, key=lambda cell: (not cell["failed"], not 0 < cell["done"] < cell["total"]))
    rows = [[*map(show, cell["cell"].values()), *(f"{cell[key]:,}" for key in counts)] for cell in cells]
    jobs = [[job["id"], job["role"], job["state"], job["reason"].replace("None", "")] for job in found["jobs"]]
    panels = [
        Panel(
            title + f" ({MAX_LISTED} of {len(body):,}; --json has all)" * (len(body) > MAX_LISTED),
            [head],
            body[:MAX_LISTED],
            left,
        )
        for title, head, body, left in [
            ("Cells", [*cells[0]["cell"], *(key.replace("_", " ") for key in counts)], rows, len(cells[0]["cell"])),
            ("SLURM jobs", ["job", "role", "state", "reason"], jobs, 4),
        ]
        if body
    ]
    lines += ["", as_text(panels, [])]
    lines += [found["message"]] if "message" in found else []
    lines += [f"See what went wrong with: mcsim failures {store}"] * bool(found["failed"] or found["not_converged"])
    lines += [f"Continue with: mcsim resume {store}"] * (found["state"] == "incomplete")
    return "\n".join(lines).rstrip()


def cancel(store: o.Store) -> None:
    """Stop a run cleanly, and cancel all its jobs."""
    from mcsim.execution.slurm import submission

    was_running, jobs = submission.cancel(store)
    if not was_running and not jobs:
        print(f"Nothing is running on {store}.")
        return
    print(f"Stopped{f', and cancelled {jobs} jobs' if jobs else ''}. What was done is committed.")


COMMANDS = [plan, submit, status, cancel]
