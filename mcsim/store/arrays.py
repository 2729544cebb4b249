"""Reading and writing the cube's arrays with zarr.

Each array's metadata is derived from the layout and never read from the disk, because the manifest that holds the
layout changes in one step, and the arrays' own `zarr.json` files cannot. Those files are written for other readers.
"""

import functools
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import StorePath

from mcsim.store.layout import Layout, Region
from mcsim.store.schema import VARIABLES, BlockValues, Status
from mcsim.store.storage import LOG, Storage
from mcsim.study.errors import McsimError
from mcsim.study.values import Json

_CODECS = (ZstdCodec(level=1), Crc32cCodec())
# Empty chunks are stored too, so that a store copied over an older one leaves none of the older one's chunks in use.
_CONFIG: Any = {"write_empty_chunks": True, "order": "C"}
_REP_CHUNK = 2**20  # the chunk size of the coordinate `rep`


class CorruptChunk(Exception):
    """A chunk fails its CRC, or does not have the shape that the layout gives it."""


class ZarrStore(Store):
    """A zarr store over mcsim's storage, whose writes are durable.

    Writes are held until `flush`. zarr writes from background threads, and would go on doing so after an error or
    Ctrl-C, when the driver may no longer hold the lock.
    """

    supports_writes = True
    supports_deletes = False
    supports_listing = False

    def __init__(self, storage: Storage, stored_key: Callable[[str], str] = str) -> None:
        """Wrap a storage. `stored_key` maps the name that zarr gives a chunk to the name of its file."""
        super().__init__()
        self._storage = storage
        self._stored_key = stored_key
        self._pending: dict[str, bytes] = {}

    def flush(self, check_lock: Callable[[], None]) -> None:
        """Write the files whose contents have changed, and wait until they would survive a power cut."""
        changed = {key: content for key, content in self._pending.items() if content != self._storage.read(key)}
        self._pending = {}
        if changed:
            check_lock()
            self._storage.write_all(changed)
            self._storage.barrier()

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        """Read a whole file, or return None if there is none. Only sharded arrays would ask for a byte range."""
        content = self._storage.read(self._stored_key(key))
        return None if content is None else prototype.buffer.from_bytes(content)

    async def set(self, key: str, value: Buffer) -> None:
        """Hold a file's contents for the next `flush`."""
        self._pending[self._stored_key(key)] = value.to_bytes()

    async def exists(self, key: str) -> bool:
        """Return whether the storage has this file."""
        return self._storage.exists(self._stored_key(key))

    def __eq__(self, other: object) -> bool:
        return self is other

    def _refuse(self, *arguments: object) -> AsyncIterator[str]:
        """Raise, because zarr needs no such operation to read and write the chunks of a known array."""
        raise NotImplementedError

    delete = get_partial_values = list = list_dir = list_prefix = _refuse  # type: ignore[assignment]


def read_variable(storage: Storage, layout: Layout, name: str, region: Region) -> np.ndarray:
    """Read a region of one variable. An absent chunk reads as the fill value, and a damaged one raises CorruptChunk."""
    if 0 in layout.shape(name, region):  # as in a study with statistics alone; zarr takes a millisecond over nothing
        return layout.blank(name, region)
    array = _open_variable(ZarrStore(storage, layout.stored_key), layout, name)
    try:
        return np.asarray(array[layout.selection(name, region)])
    except McsimError:  # a read error from the storage, which is also a ValueError or a RuntimeError
        raise
    except (ValueError, RuntimeError) as error:
        raise CorruptChunk from error


def write_block(
    storage: Storage, layout: Layout, block: Region, values: BlockValues, check_lock: Callable[[], None]
) -> None:
    """Write one whole block of some variables. All of it reaches the disk before anything that is written later."""
    store = ZarrStore(storage, layout.stored_key)
    for name, array in values.items():
        if array.size:
            _open_variable(store, layout, name)[layout.selection(name, block)] = array
    store.flush(check_lock)


