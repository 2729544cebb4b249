"""Two-step GMM that imputes P(y = 1) in the rows without x, by integrating over a distribution of x given z.

The coefficients are theta = (a, c), and the moments are sums, not means. Two approximations make it fast, each with an
error of about 1e-8. The many values of x are replaced by a few Chebyshev nodes, from which Φ(a·x + t) is interpolated.
When z is a constant and one column, the rows without x can also be condensed into a few weighted rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mcsim.models._shared.checks import warn
from mcsim.models.missing.inputs.options import FirstStep, check_first_step
from mcsim.models.missing.inputs.rows import Rows
from mcsim.models.missing.kernels.moments import (
    complete_terms,
    imputed_terms,
    moment_curvature,
    node_deviations,
    stack_moments,
    to_strips,
)
from mcsim.models.missing.kernels.numerics import add_polynomials, fill_barycentric, gram, inverse_root
from mcsim.models.missing.solver.gmm import (
    Point,
    Solution,
    fit_complete_case,
    minimise,
    sensitivity,
    solve_complete_moments,
)
from mcsim.models.missing.solver.smoothing import Smoother, padded_size, smooth
from mcsim.study.errors import InputError

_MOST_BANDWIDTHS = 1e14  # further out, neighbouring floats are over a hundredth of a bandwidth apart

_PANEL_WIDTH = 24.0  # the most that a·x may change within one panel of nodes
_PANEL_GAP = 3.0  # to span a larger jump in a·x takes more nodes than to start a new panel

# Rows are condensed on stretches of z that span at most _STRETCH_BANDWIDTHS bandwidths and a change of
# _STRETCH_INDEX_CHANGE in the index. _STRETCH_NODES nodes then err by about 1e-8 in each row.
_STRETCH_NODES = 16
_STRETCH_BANDWIDTHS = 3
_STRETCH_INDEX_CHANGE = 2.0
_LEAST_NEIGHBOURS = 10  # complete rows in each bandwidth. Among fewer, a kernel mean can turn sharply

_ANGLES = (np.arange(_STRETCH_NODES) + 0.5) * (np.pi / _STRETCH_NODES)
_NODE_POSITIONS = (1 + np.cos(_ANGLES)) / 2  # within a stretch, from 0 to 1
# This matrix turns the sums of Chebyshev polynomials over a stretch's rows into the weights of its nodes.
_TO_WEIGHTS = np.cos(np.outer(np.arange(_STRETCH_NODES), _ANGLES)) * (2 / _STRETCH_NODES)
_TO_WEIGHTS[0] /= 2


_HEADROOM = 1.15  # nodes are chosen for a somewhat steeper a than the present one, so that they seldom change
_MAX_WEIGHTS = 10_000_000  # the cap on rows times nodes, once there are more than _ALWAYS_AFFORDABLE nodes
_ALWAYS_AFFORDABLE = 120
_NOISE = 1e-8  # an imputed residual below the interpolation error carries no information

# Freeing one large block makes glibc keep smaller ones for reuse. Otherwise every estimate hands its work arrays
# back to the system, and faulting them in again takes a third of its time. This block is never touched.
np.empty(30 * 2**20, np.uint8)


@dataclass(frozen=True)
class Distribution:
    """The distribution of x given z in each row that lacks x, on `points`, which are sorted and distinct.

    `average` takes a table with a row per point, and returns a smoother that has the table's mean in each row that
    lacks x. If the distribution is `estimated`, the sources of that smoother are the complete rows.
    """

    points: np.ndarray
    average: Callable[[np.ndarray], Smoother]
    estimated: bool


def fit_stacked(
    rows: Rows,
    distribution: Callable[[Rows], Distribution],
    first_step: FirstStep,
    *,
    to_original: np.ndarray | None = None,
    condense_at: float | None = None,
) -> Solution:
    """Estimate by two-step GMM on the complete rows' moments, stacked with the imputed moments of the other rows.

    `distribution` builds the distribution of x given z from the rows. If `rows` were rescaled, `to_original` returns
    the moments to the units in which an identity weight is meant. `condense_at` is the distribution's bandwidth in z.
    Giving it saves time by condensing the rows without x, and the solution then has no `influence`.
    """
    check_first_step(first_step)
    if not rows.missing_sign.size:
        return fit_complete_case(rows)
    theta, converged = solve_complete_moments(rows)
    if not converged:
        return Solution.failure(theta)
    weight = np.ones(len(rows.missing_sign))
    if condense_at and first_step == "complete_case":  # an identity first step may stray far from this slope
        rows, weight = condense_rows(rows, condense_at, theta[-1])
    moments = StackedMoments(rows, distribution(rows), weight)
    if not moments.choose_nodes(theta[0]):
        warn("x's coefficient is too large beside its range to integrate over x. Transform x to shorten its tails.")
        return Solution.failure(theta)
    point = moments.at(theta)
    if first_step == "identity":
        identity = np.eye(len(point.moments)) if to_original is None else to_original
        # Dividing by a moment's typical variance keeps the tolerances in standard errors.
        typical = np.trace(identity @ moments.second_moment(point) @ identity.T) / len(identity)
        point, converged = minimise(moments.try_at, point, identity / np.sqrt(typical), moments.curvature)
        if not converged:
            warn("the identity-weighted first step did not converge. Rescale the data, or use the default first_step.")
            return Solution.failure(point.theta)
    # Moments that repeat others get no weight, as when a dummy is 0 in every row that lacks x.
    whitener, _ = inverse_root(moments.second_moment(point))
    point, converged = minimise(moments.try_at, point, whitener, moments.curvature)
    to_estimate, identified = sensitivity(point, whitener)
    if not (converged and identified):
        warn("the imputed moments have no clear minimum. Use more rows, or the doubly robust or complete-case method.")
        return Solution.failure(point.theta)
    influence = to_estimate @ moments.row_terms(point)
    of_complete = influence[:, : len(rows.complete_sign)]
    of_incomplete = influence[:, len(rows.complete_sign) :]
    cov = of_complete @ of_complete.T + (of_incomplete * weight) @ of_incomplete.T
    return Solution(point.theta, cov, True, None if condense_at else lambda: influence)


def kernel_density(rows: Rows, grid: np.ndarray, hx: float, hz: float | np.ndarray) -> Distribution:
    """Return the kernel estimate of the density of x given z, normalised to sum to one over the grid."""
    complete, incomplete = _z_in_bandwidths(rows, hz)
    x = _in_bandwidths(rows.design[:1], hx)
    grid_points = _in_bandwidths(grid[None], hx)

    def average(table: np.ndarray) -> Smoother:
        """Average a table over the grid near each complete row's x, and then over the complete rows near each z."""
        own = smooth(grid_points, x, table)
        # A row near an end of the grid has less of its kernel on it, and counts for that much less.
        return smooth(complete, incomplete, own.means, own.log_totals)

    return Distribution(grid, average, estimated=True)


