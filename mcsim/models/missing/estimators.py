"""The estimators of the simulation. Their grid and bandwidths are in the units of the `probit` design."""

from collections.abc import Callable

import numpy as np

from mcsim.models._shared.checks import check_count
from mcsim.models.missing import gmm, laws
from mcsim.models.missing.dgps import ProbitData, by_parameter
from mcsim.models.missing.gmm import FirstStep
from mcsim.models.missing.inputs import bandwidth_factor
from mcsim.models.missing.rows import Rows
from mcsim.study.outputs import Estimate

_HX, _HZ = 1.077, 2.154


def infeasible(data: ProbitData) -> Estimate:
    """The probit moments on all rows, as if x were never missing."""
    return _estimate(gmm.complete_rows(Rows.split(data.y, data.x_full, data.z)))


def complete_case(data: ProbitData) -> Estimate:
    """The probit moments on the rows that have x."""
    return _estimate(gmm.complete_rows(Rows.split(data.y, data.x, data.z)))


def imputation(
    data: ProbitData,
    grid_points: int = 400,
    bandwidth_scale: float = 1.0,
    bandwidth_rate: float = 1 / 3,
    first_step: FirstStep = "complete_case",
) -> Estimate:
    """Two-step GMM that adds the rows without x, integrating over a kernel estimate of x's density given z."""
    grid, factor = _grid(grid_points), bandwidth_factor(len(data.y), bandwidth_scale, bandwidth_rate)
    return _stacked(data, lambda rows: laws.kernel_density(rows, grid, _HX * factor, _HZ * factor), first_step)


def oracle(data: ProbitData, grid_points: int = 400, first_step: FirstStep = "complete_case") -> Estimate:
    """As imputation, with the true density of x given z."""
    grid = _grid(grid_points)
    return _stacked(data, lambda rows: laws.squashed_normal(rows, grid, data.delta_x), first_step)


def direct(
    data: ProbitData,
    bandwidth_scale: float = 1.0,
    bandwidth_rate: float = 1 / 3,
    first_step: FirstStep = "complete_case",
) -> Estimate:
    """As imputation, averaging over the x of complete rows with a similar z: no grid, and no smoothing in x."""
    factor = bandwidth_factor(len(data.y), bandwidth_scale, bandwidth_rate)
    return _stacked(data, lambda rows: laws.neighbours(rows, _HZ * factor), first_step)


def _grid(points: int) -> np.ndarray:
    """The midpoints of equal cells of (-2, 2)."""
    points = check_count("grid_points", points, minimum=2)
    return (np.arange(points) + 0.5) * (4 / points) - 2


def _stacked(data: ProbitData, law: Callable[[Rows], laws.Law], first_step: FirstStep) -> Estimate:
    return _estimate(gmm.two_step(Rows.split(data.y, data.x, data.z), law, first_step))


def _estimate(solution: gmm.Solution) -> Estimate:
    se = by_parameter(np.sqrt(solution.cov.diagonal()).tolist())
    return Estimate(by_parameter(solution.params.tolist()), se=se, converged=solution.converged)
