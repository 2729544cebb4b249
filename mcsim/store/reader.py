"""Reading a store. Nothing here imports or unpickles anything that the store names."""

import json
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from mcsim.store.arrays import CorruptChunk, layout_in_use, read_variable
from mcsim.store.integrity import Inspection, VerificationCache, inspect_block, revision_ids
from mcsim.store.layout import Layout, Region
from mcsim.store.manifest import ROOT_FILE, Manifest, read_manifest
from mcsim.store.migration import inspect_unchecksummed_block
from mcsim.store.schema import CHECKSUM, Cell, Incident, Note, Segment, Status, is_computed
from mcsim.store.storage import LOG, DiskStorage, Storage
from mcsim.study.errors import InputError, RunError, command, suggest
from mcsim.study.fingerprints.content import digest_of
from mcsim.study.record import ExperimentRecord

NOTES_FILE = f"{LOG}/notes.json"
_INSPECTIONS = 3  # a running driver may be redoing the very estimates that are being read


class DamagedChunk(RunError):
    """A store's files are corrupt, or lack results that its statuses mark as done."""


class StoreReader:
    """A store with the labels that it had when it was opened. Values may be newer, if a driver is writing.

    Each block is checked for damage when it is first read.
    """

    def __init__(self, storage: Storage, manifest: Manifest) -> None:
        self.storage = storage
        self.manifest = manifest
        self._verified = VerificationCache(storage, manifest)
        self._checked: set[tuple[int, ...]] = set()
        self._root_stamp: tuple[int, ...] | None = None
        self._rechunked: StoreReader | None = None

    @property
    def layout(self) -> Layout:
        """Return the store's labels and chunk sizes."""
        return self.manifest.layout

    @property
    def experiment(self) -> ExperimentRecord:
        """Return the record of the experiment that was last run on the store."""
        return self.manifest.experiment

    @property
    def quoted_path(self) -> str:
        """Return the store's path, quoted for a command that the user can paste."""
        return shlex.quote(str(self.storage.path or "STORE"))

    @property
    def version(self) -> str:
        """Return a digest that differs between two readers if a commit came between their openings."""
        return digest_of(str(self.manifest.write_count), self._verified.digest)

    def reopened(self) -> "StoreReader":
        """Return a new reader of the store as it is now."""
        return StoreReader(self.storage, read_manifest(self.storage) or self.manifest)

    def read(self, name: str, region: Region, layout: Layout | None = None) -> np.ndarray:
        """Read a region of one variable, or raise DamagedChunk.

        The array has the dimensions `layout.dims(name)`. Given a `layout` from `layout_in_use`, it has only that
        layout's parameters. A variable that the store lacks reads as its fill value.

        Read the status before the values: whatever it marks as done was committed before it.
        """
        layout = layout or self.layout
        if self._rechunked is None:
            try:
                for block in self.layout.blocks(region):
                    self._check_block(block)
                values = self._decode(layout, name, region)
                if not self._was_rechunked():
                    return values
            except DamagedChunk:
                if not self._was_rechunked():
                    raise
        return self._read_rechunked(layout, name, region)

    def layout_in_use(self, region: Region, also: Iterable[str] = ()) -> Layout:
        """Return the layout narrowed to the parameters that a region may have values for, and those in `also`.

        Read the region's statuses first.
        """
        layout = layout_in_use(self.storage, self.layout, region, also)
        return self.layout if self._was_rechunked() else layout

    def block_values(self, block: Region, layout: Layout) -> dict[str, np.ndarray]:
        """Read one block of every variable, by name. `layout` comes from `layout_in_use`, and picks the parameters."""
        return {name: self.read(name, block, layout) for name in reversed(layout.variables)}

    def pair_with_stored(self, segments: Iterable[Segment]) -> Iterator[tuple[Segment, Segment]]:
        """Yield (stored, given) for each piece of some segments, where `stored` has the same cell and replications.

        The segments are cut at the edges of blocks. Each block is decoded only once, and only its part from the first
        to the last of the given replications is kept.
        """
        for (cell, rep), pieces in sorted(self._split_by_block(segments).items()):
            reps = np.concatenate([piece.reps for piece in pieces])
            block = self.layout.block_of(cell, rep) | {"rep": slice(int(reps.min()), int(reps.max()) + 1)}
            layout = self.layout_in_use(block)
            values = self.block_values(block, layout)
            for given in sorted(pieces, key=lambda piece: (piece.cell, piece.reps[0])):
                inside = tuple(at - block[axis].start for axis, at in zip(layout.axes, given.cell, strict=True))
                whole = Segment(
                    cell=given.cell,
                    reps=np.array(layout.span("rep", block)),
                    estimators=tuple(layout.estimators),
                    arrays={name: array[inside] for name, array in values.items()},
                    parameters=tuple(layout.names["parameter"]),
                    statistics=tuple(layout.names["statistic_name"]),
                    vectors=tuple(layout.vectors),
                    choices=tuple(layout.choices),
                )
                yield whole.take(given.reps - block["rep"].start), given

    def revisions(self, region: Region) -> np.ndarray:
        """Return the position in the history of the revision that computed each estimate in a region.

        The array is over (grid axes, estimator, rep), with -1 where no known revision computed the estimate.
        """
        computed = is_computed(self.read("status", region))
        return np.where(computed, self.manifest.history.positions(revision_ids(self.read(CHECKSUM, region))), -1)

    def count_by_revision(self) -> Counter[int]:
        """Return how many of the stored estimates each revision computed, by its position, or -1 if that is unknown."""
        counts: Counter[int] = Counter()
        for block in self.layout.blocks():
            computed = is_computed(self.read("status", block))
            positions, numbers = np.unique(self.revisions(block)[computed], return_counts=True)
            counts.update(dict(zip(positions.tolist(), numbers.tolist(), strict=True)))
        return counts

    def claims_results(self) -> np.ndarray:
        """Return a mask, over (grid axes, estimator), of where any estimate is marked as computed.

        This reads the statuses alone and passes over damage, so it also works on a store that needs repair.
        """
        claimed = np.zeros(self.layout.shape("status")[:-1], dtype=bool)
        for block in self.layout.blocks():
            with suppress(CorruptChunk):
                status = read_variable(self.storage, self.layout, "status", block)
                claimed[self.layout.selection("status", block)[:-1]] |= is_computed(status).any(axis=-1)
        return claimed

    def has_lost_log(self) -> bool:
        """Return whether the store has results whose checksums have gone with their whole folder.

        A `.gitignore` or a file-sharing rule often leaves out anything named log, and the results are then intact.
        """
        if not self.layout.has_checksums or self.storage.exists(f"{CHECKSUM}/{ROOT_FILE}"):
            return False
        return any(self._inspect(self.manifest, block).lost.any() for block in self.layout.blocks())

    def explain_lost_log(self) -> str:
        """Return the message for a store that has lost its log folder, with the two ways to keep its results."""
        path = str(self.storage.path)
        return (
            f"{path} has lost its folder {LOG}/, which holds the checksums of its estimates. Was it left out of a "
            "copy, as by a .gitignore? Nothing was discarded. Copy that folder too, or keep the estimates after a "
            f"spot check, with: {command('resume', path, accept_changes=True)}"
        )

    def current_status(self, region: Region) -> np.ndarray:
        """Return a region's statuses, with PENDING changed to SKIPPED wherever no resume would compute the estimate.

        Those are the estimates that the study no longer lists, or that belong to another part. The array is over (grid
        axes, estimator, rep).
        """
        status = self.read("status", region)
        dropped = ~self.manifest.in_study[self.layout.selection("status", region)[:-1]][..., None]
        if self.manifest.part is not None:
            dropped = dropped | ~self.manifest.part.mask(self.layout, region, self.experiment.batch)
        return np.where(dropped & (status == Status.PENDING), np.int8(Status.SKIPPED), status)

    def notes(self) -> dict[int, Note]:
        """Return the texts of errors and warnings, by the code that the `log/note` array holds.

        Return {} if the file of notes is missing or damaged.
        """
        try:
            stored = json.loads(self.storage.read(NOTES_FILE) or "{}")
        except ValueError:  # the status array still counts the failures, and replay shows their texts
            return {}
        return {int(code): [Incident.from_json(item) for item in note] for code, note in stored.items()}

    def _split_by_block(self, segments: Iterable[Segment]) -> dict[tuple[Cell, int], list[Segment]]:
        """Cut segments at the edges of blocks, and group them by each block's first cell and replication."""
        parts = defaultdict(list)
        for segment in segments:
            chunk = segment.reps // self.layout.chunks["rep"]
            for rows in np.split(np.arange(len(chunk)), np.flatnonzero(np.diff(chunk)) + 1):
                block = self.layout.block_of(segment.cell, int(segment.reps[rows[0]]))
                first_cell = tuple(block[axis].start for axis in self.layout.axes)
                parts[first_cell, block["rep"].start].append(segment if len(rows) == len(chunk) else segment.take(rows))
        return parts

    def _was_rechunked(self) -> bool:
        """Return whether a driver has moved the results to other chunks since this reader was opened."""
        stamp = self.storage.stamp(ROOT_FILE)
        if self._rechunked is None and stamp != self._root_stamp:
            now = self.reopened()
            if (now.layout.chunks, now.layout.rechunk_count) != (self.layout.chunks, self.layout.rechunk_count):
                self._rechunked = now
            self._root_stamp = stamp  # set last, because dask's threads share this reader
        return self._rechunked is not None

    def _read_rechunked(self, layout: Layout, name: str, region: Region) -> np.ndarray:
        """Read a region, as this reader's layout labels it, from the store's new chunks.

        Raise RunError if the labels have moved too, as when the store has gained an axis.
        """
        assert self._rechunked is not None
        if not (self.layout.sizes["parameter"] or self.layout.sizes["statistic_name"]):
            return layout.blank(name, region)  # a reader from before the first results keeps seeing an empty store
        if not self._rechunked.layout.extends(self.layout):
            raise RunError(f"{self.storage.path} was reorganised while it was open. Open it again.")
        spans = {dim: self.layout.span(dim, region) for dim in layout.dims(name)}
        values = self._rechunked.read(name, {dim: slice(span.start, span.stop) for dim, span in spans.items()})
        return values[..., layout.stored_parameters] if "parameter" in spans and layout != self.layout else values

    def _check_block(self, block: Region) -> None:
        """Raise DamagedChunk unless the block's values are those that its statuses were written for."""
        starts = tuple(part.start for part in block.values())
        if starts not in self._checked and not self._verified.has(self.layout, block):
            self._inspect_with_retries(starts[:-1], starts[-1])
        self._checked.add(starts)

    def _inspect(self, manifest: Manifest, block: Region) -> Inspection:
        """Read a whole block and check it, in the way that the store's format allows."""
        inspect = inspect_block if manifest.layout.has_checksums else inspect_unchecksummed_block
        return inspect(self.storage, manifest, block)

    def _inspect_with_retries(self, cell: Cell, rep: int) -> None:
        """Raise DamagedChunk if the block that holds this replication fails several inspections in a row."""
        manifest = self.manifest
        for _ in range(_INSPECTIONS):
            found = self._inspect(manifest, manifest.layout.block_of(cell, rep))
            if found.is_sound:
                return
            manifest = read_manifest(self.storage) or manifest  # a driver may have added names or a revision since
        if self.has_lost_log():
            raise DamagedChunk(self.explain_lost_log())
        if found.corrupt:
            raise self._damage(f"a chunk of {found.corrupt[0]!r} fails its checksum")
        raise self._damage(
            "some results are missing, or come from another store or an earlier state of this one, "
            "as after an incomplete copy"
        )

    def _decode(self, layout: Layout, name: str, region: Region) -> np.ndarray:
        """Read a region of one variable without inspecting it. A variable that the store lacks is blank."""
        if name not in layout.variables:
            return layout.blank(name, region)
        try:
            return read_variable(self.storage, layout, name, region)
        except CorruptChunk as error:
            raise self._damage(f"a chunk of {name!r} fails its checksum") from error

    def _damage(self, sign: str) -> DamagedChunk:
        """Return the error that says how the store is damaged, and how to repair it."""
        path = str(self.storage.path)
        return DamagedChunk(f"{path} is damaged: {sign}. Recompute what was lost with: {command('resume', path)}")


def open_reader(path: str | Path) -> StoreReader:
    """Open the store at a path for reading, or raise InputError if there is none."""
    path = Path(path).expanduser()
    storage = DiskStorage(path)
    manifest = read_manifest(storage)
    if manifest is None:
        raise InputError(f"there is no mcsim store at {path}. {_suggest_stores(path)}")
    return StoreReader(storage, manifest)


def _suggest_stores(path: Path) -> str:
    """Return a sentence that suggests the stores near a path that has none."""
    nearby = sorted({str(store) for folder in (path.parent, Path("results")) for store in folder.glob("*.zarr")})
    if not nearby or str(path) in nearby:
        return "A run makes one."
    return suggest(path, nearby)
