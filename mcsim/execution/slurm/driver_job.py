"""The driver as a SLURM job.

Each driver job first queues its own successor, which SLURM holds until this one has ended. So the run goes on after
a walltime, a pre-emption or a dead node alike. The job that finishes the study, or meets an error, cancels it.
"""

import json
import os
import pickle
import sys
import time
import traceback
from pathlib import Path

from mcsim.analysis.status import store_status
from mcsim.execution.api import execute
from mcsim.execution.choice import BackendChoice
from mcsim.execution.interrupts import Interrupted
from mcsim.execution.slurm import commands
from mcsim.execution.slurm.submission import Snapshot
from mcsim.execution.slurm.workspace import Workspace
from mcsim.store.cube import DamagedChunk, open_cube
from mcsim.store.lock import StoreBusy
from mcsim.store.storage import write_durably
from mcsim.study.errors import McsimError, RunError

FRUITLESS_DRIVERS = 3
RETRY_SECONDS = 15


def main(store: Path) -> int:
    workspace, own_id = Workspace(store), os.environ["SLURM_JOB_ID"]
    try:
        snapshot: Snapshot = pickle.loads(workspace.snapshot.read_bytes())
        _count_attempt(workspace, +1)
        _queue_successor(workspace, snapshot, own_id)
        logs_before = workspace.logs("worker")
        choice = BackendChoice(profile=snapshot.profile, relayed=True)
        redo = snapshot.redo if len(open_cube(store).attributes["runs"]) == snapshot.earlier_runs else set()
        print(execute(snapshot.experiment, store, choice, redo, snapshot.retry_failed, True).table().render())
        code = 0
    except Interrupted:
        if workspace.logs("worker") == logs_before:  # its workers never left the queue, which is no failure
            _count_attempt(workspace, -1)
        print("Stopped. What was done is committed, and the next driver job goes on unless it was cancelled.")
        return 130
    except StoreBusy as error:  # the workers and the keys are the other driver's
        print(f"error: {error}", file=sys.stderr)
        workspace.cancel_jobs(lambda job: job.name == workspace.job_names["driver"] and job.id != own_id)
        return 1
    except Exception as error:
        print(
            f"error: {error}" if isinstance(error, McsimError) else f"{traceback.format_exc()}error: {error!r}",
            file=sys.stderr,
        )
        code = 1
    workspace.cancel_jobs(lambda job: job.id != own_id)
    workspace.remove_secrets()
    return code


def _queue_successor(workspace: Workspace, snapshot: Snapshot, own_id: str) -> None:
    deadline = time.monotonic() + commands.OUTAGE_SECONDS
    while True:
        try:
            if not any(job.state == "PENDING" and job.id != own_id for job in workspace.live_jobs("driver")):
                commands.sbatch(snapshot.driver_script)
            return
        except McsimError as error:
            if not commands.may_pass(error) or time.monotonic() > deadline:
                raise RunError(
                    f"the driver job cannot submit jobs from its node: {error}\nIf this site forbids that, "
                    "use `mcsim run --cluster` on the login node."
                ) from None
            print(f"warning: {error} (mcsim will try again)", file=sys.stderr, flush=True)
            time.sleep(RETRY_SECONDS)


def _count_attempt(workspace: Workspace, step: int) -> None:
    """A chain of drivers that gets nothing done must end."""
    try:
        done = store_status(open_cube(workspace.store))["done"]
    except DamagedChunk:
        done = -1
    before = json.loads(workspace.attempts.read_text()) if workspace.attempts.exists() else {}
    attempts = (before["attempts"] if before.get("done") == done else 0) + step
    if attempts > FRUITLESS_DRIVERS:
        raise RunError(
            f"{FRUITLESS_DRIVERS} driver jobs in a row ended with no work done. See their logs in {workspace.folder}, "
            "give [driver] more walltime or memory, and submit again."
        )
    write_durably(workspace.attempts, json.dumps({"done": done, "attempts": attempts}).encode(), workspace.folder)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
