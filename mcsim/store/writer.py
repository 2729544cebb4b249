"""Writing a store: commits, growth and repair, each safe to kill at any instant."""

import errno
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.store.cube import NOTES_FILE, Cube, DamagedChunk, read_attributes
from mcsim.store.layout import Layout, Region
from mcsim.store.lock import Lock
from mcsim.store.metadata import as_json, group_metadata, publish
from mcsim.store.schema import FORMAT_VERSION, VARIABLES, Batch
from mcsim.store.storage import LOG, DiskStorage, MemoryStorage, Storage
from mcsim.study.errors import InputError, RunError
from mcsim.study.values import natural_key

MAX_NOTES = 1000
MAX_NAMES = 10_000


class Writer(Cube):
    """In a block with any status chunk, every other chunk exists. So a missing file is always damage."""

    def __init__(self, storage: Storage, attributes: dict[str, Any], lock: Lock | None) -> None:
        super().__init__(storage, attributes)
        self._lock = lock
        self._notes = self.notes()
        self._holds_results = bool(self.layout.chunks) and any(map(self.is_written, self.layout.blocks()))

    def begin(self, experiment: dict[str, Any], axes: dict[str, list[Any]], run: dict[str, Any] | None = None) -> None:
        """Record an experiment and the run that is starting on it, and make room for it."""
        layout = self.layout.grown(axes, {"estimator": experiment["estimators"]}, experiment["reps"])
        self._relayout(
            layout,
            experiment=experiment | {"reps": layout.reps},
            estimators=self.attributes["estimators"] | experiment["estimators"],
            runs=self.attributes["runs"] + ([run] if run else []),
        )

    def commit(self, batches: Sequence[Batch]) -> None:
        if not batches:
            return
        self._check_lock()
        self._add_names(batches)
        self._add_notes(batches)
        by_block: dict[tuple[int, ...], list[tuple[Batch, np.ndarray]]] = defaultdict(list)
        for batch in batches:
            chunk = batch.reps // self.layout.chunks["rep"]
            for rows in np.split(np.arange(len(chunk)), np.flatnonzero(np.diff(chunk)) + 1):
                block = self.layout.block_of(batch.cell, int(batch.reps[rows[0]]))
                by_block[tuple(part.start for part in block.values())].append((batch, rows))
        self._holds_results = True
        for starts, parts in by_block.items():
            self._commit_block(self.layout.block_of(starts[:-1], starts[-1]), parts)

    def reset(self, estimators: Collection[str]) -> None:
        """Forget what these estimators computed."""
        positions = [at for at, name in enumerate(self.layout.estimators) if name in estimators]
        for block in filter(self.is_written, self.layout.blocks() if positions else []):
            self._clear(block, positions, {name: self._decode(name, block) for name in VARIABLES})

    def repair(self) -> int:
        """Make whatever lies in a damaged chunk pending again. Returns the number of damaged chunks."""
        count = 0
        for block in self.layout.blocks() if self.layout.chunks else []:
            written, lost, values = self.is_written(block), set[int](), {}
            for name in VARIABLES:
                values[name], damaged = self._salvage(name, block, written and name != "status")
                count += len(damaged)
                for piece in damaged:
                    lost.update(range(len(self.layout.estimators))[piece.get("estimator", slice(None))])
            if lost:
                self._clear(block, sorted(lost), values)
        return count

    def _salvage(self, name: str, block: Region, expected: bool) -> tuple[np.ndarray, list[Region]]:
        """A variable's block with its damaged chunks blank, and where those are."""
        values, damaged = self.blank(name, block), []
        inner = [dim for dim in VARIABLES[name].dims if dim != "rep"]
        for piece in self.layout.pieces(inner, block):
            try:
                if self.has_chunks(name, piece):
                    values[self.selection(name, {dim: piece[dim] for dim in inner})] = self._decode(name, piece)
                elif expected:
                    damaged.append(piece)
            except DamagedChunk:
                damaged.append(piece)
        return values, damaged

    def _clear(self, block: Region, estimators: list[int], values: dict[str, np.ndarray]) -> None:
        """The reverse of a commit: status goes first."""
        self._check_lock()
        everything = len(estimators) == len(self.layout.estimators)
        for name, variable in reversed(VARIABLES.items()):
            if "estimator" in variable.dims:
                values[name][(slice(None),) * len(self.layout.axes) + (estimators,)] = variable.fill
            elif everything:
                values[name][...] = variable.fill
            self._write(name, block, values[name])
            self.storage.barrier()

    def _commit_block(self, block: Region, parts: list[tuple[Batch, np.ndarray]]) -> None:
        positions = {dim: {name: at for at, name in enumerate(names)} for dim, names in self.layout.names.items()}
        for name, variable in VARIABLES.items():
            values = self._decode(name, block)
            before = values.tobytes()
            for batch, rows in parts:
                cell = tuple(at - block[axis].start for axis, at in zip(self.layout.axes, batch.cell, strict=True))
                index: list[Any] = [
                    batch.reps[rows] - block["rep"].start
                    if dim == "rep"
                    else np.array([positions[dim][label] for label in batch.labels(dim)], dtype=int)
                    for dim in variable.dims
                ]
                if "estimator" in variable.dims:  # an interrupted commit may have left values here
                    values[cell][np.ix_(*index[:2])] = variable.fill
                if name in batch.arrays:
                    values[cell][np.ix_(*index)] = batch.arrays[name].take(rows, axis=variable.dims.index("rep"))
            if name == "status":
                self.storage.barrier()
            if values.tobytes() != before or not self.has_chunks(name, block):
                self._write(name, block, values)
        self.storage.barrier()

    def _write(self, name: str, region: Region, values: np.ndarray) -> None:
        if values.size:
            self.array(name)[self.selection(name, region)] = values

    def _add_names(self, batches: Iterable[Batch]) -> None:
        found = {
            dim: sorted({label for batch in batches for label in batch.labels(dim)}, key=natural_key)
            for dim in ("parameter", "statistic_name")
        }
        layout = self.layout.grown({}, found)
        if max(layout.sizes[dim] for dim in found) > MAX_NAMES:
            raise RunError(f"the study names over {MAX_NAMES:,} parameters or statistics, the limit. Return fewer.")
        if layout != self.layout:
            self._relayout(layout)

    def _add_notes(self, batches: Iterable[Batch]) -> None:
        new = {code: note for batch in batches for code, note in batch.notes.items() if code not in self._notes}
        kept = list(new.items())[: MAX_NOTES - len(self._notes)]  # the rest are still counted, and can be replayed
        if kept:
            self.storage.write(NOTES_FILE, as_json(self._notes | dict(kept)))
            self._notes |= dict(kept)

    def _relayout(self, layout: Layout, **attributes: Any) -> None:
        """New chunks first, then the root in one step, then the copies that other readers use."""
        self._check_lock()
        old = self.layout
        if not self._holds_results:
            layout = layout.with_chunks()
            for name in VARIABLES:  # left by a first commit that never reached its status
                self.storage.remove_chunks(name)
        grown = Cube(self.storage, self.attributes | attributes | {"layout": asdict(layout)})
        if self._holds_results:
            self._pad_written_blocks(grown, old)
        self.storage.barrier()
        self.storage.write("zarr.json", group_metadata(grown.attributes))
        self.storage.barrier()
        self._adopt(grown.attributes)
        publish(self.storage, layout)

    def _pad_written_blocks(self, grown: Cube, old: Layout) -> None:
        for name, variable in VARIABLES.items():
            inner = [dim for dim in variable.dims if dim != "rep"]
            added = [p for p in grown.layout.pieces(inner) if any(p[dim].start >= old.sizes[dim] for dim in inner)]
            for block in filter(self.is_written, old.blocks() if added and name != "status" else []):
                for piece in added:
                    grown.array(name)[grown.selection(name, block | piece)] = grown.blank(name, block | piece)

    def stop_requested(self) -> bool:
        return self._lock is not None and self._lock.stop_requested

    def _check_lock(self) -> None:
        if self._lock is not None:
            self._lock.check()


