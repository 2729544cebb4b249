"""Fitting a probit with a missing regressor to real data."""

from typing import Any, Literal, get_args

import numpy as np

from mcsim.models._shared.checks import check_choice, check_count, notice
from mcsim.models.missing import gmm, inputs, laws
from mcsim.models.missing.result import ProbitFit
from mcsim.models.missing.rows import Rows
from mcsim.models.missing.units import Units
from mcsim.study.errors import InputError

Method = Literal["imputation", "direct", "complete_case"]

# In spreads. On the uniform z of the `probit` design, hz comes to that design's 2.154, and hx is half as many spreads.
_HX, _HZ = 0.933, 1.865
_MOST_BEYOND = 0.1  # about 0.02 of the rows are, when missingness does not depend on z
_KERNEL_REACH = 7  # in bandwidths


def fit(
    y: Any,
    x: Any,
    z: Any,
    method: Method = "imputation",
    *,
    bandwidths: tuple[float, Any] | None = None,
    grid: Any = None,
    grid_points: int = 400,
    bandwidth_scale: float = 1.0,
    bandwidth_rate: float = 1 / 3,
    first_step: gmm.FirstStep = "complete_case",
) -> ProbitFit:
    """Fit P(y = 1) = Φ(a·x + z'c), where x is NaN in some rows and z includes the constant.

    method: "imputation" and "direct" also use the rows without x, which must be missing at random given z.
    bandwidths: (hx, hz) in the data's units. hz is one number, or one for each column of z.
    grid: the values of x over which "imputation" integrates. By default `grid_points` span the observed x.
    bandwidth_scale, bandwidth_rate: default bandwidths are proportional to scale * spread * n ** -rate.
    first_step: the estimate at which the weight matrix is computed. "identity" depends on the data's units.
    """
    _check_options(method, first_step)
    grid_points = check_count("grid_points", grid_points, minimum=2)
    y, x, z, names = inputs.read_sample(y, x, z)
    units = Units.of(x, z)
    rows = Rows.split(y, units.standard_x(x), units.standard_z(z))
    inputs.check_outliers(rows, names)
    inputs.check_rank(rows, names)
    if units.constant is None and not _spans_constant(z / units.spread[1:]):
        notice("z has no constant column, so the model has no intercept. Add a column of ones if it needs one.")

    factor = inputs.bandwidth_factor(len(y), bandwidth_scale, bandwidth_rate)
    hx, hz = _HX * factor * units.spread[0], _HZ * factor * units.spread[1:]
    if bandwidths is not None:
        if (bandwidth_scale, bandwidth_rate) != (1.0, 1 / 3):
            raise InputError("bandwidths overrides bandwidth_scale and bandwidth_rate. Give one or the other.")
        hx, hz = inputs.read_bandwidths(bandwidths, units.varies[1:])
    observed = x[~np.isnan(x)]
    points = _default_grid(observed, grid_points, hx) if grid is None else inputs.read_grid(grid)

    def law(rows: Rows) -> laws.Law:
        if method == "direct":
            return laws.neighbours(rows, hz / units.spread[1:])
        _note_short_grid(observed, points, hx)
        standard_grid = np.unique(units.standard_x(points))
        return laws.kernel_density(rows, standard_grid, hx / units.spread[0], hz / units.spread[1:])

    smoothed = method != "complete_case" and len(observed) < len(y)
    if smoothed:
        _note_few_missing(rows)
        _note_poor_overlap(rows, names[1:])
    solution = gmm.two_step(rows, law, first_step, units.moments_to_original()) if smoothed else gmm.complete_rows(rows)
    matrix = units.to_original()
    return ProbitFit(
        params=matrix @ solution.params,
        cov=matrix @ solution.cov @ matrix.T,
        converged=bool(solution.converged),
        names=names,
        method=method,
        n=len(y),
        n_missing=len(y) - len(observed),
        bandwidths=(float(hx), hz[units.varies[1:]]) if smoothed else None,
        grid=points if smoothed and method == "imputation" else None,
    )


def _check_options(method: Any, first_step: Any) -> None:
    if method in ("oracle", "infeasible"):
        raise InputError(f"method={method!r} needs what only a simulation knows. Use 'imputation' or 'direct'.")
    check_choice("method", method, get_args(Method))
    check_choice("first_step", first_step, gmm.FIRST_STEPS)


def _note_short_grid(observed: np.ndarray, points: np.ndarray, hx: float) -> None:
    if outside := np.count_nonzero((observed < points[0] - hx) | (observed > points[-1] + hx)):
        notice(f"{outside} observed values of x lie beyond the grid, and count for little in its density. Widen it.")


def _note_few_missing(rows: Rows) -> None:
    moments, count = rows.z.shape
    if count < 5 * moments:
        notice(
            f"x is missing in only {count} of the rows, too few to weigh {moments} extra moments well, so the standard "
            "errors may be too small. method='complete_case' loses little here."
        )


def _note_poor_overlap(rows: Rows, names: list[str]) -> None:
    """A kernel cannot extrapolate: beyond the complete rows, it imputes from their edge."""
    complete = rows.design[1:]
    low, high = np.quantile(complete, [0.01, 0.99], axis=1)[..., None]
    beyond = ((rows.z < low) | (rows.z > high)).mean(axis=1)
    if beyond.max() > _MOST_BEYOND + 4 / min(complete.shape[1], rows.z.shape[1]):
        notice(
            f"{beyond.max():.0%} of the rows without x lie beyond nearly all complete rows in "
            f"{names[beyond.argmax()]}, so the imputation is biased and its intervals too short. "
            "Use method='complete_case'."
        )


def _spans_constant(z: np.ndarray) -> bool:
    """As a full set of dummies does."""
    return bool(np.allclose(z @ np.linalg.lstsq(z, np.ones(len(z)))[0], 1.0))


def _default_grid(observed: np.ndarray, count: int, hx: float) -> np.ndarray:
    """Equally spaced over the observed x, and never coarser than the bandwidth.

    Outliers would otherwise leave a few points for all the other rows. Points that no row's kernel reaches have no
    density, so the finer grid leaves them out.
    """
    low, high = observed.min(), observed.max()
    if high - low <= hx * (count - 1):
        return np.linspace(low, high, count)
    steps = np.ceil((high - low) / hx)
    spacing = (high - low) / steps
    nearest = np.unique(np.round((observed - low) / spacing))
    reached = np.unique(np.clip(nearest[:, None] + np.arange(-_KERNEL_REACH, _KERNEL_REACH + 1), 0, steps))
    return low + spacing * reached
