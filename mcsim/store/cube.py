"""Reading a store. Nothing here imports or unpickles anything that the store names."""

import json
import shlex
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.store.layout import Layout, Region
from mcsim.store.metadata import open_array, variable_metadata
from mcsim.store.schema import FORMAT_VERSION, VARIABLES, Note, Status
from mcsim.store.storage import LOG, DiskStorage, Storage
from mcsim.study.errors import InputError, RunError, suggest

NOTES_FILE = f"{LOG}/notes.json"


class DamagedChunk(RunError):
    """A chunk fails its checksum or is gone."""


class Cube:
    """A store as it was laid out when opened. Values may be newer, if a driver is still writing."""

    def __init__(self, storage: Storage, attributes: dict[str, Any]) -> None:
        self.storage = storage
        self._adopt(attributes)

    def _adopt(self, attributes: dict[str, Any]) -> None:
        self.attributes = attributes
        self.layout = Layout(**attributes["layout"])
        self._arrays: dict[str, Any] = {}
        self.__dict__.pop("in_study", None)

    @property
    def experiment(self) -> dict[str, Any]:
        return self.attributes["experiment"]

    @property
    def quoted_path(self) -> str:
        """The path as it goes into a command that the user can paste."""
        return shlex.quote(str(self.storage.path)) if self.storage.path else "STORE"

    def array(self, name: str) -> Any:
        if name not in self._arrays:
            self._arrays[name] = open_array(self.storage, name, variable_metadata(self.layout, name))
        return self._arrays[name]

    def selection(self, name: str, region: Region) -> tuple[slice, ...]:
        return tuple(region.get(dim, slice(None)) for dim in self.layout.dims(name))

    def blank(self, name: str, region: Region) -> np.ndarray:
        shape = [len(range(self.layout.sizes[dim])[region.get(dim, slice(None))]) for dim in self.layout.dims(name)]
        return np.full(shape, VARIABLES[name].fill, VARIABLES[name].dtype)

    def is_written(self, block: Region) -> bool:
        return any(map(self.storage.exists, self.layout.chunk_keys("status", block)))

    def has_chunks(self, name: str, block: Region) -> bool:
        return all(map(self.storage.exists, self.layout.chunk_keys(name, block)))

    def read(self, name: str, region: Region) -> np.ndarray:
        """Read status before values: whatever it marks as done was committed before it."""
        # Chunk sizes are settled by the first results. A reader from before then keeps seeing an empty store.
        unsettled = not (self.layout.sizes["parameter"] or self.layout.sizes["statistic_name"])
        if unsettled and self.reopened().layout.chunks != self.layout.chunks:
            return self.blank(name, region)
        if name != "status":
            for block in self._blocks_touching(region):
                if self.is_written(block) and not self.has_chunks(name, block):
                    raise self._damage(name, "a file is missing")
        return self._decode(name, region)

    def progress(self, region: Region) -> np.ndarray:
        """Statuses, with what is pending but no longer in the study counted as skipped: no resume will compute it."""
        status = self.read("status", region)
        dropped = ~self.in_study[self.selection("status", region)[:-1]]
        return np.where(dropped[..., None] & (status == Status.PENDING), np.int8(Status.SKIPPED), status)

    @cached_property
    def in_study(self) -> np.ndarray:
        """By (grid axes, estimator), whether the experiment last run asks for it."""
        layout, study = self.layout, self.experiment
        positions = [[layout.position(axis, value) for value in study["grid"][axis]] for axis in layout.axes]
        positions.append([layout.estimators.index(name) for name in study["estimators"]])
        asked = np.zeros([layout.sizes[dim] for dim in layout.dims("status")[:-1]], dtype=bool)
        asked[np.ix_(*map(np.array, positions))] = True
        return asked

    def reopened(self) -> "Cube":
        attributes = read_attributes(self.storage)
        return self if attributes in (None, self.attributes) else Cube(self.storage, attributes or {})

    def _decode(self, name: str, region: Region) -> np.ndarray:
        try:
            return self.array(name)[self.selection(name, region)]
        except (ValueError, RuntimeError) as error:
            raise self._damage(name, "its checksum is wrong") from error

    def _blocks_touching(self, region: Region) -> list[Region]:
        dims, chunks = [*self.layout.axes, "rep"], self.layout.chunks
        aligned = {d: slice(region[d].start // chunks[d] * chunks[d], region[d].stop) for d in dims if d in region}
        return list(self.layout.pieces(dims, aligned))

    def _damage(self, name: str, sign: str) -> DamagedChunk:
        return DamagedChunk(
            f"a chunk of {name!r} in {self.storage.path} is damaged: {sign}. "
            f"Recompute it with: mcsim resume {self.quoted_path}"
        )

    def notes(self) -> dict[int, Note]:
        """Error and warning texts, by the code that the `log/note` array holds."""
        try:
            return {int(code): note for code, note in json.loads(self.storage.read(NOTES_FILE) or "{}").items()}
        except ValueError:  # the status array still counts the failures, and replay shows their texts
            return {}


def read_attributes(storage: Storage) -> dict[str, Any] | None:
    """The root's attributes, or None if there is no zarr root."""
    content = storage.read("zarr.json")
    if content is None:
        return None
    try:
        attributes = json.loads(content).get("attributes", {})
    except (ValueError, AttributeError):
        raise InputError(f"{storage.path}/zarr.json is damaged. Restore it from a copy, or use a new path.") from None
    version = attributes.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{storage.path} has format version {version}, written by a newer mcsim. This one reads up to version "
            f"{FORMAT_VERSION}. Upgrade mcsim to open it."
        )
    if version != FORMAT_VERSION or not {"layout", "experiment"} <= attributes.keys():
        raise InputError(f"{storage.path} is zarr data, but not an mcsim store. Give another path.")
    return attributes


def open_cube(path: str | Path) -> Cube:
    path = Path(path).expanduser()
    storage = DiskStorage(path, read_only=True)
    try:
        attributes = read_attributes(storage)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path and its permissions.") from None
    if attributes is None:
        nearby = sorted({str(store) for folder in (path.parent, Path("results")) for store in folder.glob("*.zarr")})
        hint = suggest(path, nearby) if nearby and str(path) not in nearby else "`mcsim run` makes one."
        raise InputError(f"there is no mcsim store at {path}. {hint}")
    return Cube(storage, attributes)