def check_output_path(path: Path) -> dict[str, Any] | None:
    """The attributes of the store at `path`, or None if one may be created there."""
    blocker = next((parent for parent in path.parents if parent.exists() and not parent.is_dir()), None)
    if blocker is not None:
        raise InputError(f"cannot create {path}: {blocker} is a file. Give another path with --out.")
    attributes = read_attributes(DiskStorage(path, read_only=True))
    if attributes is None and path.exists() and not _is_unused(path):
        raise InputError(
            f"{path} exists and is not an mcsim store, so it was left alone. Give another path with --out."
        )
    return attributes


def _is_unused(path: Path) -> bool:
    """Empty, or left by a driver that was killed before its first write."""
    return path.is_dir() and all(
        entry == path / LOG and entry.is_dir() or entry.match(f"{LOG}/lock.[0-9]*") or entry.match(f"{LOG}/*.partial")
        for entry in path.rglob("*")
    )


@contextmanager
def open_writer(path: Path | None, axes: Iterable[str], patience: float = 0) -> Iterator[Writer]:
    """Lock a store. A new one has nothing on disk until `Writer.begin`."""
    new = {"format_version": FORMAT_VERSION, "layout": asdict(Layout.empty(axes)), "estimators": {}, "runs": []}
    if path is None:
        yield Writer(MemoryStorage(), new, None)
        return
    with _explaining_disk_errors(path), ExitStack() as stack:
        check_output_path(path)
        (path / LOG).mkdir(parents=True, exist_ok=True)
        lock = Lock(path, patience)
        stack.callback(lock.release)
        for leftover in (path / LOG).glob("*.partial"):
            leftover.unlink()
        storage = DiskStorage(path, read_only=False)
        yield Writer(storage, read_attributes(storage) or new, lock)


@contextmanager
def _explaining_disk_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise RunError(
                f"cannot write to {path}: the disk or your quota is full ({error.strerror}). "
                "Everything committed so far is kept. Free some space, then run the same command again."
            ) from error
        if error.errno in (errno.EACCES, errno.EROFS, errno.ENAMETOOLONG):
            raise InputError(f"cannot write to {path}: {error.strerror}. Give another path with --out.") from error
        raise
