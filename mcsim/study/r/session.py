"""An R process that has loaded one of the user's files, and answers requests over two pipes. `bridge.R` is its side."""

import os
import select
import shutil
import signal
import struct
import subprocess
import sys
import tempfile
import uuid
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from mcsim.study.errors import InputError
from mcsim.study.r.serialization import CHARACTER, INTEGER, LIST, NULL, Item, serialize, unserialize

_BRIDGE = Path(__file__).with_name("bridge.R")
# A factor's levels are sorted in the locale, and R's messages are stored, so neither may depend on the machine.
_LOCALE = {"LC_ALL": "C", "LANGUAGE": "en"}
# With room for this many objects, R collects its garbage less often. That costs 50 MB, and speeds up lm() by 6%.
_DEFAULT_HEAP = {"R_NSIZE": "1500k"}
# It is made at import, so a process that forks from this one, as a worker from its subreaper, has the same.
_TEMPORARY_PREFIX = f"mcsim-r-{uuid.uuid4().hex[:12]}-"
_HEADER = struct.Struct("=dd")  # a reply's kind and length, which R's integers might not hold
_VALUE, _ERROR, _WARNINGS, _OPENING = range(4)  # the kinds
_POLL_MILLISECONDS = 100
# The start of .Random.seed: R's default kinds of generator, and a position at which the state is about to be renewed.
_MERSENNE_TWISTER = np.array([10403, 624], np.int32)

FindSource = Callable[[str], str | None]  # from a file's path to the text that R should read in its place, if any
OnCrash = Callable[[int, str], None]  # gets R's exit code, and a sentence about it


class RError(Exception):
    """An error in R, with R's message. Its note has R's calls."""


class RWarning(UserWarning):
    """A warning in R, with R's message."""


def find_rscript(file: str) -> str:
    """Return the path of Rscript, or raise InputError that says what a study with this R file needs."""
    if os.name != "posix":
        raise InputError(f"{Path(file).name} needs R on Linux or macOS, so on Windows run mcsim and R under WSL.")
    if found := shutil.which("Rscript"):
        return os.path.abspath(found)
    raise InputError(
        f"{Path(file).name} needs R, but Rscript is not on PATH: install R, or on a cluster run `module load R` both "
        "here and in the profile's `setup`."
    )


def random_seed(rng: np.random.Generator) -> Item:
    """Return a whole state for R's generator, drawn from a stream. `set.seed` has so few that streams would repeat."""
    return Item(INTEGER, np.concatenate([_MERSENNE_TWISTER, rng.bit_generator.random_raw(312).view(np.int32)]))


def remove_temporary_folders() -> None:
    """Remove the folders of all R processes that this process or a fork of it started. A killed R leaves its own."""
    with suppress(OSError):
        for folder in Path(tempfile.gettempdir()).glob(f"{_TEMPORARY_PREFIX}*"):
            shutil.rmtree(folder, ignore_errors=True)


