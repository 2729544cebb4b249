"""Where the outer search looks. Nothing here depends on anything but the data."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mcsim.models.iv.profile import unit_columns
from mcsim.study.errors import InputError

WIDEST_ANGLE = 1.4
GMM_ROUNDS = 3


@dataclass(frozen=True)
class Region:
    """Coordinates t, with beta = centre + axes @ t, in which the profile varies about equally in all directions.

    `guesses` are values of beta that are tried before the design, the most trusted first.
    """

    centre: np.ndarray
    axes: np.ndarray
    guesses: list[np.ndarray]


def linear_region(y: np.ndarray, x: np.ndarray, z: np.ndarray) -> Region:
    """The profile depends on the residual's direction alone, and |t| is the tangent of its angle to that of OLS."""
    basis, triangle = np.linalg.qr(x)
    to_beta = np.linalg.inv(triangle)
    fitted = basis.T @ y
    spread = np.linalg.norm(y - basis @ fitted)
    if spread <= 1e-13 * np.linalg.norm(y):
        raise InputError("x fits y exactly, so the moments have no variance there. Check that y is not among x.")
    z = unit_columns(z)
    z /= np.linalg.norm(z, axis=0)
    covariances, targets = z.T @ basis, z.T @ y
    if np.linalg.matrix_rank(covariances, tol=1e-12) < x.shape[1]:
        raise InputError(
            "z does not identify the coefficients: a combination of the columns of x is orthogonal to every "
            "instrument. Add instruments, and repeat each exogenous regressor in z."
        )
    guesses = [np.linalg.lstsq(covariances, targets)[0], fitted]  # GMM with a diagonal weight matrix, and OLS
    if 2 * z.shape[1] <= len(y):  # with more instruments, 2SLS is close to OLS
        first_stage = np.linalg.lstsq(z.T @ z, covariances)[0]
        guesses.insert(0, np.linalg.lstsq(first_stage.T @ covariances, first_stage.T @ targets)[0])
    return Region(to_beta @ fitted, spread * to_beta, [to_beta @ guess for guess in guesses])


def function_region(moments: Callable[[np.ndarray], np.ndarray], start: np.ndarray, names: list[str]) -> Region:
    """Centred on GMM with a diagonal weight matrix, which is defined even where the profile is -inf."""

    def scale_at(beta: np.ndarray) -> np.ndarray:
        return np.array([_typical_change(moments, beta, index) for index in range(len(beta))])

    with np.errstate(all="ignore"):  # these probes may leave the function's domain
        centre = start
        for _ in range(GMM_ROUNDS):  # the weights and the scale are only as good as the point where they are taken
            centre = _diagonal_gmm(moments, centre, scale_at(centre))
        scale = scale_at(centre)
    if not scale.all():
        name = names[int(scale.argmin())]
        raise InputError(f"g does not change with {name}, which is then not identified. Drop it, or change start.")
    return Region(centre, np.diag(scale), [centre, start])


def _diagonal_gmm(moments: Callable[[np.ndarray], np.ndarray], start: np.ndarray, scale: np.ndarray) -> np.ndarray:
    from scipy.optimize import least_squares

    sizes = _column_sizes(moments(start))

    def means(shift: np.ndarray) -> np.ndarray:
        return np.clip(np.nan_to_num(moments(start + scale * shift).mean(axis=0) / sizes, nan=1e10), -1e10, 1e10)

    return start + scale * least_squares(means, np.zeros(len(start)), gtol=1e-14).x


def _column_sizes(g: np.ndarray) -> np.ndarray:
    sizes = np.abs(g).mean(axis=0)
    return np.where(sizes > 0, sizes, 1.0)


def _typical_change(moments: Callable[[np.ndarray], np.ndarray], beta: np.ndarray, index: int) -> float:
    """The change of one parameter that moves the moments by about their own size, or as far as they can move."""
    g = moments(beta)
    sizes = _column_sizes(g)
    steps, moves = max(abs(beta[index]), 1.0) * 2.0 ** np.arange(-40, 41), []
    for step in steps:
        shift = step * np.eye(len(beta))[index]
        either_way = np.array([(np.abs(moments(beta + sign * shift) - g) / sizes).mean() for sign in (1, -1)])
        moves.append(either_way[np.isfinite(either_way)].max(initial=0.0))
        if moves[-1] >= 0.7:
            return step
    return steps[np.argmax(np.array(moves) >= max(moves) / 2)] if max(moves) > 0 else 0.0


def directions(points: np.ndarray) -> np.ndarray:
    """Rows of coordinates t as unit vectors (1, t) / |(1, t)|. Their angles are the distances of the search."""
    lifted = np.column_stack([np.ones(len(points)), points])
    return lifted / np.linalg.norm(lifted, axis=1, keepdims=True)


@functools.cache
def design(dimension: int, count: int) -> np.ndarray:
    """`count` points around the origin, nearest first, spread by angle and more densely near the origin."""
    rng = np.random.default_rng(0)  # a fixed pool of candidates: the design is a constant
    pool = rng.standard_normal((50 * count, dimension))
    angles = WIDEST_ANGLE * rng.random(len(pool))
    pool *= (np.tan(angles) / np.linalg.norm(pool, axis=1))[:, None]
    unit, gaps, chosen = directions(pool), angles, []
    for _ in range(count):
        chosen.append(int(np.argmax(gaps / (1 + angles**2))))
        gaps = np.minimum(gaps, np.arccos(np.minimum(unit @ unit[chosen[-1]], 1)))
    points = pool[sorted(chosen, key=angles.__getitem__)]
    points.flags.writeable = False
    return points
