"""The labels of the cube's dimensions, in stored order, and how it is cut into chunks."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mcsim.store.schema import VARIABLES, Cell
from mcsim.study.values import decode, identity, natural_key, show, whole_to_int

NAMED_DIMS = ("estimator", "parameter", "statistic_name")

Region = dict[str, slice]  # by dimension; one that is absent is taken whole


@dataclass(frozen=True)
class Layout:
    """Labels are only ever appended, so a stored number never moves."""

    axes: dict[str, list[Any]]  # encoded values
    names: dict[str, list[str]]  # for each of NAMED_DIMS
    reps: int
    chunks: dict[str, int]

    @classmethod
    def empty(cls, axes: Iterable[str]) -> "Layout":
        return cls({axis: [] for axis in axes}, {dim: [] for dim in NAMED_DIMS}, 0, {})

    @property
    def estimators(self) -> list[str]:
        return self.names["estimator"]

    @cached_property
    def sizes(self) -> dict[str, int]:
        return {dim: len(labels) for dim, labels in (self.axes | self.names).items()} | {"rep": self.reps}

    def dims(self, variable: str) -> tuple[str, ...]:
        return (*self.axes, *VARIABLES[variable].dims)

    def grown(self, axes: Mapping[str, list[Any]], names: Mapping[str, Iterable[str]], reps: int = 0) -> "Layout":
        return replace(
            self,
            axes={
                axis: old + [value for value in axes.get(axis, []) if self.position(axis, value) is None]
                for axis, old in self.axes.items()
            },
            names={dim: list(dict.fromkeys([*old, *names.get(dim, [])])) for dim, old in self.names.items()},
            reps=max(self.reps, reps),
        )

    def with_chunks(self) -> "Layout":
        """Chunks that are cheap to rewrite at every commit, yet few enough for a file quota, even after growth."""
        sizes = self.sizes
        chunks = {dim: min(sizes[dim] or 8, 16) for dim in NAMED_DIMS}
        width = max(sizes["parameter"], sizes["statistic_name"], 1)
        estimates = math.prod(sizes[dim] for dim in self.dims("status"))
        per_block = min(max(min(2**16, 2**18 // width), estimates // 256), 2**22 // width)
        room = max(per_block // max(sizes["estimator"], 1), 16)
        chunks["rep"] = min(max(self.reps, 1024), room) if self.axes else room
        room //= chunks["rep"]
        for axis in reversed(self.axes):
            chunks[axis] = max(min(sizes[axis], room), 1)
            room //= chunks[axis]
        for axis in itertools.islice(itertools.cycle(self.axes), max(room.bit_length() - 1, 0)):
            chunks[axis] *= 2
        return replace(self, chunks=chunks)

    def pieces(self, dims: Iterable[str], within: Region | None = None) -> Iterator[Region]:
        """The chunks along `dims`, inside a region that begins on chunk boundaries."""
        within = within or {}
        cuts = []
        for dim in (dims := list(dims)):
            start, stop, _ = within.get(dim, slice(None)).indices(self.sizes[dim])
            cuts.append([slice(at, min(at + self.chunks[dim], stop)) for at in range(start, stop, self.chunks[dim])])
        return (within | dict(zip(dims, slices, strict=True)) for slices in itertools.product(*cuts))

    def blocks(self) -> Iterator[Region]:
        """The unit of a commit: one chunk of cells and replications, with all estimators and parameters."""
        return self.pieces([*self.axes, "rep"])

    def block_of(self, cell: Cell, rep: int) -> Region:
        positions = zip([*self.axes, "rep"], [*cell, rep], strict=True)
        starts = {dim: position - position % self.chunks[dim] for dim, position in positions}
        return {dim: slice(start, min(start + self.chunks[dim], self.sizes[dim])) for dim, start in starts.items()}

    def chunk_keys(self, variable: str, region: Region) -> Iterator[str]:
        dims = self.dims(variable)
        for piece in self.pieces(dims, region):
            yield f"{variable}/c." + ".".join(str(piece[dim].start // self.chunks[dim]) for dim in dims)

    def cells(self, region: Region | None = None) -> Iterator[Cell]:
        return itertools.product(*(range(self.sizes[a])[(region or {}).get(a, slice(None))] for a in self.axes))

    def cell_region(self, cell: Cell) -> Region:
        return {axis: slice(position, position + 1) for axis, position in zip(self.axes, cell, strict=True)}

    def cell_labels(self, cell: Cell) -> dict[str, Any]:
        return {axis: self.labels[axis][position] for axis, position in zip(self.axes, cell, strict=True)}

    def position(self, axis: str, value: Any) -> int | None:
        return self._positions[axis].get(identity(value))

    @cached_property
    def _positions(self) -> dict[str, dict[str, int]]:
        return {axis: {identity(value): at for at, value in enumerate(values)} for axis, values in self.axes.items()}

    @cached_property
    def coordinates(self) -> dict[str, np.ndarray]:
        named = {dim: np.array(names, dtype=object) for dim, names in self.names.items()}
        return {axis: _coordinate(values) for axis, values in self.axes.items()} | named

    @cached_property
    def labels(self) -> dict[str, list[Any]]:
        return {dim: values.tolist() for dim, values in self.coordinates.items()}

    @cached_property
    def statistic_labels(self) -> list[str]:
        """Tables list statistics among the parameters, so one that shares a name must be told apart."""
        taken = set(self.names["parameter"])
        return [f"{name} (statistic)" if name in taken else name for name in self.names["statistic_name"]]

    def sorted_positions(self, dim: str) -> list[int]:
        keys = [natural_key(label) if isinstance(label, str) else label for label in self.labels[dim]]
        return sorted(range(len(keys)), key=keys.__getitem__)


def _coordinate(values: list[Any]) -> np.ndarray:
    """Numbers or booleans where all the values are, and otherwise text."""
    plain = [decode(value) if isinstance(value, dict) and "$float" in value else value for value in values]
    kinds = {type(value) for value in plain}
    if kinds == {bool} or (kinds <= {int, float} and np.array(plain).dtype.kind in "if"):
        return np.array(plain)
    return np.array([show(whole_to_int(value)) for value in values], dtype=object)
