"""Zarr metadata, all derived from the layout.

mcsim reads only the root's attributes, which change in one step. The arrays' own metadata and the coordinates are
for other readers, and the next run rewrites whatever a crash left behind.
"""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import zarr
from zarr.storage import StorePath

from mcsim.store.layout import Layout
from mcsim.store.schema import VARIABLES, Status
from mcsim.store.storage import LOG, Storage

_FILLS = {"float64": "NaN", "string": "", "bool": False}
_COORDINATE_CHUNK = 2**20


def as_json(content: Any) -> bytes:
    return json.dumps(content, indent=1, allow_nan=False).encode()


def group_metadata(attributes: dict[str, Any]) -> bytes:
    return as_json({"zarr_format": 3, "node_type": "group", "attributes": attributes})


def _array_metadata(dims: Sequence[str], shape: Sequence[int], chunks: Sequence[int], dtype: str) -> dict[str, Any]:
    raw = {"name": "bytes", "configuration": {"endian": "little"}}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": dtype,
        "dimension_names": list(dims),
        "fill_value": _FILLS.get(dtype, 0),
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
        # Flat names: nested folders would count against a file quota too.
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "codecs": [
            {"name": "vlen-utf8", "configuration": {}} if dtype == "string" else raw,
            {"name": "zstd", "configuration": {"level": 1, "checksum": False}},
            {"name": "crc32c"},
        ],
        "attributes": {},
    }


def variable_metadata(layout: Layout, name: str) -> dict[str, Any]:
    dims = layout.dims(name)
    shape, chunks = [layout.sizes[dim] for dim in dims], [layout.chunks[dim] for dim in dims]
    metadata = _array_metadata(dims, shape, chunks, VARIABLES[name].dtype)
    if name == "status":
        meanings = " ".join(status.name.lower() for status in Status)
        metadata["attributes"] = {"flag_values": [int(status) for status in Status], "flag_meanings": meanings}
    return metadata


def open_array(storage: Storage, name: str, metadata: Any) -> Any:
    # Chunks equal to the fill are stored too, so that a missing file always means damage.
    return zarr.Array(zarr.AsyncArray(metadata, StorePath(storage.zarr, name), config={"write_empty_chunks": True}))


def publish(storage: Storage, layout: Layout) -> None:
    """Bring the files that plain xarray reads into line with the layout."""
    files = {LOG: group_metadata({})} | {name: as_json(variable_metadata(layout, name)) for name in VARIABLES}
    for dim, values in (layout.coordinates | {"rep": np.arange(layout.reps)}).items():
        dtype = "string" if values.dtype == object else values.dtype.name
        metadata = _array_metadata([dim], values.shape, [min(max(len(values), 1), _COORDINATE_CHUNK)], dtype)
        files[dim] = as_json(metadata)
        array = open_array(storage, dim, metadata)
        if len(values) and not (storage.read(f"{dim}/zarr.json") == files[dim] and _holds(array, values)):
            array[:] = values
    for name, content in files.items():
        if storage.read(f"{name}/zarr.json") != content:
            storage.write(f"{name}/zarr.json", content)


def _holds(array: Any, values: np.ndarray) -> bool:
    with suppress(ValueError, RuntimeError):
        return bool(np.array_equal(array[:].astype(values.dtype), values))
    return False
