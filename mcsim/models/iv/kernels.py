"""The inner problem of relaxed empirical likelihood, solved through its dual.

With the multiplier of the simplex eliminated, the dual maximises sum(log(1 + tilt_i)), where
tilt_i = multipliers'h_i - tau * |multipliers|_1. The weights are 1 / (n * (1 + tilt_i)). The dual's value is the
`cost`: how far the profile lies below -n log n. Any multipliers give a lower bound on it.
"""

import math

import numpy as np

from mcsim.models._shared.compiled import kernel
from mcsim.models.iv.kernels_qp import nonnegative_step

SOLVED, INFEASIBLE, TOO_COSTLY, STALLED = range(4)
MAX_ITERATIONS = 200
# Where only weights of exactly zero meet the constraints, tilts grow for ever and no proof of that arrives.
ENDLESS_TILT, ENDLESS_TILT_IF_STALLED = 1e10, 1e5


@kernel
def standardise(g: np.ndarray) -> np.ndarray:
    """Divide each column by its standard deviation, in place. Returns the factors that were applied.

    A column of zeros stays. Any other constant becomes huge, since no weights can bring its mean to zero.
    """
    n, m = g.shape
    mean, factors = np.zeros(m), np.zeros(m)
    for i in range(n):
        for j in range(m):
            mean[j] += g[i, j]
    for j in range(m):
        mean[j] /= n
    for i in range(n):
        for j in range(m):
            factors[j] += (g[i, j] - mean[j]) ** 2
    for j in range(m):
        deviation = max(math.sqrt(factors[j] / (n - 1)), 1e-15 * abs(mean[j]))
        factors[j] = 1 / deviation if deviation > 0 else 0.0
    for i in range(n):
        for j in range(m):
            g[i, j] *= factors[j]
    return factors


@kernel
def _cost(tilt: np.ndarray, shrink: float) -> float:
    total = 0.0
    for i in range(len(tilt)):
        if shrink * tilt[i] <= -1:
            return -math.inf
        total += math.log(1 + shrink * tilt[i])
    return total


@kernel
def _tilt(h: np.ndarray, tau: float, multipliers: np.ndarray) -> np.ndarray:
    tilt, penalty = np.dot(h, multipliers), 0.0
    for j in range(len(multipliers)):
        penalty += tau * abs(multipliers[j])
    for i in range(len(tilt)):
        tilt[i] -= penalty
    return tilt


@kernel
def _shrink_start(h: np.ndarray, tau: float, multipliers: np.ndarray) -> None:
    """Multipliers from another point may overshoot here, or lie outside the dual's domain."""
    tilt, shrink = _tilt(h, tau, multipliers), 1.0
    cost = _cost(tilt, shrink)
    while shrink > 0 and cost != 0:  # a cold start costs exactly nothing
        smaller = 0.8 * shrink if shrink > 0.01 else 0.0
        smaller_cost = _cost(tilt, smaller)
        if cost > smaller_cost:
            break
        shrink, cost = smaller, smaller_cost
    for j in range(len(multipliers)):
        multipliers[j] *= shrink


@kernel
def _working_set(means: np.ndarray, tau: float, multipliers: np.ndarray, room: int) -> tuple[np.ndarray, np.ndarray]:
    """Columns and signs of the one-sided constraints in use, and of at most `room` of the most violated others."""
    m = len(means)
    threshold, worst, violated = tau, tau, 0
    for _ in range(20):
        violated = 0
        for j in range(m):
            if abs(means[j]) > threshold and means[j] * multipliers[j] <= 0:
                violated += 1
                worst = max(worst, abs(means[j]))
        if violated <= room:
            break
        threshold += 0.2 * (worst - threshold)
    columns, signs, count = np.empty(2 * m, np.int64), np.empty(2 * m), 0
    for j in range(m):
        if multipliers[j] != 0:
            columns[count], signs[count] = j, math.copysign(1.0, multipliers[j])
            count += 1
        if abs(means[j]) > threshold and means[j] * multipliers[j] <= 0:
            columns[count], signs[count] = j, math.copysign(1.0, means[j])
            count += 1
    return columns[:count], signs[:count]


