import numpy as np
import pytest
from scipy.special import logsumexp, ndtr, softmax
from scipy.stats import norm

from mcsim.models import missing
from mcsim.models.missing import laws, smoothing
from mcsim.models.missing.kernels_algebra import gram, inverse_root, solve
from mcsim.models.missing.kernels_normal import exp, normal
from mcsim.models.missing.lanes import padded
from mcsim.models.missing.moments import StackedMoments
from mcsim.models.missing.nodes import choose_panels, interpolation
from mcsim.models.missing.rows import Rows
from tests.models.missing import dense


def test_exp_and_the_normal_are_accurate_in_the_tails():
    x = np.linspace(-599, 50, 1001)
    np.testing.assert_allclose([exp(value) for value in x], np.exp(x), rtol=1e-13)
    t = np.linspace(-34, 34, 1001)
    np.testing.assert_allclose([normal(value) for value in t], np.column_stack([ndtr(t), norm.pdf(t)]), rtol=1e-12)
    assert [normal(-1e200), normal(1e200)] == [(0, 0), (1, 0)]


@pytest.mark.parametrize("count", [0, 5, 24, 61])
def test_gram_counts_every_observation_once(count):
    rng = np.random.default_rng(count)
    variables, weight = rng.normal(size=(3, count)), rng.normal(size=count)
    np.testing.assert_allclose(gram(variables, weight), (variables * weight) @ variables.T, atol=1e-12)


def test_dependent_variables_give_a_generalised_inverse():
    rng = np.random.default_rng(0)
    variables = rng.normal(size=(5, 30))
    matrix, vector = variables @ variables.T, rng.normal(size=5)
    solution, definite = solve(matrix, vector)
    assert definite
    np.testing.assert_allclose(matrix @ solution, vector)

    variables[1], variables[3] = 0, variables[0] - variables[2]
    matrix = variables @ variables.T
    root, definite = inverse_root(matrix)
    assert not definite
    np.testing.assert_allclose(matrix @ root.T @ root @ matrix, matrix, atol=1e-10)


@pytest.mark.parametrize("a", [0.01, 0.3, 1, 2, 5, 12, 200])
@pytest.mark.parametrize("outliers", [[], [50, 1e6]])
def test_nodes_interpolate_to_1e_8(a, outliers):
    points = np.append(dense.GRID, outliers)
    nodes, matrix = interpolation(points, choose_panels(points, a))
    shifts = np.linspace(-2 * a - 5, 2 * a + 5, 101)
    interpolated = matrix[:, : len(nodes)] @ ndtr(a * nodes[:, None] + shifts)
    np.testing.assert_allclose(interpolated, ndtr(a * points[:, None] + shifts), rtol=0, atol=1e-8)
    assert len(nodes) <= min(len(points), 20 + 13 * a)


@pytest.mark.parametrize(
    ("dimensions", "far", "pairs_at_once"),
    [(1, 0, None), (1, 100, None), (1, 1e5, None), (2, 0, None), (2, 1e3, 500), (5, 0, 1)],
)
def test_smoothers_match_the_dense_weights(dimensions, far, pairs_at_once, monkeypatch):
    if pairs_at_once:
        monkeypatch.setattr(smoothing, "_PAIRS_AT_ONCE", pairs_at_once)
    rng = np.random.default_rng(dimensions)
    sources, targets = rng.uniform(-10, 10, (dimensions, 203)), rng.uniform(-18, 18, (dimensions, 150))
    targets[:, 0] += far
    log_mass, factors = rng.normal(0, 3, 203), rng.normal(size=(2, 150))
    values, scores = rng.dirichlet(np.ones(padded(30)), 203), rng.normal(size=(150, padded(30)))
    log_weights = dense.log_kernel(targets.T, sources.T, 1.0) + log_mass
    shares = softmax(log_weights, axis=1)

    smoother = smoothing.smooth(sources, targets, values, log_mass)
    assert isinstance(smoother, smoothing.LatticeSmoother) == (dimensions == 1 and far < 1e5)
    np.testing.assert_allclose(smoother.means, shares @ values, rtol=0, atol=1e-8)
    np.testing.assert_allclose(smoother.log_totals, logsumexp(log_weights, axis=1), atol=1e-7)
    np.testing.assert_allclose(smoother.attribute(scores, factors), factors @ (shares * (scores @ values.T)), atol=1e-8)


def test_derivatives_match_finite_differences():
    rng = np.random.default_rng(0)
    data = missing.probit(rng, 600, 3).data
    rows = Rows.split(data.y, data.x, data.z)
    moments = StackedMoments(rows, laws.kernel_density(rows, dense.GRID, 0.1, 0.2))
    theta, multipliers = np.array([0.8, 0.4, -1.5, 1.0]), rng.normal(size=7)
    assert moments.cover(theta[0])
    point = moments.at(theta)
    sides = [(moments.at(theta - step), moments.at(theta + step)) for step in 1e-5 * np.eye(4)]
    slopes = [(below.moments - above.moments) / 2e-5 for below, above in sides]
    bends = [multipliers @ (below.slopes - above.slopes) / 2e-5 for below, above in sides]
    np.testing.assert_allclose(point.slopes.T, slopes, atol=1e-6)
    np.testing.assert_allclose(moments.curvature(point, multipliers), bends, atol=1e-6)
