"""The cube as a lazy xarray Dataset."""

import copy
import uuid
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from mcsim.store.cube import Cube
from mcsim.store.schema import VARIABLES


@dataclass
class _Checked:
    """A variable read through the cube, so that damage is an error and never a silent NaN."""

    cube: Cube
    name: str

    def __getattr__(self, attribute: str) -> Any:
        if attribute not in ("shape", "dtype", "ndim"):
            raise AttributeError(attribute)
        return getattr(self.cube.array(self.name), attribute)

    def __getitem__(self, slices: tuple[slice, ...]) -> np.ndarray:
        return self.cube.read(self.name, dict(zip(self.cube.layout.dims(self.name), slices, strict=True)))


def lazy_dataset(cube: Cube) -> xr.Dataset:
    layout = cube.layout
    variables = {}
    for name in (name for name in VARIABLES if "/" not in name):
        stored = cube.array(name)
        values = np.empty(stored.shape, stored.dtype) if 0 in stored.shape else None
        if values is None:
            values = dask.array.from_array(
                _Checked(cube, name),
                chunks=stored.chunks,
                name=f"{name}-{uuid.uuid4().hex}",
                getitem=_whole_chunk,
                meta=np.empty((0,) * stored.ndim, stored.dtype),
            )
        variables[name] = (layout.dims(name), values, dict(stored.attrs))
    dataset = xr.Dataset(
        variables, layout.coordinates | {"rep": np.arange(layout.reps)}, copy.deepcopy(cube.attributes)
    )
    order = {dim: layout.sorted_positions(dim) for dim in layout.coordinates}
    return dataset.isel({dim: positions for dim, positions in order.items() if positions != sorted(positions)})


def _whole_chunk(variable: _Checked, slices: tuple[slice, ...], *_: Any) -> np.ndarray:
    return variable[slices]
