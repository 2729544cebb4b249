"""The factor model of Abadie, Diamond and Hainmueller (2010)."""

from dataclasses import dataclass

import numpy as np

from mcsim.models._shared.checks import check_count, check_positive
from mcsim.study.outputs import Sample


@dataclass(frozen=True)
class FactorData:
    """`outcomes` has a row per period and `covariates` a row per covariate. Column 0 is the treated unit."""

    outcomes: np.ndarray
    covariates: np.ndarray
    pre_periods: int


def factor_model(
    rng: np.random.Generator,
    donors: int = 20,
    pre_periods: int = 20,
    post_periods: int = 10,
    covariates: int = 4,
    factors: int = 2,
    effect: float = 1.0,
    selection: float = 0.5,
    trend: float = 0.05,
    sigma: float = 0.5,
) -> Sample:
    """Y_it = delta_t + theta_t'Z_i + lambda_t'mu_i + e_it, plus `effect` for the treated unit after `pre_periods`.

    Z and mu are standard normal, with mean `selection` for the treated unit. Each entry of delta, theta and lambda is
    a random walk with drift `trend`, so trends are parallel on average only if `selection` or `trend` is zero.
    """
    units = 1 + check_count("donors", donors)
    pre_periods = check_count("pre_periods", pre_periods)
    periods = pre_periods + check_count("post_periods", post_periods)
    covariates = check_count("covariates", covariates, 0)
    traits = rng.standard_normal((covariates + check_count("factors", factors, 0), units))
    traits[:, 0] += selection
    steps = rng.normal(trend, 0.2, (periods, 1 + len(traits)))
    paths = rng.standard_normal(1 + len(traits)) + steps.cumsum(axis=0)
    noise = check_positive("sigma", sigma, or_zero=True) * rng.standard_normal((periods, units))
    outcomes = paths[:, :1] + paths[:, 1:] @ traits + noise
    outcomes[pre_periods:, 0] += effect
    return Sample(FactorData(outcomes, traits[:covariates], pre_periods), {"effect": effect})
