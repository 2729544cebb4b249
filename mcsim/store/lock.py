"""One driver per store, without `flock`, which not every shared file system honours.

A driver holds the highest-numbered `log/lock.N`. It takes over from a dead one by creating the next number, which
only one process can do. On the same machine, death is seen at once; from another, by a heartbeat that has stopped.
"""

import json
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from mcsim.store.storage import LOG
from mcsim.study.errors import InputError, RunError

HEARTBEAT_SECONDS = 1.0
STALE_SECONDS = 30.0
_STOP_FILE = f"{LOG}/lock.stop"  # cleared with the old locks by the next driver


class StoreBusy(InputError):
    """Another driver is writing to the store."""


def machine_id() -> str:
    """Process ids mean the same thing wherever this text is the same."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _age_at_boot(pid: int) -> float:
    """Tells a process from a later one with its id. Counted from boot, it is not moved by setting the clock."""
    return psutil.Process(pid).create_time() - psutil.boot_time()


def _latest(store: Path) -> tuple[int, Path]:
    numbers = [int(path.suffix[1:]) for path in (store / LOG).glob("lock.*") if path.suffix[1:].isdigit()]
    number = max(numbers, default=0)
    return number, store / LOG / f"lock.{number}"


def holder(store: Path) -> dict[str, Any] | None:
    """The driver that appears to be running, if any."""
    path = _latest(store)[1]
    try:
        content = path.read_bytes()  # opening the file also makes NFS refresh its time
        beat = path.stat().st_mtime
    except FileNotFoundError:
        return None
    try:
        owner = json.loads(content)
    except ValueError:  # being written now, or its writer died or ran out of disk just then
        return {"beat": beat} if time.time() - beat < 2 * HEARTBEAT_SECONDS else None
    if owner["machine"] != machine_id():
        return owner | {"beat": beat} if time.time() - beat < STALE_SECONDS else None
    with suppress(psutil.Error):
        same = abs(_age_at_boot(owner["pid"]) - owner["started"]) < 2
        if same and psutil.Process(owner["pid"]).status() != psutil.STATUS_ZOMBIE:
            return owner
    return None


def request_stop(store: Path) -> None:
    """Ask the driver to commit and stop. Unlike a signal, this reaches it on any machine."""
    (store / _STOP_FILE).touch()


class Lock:
    def __init__(self, store: Path, patience: float = 0) -> None:
        """Waits up to `patience` seconds for a live driver to finish."""
        self._store = store.resolve()
        self.stop_requested = False
        self._acquire(store, time.monotonic() + patience)
        self._released = threading.Event()
        threading.Thread(target=self._beat, daemon=True, name="mcsim-heartbeat").start()

    def _acquire(self, shown: Path, deadline: float) -> None:
        first_beat = None
        while True:
            number = _latest(self._store)[0]
            owner = holder(self._store)
            if owner is None and self._create(number + 1):
                return
            if owner is not None and "host" in owner and time.monotonic() >= deadline:
                first_beat = first_beat or owner.get("beat")
                if "beat" not in owner or owner["beat"] != first_beat:
                    job = f", SLURM job {owner['job']}" if owner.get("job") else ""
                    raise StoreBusy(
                        f"another driver is running on {shown} (process {owner['pid']} on {owner['host']}{job}). "
                        "Wait for it, or stop it with `mcsim cancel`."
                    )
            time.sleep(0.2)

    def _create(self, number: int) -> bool:
        self._number, self._path = number, self._store / LOG / f"lock.{number}"
        owner = {"host": socket.gethostname(), "machine": machine_id(), "pid": os.getpid()}
        owner |= {"started": _age_at_boot(os.getpid()), "job": os.environ.get("SLURM_JOB_ID")}
        try:
            with self._path.open("x") as file:
                json.dump(owner, file)
        except FileExistsError:
            return False
        except OSError:
            self._path.unlink(missing_ok=True)
            raise
        if _latest(self._store)[0] != number:
            self._path.unlink(missing_ok=True)
            return False
        for path in (self._store / LOG).glob("lock.*"):
            if path != self._path:
                path.unlink(missing_ok=True)
        self._content = self._path.read_bytes()
        return True

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(self._path)
                self.stop_requested |= (self._store / _STOP_FILE).exists()

    def _is_held(self) -> bool:
        with suppress(FileNotFoundError):
            return _latest(self._store)[0] == self._number and self._path.read_bytes() == self._content
        return False

    def check(self) -> None:
        """A driver that was frozen for long may have been replaced, and must then write nothing."""
        if not self._is_held():
            raise RunError(f"this driver lost its lock on {self._store}: another took over, or the store was removed.")

    def release(self) -> None:
        self._released.set()
        with suppress(OSError):
            if self._is_held():
                self._path.unlink()
