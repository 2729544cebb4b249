"""The convex step and the rounds, against cvxpy and plain formulas."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit, xlogy

from mcsim.models import panel
from mcsim.models.panel.estimators import stack
from mcsim.models.panel.kernels_likelihood import expand
from mcsim.models.panel.kernels_step import solve_step
from mcsim.models.panel.kernels_units import eigen
from mcsim.models.panel.prepare import build_loss
from tests.models.panel import reference
from tests.models.panel.helpers import draw

# Clarabel sometimes stops just short of its 1e-8 on exponential cones, still well within the 1e-6 checked here.
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

DGPS = {
    "linear": panel.static,
    "identity": panel.endogenous,
    "2sls": panel.endogenous,
    "logit": panel.binary,
    "poisson": panel.counts,
}


def objective_gap(kind, p, seed, strength):
    """Our objective less cvxpy's. Both are evaluated by cvxpy, from the raw data."""
    rng = np.random.default_rng([p, seed])
    n, gmm = 7, kind in ("identity", "2sls")
    data = DGPS[kind](rng, n, 60, slopes=rng.normal(0, 0.5, (3, p))).data
    data.x[:] *= rng.uniform(0.3, 3, p)
    loss = build_loss(stack(data, instrumented=gmm), data.family, kind if gmm else "identity")
    weights = strength * rng.exponential(size=n) * (rng.permutation(n) >= 2)
    our_centre, our_slopes = rng.normal(0, 3, p), loss.unit_slopes.copy()
    assert loss.step(weights, our_centre, our_slopes)

    def minimum(slopes, centre):
        if gmm:
            fit = reference.gmm_loss(data.y, data.x, np.dstack([data.x[:, :, 1:], data.z]), slopes, kind)
        elif kind == "linear":
            fit = reference.least_squares_loss(data.y, data.x, slopes)
        else:
            fit = reference.likelihood_loss(data.y, data.x, slopes, kind)
        return cp.Problem(cp.Minimize(fit + reference.penalty(weights, slopes, centre))).solve(solver=cp.CLARABEL)

    return minimum(cp.Constant(our_slopes), our_centre[None]) - minimum(cp.Variable((n, p)), cp.Variable((1, p)))


@pytest.mark.parametrize("p", range(1, 7))
@pytest.mark.parametrize("kind", DGPS)
def test_the_step_reaches_cvxpys_objective(kind, p):
    assert abs(objective_gap(kind, p, 0, 0.3)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("strength", [1e-4, 0.03, 30])
@pytest.mark.parametrize("p", range(1, 7))
@pytest.mark.parametrize("kind", DGPS)
def test_the_step_reaches_cvxpys_objective_under_weak_and_strong_penalties(kind, p, strength):
    assert abs(objective_gap(kind, p, 1, strength)) < 1e-6


@pytest.mark.parametrize("p", range(1, 7))
def test_the_step_meets_its_optimality_conditions_on_awkward_problems(p):
    rng = np.random.default_rng(p)
    for _ in range(100):
        n = rng.integers(1, 30)
        roots = rng.normal(size=(n, p + 1, p)) * 10 ** rng.uniform(-1, 1, p)
        hessians, minima = roots.mT @ roots, rng.normal(size=(n, p))
        weights = 10 ** rng.uniform(-6, 3) * rng.exponential(size=n) * (np.arange(n) % 3 != 1)
        centre, slopes = rng.normal(0, 100, p), np.empty((n, p))
        assert solve_step(*eigen(hessians), minima, weights, centre, slopes)
        pulls, gaps = np.einsum("ijm,im->ij", hessians, minima - slopes), slopes - centre
        free = gaps.any(axis=1)
        directions = gaps[free] / np.linalg.norm(gaps[free], axis=1, keepdims=True)
        np.testing.assert_allclose(pulls[free], weights[free, None] * directions, atol=1e-5 * weights.max())
        assert (np.linalg.norm(pulls[~free], axis=1) <= weights[~free] * (1 + 1e-5)).all()
        # What a Newton step could still gain with every unit held at the centre, relative to the penalty's size.
        imbalance = pulls.sum(axis=0)
        assert imbalance @ np.linalg.solve(hessians[weights > 0].sum(axis=0), imbalance) < 1e-10 * weights.sum()


def test_a_weak_penalty_on_one_regressor_gives_the_weighted_median():
    minima, weights = np.array([[-3.0], [0.5], [2.0], [9.0]]), 1e-7 * np.array([1.0, 1.0, 3.0, 0.5])
    centre, slopes = np.array([500.0]), np.empty((4, 1))
    assert solve_step(np.ones((4, 1)), np.ones((4, 1, 1)), minima, weights, centre, slopes)
    assert centre[0] == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("count", [2, 3])
def test_a_whole_fit_equals_the_algorithm_on_cvxpy(count):
    data = draw(n=40, t=15)
    labels, slopes, rounds = reference.classo(data.y, data.x, count)
    result = panel.fit(data.to_frame(), "y", ["x1", "x2"], "unit", "time", groups=count)
    np.testing.assert_allclose(result.slopes.loc[result.groups], slopes[labels], atol=1e-10)
    assert result.rounds == rounds


def test_eigenvalues_keep_their_relative_accuracy_across_scales():
    roots, scales = np.random.default_rng(0).normal(size=(5, 12, 4)), np.array([1e-6, 1e9, 1, 1e3])
    grams = roots.mT @ roots
    values, axes = eigen(grams * np.outer(scales, scales))
    inverses = axes.mT @ (axes / values[:, :, None])
    np.testing.assert_allclose(inverses * np.outer(scales, scales), np.linalg.inv(grams), atol=1e-10)


@pytest.mark.parametrize("size", [0.5, 8.0])
@pytest.mark.parametrize("logit", [True, False])
def test_the_profile_likelihood_kernel_equals_its_formula(logit, size):
    data = draw(panel.binary if logit else panel.counts, n=3, t=30)
    y, x, slopes = data.y[0], data.x[0], size * np.array([1.0, -0.7])
    mean_of = expit if logit else np.exp
    mean = mean_of(x @ slopes + brentq(lambda a: (mean_of(x @ slopes + a) - y).sum(), -99, 99, xtol=1e-14))
    variance = mean * (1 - mean) if logit else mean
    centred = x - variance @ x / variance.sum()
    loss = xlogy(y, y / mean).sum() - (xlogy(1 - y, 1 - mean).sum() if logit else 0)
    expected = [loss, (mean - y) @ x, centred.T * variance @ centred]
    for ours, plain in zip(expand(y, x, np.array([0, 30]), np.array([0]), slopes[None], logit), expected, strict=True):
        np.testing.assert_allclose(ours[0], plain, rtol=1e-6)
