"""From a long DataFrame to the checked matrices of a case study."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mcsim.models._shared.checks import check_columns, first_few, notice
from mcsim.models._shared.longpanel import LongPanel, long_panel
from mcsim.models.synth.problem import is_constant
from mcsim.study.errors import InputError, suggest


@dataclass(frozen=True)
class Case:
    """Tables with a column per unit, and masks over the rows of `outcomes`."""

    outcome: str
    outcomes: pd.DataFrame
    predictors: pd.DataFrame
    fitted: np.ndarray
    post: np.ndarray


def read_case(
    data: pd.DataFrame,
    outcome: Any,
    unit: Any,
    time: Any,
    treated: Any,
    treatment_time: Any,
    predictors: Sequence[Any],
    donors: Iterable[Any] | None,
    fit_period: Sequence[Any] | None,
) -> Case:
    check_columns(data, [outcome, unit, time])
    panel = long_panel(_rows_of_units(data, unit, treated, donors), unit, time)
    post = _between(panel.times, treatment_time, None, "treatment_time")
    span = f"{time} runs from {_text(panel.times[0])} to {_text(panel.times[-1])}"
    if post.all():
        raise InputError(
            f"there are no pre-treatment periods: {span}. Give a later treatment_time than {treatment_time}."
        )
    if not post.any():
        raise InputError(
            f"there are no post-treatment periods: {span}. Give an earlier treatment_time than {treatment_time}."
        )
    outcomes = pd.DataFrame(panel.wide(outcome), panel.times, panel.units)
    if outcomes.loc[post, treated].isna().all():
        raise InputError(f"{outcome} has no post-treatment values for {treated}. Add them, or check treatment_time.")
    fitted = _complete_periods(outcomes, _fit_window(panel.times, fit_period, post), outcome)
    return Case(str(outcome), outcomes, _predictor_table(panel, predictors, post), fitted, post)


def _rows_of_units(data: pd.DataFrame, unit: Any, treated: Any, donors: Iterable[Any] | None) -> pd.DataFrame:
    known = list(data[unit].dropna().unique())
    if pd.api.types.is_list_like(treated) and not isinstance(treated, tuple):
        raise InputError(f"treated must be one unit, not {treated!r}. Fit each in turn, or average them into one.")
    if treated not in known:
        raise InputError(f"the treated unit {treated!r} is not in column {unit!r}. {suggest(treated, known)}")
    if donors is None:
        pool = [name for name in known if name != treated]
    else:
        pool = list(donors) if pd.api.types.is_list_like(donors) else [donors]
        for donor in pool:
            if donor not in known:
                raise InputError(f"the donor {donor!r} is not in column {unit!r}. {suggest(donor, known)}")
        if treated in pool:
            raise InputError(f"the treated unit {treated!r} is among the donors. Remove it from them.")
        data = data[data[unit].isin([treated, *pool])]
    if not pool:
        raise InputError(f"there are no donors for {treated!r}. Give at least one other unit.")
    return data


def _between(times: pd.Index, first: Any, last: Any, what: str) -> np.ndarray:
    """Which times are in the closed range. As in `DataFrame.loc`, "1988" stands for all the dates of that year."""
    if isinstance(times, pd.CategoricalIndex) and times.categories.is_monotonic_increasing:
        times = times.astype(times.categories.dtype)
    if times.inferred_type == "date":
        times = pd.DatetimeIndex(times)
    inside = np.zeros(len(times), bool)
    try:
        inside[times.slice_indexer(_as_time(times, first), None if last is None else _as_time(times, last))] = True
    except (TypeError, ValueError, KeyError, pd.errors.InvalidIndexError):
        given = repr(first) if last is None else f"{first!r} to {last!r}"
        raise InputError(
            f"{what} ({given}) cannot be compared with {times.name}, whose values are like {times[0]!r}. "
            "Give times of the same kind."
        ) from None
    return inside


def _as_time(times: pd.Index, value: Any) -> Any:
    # pandas would place a number among dates, or text among numbers, without complaint.
    if pd.isna(value) or isinstance(value, Real) != isinstance(times[0], Real):
        raise TypeError
    if isinstance(value, date | np.datetime64) and isinstance(times, pd.DatetimeIndex):
        stamp = pd.Timestamp(value)
        return stamp.tz_localize(times.tz) if stamp.tz is None else stamp
    return value


def _text(time: Any) -> str:
    return str(time).removesuffix(" 00:00:00")


def _some(labels: Iterable[Any]) -> str:
    return first_few(map(_text, labels))


def _fit_window(times: pd.Index, fit_period: Sequence[Any] | None, post: np.ndarray) -> np.ndarray:
    if fit_period is None:
        return ~post
    if not isinstance(fit_period, tuple | list) or len(fit_period) != 2:
        raise InputError(f"fit_period must be (first, last), not {fit_period!r}.")
    window = _between(times, fit_period[0], fit_period[1], "fit_period")
    if not (window & ~post).any():
        raise InputError(
            f"fit_period {fit_period!r} holds no pre-treatment periods. "
            f"Give (first, last) within {_text(times[0])} to {_text(times[~post][-1])}."
        )
    if (window & post).any():
        raise InputError(f"fit_period {fit_period!r} includes treated periods. End it by {_text(times[~post][-1])}.")
    return window


def _complete_periods(outcomes: pd.DataFrame, window: np.ndarray, outcome: Any) -> np.ndarray:
    absent = outcomes[window].isna()
    complete = window & outcomes.notna().all(axis=1).to_numpy()
    counts = absent.sum().sort_values(ascending=False, kind="stable")
    units = _some(counts.index[counts > 0])
    if not complete.any():
        raise InputError(
            f"no pre-treatment period to fit has {outcome} for every unit: it is missing for {units}. "
            "Fill it in, or leave those units out of donors."
        )
    if counts.any():
        notice(f"left {_some(outcomes.index[window & ~complete])} out of the fit: {outcome} is missing for {units}.")
    return complete


def _predictor_table(panel: LongPanel, predictors: Sequence[Any], post: np.ndarray) -> pd.DataFrame:
    entries = list(predictors) if pd.api.types.is_list_like(predictors) else [predictors]
    if not entries:
        raise InputError("predictors is empty. Give at least one (column, first, last).")
    names, means = zip(*(_predictor(panel, entry, post) for entry in entries), strict=True)
    table = pd.DataFrame(np.array(means), pd.Index(names, name="predictor"), panel.units)
    if (constant := is_constant(table.to_numpy())).any():
        notice(f"ignored predictors that are the same for every unit: {_some(table.index[constant])}.")
    return table


def _predictor(panel: LongPanel, entry: Any, post: np.ndarray) -> tuple[str, np.ndarray]:
    """A predictor's name, and its mean for each unit."""
    if not pd.api.types.is_list_like(entry):
        column, name, window = entry, str(entry), ~post
    elif isinstance(entry, tuple | list) and len(entry) == 3:
        column, first, last = entry
        window = _between(panel.times, first, last, f"the period of predictor {column!r}")
        name = f"{column} {_text(first)}" + ("" if first == last else f" to {_text(last)}")
    else:
        raise InputError(f"a predictor is a column's name or (column, first, last), not {entry!r}.")
    values = panel.wide(column)
    if not window.any():
        raise InputError(
            f"predictor {name!r} covers no periods. "
            f"Give (column, first, last) within {_text(panel.times[0])} to {_text(panel.times[-1])}."
        )
    if (empty := np.isnan(values[window]).all(axis=0)).any():
        raise InputError(
            f"predictor {name!r} has no values for {_some(panel.units[empty])}. "
            "Widen its period, drop it, or leave those units out of donors."
        )
    if np.isfinite(values[window & post]).any():
        notice(f"predictor {name!r} includes treated periods, so the treatment may have changed it.")
    return name, np.nanmean(values[window], axis=0)
