"""Panels in long form: a row per (unit, time), in any order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mcsim.models._shared.checks import as_floats, check_columns
from mcsim.study.errors import InputError


@dataclass(frozen=True)
class LongPanel:
    """Rows sorted by unit and then time. `unit_codes` and `time_codes` are positions in `units` and `times`."""

    rows: pd.DataFrame
    units: pd.Index
    times: pd.Index
    unit_codes: np.ndarray
    time_codes: np.ndarray

    def wide(self, column: Any) -> np.ndarray:
        """A times x units matrix, NaN where there is no row."""
        check_columns(self.rows, [column])
        table = np.full((len(self.times), len(self.units)), np.nan)
        table[self.time_codes, self.unit_codes] = as_floats(str(column), self.rows[column], 1, allow_missing=True)
        return table


def long_panel(data: pd.DataFrame, unit: Any, time: Any) -> LongPanel:
    check_columns(data, [unit, time])
    unit_codes, units = _codes(data, unit)
    time_codes, times = _codes(data, time)
    order = np.lexsort((time_codes, unit_codes))
    unit_codes, time_codes = unit_codes[order], time_codes[order]
    repeated = np.flatnonzero((np.diff(unit_codes) == 0) & (np.diff(time_codes) == 0))
    if repeated.size:
        first = f"{unit} = {units[unit_codes[repeated[0]]]}, {time} = {times[time_codes[repeated[0]]]}"
        raise InputError(
            f"data has {repeated.size} duplicate ({unit}, {time}) rows, the first at {first}. Keep one row for each."
        )
    return LongPanel(data.iloc[order], units, times, unit_codes, time_codes)


def _codes(data: pd.DataFrame, column: Any) -> tuple[np.ndarray, pd.Index]:
    codes, labels = pd.factorize(data[column], sort=True)
    if missing := int((codes < 0).sum()):
        raise InputError(f"{column} is missing in {missing} rows. Drop or label those rows.")
    return codes, pd.Index(labels, name=column)
