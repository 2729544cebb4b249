"""Non-negative quadratic programs, by an active-set method that updates a Cholesky factor.

`factor[:size, :size]` is upper triangular, and belongs to the rows and columns `free[:size]` of the Hessian.
"""

import math

import numpy as np

from mcsim.models._shared.compiled import kernel

# Relative to the diagonal. It keeps the factor defined when moments are collinear or outnumber the observations.
RIDGE = 1e-13


@kernel
def _forward_solve(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    for a in range(size):
        solved = vector[a] = vector[a] / factor[a, a]
        row, rest = factor[a, a + 1 : size], vector[a + 1 : size]
        for b in range(len(row)):
            rest[b] -= solved * row[b]


@kernel
def _back_solve(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    for a in range(size - 1, -1, -1):
        total = vector[a]
        for b in range(size - 1, a, -1):
            total -= factor[a, b] * vector[b]
        vector[a] = total / factor[a, a]


@kernel
def _append(factor: np.ndarray, free: np.ndarray, size: int, hessian: np.ndarray, new: int, work: np.ndarray) -> None:
    for a in range(size):
        work[a] = hessian[new, free[a]]
    _forward_solve(factor, size, work)
    pivot = hessian[new, new]
    for a in range(size):
        factor[a, size] = work[a]
        pivot -= work[a] ** 2
    factor[size, size] = math.sqrt(max(pivot, 0.0) + RIDGE * hessian[new, new])
    free[size] = new


@kernel
def _remove(factor: np.ndarray, free: np.ndarray, size: int, position: int) -> None:
    for a in range(size):
        for b in range(max(position, a - 1), size - 1):
            factor[a, b] = factor[a, b + 1]
    for a in range(position, size - 1):  # Givens rotations make it triangular again
        free[a] = free[a + 1]
        length = math.hypot(factor[a, a], factor[a + 1, a])
        cos, sin = factor[a, a] / length, factor[a + 1, a] / length
        upper, lower = factor[a, a : size - 1], factor[a + 1, a : size - 1]
        for b in range(len(upper)):
            upper[b], lower[b] = cos * upper[b] + sin * lower[b], cos * lower[b] - sin * upper[b]


@kernel
def nonnegative_step(hessian: np.ndarray, slope: np.ndarray, start: np.ndarray, tolerance: float) -> np.ndarray:
    """The step s that maximises slope's - s'(hessian)s / 2 subject to start + s >= 0.

    A variable leaves its bound only if its slope exceeds `tolerance`.
    """
    count = len(start)
    factor, work, step, remaining = np.empty((count, count)), np.empty(count), np.empty(count), np.empty(count)
    free, is_free = np.empty(count, np.int64), np.empty(count, np.int64)
    size = np.int64(0)
    for k in range(count):
        step[k], remaining[k], is_free[k] = 0.0, slope[k], start[k] > 0
        if is_free[k]:
            _append(factor, free, size, hessian, k, work)
            size += 1

    for _ in range(10 * count):  # every pass improves the step, so one that is cut short is still of use
        for a in range(size):
            work[a] = remaining[free[a]]
        _forward_solve(factor, size, work)
        _back_solve(factor, size, work)
        share, blocked = 1.0, -1
        for a in range(size):
            room = max(start[free[a]] + step[free[a]], 0.0)
            if room + share * work[a] < 0:
                share, blocked = -room / work[a], a
        for a in range(size):
            change, row = share * work[a], hessian[free[a]]
            step[free[a]] += change
            for k in range(count):
                remaining[k] -= change * row[k]
        if blocked >= 0:
            step[free[blocked]], is_free[free[blocked]] = -start[free[blocked]], 0
            _remove(factor, free, size, blocked)
            size -= 1
            continue
        steepest, entering = tolerance, -1
        for k in range(count):
            if not is_free[k] and remaining[k] > steepest:
                steepest, entering = remaining[k], k
        if entering < 0:
            break
        _append(factor, free, size, hessian, entering, work)
        is_free[entering] = 1
        size += 1
    return step