class Session:
    """One R process. Whoever starts it must close it."""

    def __init__(
        self,
        file: str,
        folder: str,
        find_source: FindSource,
        environment: Mapping[str, str],
        on_crash: OnCrash | None = None,
    ) -> None:
        """Start R for the user's `file`, with `folder` as its working directory if this machine has it."""
        rscript = find_rscript(file)
        self._file = file
        self._folder = folder
        self._find_source = find_source
        self._on_crash = on_crash
        self._temporary = os.path.realpath(tempfile.mkdtemp(prefix=_TEMPORARY_PREFIX))
        requests, self._requests = os.pipe()
        self._replies, replies = os.pipe()
        self._unread = bytearray()
        os.set_blocking(self._requests, False)
        settings = _DEFAULT_HEAP | os.environ | _LOCALE
        settings |= {"TMPDIR": self._temporary, "MCSIM_PIPES": f"{requests} {replies}"}
        try:
            self._process = subprocess.Popen(
                [rscript, _BRIDGE],
                stdin=subprocess.DEVNULL,
                stdout=2,  # stdout is for tables
                pass_fds=[requests, replies],
                cwd=folder if os.path.isdir(folder) else self._temporary,
                env={**settings, **environment},
                start_new_session=True,  # R would take a Ctrl-C, which is for the driver, as an error of its call
            )
        except OSError as error:
            self._release()
            raise InputError(f"cannot start {rscript}: {error.strerror}. Put a working R first on PATH.") from None
        finally:
            os.close(requests)
            os.close(replies)

    def ask(self, command: str, *arguments: Item) -> Item:
        """Call one of the bridge's commands, and return its value. Give its warnings here, and raise its error."""
        self._send(Item(LIST, [Item(CHARACTER, [command]), *arguments]))
        kind, reply = self._receive()
        while kind == _OPENING:
            text = self._on_opening(*reply.values)
            self._send(Item(NULL) if text is None else Item(CHARACTER, [text]))
            kind, reply = self._receive()
        if kind == _WARNINGS:
            caught = reply.values
            kind, reply = self._receive()  # first, since a filter may turn a warning into an exception
            for message in caught:
                warnings.warn_explicit(message, RWarning, self._file, 0)
        if kind == _ERROR:
            message, *calls = reply.values
            error = RError(message)
            if calls:
                error.add_note("\n  ".join(["R's calls, the most recent last:", *calls]))
            raise error
        return reply

    def memory(self) -> int:
        """Return R's resident memory, in bytes."""
        return psutil.Process(self._process.pid).memory_info().rss

    def close(self) -> None:
        """Kill R and the programs that it started, and remove its temporary folder."""
        with suppress(ProcessLookupError, PermissionError):  # macOS gives the second for a group that has ended
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        self._release()

    def _release(self) -> None:
        """Close this side of the pipes, and remove the temporary folder."""
        os.close(self._requests)
        os.close(self._replies)
        shutil.rmtree(self._temporary, ignore_errors=True)

    def _on_opening(self, name: str, directory: str, mode: str) -> str | None:
        """Return the recorded text of a source file that R is about to open, or None if R may open the file itself.

        A data file is announced with Python's own audit event, by which a worker sees the study's files.
        """
        path = Path(os.path.normpath(os.path.join(self._folder if directory == self._temporary else directory, name)))
        in_package = any(os.path.exists(folder / "Meta" / "package.rds") for folder in path.parents[:3])
        if in_package or path.is_relative_to(self._temporary):
            return None
        is_written = mode.startswith(("w", "a"))
        if not is_written and (text := self._find_source(str(path))) is not None:
            return text
        is_written |= not mode and not os.path.exists(path)  # with no mode, R opens the file later, as it is needed
        sys.audit("open", str(path), mode, os.O_WRONLY if is_written else os.O_RDWR if "+" in mode else os.O_RDONLY)
        return None

    def _send(self, item: Item) -> None:
        """Write a message to R."""
        left = memoryview(serialize(item))
        while left:
            try:
                left = left[os.write(self._requests, left) :]
            except BlockingIOError:
                self._wait(self._requests, select.POLLOUT)
            except BrokenPipeError:
                raise self._crash() from None

    def _receive(self) -> tuple[int, Item]:
        """Read R's next reply, and return its kind and its content."""
        kind, length = map(int, _HEADER.unpack(self._read(_HEADER.size)))
        return kind, unserialize(self._read(length))

    def _read(self, count: int) -> bytes:
        """Return the next `count` bytes that R writes."""
        while len(self._unread) < count:
            self._wait(self._replies, select.POLLIN)
            if not (content := os.read(self._replies, 2**16)):
                raise self._crash()
            self._unread += content
        content = bytes(self._unread[:count])
        del self._unread[:count]
        return content

    def _wait(self, pipe: int, event: int) -> None:
        """Wait until a pipe is ready. R itself is watched too, since a program that it started may hold the pipe."""
        poll = select.poll()
        poll.register(pipe, event)
        while not poll.poll(_POLL_MILLISECONDS):
            if self._process.poll() is not None:
                raise self._crash()

    def _crash(self) -> RError:
        """Tell `on_crash` that R has ended, and return the error that says how."""
        code = self._process.wait()
        how = f"exited with status {code}" if code >= 0 else f"was ended by a signal ({signal.strsignal(-code)})"
        message = f"R {how}, while it ran {Path(self._file).name}."
        if self._on_crash is not None:
            self._on_crash(code, message)
        return RError(message)
