"""Panels with fixed effects, whose units fall into groups that share their slopes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from mcsim.models._shared.checks import as_floats, check_choice, check_count, check_positive
from mcsim.study.errors import InputError
from mcsim.study.outputs import Sample

SHARES = (0.3, 0.3, 0.4)
SLOPES = ((0.4, 1.6), (1.0, 1.0), (1.6, 0.4))
ENDOGENOUS_SLOPES = ((0.2, 1.8), (1.0, 1.0), (1.8, 0.2))


@dataclass(frozen=True, eq=False)
class PanelData:
    """A balanced panel in levels. The truth is here for the oracle, and for matching labels after a fit."""

    y: np.ndarray  # units x periods
    x: np.ndarray  # units x periods x regressors
    true_groups: np.ndarray  # each unit's row of `true_slopes`
    true_slopes: np.ndarray
    z: np.ndarray | None = None  # units x periods x excluded instruments, for the first regressor
    family: Literal["linear", "logit", "poisson"] = "linear"

    def to_frame(self) -> pd.DataFrame:
        """The long form that `fit` takes, with columns unit, time, y, x1, x2, ... and any z1, z2, ..."""
        positions = np.indices(self.y.shape) + 1
        columns = {"unit": positions[0], "time": positions[1], "y": self.y}
        for prefix, values in {"x": self.x, "z": self.z}.items():
            if values is not None:
                columns |= {f"{prefix}{at + 1}": values[:, :, at] for at in range(values.shape[2])}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def by_name(slopes: np.ndarray) -> dict[str, float]:
    """beta1_g1, beta2_g1, beta1_g2, ... from a row per group."""
    return {f"beta{j + 1}_g{k + 1}": value for k, row in enumerate(slopes.tolist()) for j, value in enumerate(row)}


def static(
    rng: np.random.Generator,
    n: int,
    t: int,
    shares: Sequence[float] = SHARES,
    slopes: Sequence[Sequence[float]] = SLOPES,
) -> Sample:
    """A linear panel whose regressors are correlated with the fixed effects. `slopes` has a row per group."""
    groups, table = _groups(n, shares, slopes)
    x, index = _index(rng, groups, table, t)
    return _sample(PanelData(index + rng.standard_normal(index.shape), x, groups, table))


def endogenous(
    rng: np.random.Generator,
    n: int,
    t: int,
    shares: Sequence[float] = SHARES,
    slopes: Sequence[Sequence[float]] = ENDOGENOUS_SLOPES,
    correlation: float = 0.3,
) -> Sample:
    """A linear panel over t + 1 periods. x1 is correlated with the error, and has the instruments z1 and z2."""
    groups, table = _groups(n, shares, slopes)
    if not -1 <= correlation <= 1:
        raise InputError(f"correlation must be from -1 to 1, not {correlation!r}.")
    shape = (len(groups), check_count("t", t) + 1)
    effects = rng.standard_normal((len(groups), 1))
    x, z = rng.standard_normal((*shape, table.shape[1])), rng.standard_normal((*shape, 2))
    errors = correlation * x[:, :, 0] + np.sqrt(1 - correlation**2) * rng.standard_normal(shape)
    x[:, :, 0] = 0.2 * effects + 0.5 * z.sum(axis=2) + 0.5 * x[:, :, 0]
    return _sample(PanelData(np.einsum("itj,ij->it", x, table[groups]) + effects + errors, x, groups, table, z))


def binary(
    rng: np.random.Generator,
    n: int,
    t: int,
    shares: Sequence[float] = SHARES,
    slopes: Sequence[Sequence[float]] = SLOPES,
    scale: float = 1.0,
) -> Sample:
    """A logit panel whose log odds are `scale` times the static index. The true slopes are scale * slopes."""
    groups, table = _groups(n, shares, slopes)
    x, index = _index(rng, groups, table, t)
    y = check_positive("scale", scale) * index > rng.logistic(size=index.shape)
    return _sample(PanelData(y.astype(float), x, groups, scale * table, family="logit"))


def counts(
    rng: np.random.Generator,
    n: int,
    t: int,
    shares: Sequence[float] = SHARES,
    slopes: Sequence[Sequence[float]] = SLOPES,
    scale: float = 0.5,
) -> Sample:
    """A Poisson panel whose log mean is `scale` times the static index. The true slopes are scale * slopes."""
    groups, table = _groups(n, shares, slopes)
    x, index = _index(rng, groups, table, t)
    log_means = check_positive("scale", scale) * index
    if log_means.max() > 40:
        raise InputError(f"a mean of exp({log_means.max():.0f}) is too large for a count. Lower scale or the slopes.")
    return _sample(PanelData(rng.poisson(np.exp(log_means)).astype(float), x, groups, scale * table, family="poisson"))


def nonlinear(rng: np.random.Generator, n: int, t: int, family: Literal["logit", "poisson"] = "logit") -> Sample:
    """`binary` or `counts` at their defaults, so that one study can have both on its grid."""
    check_choice("family", family, ["logit", "poisson"])
    return binary(rng, n, t) if family == "logit" else counts(rng, n, t)


def _sample(data: PanelData) -> Sample:
    return Sample(data, by_name(data.true_slopes))


def _groups(n: int, shares: Sequence[float], slopes: Sequence[Sequence[float]]) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's group, and the slopes as a matrix."""
    n, parts, table = check_count("n", n), as_floats("shares", shares, 1), as_floats("slopes", slopes, 2)
    if len(parts) != len(table):
        raise InputError(f"shares has {len(parts)} groups and slopes has {len(table)}. Give both for each group.")
    if parts.min() <= 0 or abs(parts.sum() - 1) > 1e-6:
        raise InputError(f"shares must be positive and add up to 1, not {parts.tolist()}.")
    sizes = np.diff(np.rint(n * np.cumsum(parts) / parts.sum()).astype(int), prepend=0)
    if not sizes.all():
        raise InputError(f"n={n} leaves a group with no units. Raise n, or change shares.")
    return np.repeat(np.arange(len(sizes)), sizes), table.copy()


def _index(rng: np.random.Generator, groups: np.ndarray, table: np.ndarray, t: int) -> tuple[np.ndarray, np.ndarray]:
    """The static design's regressors, and its x'beta + mu."""
    effects = rng.standard_normal((len(groups), 1))
    x = 0.2 * effects[:, :, None] + rng.standard_normal((len(groups), check_count("t", t), table.shape[1]))
    return x, np.einsum("itj,ij->it", x, table[groups]) + effects