def weighted_empirical(rows: Rows, hz: float | np.ndarray) -> Distribution:
    """Return the distribution of x given z that weights the complete rows' own values of x by a kernel in z."""
    complete, incomplete = _z_in_bandwidths(rows, hz)
    points, position = np.unique(rows.design[0], return_inverse=True)
    return Distribution(
        points, lambda table: smooth(complete, incomplete, table.take(position, axis=0)), estimated=True
    )


def true_density(rows: Rows, grid: np.ndarray, delta: np.ndarray) -> Distribution:
    """Return the density of x = 2·tanh((z'δ + e) / 2) on the grid, which is the true one in the `probit` design.

    In terms of z'δ + e it is a Gaussian kernel times a Jacobian, so the kernel smoother computes it.
    """
    unsquashed = 2 * np.arctanh(grid[None] / 2)
    centres = (delta @ rows.z)[None]
    log_jacobian = -np.log(4 - grid**2)
    return Distribution(grid, lambda table: smooth(unsquashed, centres, table, log_jacobian), estimated=False)


def _z_in_bandwidths(rows: Rows, hz: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns of z that vary, divided by their bandwidths, in the complete rows and in the others.

    If no column varies, both are one column of zeros, which puts every row at the same place.
    """
    complete = rows.design[1:]
    varying = (complete != complete[:, :1]).any(axis=1).nonzero()[0]
    if not varying.size:
        return np.zeros_like(complete[:1]), np.zeros_like(rows.z[:1])
    widths = hz.take(varying)[:, None] if isinstance(hz, np.ndarray) else hz
    return _in_bandwidths(complete.take(varying, 0), widths), _in_bandwidths(rows.z.take(varying, 0), widths)


def _in_bandwidths(values: np.ndarray, width: float | np.ndarray) -> np.ndarray:
    """Divide values by a bandwidth, raising InputError if it is below their rounding error."""
    scaled = values / width
    if not np.abs(scaled).max() < _MOST_BANDWIDTHS:
        raise InputError(
            "a bandwidth is below the rounding error of its variable's largest value. "
            "Use a larger bandwidth, or drop the extreme values."
        )
    return scaled


@dataclass(frozen=True, slots=True)
class _StackedPoint(Point):
    """The stacked moments at some coefficients, with the terms of each row from which they were summed."""

    complete_index: np.ndarray
    complete_abs_residual: np.ndarray
    density: np.ndarray
    imputed_index: np.ndarray
    imputed_abs_residual: np.ndarray
    weighted_means: np.ndarray


class StackedMoments:
    """The moments of the complete rows and the imputed moments of the others, as a function of the coefficients.

    Each row without x counts `weight` times. Call `choose_nodes` before `at`, and again whenever |a| exceeds
    `steepest`.
    """

    def __init__(self, rows: Rows, distribution: Distribution, weight: np.ndarray) -> None:
        self._rows = rows
        self._distribution = distribution
        self._weight = weight
        self.steepest = 0.0

    def choose_nodes(self, a: float) -> bool:
        """Choose the interpolation nodes in x for the probit's probability, and compute each row's weights on them.

        A weighted sum over the nodes then gives a row's expected probability where its x is missing.
        `a` is the coefficient of x. A larger |a| makes the probit steeper, and so needs more nodes.

        The result is False, and nothing changes, if the weights would take too much memory.
        """
        points = self._distribution.points
        rows = self._rows
        least_slope = 0.4 / (points[-1] - points[0])  # room to move when a is near 0, for about one more node
        steepest = _HEADROOM * abs(a) + least_slope
        panels = choose_panels(points, steepest)
        count = sum(len(panel.nodes) for panel in panels)
        height = max(len(points), len(rows.complete_sign) + len(rows.missing_sign))
        if count > _ALWAYS_AFFORDABLE and count * height > _MAX_WEIGHTS:
            return False
        self._nodes, table = interpolation_matrix(points, panels)
        self._smoother = self._distribution.average(table)
        self._node_weights = to_strips(self._smoother.means, count)
        self.steepest = steepest if count < len(points) else np.inf  # the points themselves are exact
        return True

    def at(self, theta: np.ndarray) -> _StackedPoint:
        """Evaluate the moments and their derivatives at `theta`, on the present nodes."""
        rows = self._rows
        complete, complete_index, abs_residual, density = complete_terms(theta, rows.design, rows.complete_sign)
        imputed_index, means = imputed_terms(theta, rows.z, rows.missing_sign, self._nodes, self._node_weights)
        weighted = means * self._weight
        moments, slopes = stack_moments(complete, rows.design, density, rows.z, rows.missing_sign, weighted)
        return _StackedPoint(
            theta, moments, slopes, complete_index, abs_residual, density, imputed_index, means[0], weighted
        )

    def try_at(self, theta: np.ndarray) -> _StackedPoint | None:
        """Evaluate the moments at `theta`, first choosing more nodes if x's coefficient has outgrown `steepest`.

        The result is None if that coefficient is over twice `steepest`, or the nodes would take too much memory. A wild
        trial of the line search is not worth computing the kernel stage again.
        """
        slope = abs(theta[0])
        if slope > self.steepest and (slope > 2 * self.steepest or not self.choose_nodes(slope)):
            return None
        return self.at(theta)

    def curvature(self, point: _StackedPoint, multipliers: np.ndarray) -> np.ndarray:
        """Return the Hessian of multipliers @ moments with respect to the coefficients."""
        return moment_curvature(
            multipliers,
            point.theta[0],
            self._rows.design,
            point.complete_index,
            point.density,
            self._rows.z,
            point.imputed_index,
            point.weighted_means,
        )

    def second_moment(self, point: _StackedPoint) -> np.ndarray:
        """Return the uncentred second moment of the rows' moments, whose inverse is GMM's weight matrix.

        It is block diagonal, because no row is both complete and without x.
        """
        count = len(point.theta)
        abs_residual = point.imputed_abs_residual
        result = np.zeros((2 * count - 1, 2 * count - 1))
        result[:count, :count] = gram(self._rows.design, point.complete_abs_residual**2)
        result[count:, count:] = gram(
            self._rows.z, np.where(abs_residual > _NOISE, abs_residual**2 * self._weight, 0.0)
        )
        return result

    def row_terms(self, point: _StackedPoint) -> np.ndarray:
        """Return what each row adds to the moments, as a column per row with the complete rows first.

        A complete row also adds to the imputed moments, through the kernel estimate.
        """
        rows = self._rows
        size, count = rows.design.shape
        abs_residual = point.imputed_abs_residual
        result = np.zeros((2 * size - 1, count + len(abs_residual)))
        result[:size, :count] = rows.design * (rows.complete_sign * point.complete_abs_residual)
        result[size:, count:] = rows.z * (rows.missing_sign * abs_residual)
        if self._distribution.estimated:
            shifts = point.theta[0] * self._nodes
            width = self._smoother.means.shape[1]
            scores = node_deviations(shifts, point.imputed_index, rows.missing_sign, abs_residual, width)
            result[size:, :count] = -self._smoother.attribute(scores, rows.z * self._weight)
        return result


@dataclass(frozen=True)
class Panel:
    """A run of neighbouring values of x, and the nodes that stand in for them."""

    points: slice
    nodes: np.ndarray
    interpolates: bool  # otherwise the points are so few that they are the nodes


def choose_panels(points: np.ndarray, slope: float) -> list[Panel]:
    """Divide sorted, distinct values of x into panels whose nodes interpolate Φ(a·x + t) to 1e-8 if |a| <= slope.

    One panel of Chebyshev nodes is usually enough. With several, the gaps around outliers need no nodes.
    """
    panels = []
    start = 0
    while start < len(points):
        stop = int(points.searchsorted(points[start] + _PANEL_WIDTH / slope, side="right"))
        gaps = (points[start + 1 : stop] - points[start : stop - 1] > _PANEL_GAP / slope).nonzero()[0]
        if gaps.size:
            stop = start + int(gaps[0]) + 1
        low = points[start]
        high = points[stop - 1]
        count = math.ceil(8 + 2.65 * slope * (high - low))  # a bound on the measured need, with a node to spare
        if count < stop - start:
            angles = np.arange(count) * (np.pi / (count - 1))
            nodes = (low + high) / 2 + (high - low) / 2 * np.cos(angles)
            panels.append(Panel(slice(start, stop), nodes, interpolates=True))
        else:
            panels.append(Panel(slice(start, stop), points[start:stop], interpolates=False))
        start = stop
    return panels


def interpolation_matrix(points: np.ndarray, panels: list[Panel]) -> tuple[np.ndarray, np.ndarray]:
    """Return all the panels' nodes, and the matrix that takes values at the nodes to values at the points.

    The matrix is padded with columns of zeros to a multiple of the SIMD width.
    """
    nodes = np.concatenate([panel.nodes for panel in panels])
    matrix = np.zeros((len(points), padded_size(len(nodes))))
    column = 0
    for panel in panels:
        if panel.interpolates:
            fill_barycentric(points[panel.points], panel.nodes, matrix[panel.points], column)
        else:
            np.fill_diagonal(matrix[panel.points, column : column + len(panel.nodes)], 1.0)
        column += len(panel.nodes)
    return nodes, matrix


def condense_rows(rows: Rows, hz: float, slope: float) -> tuple[Rows, np.ndarray]:
    """Replace the rows without x by a few weighted ones, and return the new rows and those rows' signed weights.

    The kernel methods need those rows only in sums of functions of y and z that are smooth in z. Over a short stretch
    of z such a function is a polynomial, so its sum over the rows equals a weighted sum over Chebyshev nodes. `hz` is
    the bandwidth in z, and `slope` is the coefficient of z's last column.

    The rows stay as they are, with weights of 1, unless z is a constant and one column and they outnumber the nodes.
    """
    unchanged = (rows, np.ones(len(rows.missing_sign)))
    if len(rows.z) != 2 or (rows.z[0] != 1).any() or (rows.design[1] != 1).any():
        return unchanged
    z = rows.z[1]
    low = z.min()
    span = z.max() - low
    needed = span * max(1 / (_STRETCH_BANDWIDTHS * hz), abs(slope) / _STRETCH_INDEX_CHANGE)
    if not 0 < needed < len(z) / _STRETCH_NODES:
        return unchanged
    stretches = math.ceil(needed)
    width = span / stretches

    # A group is the rows of one stretch that have the same y.
    sums = np.zeros((2 * stretches, _STRETCH_NODES))
    groups = add_polynomials((z - low) / width, rows.missing_sign, sums)
    replaced = (sums[:, 0] > _STRETCH_NODES) & _has_neighbours((rows.design[2] - low) / width, stretches).repeat(2)
    kept = (~replaced).take(groups).nonzero()[0]
    stretch, outcome = np.divmod(replaced.nonzero()[0], 2)

    new_z = np.ones((2, len(kept) + _STRETCH_NODES * len(stretch)))
    new_z[1] = np.concatenate([z[kept], low + width * np.add.outer(stretch, _NODE_POSITIONS).ravel()])
    sign = np.concatenate([rows.missing_sign[kept], (2.0 * outcome - 1.0).repeat(_STRETCH_NODES)])
    weight = np.concatenate([np.ones(len(kept)), (sums[replaced] @ _TO_WEIGHTS).ravel()])
    return Rows(rows.design, rows.complete_sign, new_z, sign), weight


def _has_neighbours(positions: np.ndarray, stretches: int) -> np.ndarray:
    """Return a mask of the stretches that have enough complete rows in every bandwidth of their length.

    `positions` are those of the complete rows, in units of one stretch.
    """
    parts = stretches * _STRETCH_BANDWIDTHS
    # An extra part on each side catches the rows outside the range.
    part = (positions * _STRETCH_BANDWIDTHS + 1).clip(0, parts + 1).astype(np.intp)
    counts = np.bincount(part, minlength=parts + 2)[1:-1]
    return counts.reshape(stretches, _STRETCH_BANDWIDTHS).min(axis=1) >= _LEAST_NEIGHBOURS
