"""Four estimators from other libraries, wrapped for mcsim. Copy this folder to start a study of your own."""

import numpy as np
from scipy.optimize import linprog
from scipy.special import expit

import mcsim

try:
    from sklearn.linear_model import Lasso
    from statsmodels.discrete.discrete_model import Logit, Poisson
except ImportError as error:
    raise mcsim.InputError(
        f'the convex examples need scikit-learn and statsmodels ({error}). Run: pip install ".[examples]"'
    ) from error

Data = tuple[np.ndarray, np.ndarray]  # y and x
GLM_BETA = np.array([0.5, 0.5, -0.5])


def _named(values: np.ndarray) -> dict[str, float]:
    return {f"beta{index + 1}": value for index, value in enumerate(values)}


def sparse_linear(rng: np.random.Generator, n: int, p: int, nonzero: int = 5) -> mcsim.Sample:
    """Standard normal regressors and errors. The first `nonzero` of the p coefficients are 1, and the rest 0."""
    x, beta = rng.standard_normal((n, p)), np.where(np.arange(p) < nonzero, 1.0, 0.0)
    return mcsim.Sample((x @ beta + rng.standard_normal(n), x), truth=_named(beta))


def counts(rng: np.random.Generator, n: int) -> mcsim.Sample:
    """Poisson counts whose log mean is linear in a constant and two standard normal regressors."""
    x = np.column_stack([np.ones(n), rng.standard_normal((n, 2))])
    return mcsim.Sample((rng.poisson(np.exp(x @ GLM_BETA)), x), truth=_named(GLM_BETA))


def choices(rng: np.random.Generator, n: int) -> mcsim.Sample:
    """Binary choices whose log odds are linear in a constant and two standard normal regressors."""
    x = np.column_stack([np.ones(n), rng.standard_normal((n, 2))])
    return mcsim.Sample((rng.binomial(1, expit(x @ GLM_BETA)), x), truth=_named(GLM_BETA))


def lasso(data: Data, c: float = 1.0) -> mcsim.Estimate:
    """Minimise |y - Xb|^2 / n + penalty * |b|_1, with penalty = 2c * sqrt(log(p) / n)."""
    y, x = data
    penalty = 2 * c * np.sqrt(np.log(x.shape[1]) / len(y))
    # scikit-learn halves the squared error, so its alpha is half the penalty.
    model = Lasso(alpha=penalty / 2, fit_intercept=False, tol=1e-10, max_iter=10_000).fit(x, y)
    selected = np.count_nonzero(model.coef_)
    return mcsim.Estimate(
        _named(model.coef_), converged=model.n_iter_ < model.max_iter, statistics={"selected": selected}
    )


def dantzig(data: Data, c: float = 1.0) -> mcsim.Estimate:
    """Minimise |b|_1 subject to |X'(y - Xb)|_inf <= c * sqrt(n log(p)), the bound that `lasso` also meets."""
    y, x = data
    n, p = x.shape
    bound = c * np.sqrt(n * np.log(p))
    gram = x.T @ np.hstack([x, -x])  # b is its positive part minus its negative part
    limits = np.concatenate([bound + x.T @ y, bound - x.T @ y])
    solution = linprog(np.ones(2 * p), np.vstack([gram, -gram]), limits, method="highs", options={"presolve": False})
    if not solution.success:
        raise RuntimeError(f"HiGHS found no solution: {solution.message}")
    beta = solution.x[:p] - solution.x[p:]
    return mcsim.Estimate(_named(beta), statistics={"selected": np.count_nonzero(beta)})


def poisson(data: Data) -> mcsim.Estimate:
    """Poisson maximum likelihood."""
    return _maximum_likelihood(Poisson(*data))


def logistic(data: Data) -> mcsim.Estimate:
    """Logistic maximum likelihood."""
    return _maximum_likelihood(Logit(*data))


def _maximum_likelihood(model: Logit | Poisson) -> mcsim.Estimate:
    fit = model.fit(disp=False)
    return mcsim.Estimate(_named(fit.params), se=_named(fit.bse), converged=fit.mle_retvals["converged"])
