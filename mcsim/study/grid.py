"""The grid: checking its axes, and the cells that it skips."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sized
from typing import Any

import numpy as np

from mcsim.study.errors import InputError, suggest
from mcsim.study.settings import MAX_AXES, MAX_CELLS, MAX_ESTIMATES
from mcsim.study.values import identity, show, whole_to_int

# The cube's own dimensions and variables, and the columns of tidy tables.
RESERVED = frozenset(
    {"estimator", "rep", "parameter", "statistic_name", "estimate", "se", "lower", "upper", "truth", "statistic"}
    | {"status", "seconds", "log", "measure", "value", "mcse", "n_ok", "n_failed", "trimmed_share"}
)


def check_axis_name(name: str) -> None:
    if name in RESERVED:
        raise InputError(f"the cube and its tables use the name {name!r}. Rename this argument of the DGP.")
    if not name.isidentifier() or name.startswith("__"):
        raise InputError(f"{name!r} cannot name an axis. Use letters, digits and _, and begin with a letter.")


def distinct_values(values: Any) -> list[Any]:
    """The values of a grid axis or of a varied option."""
    if isinstance(values, str | bytes | Mapping | set | frozenset) or not isinstance(values, Iterable):
        raise InputError(f"must be a list of values, not {values!r:.80}. Put it in [brackets].")
    if not isinstance(values, Sized):
        raise InputError("must be a list of values, not an iterator. Wrap it in list().")
    if len(values) > MAX_CELLS:
        raise InputError(f"has {len(values):,} values, and the limit is {MAX_CELLS:,}. Split the study.")
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    if not values:
        raise InputError("the list is empty. Give at least one value, or remove the key.")
    if any(value == "" if isinstance(value, str) else isinstance(value, float) and value != value for value in values):
        raise InputError("empty text and nan cannot label a cell. Use another value.")
    labels = Counter(show(whole_to_int(value)) for value in values)
    if repeated := [label for label, count in labels.items() if count > 1]:
        if "$object" in identity(values):
            raise InputError(
                f"several objects go by the name {repeated[0]}. List names, and build each object from its name."
            )
        raise InputError(f"the value {repeated[0]} appears more than once. Remove the duplicate.")
    return values


def check_size(axes: Mapping[str, list[Any]], estimators: int, reps: int) -> None:
    cells = math.prod(len(values) for values in axes.values())
    for count, limit, what in [
        (len(axes), MAX_AXES, "axes"),
        (cells, MAX_CELLS, "cells"),
        (cells * estimators * reps, MAX_ESTIMATES, "estimates (cells x estimators x reps)"),
    ]:
        if count > limit:
            raise InputError(f"the study has {count:,} {what}, and the limit is {limit:,}. Shrink or split it.")


def check_skip(rule: Mapping[str, Any], grid: Mapping[str, list[Any]]) -> None:
    if not rule:
        raise InputError("an empty rule would skip every cell. Name an axis and a value, as in { n = 8000 }.")
    for axis, value in rule.items():
        if axis not in grid:
            raise InputError(f"{axis!r} is not a grid axis. {suggest(axis, grid)}")
        if identity(value) not in map(identity, grid[axis]):
            raise InputError(f"the axis {axis} has no value {value!r}. {suggest(value, map(show, grid[axis]))}")


def is_skipped(cell: Mapping[str, Any], rules: Iterable[Mapping[str, Any]]) -> bool:
    return any(all(identity(cell[axis]) == identity(value) for axis, value in rule.items()) for rule in rules)