@kernel
def _step_length(change: np.ndarray) -> float:
    """`change` is the relative change of each 1 + tilt_i under a full Newton step."""
    gain, lowest = 0.0, 0.0
    for i in range(len(change)):
        gain += change[i]
        lowest = min(lowest, change[i])
    length = min(1.0, 0.75 / abs(lowest))
    # A small gain always allows the full step, and rounding would spoil the test.
    while gain > 0.1 and length > 1e-10 and _cost(change, length) < 0.1 * length * gain:
        length /= 2
    return length


@kernel
def _newton_step(
    h: np.ndarray, tau: float, multipliers: np.ndarray, weights: np.ndarray, means: np.ndarray, tolerance: float
) -> None:
    n = len(weights)
    columns, signs = _working_set(means, tau, multipliers, n)
    count = len(columns)
    scores, slope, start = np.empty((n, count)), np.zeros(count), np.empty(count)
    for i in range(n):
        for k in range(count):
            scores[i, k] = (signs[k] * h[i, columns[k]] - tau) * n * weights[i]
            slope[k] += scores[i, k]
    for k in range(count):
        start[k] = max(signs[k] * multipliers[columns[k]], 0.0)
    step = nonnegative_step(np.dot(scores.T, scores), slope, start, 1e-3 * n * tolerance)
    length = _step_length(np.dot(scores, step))
    for k in range(count):
        multipliers[columns[k]] += length * signs[k] * step[k]


@kernel
def _optimality_error(means: np.ndarray, tau: float, multipliers: np.ndarray) -> float:
    """The largest distance of a mean from where it belongs: at its limit if in use, and otherwise within it."""
    error = 0.0
    for j in range(len(means)):
        limit = math.copysign(tau, multipliers[j])
        error = max(error, abs(means[j]) - tau if multipliers[j] == 0 else abs(means[j] - limit))
    return error


@kernel
def solve_dual(
    h: np.ndarray, tau: float, multipliers: np.ndarray, tolerance: float, max_cost: float
) -> tuple[int, float, np.ndarray]:
    """Proximal Newton from `multipliers`, which it updates. Returns the status, the cost and the weights.

    It gives up as soon as the cost is known to exceed `max_cost`.
    """
    n = len(h)
    weights, cost, highest = np.empty(n), 0.0, 0.0
    _shrink_start(h, tau, multipliers)
    for _ in range(MAX_ITERATIONS):
        tilt = _tilt(h, tau, multipliers)
        lowest, highest, total = math.inf, 0.0, 0.0
        for i in range(n):
            weights[i] = 1 / (n * (1 + tilt[i]))
            lowest, highest, total = min(lowest, tilt[i]), max(highest, tilt[i]), total + weights[i]
        # If no tilt is negative, scaling the multipliers up raises the cost without limit.
        if (lowest >= 0 and highest > 1e-8) or highest > ENDLESS_TILT:
            return INFEASIBLE, math.inf, weights
        if lowest <= -1:  # only by rounding, at enormous multipliers
            break
        cost = _cost(tilt, 1.0)
        if cost > max_cost:
            return TOO_COSTLY, cost, weights
        means = np.dot(weights, h)
        if max(_optimality_error(means, tau, multipliers), abs(total - 1)) <= tolerance:
            return SOLVED, cost, weights
        _newton_step(h, tau, multipliers, weights, means, tolerance)
    if highest > ENDLESS_TILT_IF_STALLED:
        return INFEASIBLE, math.inf, weights
    return STALLED, cost, weights


@kernel
def residual_gradient(
    h: np.ndarray, z: np.ndarray, factors: np.ndarray, tau: float, multipliers: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The cost's derivative in each residual u_i, for h_ij = factors_j * z_ij * u_i, by the envelope theorem."""
    n, m = h.shape
    gradient = np.zeros(n)
    for j in range(m):
        if multipliers[j] != 0:
            mean = 0.0
            for i in range(n):
                mean += h[i, j] / n
            direct = n * factors[j] * multipliers[j]
            through_deviation = n * factors[j] * tau * abs(multipliers[j]) / (n - 1)
            for i in range(n):
                gradient[i] += z[i, j] * (direct * weights[i] - through_deviation * (h[i, j] - mean))
    return gradient
