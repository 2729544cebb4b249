"""Where a cube's bytes live: in a folder, with durable writes, or in memory."""

import asyncio
import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from zarr.core.buffer import default_buffer_prototype
from zarr.storage import LocalStore, MemoryStore

LOG = "log"  # a zarr subgroup, so that other readers pass over mcsim's own files


def write_durably(path: Path, content: bytes, scratch: Path) -> None:
    """Replace a file in one step, and only after its bytes are on the disk. zarr itself never syncs."""
    temporary = scratch / f"{uuid.uuid4().hex}.partial"
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        path.parent.mkdir(parents=True, exist_ok=True)
        os.replace(temporary, path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise


class _DurableStore(LocalStore):
    changed_folders: set[Path]

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()
        await asyncio.to_thread(self.write, key, value.to_bytes())

    def write(self, key: str, content: bytes) -> None:
        write_durably(self.root / key, content, self.root / LOG)
        self.changed_folders.add((self.root / key).parent)


class DiskStorage:
    def __init__(self, path: Path, *, read_only: bool) -> None:
        self.path: Path | None = path
        self.zarr = _DurableStore(path.resolve(), read_only=read_only)
        self.zarr.changed_folders = set()

    def read(self, key: str) -> bytes | None:
        try:
            return (self.zarr.root / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, key: str, content: bytes) -> None:
        self.zarr.write(key, content)

    def exists(self, key: str) -> bool:
        return (self.zarr.root / key).exists()

    def remove_chunks(self, array: str) -> None:
        for path in (self.zarr.root / array).glob("c.*"):
            path.unlink()

    def barrier(self) -> None:
        """Make the renames so far survive a power cut, before any later one."""
        while self.zarr.changed_folders:
            descriptor = os.open(self.zarr.changed_folders.pop(), os.O_RDONLY)
            with suppress(OSError):  # some shared file systems cannot sync a folder
                os.fsync(descriptor)
            os.close(descriptor)


class MemoryStorage:
    def __init__(self) -> None:
        self.path: Path | None = None
        self._files: dict[str, Any] = {}
        self.zarr = MemoryStore(self._files)

    def read(self, key: str) -> bytes | None:
        return self._files[key].to_bytes() if key in self._files else None

    def write(self, key: str, content: bytes) -> None:
        self._files[key] = default_buffer_prototype().buffer.from_bytes(content)

    def exists(self, key: str) -> bool:
        return key in self._files

    def remove_chunks(self, array: str) -> None:
        """Memory holds nothing from an earlier run."""

    def barrier(self) -> None:
        """Memory has no order of writes to protect."""


Storage = DiskStorage | MemoryStorage
