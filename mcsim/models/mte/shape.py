"""Shape restrictions: from the options that name them to linear inequalities."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from mcsim.models._shared.checks import as_floats, notice
from mcsim.models.mte.cells import Cells, with_values
from mcsim.models.mte.mtrs import Mtrs
from mcsim.models.mte.restriction import Restriction
from mcsim.study.errors import InputError, suggest

CURVES = ("m0", "m1", "mte")
Limits = Sequence[float | None] | None
Monotone = str | Sequence[str | Sequence[str]] | Mapping[str, str | Sequence[str]] | None


@dataclass(frozen=True, eq=False, repr=False)
class Shape:
    """The restrictions on some MTRs. `explicit` is whether the user asked for any beyond the default bounds."""

    mtrs: Mtrs
    restrictions: list[Restriction]
    outcome_range: tuple[float, float]
    explicit: bool
    exact: bool

    @property
    def unit(self) -> float:
        """The size of the outcome, to which numerical tolerances are relative."""
        low, high = self.outcome_range
        return float(high - low or abs(high) or 1.0)


def shape_restrictions(
    cells: Cells,
    mtrs: Mtrs,
    *,
    m0_bounds: Limits = None,
    m1_bounds: Limits = None,
    mte_bounds: Limits = None,
    increasing: Monotone = None,
    decreasing: Monotone = None,
    audit_u: Any = None,
) -> Shape:
    """The second half of step 3.

    Bounds are (lower, upper), with None for an open side. Those of m0 and m1 default to the range of the outcome.
    `increasing` and `decreasing` list "m0", "m1" or "mte" for monotonicity in u, or pairs such as ("m0", "age").
    The restrictions hold at every u, or only at those in `audit_u`.
    """
    present = np.flatnonzero(cells.share > 0)
    members = present[np.unique(mtrs.support[present], return_index=True)[1]]
    covariates = mtrs.covariates[members]
    if audit_u is None:
        levels = mtrs.functions.series
        changes = [chebyshev.chebder(levels, axis=1), mtrs.functions.jumps()[:, None]]
    else:
        levels = mtrs.functions(np.unique(checked_u("audit_u", audit_u)))[:, None]
        changes = [np.diff(levels, axis=0)]
    restrictions = []

    def add(name: str, at: np.ndarray, series: np.ndarray, limit: float) -> None:
        if len(at) and len(series) and (series.any() or limit < 0):
            orders = np.flatnonzero(series.any(axis=(0, 2))).max(initial=0) + 1
            restrictions.append(Restriction(name, at, series[:, :orders], limit))

    given = dict(zip(CURVES, (m0_bounds, m1_bounds, mte_bounds), strict=True))
    for curve, limits in given.items():
        default = (None, None) if curve == "mte" else cells.outcome_range
        low, high = _checked_limits(curve, default if limits is None else limits)
        origin = " (the range of the outcome)" if limits is None else ""
        if low > -np.inf:
            add(f"{curve} >= {low:g}{origin}", covariates, -levels * mtrs.signs(curve), -low)
        if high < np.inf:
            add(f"{curve} <= {high:g}{origin}", covariates, levels * mtrs.signs(curve), high)
    explicit = any(limits is not None and np.isfinite(_checked_limits(c, limits)).any() for c, limits in given.items())

    rising, falling = list(_monotone("increasing", increasing)), list(_monotone("decreasing", decreasing))
    for word, sign, pairs in [("increasing", -1, rising), ("decreasing", 1, falling)]:
        for curve, variable in pairs:
            name, signs = f"{curve} {word} in {variable}", sign * mtrs.signs(curve)
            if variable == "u":
                for change in changes:
                    add(name, covariates, change * signs, 0.0)
            else:
                add(name, _steps(cells, mtrs, members, variable), levels * signs, 0.0)
    for curve, variable in (pair for pair in rising if pair in falling):
        notice(f"{curve} is both increasing and decreasing in {variable}, so it is held constant in {variable}.")
    return Shape(mtrs, restrictions, cells.outcome_range, explicit or bool(rising or falling), audit_u is None)


def checked_u(name: str, values: Any) -> np.ndarray:
    u = as_floats(name, [values] if isinstance(values, Real) else values, 1)
    if u.min() < 0 or u.max() > 1:
        raise InputError(f"{name} ranges from {u.min():g} to {u.max():g}. Give values between 0 and 1.")
    return u


def _checked_limits(curve: str, limits: Any) -> tuple[float, float]:
    try:
        low, high = limits
        low, high = float(-np.inf if low is None else low), float(np.inf if high is None else high)
    except (TypeError, ValueError):
        low = high = np.nan
    if np.isnan(low) or np.isnan(high):
        raise InputError(f"{curve}_bounds must be (lower, upper), with None for an open side, not {limits!r}.")
    if low > high or low == np.inf or high == -np.inf:
        raise InputError(f"the restrictions are contradictory: no value is within {curve}_bounds={limits!r}.")
    return low, high


def _monotone(word: str, given: Any) -> Iterator[tuple[str, str]]:
    if isinstance(given, Mapping):
        given = [
            (curve, name) for curve, on in given.items() for name in (on if isinstance(on, list | tuple) else [on])
        ]
    for item in () if given is None else given if isinstance(given, list | tuple) else [given]:
        pair = (item, "u") if isinstance(item, str) else item
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(f"{word} has the entry {item!r}. Write 'm0' for u, or ('m0', 'age') for a covariate.")
        if pair[0] not in CURVES:
            raise InputError(f"{word} names {pair[0]!r}, which is not a curve. {suggest(pair[0], CURVES)}")
        yield pair[0], pair[1]


def _steps(cells: Cells, mtrs: Mtrs, members: np.ndarray, variable: str) -> np.ndarray:
    """The change in the covariate columns between each row and its neighbouring observed values of one variable."""
    if variable not in mtrs.variables:
        known = ["u", *mtrs.variables]
        raise InputError(f"monotonicity is asked in {variable!r}, which is not in the MTRs. {suggest(variable, known)}")
    column = cells.rows[variable]
    if not (pd.api.types.is_numeric_dtype(column) or getattr(column.dtype, "ordered", False)):
        raise InputError(f"{variable!r} has no order to be monotone in. Make it numeric, or an ordered categorical.")

    def build() -> np.ndarray:
        position, values = pd.factorize(column, sort=True)
        neighbours = (np.asarray(values)[np.clip(position + move, 0, len(values) - 1)] for move in (-1, 1))
        below, above = (mtrs.covariates_at(with_values(cells.rows, {variable: value})) for value in neighbours)
        here = mtrs.covariates_at(cells.rows)
        steps = np.array([here - below, above - here])
        size = np.abs(steps).max(axis=2, keepdims=True)
        # Per unit of change, or the tiny steps of a continuous covariate would pass any tolerance.
        return steps / np.where(size > 1e-9, size, np.inf)

    steps = cells.once((mtrs, variable), build)[:, members].reshape(-1, len(mtrs.arm))
    return steps[steps.any(axis=1)]
