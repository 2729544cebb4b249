"""Checks of the data and moment functions that the estimators are given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mcsim.models._shared.checks import as_floats, check_same_rows, column_names, first_few
from mcsim.models.iv.profile import unit_columns
from mcsim.study.errors import InputError


@dataclass(frozen=True)
class LinearInputs:
    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    parameter_names: list[str]
    moment_names: list[str]


def linear_inputs(y: Any, x: Any, z: Any) -> LinearInputs:
    outcome, regressors, instruments = as_floats("y", y, 1), as_floats("x", x, 2), as_floats("z", z, 2)
    check_same_rows(y=y, x=x, z=z)
    _check_observations(len(outcome))
    moment_names = column_names(z, "z", instruments.shape[1])
    _check_not_zero("z", "instrument", np.asarray(instruments.any(axis=0)), moment_names)
    return LinearInputs(outcome, regressors, instruments, column_names(x, "beta", regressors.shape[1]), moment_names)


def check_regressors(x: np.ndarray) -> None:
    n, p = x.shape
    if n <= p:
        raise InputError(f"{n} observations are too few for {p} regressors. Add rows or drop columns of x.")
    if np.linalg.matrix_rank(unit_columns(x)) < p:
        raise InputError("the columns of x are collinear. Drop the redundant regressors.")


def check_enough_moments(m: int, p: int, kind: str) -> None:
    if m < p:
        raise InputError(f"there are fewer {kind}s ({m}) than parameters ({p}). Give at least as many.")


def coefficients(beta: Any, names: list[str], labelled: bool) -> np.ndarray:
    """If x has column names, labelled coefficients are matched to them by name."""
    values, labels = parameter_vector("beta", beta)
    if len(values) != len(names):
        raise InputError(f"beta has {len(values)} values but x has {len(names)} columns. Give one for each column.")
    if labels is None or labels == names:
        return values
    if sorted(labels) == sorted(set(names)):
        return values[[labels.index(name) for name in names]]
    if labelled:
        raise InputError(f"beta is labelled {labels} but x has the columns {names}. Match them, or pass an array.")
    return values


def parameter_vector(name: str, values: Any) -> tuple[np.ndarray, list[str] | None]:
    """The numbers, and their labels if they came as a mapping or a labelled Series."""
    if isinstance(values, Mapping):
        values = pd.Series(values)
    labelled = isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex)
    vector = as_floats(name, [values] if np.isscalar(values) else values, 1)
    return vector, [str(label) for label in values.index] if labelled else None


class MomentFunction:
    """A user's g(beta), held to the shape that it has at `beta`."""

    def __init__(self, g: Callable[[np.ndarray], Any], beta: np.ndarray, label: str) -> None:
        if not callable(g):
            raise InputError(f"g must be a function from beta to an n x m matrix, not {type(g).__name__}.")
        first = g(beta.copy())
        self._g, self.shape = g, as_floats(label, first, 2).shape
        self.names = column_names(first, "g", self.shape[1])
        _check_observations(self.shape[0])

    def __call__(self, beta: np.ndarray) -> np.ndarray:
        moments = np.array(self._g(beta.copy()), dtype=float)  # a copy, since g may reuse its array
        if moments.ndim == 1:
            moments = moments[:, None]
        if moments.shape != self.shape:
            raise InputError(
                f"g returned shape {moments.shape} at beta = {beta}, after {self.shape}. Keep the shape fixed, "
                "and fill it with NaN where the moments are undefined."
            )
        return moments

    def check_not_zero(self, *betas: np.ndarray) -> None:
        """One point is not enough to tell: a moment may well vanish at a start of zeros."""
        with np.errstate(all="ignore"):
            in_use = np.logical_or.reduce([self(beta).any(axis=0) for beta in betas])
        _check_not_zero("g", "moment", in_use, self.names)


def _check_observations(n: int) -> None:
    if n < 2:
        raise InputError("one observation gives the moments no standard deviation. Give a row per observation.")


def _check_not_zero(name: str, kind: str, in_use: np.ndarray, names: list[str]) -> None:
    if zero := [names[index] for index in np.flatnonzero(~in_use)]:
        listed = first_few(zero)
        raise InputError(f"{name} has an all-zero {kind}, which has no standard deviation: {listed}. Drop it.")
