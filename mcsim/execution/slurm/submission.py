"""Handing a whole run to SLURM, asking after it, and stopping it."""

import pickle
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mcsim.execution.slurm import commands
from mcsim.execution.slurm.profile import Profile
from mcsim.execution.slurm.workspace import Workspace
from mcsim.store.cube import open_cube
from mcsim.store.lock import StoreBusy, holder, request_stop
from mcsim.store.writer import check_output_path, open_writer
from mcsim.study.errors import RunError
from mcsim.study.experiment import Experiment
from mcsim.study.record import check_same_study, to_record
from mcsim.study.values import identity

STOP_SECONDS = 150


@dataclass(frozen=True)
class Snapshot:
    """Everything that the driver job needs. The experiment carries the text of the user's modules."""

    experiment: Experiment
    profile: Profile
    driver_script: str
    retry_failed: bool
    redo: set[str]
    earlier_runs: int  # once the store records one more, the redo has been done


def job_scripts(experiment: Experiment, store: Path, profile: Profile, redo: set[str]) -> tuple[str, str]:
    """The driver's and the workers'. Checks that the store can take the experiment, and changes nothing."""
    from mcsim.execution.slurm.scripts import driver_script, worker_script  # dask is slow to import

    check_same_study(check_output_path(store), to_record(experiment, store), redo, store)
    return driver_script(profile, Workspace(store)), worker_script(profile, Workspace(store))


def submit(
    experiment: Experiment, store: Path, profile: Profile, redo: set[str], retry_failed: bool
) -> tuple[str, bool]:
    """The driver's job id, and whether it is new."""
    workspace, record = Workspace(store), to_record(experiment, store)
    request = identity([record | {"folders": None}, sorted(redo), retry_failed])
    driver, worker = job_scripts(experiment, store, profile, redo)
    commands.check_request(worker, "slurm")
    commands.check_request(driver, "driver")
    if (existing := _submitted(workspace, request)) is not None:
        return existing, False
    with open_writer(store, experiment.grid, patience=5) as writer:
        # Asked again under the lock, for two submissions at the same moment.
        if (existing := _submitted(workspace, request)) is not None:
            return existing, False
        check_same_study(writer.attributes, record, redo, store)
        if "experiment" not in writer.attributes:  # an existing store changes only once its code has been checked
            writer.begin(record, experiment._labels)
        snapshot = Snapshot(experiment, profile, driver, retry_failed, redo, len(writer.attributes["runs"]))
        workspace.folder.mkdir(exist_ok=True)
        workspace.attempts.unlink(missing_ok=True)
        workspace.write_private(workspace.snapshot, pickle.dumps(snapshot))
        workspace.request.write_text(request)
        (workspace.folder / "driver.sh").write_text(driver)
        (workspace.folder / "worker.sh").write_text(worker)
        return commands.sbatch(driver), True


def _submitted(workspace: Workspace, request: str) -> str | None:
    drivers = sorted(int(job.id) for job in workspace.live_jobs("driver") if job.state != "COMPLETING")
    if not drivers:
        return None
    if workspace.request.is_file() and workspace.request.read_text() != request:
        raise StoreBusy(
            f"job {drivers[0]} is already running another version of the study on {workspace.store}, so nothing "
            "was submitted. Wait for it, or stop it with `mcsim cancel`."
        )
    return str(drivers[0])


def job_status(store: Path, complete: bool) -> dict[str, Any]:
    """The store's jobs, and the last words of a driver job that left its work undone."""
    workspace = Workspace(store)
    if not workspace.folder.is_dir() or not commands.is_available():
        return {"jobs": []}
    try:
        jobs = sorted(workspace.live_jobs(), key=lambda job: int(job.id))
    except commands.SlurmError as error:
        return {"jobs": [], "message": str(error)}
    roles = {name: role for role, name in workspace.job_names.items()}
    found: dict[str, Any] = {"logs": str(workspace.folder)}
    found["jobs"] = [{"id": job.id, "role": roles[job.name], "state": job.state, "reason": job.reason} for job in jobs]
    if not jobs and (logs := workspace.logs("driver")):
        tail = workspace.log_tail("driver", logs[-1].stem.partition("-")[2], lines=40)
        is_latest = logs[-1].stat().st_mtime >= (store / "zarr.json").stat().st_mtime
        if is_latest and (not complete or "\n  error: " in tail):
            found["message"] = tail
    return found


def cancel(store: Path) -> tuple[bool, int]:
    """Stop whatever works on the store. Returns whether a driver was running, and the number of jobs cancelled."""
    open_cube(store)
    workspace = Workspace(store)
    on_slurm = workspace.folder.is_dir() and commands.is_available()
    driver = holder(store)
    if driver is not None:
        request_stop(store)
    jobs = workspace.cancel_jobs() if on_slurm else 0
    deadline = time.monotonic() + STOP_SECONDS
    while holder(store) is not None:
        if time.monotonic() > deadline:
            raise RunError(f"the driver has not stopped after {STOP_SECONDS} s. It is safe to kill: {holder(store)}.")
        time.sleep(0.2)
    if on_slurm:
        jobs += workspace.cancel_jobs()
        workspace.remove_secrets()
    return driver is not None, jobs
