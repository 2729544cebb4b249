"""A linear model with many instruments, of which few are relevant."""

from dataclasses import dataclass

import numpy as np

from mcsim.models._shared.checks import check_count
from mcsim.study.outputs import Sample

RELEVANT = 4
ERROR_COVARIANCE = np.array([[0.25, 0.15, 0.15], [0.15, 0.25, 0.0], [0.15, 0.0, 0.25]])


@dataclass(frozen=True)
class IvData:
    """The outcome `y` (n), the regressors `x` (n x p) and the instruments `z` (n x m)."""

    y: np.ndarray
    x: np.ndarray
    z: np.ndarray


def many_instruments(rng: np.random.Generator, n: int, m: int) -> Sample:
    """Two endogenous regressors and m instruments, of which the first four are relevant. m may exceed n."""
    n, m = check_count("n", n), check_count("m", m, minimum=RELEVANT)
    z = rng.standard_normal((n, m))
    errors = rng.standard_normal((n, 3)) @ np.linalg.cholesky(ERROR_COVARIANCE).T
    x = 0.5 * (z[:, [0, 2]] + z[:, [1, 3]]) + errors[:, 1:]
    return Sample(IvData(x.sum(axis=1) + errors[:, 0], x, z), {"beta1": 1.0, "beta2": 1.0})