def write_metadata(storage: Storage, layout: Layout, check_lock: Callable[[], None], has_reps: bool = False) -> None:
    """Write the coordinates and each array's `zarr.json`, which plain xarray needs and mcsim does not read.

    The next run rewrites whatever a crash has left out of date. `has_reps` says that the coordinate `rep`, which may be
    very long, is known to be right.
    """
    store = ZarrStore(storage)
    size = min(max(layout.reps, 1), _REP_CHUNK)
    reps = _open(store, "rep", ("rep",), (layout.reps,), (size,), "int64")
    for first in [] if has_reps else range(0, layout.reps, size):
        reps[first : first + size] = np.arange(first, min(first + size, layout.reps))
        store.flush(check_lock)  # so that a hundred million numbers are never in memory at once
    reps.update_attributes({})  # which is how zarr is asked to write an array's metadata
    for dim, labels in layout.coordinates.items():
        dtype = "string" if labels.dtype == object else labels.dtype.name
        coordinate = _open(store, dim, (dim,), labels.shape, (max(len(labels), 1),), dtype)
        coordinate[:] = labels
        coordinate.update_attributes({})
    for name in layout.variables:
        _open_variable(store, layout, name).update_attributes({})
    store.flush(check_lock)
    if not storage.exists(f"{LOG}/zarr.json"):
        storage.write(f"{LOG}/zarr.json", group_metadata({}))


def group_metadata(attributes: Mapping[str, Json]) -> bytes:
    """Return the contents of the `zarr.json` of a group that has these attributes."""
    files: dict[str, Buffer] = {}
    zarr.create_group(files, zarr_format=3, attributes=dict(attributes))
    return files["zarr.json"].to_bytes()


def variable_attributes(name: str) -> dict[str, Any]:
    """Return a variable's attributes. Only `status` has any: its codes and their meanings, in the CF convention."""
    if name != "status":
        return {}
    meanings = " ".join(status.name.lower() for status in Status)
    return {"flag_values": [int(status) for status in Status], "flag_meanings": meanings}


def layout_in_use(storage: Storage, layout: Layout, region: Region, also: Iterable[str] = ()) -> Layout:
    """Return the layout narrowed to the chunks along `parameter` that a region uses. See `Layout.narrowed`.

    A chunk is kept if it has a file in the region, or holds a parameter named in `also`. A layout with only one such
    chunk is returned as it is.

    Where cells have parameters of their own, this makes the cost of a block follow what it stores. Read the region's
    statuses first, so that the files of every estimate that they mark as done are found.
    """
    count = len(layout.chunk_numbers("parameter", {}))
    if count <= 1:
        return layout
    used = set((layout.name_positions("parameter", also) // layout.chunks["parameter"]).tolist())
    for name in layout.parameter_variables:
        firsts = layout.chunk_keys(name, region | {"parameter": slice(0, 1)})
        stems = {key.removesuffix(".0") for key in firsts}
        stored = (key.rpartition(".") for key in storage.list_chunks(name))
        used.update(int(number) for stem, _, number in stored if stem in stems and int(number) < count)
    return layout.narrowed(used)


def _open_variable(store: ZarrStore, layout: Layout, name: str) -> zarr.Array:
    """Return the zarr array of one of the cube's variables."""
    shapes = layout.shape(name), layout.chunk_shape(name)
    return _open(store, name, layout.dims(name), *shapes, VARIABLES[name].dtype, layout.key_encoding)


def _open(
    store: ZarrStore,
    name: str,
    dims: tuple[str, ...],
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dtype: str,
    key_encoding: str = "default",
) -> zarr.Array:
    """Return the zarr array that has this description, without reading or writing anything."""
    metadata = _make_metadata(name, dims, shape, chunks, dtype, key_encoding)
    return zarr.Array(zarr.AsyncArray(metadata, StorePath(store, name), _CONFIG))


@functools.lru_cache(maxsize=256)
def _make_metadata(
    name: str, dims: tuple[str, ...], shape: tuple[int, ...], chunks: tuple[int, ...], dtype: str, key_encoding: Any
) -> Any:
    """Return zarr's metadata for an array with mcsim's codecs and fill values."""
    return zarr.create_array(
        {},
        zarr_format=3,
        dimension_names=dims,
        shape=shape,
        chunks=chunks,
        dtype=dtype,
        fill_value=np.nan if dtype == "float64" else None,
        compressors=_CODECS,
        attributes=variable_attributes(name),
        # The names are flat, because nested folders would count against a file quota too.
        chunk_key_encoding={"name": key_encoding, "separator": "."},
    ).metadata
