"""The probit design with a regressor that is missing at random given z."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcsim.models._shared.checks import check_count, check_finite, check_positive
from mcsim.models.missing.inputs import leading_coefficients
from mcsim.study.outputs import Sample


@dataclass(frozen=True, eq=False)
class ProbitData:
    """`x` is NaN where it is missing. Only `infeasible` reads `x_full`, and only `oracle` reads `delta_x`."""

    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    x_full: np.ndarray
    delta_x: np.ndarray

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.x)


def by_parameter(values: Sequence[float]) -> dict[str, float]:
    return {"alpha": values[0]} | {f"gamma{column}": value for column, value in enumerate(values[1:])}


def probit(
    rng: np.random.Generator,
    n: int,
    k: int = 2,
    alpha: float = 1.0,
    gamma: Sequence[float] = (0.5, -2.0, 1.2, -0.7, 0.3, 1.0),
    delta_x: Sequence[float] = (0.6, -0.4, 0.7, 0.1, -0.3, 0.9),
    delta_m: Sequence[float] = (0.7, -0.3, 0.75, 0.16, -0.21, 0.56),
    threshold: float = 0.8,
) -> Sample:
    """A probit of y on x and k columns of z, the constant included, with x missing about half the time.

    x = 2·tanh((z'delta_x + e) / 2) is missing when |z'delta_m + v| > threshold. The first k of each vector are used.
    """
    n, k = check_count("n", n), check_count("k", k)
    alpha, threshold = check_finite("alpha", alpha), check_positive("threshold", threshold)
    vectors = {"gamma": gamma, "delta_x": delta_x, "delta_m": delta_m}
    coefficients = np.array([leading_coefficients(name, values, k) for name, values in vectors.items()])
    columns = np.ones((k, n))
    columns[1:] = rng.uniform(-2.0, 2.0, (k - 1, n))
    latent_y, latent_x, latent_m = coefficients @ columns + rng.standard_normal((3, n))
    x = 2 * np.tanh(latent_x / 2)
    y = (alpha * x + latent_y >= 0).astype(float)
    data = ProbitData(y, np.where(np.abs(latent_m) > threshold, np.nan, x), columns.T, x, coefficients[1])
    return Sample(data, by_parameter([alpha, *coefficients[0].tolist()]))
