"""Step 4: the target parameter, as a linear function of the MTRs' coefficients."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np

from mcsim.models._shared.checks import check_choice
from mcsim.models.mte.callables import Function, argument_names, evaluate
from mcsim.models.mte.cells import Cells, distinct_rows
from mcsim.models.mte.mtrs import Mtrs
from mcsim.models.mte.propensity import Propensity
from mcsim.models.mte.quadrature import weighted_integrals
from mcsim.models.mte.shape import checked_u
from mcsim.study.errors import InputError


def _check_settings(name: str, settings: Any) -> None:
    if not isinstance(settings, Mapping) or not all(np.isscalar(value) for value in settings.values()):
        raise InputError(f"{name} must map columns to single values, as in {{'z': 1}}, not {settings!r}.")


@dataclass(frozen=True)
class Late:
    """The effect on those whom moving the instruments from `start` to `stop` moves, among rows with `given` values."""

    start: Mapping[str, Any]
    stop: Mapping[str, Any]
    given: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        _check_settings("each end of a Late", self.start)
        _check_settings("each end of a Late", self.stop)
        if not self.start or set(self.start) != set(self.stop):
            raise InputError("the two ends of a Late must set the same instruments, as in Late({'z': 0}, {'z': 1}).")


@dataclass(frozen=True)
class GeneralizedLate:
    """The average effect over start < u <= stop, among rows with `given` values."""

    start: float
    stop: float
    given: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.start, Real) and isinstance(self.stop, Real) and 0 <= self.start < self.stop <= 1):
            raise InputError(f"a GeneralizedLate needs 0 <= start < stop <= 1, not {self.start!r} and {self.stop!r}.")


@dataclass(frozen=True)
class CustomTarget:
    """The mean of the integral of weight0 * m0 + weight1 * m1, so a treatment effect has weight0 = -weight1.

    Each weight is a number, or a function whose arguments name `u`, the score `p`, or columns. Jumps are found
    numerically. List `breaks` around any feature narrower than 0.005, which could otherwise be missed.
    """

    weight0: Function | float
    weight1: Function | float
    breaks: Sequence[float] = ()
    given: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for weight in (self.weight0, self.weight1):
            if not (callable(weight) or (isinstance(weight, Real) and np.isfinite(float(weight)))):
                raise InputError(f"a weight of a CustomTarget must be a function or a number, not {weight!r}.")


TargetChoice = Literal["ate", "att", "atu"] | Late | GeneralizedLate | CustomTarget


@dataclass(frozen=True, eq=False, repr=False)
class _Intervals:
    """Average weights on m1 that put `mass` evenly on start < u <= stop for each cell. Those on m0 are minus these."""

    start: np.ndarray
    stop: np.ndarray
    mass: np.ndarray

    def __call__(self, u: np.ndarray) -> np.ndarray:
        width = self.stop - self.start
        height = self.mass / np.where(width > 0, width, np.inf)
        average = np.array([height @ ((self.start < point) & (point <= self.stop)) for point in u])
        return np.array([-average, average])


@dataclass(frozen=True, eq=False, repr=False)
class _CustomWeights:
    target: CustomTarget
    arguments: dict[str, np.ndarray]
    share: np.ndarray

    def at(self, arm: int, row: np.ndarray, u: np.ndarray) -> np.ndarray:
        weight = (self.target.weight0, self.target.weight1)[arm]
        if not callable(weight):
            return np.full(len(u), float(weight))
        names = argument_names(weight, {"u", *self.arguments})
        arguments = {name: u if name == "u" else self.arguments[name][row] for name in names}
        return evaluate(weight, arguments, len(u), f"the target's weight{arm}")

    def __call__(self, u: np.ndarray) -> np.ndarray:
        rows = np.arange(len(self.share))
        return np.array([[self.share @ self.at(arm, rows, np.full(len(rows), at)) for at in u] for arm in (0, 1)])


@dataclass(frozen=True, eq=False, repr=False)
class Target:
    """The target is `constants @ xi`. `average_weights(u)` gives the mean weights on m0 and on m1."""

    name: str
    constants: np.ndarray
    average_weights: Function


def target_columns(target: Any, available: Collection[Any]) -> list[str]:
    """The columns that a target uses, after checking that it is one."""
    if isinstance(target, str):
        check_choice("target", target.lower(), ("ate", "att", "atu"))
        return []
    if not isinstance(target, Late | GeneralizedLate | CustomTarget):
        raise InputError(
            f"target must be 'ate', 'att', 'atu', a Late, a GeneralizedLate or a CustomTarget: {target!r}."
        )
    _check_settings("given", {} if target.given is None else target.given)
    own = list(target.start) if isinstance(target, Late) else []
    if isinstance(target, CustomTarget):
        own = [name for name in weight_arguments(target, available) if name not in ("u", "p")]
    return [*own, *(target.given or ())]


def weight_arguments(target: CustomTarget, available: Collection[Any]) -> list[str]:
    functions = [weight for weight in (target.weight0, target.weight1) if callable(weight)]
    return list(dict.fromkeys(name for f in functions for name in argument_names(f, {*available, "u", "p"})))


def target_constants(cells: Cells, propensity: Propensity, mtrs: Mtrs, target: TargetChoice = "ate") -> Target:
    """Step 4. The integrals are exact for all but a CustomTarget."""
    cells.check_explanatory(target_columns(target, cells.rows.columns))
    given = {} if isinstance(target, str) else dict(target.given or {})
    used = np.all([cells.share > 0, *(cells.rows[name] == value for name, value in given.items())], axis=0)
    if not used.any():
        raise InputError(f"no row has the given values {given}. Choose values that occur in the data.")
    if cells.treatment in given:
        raise InputError(f"given cannot hold the treatment {cells.treatment!r}. Use target='att' or 'atu'.")
    share, p = cells.share[used] / cells.share[used].sum(), propensity.scores[used]
    among = f" given {_settings_text(given)}" if given else ""
    zeros, ones = np.zeros(len(p)), np.ones(len(p))

    if isinstance(target, CustomTarget):
        return _custom(cells, mtrs, target, used, share, p, f"custom target{among}")
    if isinstance(target, Late):
        name = f"LATE from {_settings_text(target.start)} to {_settings_text(target.stop)}"
        steps = _Intervals(*_complier_interval(cells, propensity, mtrs, target, used), share)
    elif isinstance(target, GeneralizedLate):
        name = f"LATE({target.start:g}, {target.stop:g})"
        steps = _Intervals(target.start * ones, target.stop * ones, share)
    else:
        name, treated = target.upper(), share @ cells.d[used]
        if name == "ATE":
            steps = _Intervals(zeros, ones, share)
        elif name == "ATT":
            steps = _Intervals(zeros, p, share * p / treated)
        else:
            steps = _Intervals(p, ones, share * (1 - p) / (1 - treated))
    constants = steps.mass @ (mtrs.covariates[used] * mtrs.functions.means(steps.start, steps.stop))
    return Target(name + among, constants * mtrs.signs("mte"), steps)


def _settings_text(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in settings.items())


def _complier_interval(
    cells: Cells, propensity: Propensity, mtrs: Mtrs, target: Late, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    for name in target.start:
        if name in mtrs.variables:
            raise InputError(f"the LATE's instrument {name!r} is also in the MTRs. Exclude it from m0 and m1.")
    covariates = [*mtrs.variables, *(name for name in target.given or () if name not in target.start)]
    first, second = (propensity.at(cells, settings, used, covariates) for settings in (target.start, target.stop))
    # A score that a logit rounds to 0 or 1 at both ends still has a limit: the MTE at that end.
    unmoved = np.abs(second - first) <= 1e-12 * np.minimum(first, 1 - first)
    if unmoved.all() or (unmoved & (first > 0) & (first < 1)).any():
        raise InputError(
            f"moving from {_settings_text(target.start)} to {_settings_text(target.stop)} leaves the propensity score "
            "unchanged in some rows, so they have no compliers. Choose other values, or leave them out with given."
        )
    return np.minimum(first, second), np.maximum(first, second)


def _custom(
    cells: Cells, mtrs: Mtrs, target: CustomTarget, used: np.ndarray, share: np.ndarray, p: np.ndarray, name: str
) -> Target:
    names = [name for name in weight_arguments(target, cells.rows.columns) if name != "u"]
    if cells.treatment in names:
        raise InputError(f"a target weight cannot use the treatment {cells.treatment!r}. Write it as u <= p.")
    rows = cells.as_given(cells.rows)
    columns = {name: p if name == "p" else rows[name].to_numpy()[used] for name in names}
    group, members = distinct_rows([np.zeros(len(p)), *columns.values()])
    weights = _CustomWeights(
        target, {name: column[members] for name, column in columns.items()}, np.bincount(group, share)
    )
    jumps = np.tile(checked_u("breaks", target.breaks) if np.size(target.breaks) else [], (len(members), 1))
    if "p" in names:
        jumps = np.column_stack([jumps, p[members]])
    integrals = [weighted_integrals(partial(weights.at, arm), mtrs.functions, jumps) for arm in (0, 1)]
    by_arm = np.where(mtrs.arm == 1, integrals[1], integrals[0])
    return Target(name, share @ (mtrs.covariates[used] * by_arm[group]), weights)
