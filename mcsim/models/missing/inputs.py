"""Checks of the data and options."""

from typing import Any

import numpy as np

from mcsim.models._shared.checks import as_floats, check_positive, check_same_rows, column_names
from mcsim.models.missing.kernels_algebra import gram, inverse_root
from mcsim.models.missing.rows import Rows
from mcsim.study.errors import InputError


def leading_coefficients(name: str, values: Any, k: int) -> np.ndarray:
    vector = as_floats(name, values, 1)
    if len(vector) < k:
        raise InputError(f"k={k} needs {k} values in {name}, which has {len(vector)}. Lengthen it, or lower k.")
    return vector[:k]


def bandwidth_factor(n: int, scale: Any, rate: Any) -> float:
    return check_positive("bandwidth_scale", scale) * n ** -check_positive("bandwidth_rate", rate, or_zero=True)


def read_sample(y: Any, x: Any, z: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """y, x and z as arrays, and the names of the coefficients."""
    outcome, regressor, others = as_floats("y", y, 1), as_floats("x", x, 1, allow_missing=True), as_floats("z", z, 2)
    check_same_rows(y=y, x=x, z=z)
    if (other := outcome[(outcome != 0) & (outcome != 1)]).size:
        raise InputError(f"y must be 0 or 1, but it holds {other[0]:g}. Recode it.")
    complete, count = ~np.isnan(regressor), others.shape[1] + 1
    if complete.sum() <= count:
        raise InputError(
            f"x is observed in {complete.sum()} rows, too few for {count} coefficients. "
            "Use more rows or fewer columns of z."
        )
    if np.ptp(outcome[complete]) == 0:
        raise InputError(f"y is {outcome[complete][0]:g} in every row that has x. Use a sample with both outcomes.")
    if np.ptp(regressor[complete]) == 0:
        raise InputError("x has the same value wherever it is observed, so its effect is not identified. Drop it.")
    x_name = column_names(x, "x", 1)[0] if hasattr(x, "columns") or getattr(x, "name", None) is not None else "x"
    return outcome, regressor, others, [x_name, *column_names(z, "z", count - 1)]


def check_outliers(rows: Rows, names: list[str]) -> None:
    """`rows` are in standard units."""
    largest = np.abs(rows.design).max(axis=1)
    largest[1:] = np.maximum(largest[1:], np.abs(rows.z).max(axis=1, initial=0.0))
    if largest.max() > 1e12:
        raise InputError(
            f"{names[largest.argmax()]} has a value {largest.max():.0e} times its spread from the rest, "
            "which drowns them in rounding error. If that is a code for 'missing', recode it."
        )


def check_rank(rows: Rows, names: list[str]) -> None:
    # Rows are scaled to equal length, so that an outlier in two columns does not pass for collinearity.
    weight = 1 / np.maximum((rows.design**2).sum(axis=0), 1.0)
    root, independent = inverse_root(gram(np.roll(rows.design, -1, axis=0), weight))
    if not independent:
        name = [*names[1:], names[0]][np.flatnonzero(root.diagonal() == 0)[0]]
        raise InputError(
            f"{name} is constant or a linear combination of other columns in the rows that have x. Drop a column."
        )


def read_bandwidths(bandwidths: Any, varies: np.ndarray) -> tuple[float, np.ndarray]:
    """hx, and an hz for each column of z. Those of constant columns have no effect."""
    try:
        hx, hz = bandwidths
    except (TypeError, ValueError):
        raise InputError(f"bandwidths must be a pair (hx, hz), not {bandwidths!r}.") from None
    given, widths = as_floats("hz", np.atleast_1d(hz), 1), np.ones(len(varies))
    if len(given) not in (1, varies.sum(), len(varies)):
        raise InputError(
            f"hz has {len(given)} values. Give one, or one for each of the {varies.sum()} columns of z that vary."
        )
    used = given[varies] if len(given) == len(varies) else given
    widths[varies] = [check_positive("hz", width) for width in used.tolist()]
    return check_positive("hx", hx), widths


def read_grid(grid: Any) -> np.ndarray:
    if np.isscalar(grid):
        raise InputError(
            f"grid must be an array of values of x, not {grid!r}. For a number of points, use grid_points."
        )
    points = np.sort(as_floats("grid", grid, 1))
    if len(points) < 2 or not np.diff(points).all():
        raise InputError("grid needs at least two points, all different. Give equally spaced values of x.")
    steps = np.diff(points) / np.diff(points).min()
    if np.median(steps) > 1.01:  # the default grid may have gaps, but its points all stand for equal cells
        raise InputError(
            "grid is not equally spaced, which would distort x's density. Use np.linspace, or transform x."
        )
    return points
