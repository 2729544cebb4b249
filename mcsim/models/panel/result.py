"""The result of a Classifier-Lasso fit."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mcsim.models._shared.fit import Fit
from mcsim.models.panel.selection import Grouped


@dataclass(frozen=True, repr=False, eq=False)
class PanelFit(Fit):
    """Groups are numbered from 1 in rising order of their first slope. Empty ones come last, with NaN slopes."""

    # Tables are built on first use: together they would take half as long as a small fit.
    _grouped: Grouped
    _unit_slopes: np.ndarray
    _classified: pd.Index
    _units: pd.Index
    _regressors: Sequence[Hashable]
    _tried: list[dict[str, float]]
    method: str
    instrumented: tuple[str, ...]  # the regressors that are not their own instruments
    bias_correction: bool
    c: float
    penalty: float  # lambda
    criterion: float
    rounds: int
    n_obs: int  # the rows in the loss: first differences for GMM
    n_dropped: int  # the rows with missing values
    converged: bool

    @cached_property
    def _order(self) -> np.ndarray:
        return np.lexsort((self._grouped.slopes[:, 0], self._grouped.sizes == 0))

    def _by_group(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values[self._order], pd.RangeIndex(1, len(values) + 1, name="group"), self._regressors)

    @cached_property
    def slopes(self) -> pd.DataFrame:
        """Post-Lasso, a row per group."""
        return self._by_group(self._grouped.slopes)

    @cached_property
    def se(self) -> pd.DataFrame:
        """Clustered by unit."""
        return self._by_group(self._grouped.se)

    @cached_property
    def groups(self) -> pd.Series:
        """By unit; <NA> for those in `unclassified`."""
        groups = pd.Series(np.argsort(self._order)[self._grouped.labels] + 1, self._classified, name="group")
        return groups if len(groups) == len(self._units) else groups.astype("Int64").reindex(self._units)

    @cached_property
    def sizes(self) -> pd.Series:
        """The units in each group."""
        return pd.Series(self._grouped.sizes[self._order], self.slopes.index, name="units")

    @cached_property
    def unit_slopes(self) -> pd.DataFrame:
        """From each unit's data alone; NaN where they are infinite."""
        return pd.DataFrame(self._unit_slopes, self._classified, self._regressors).reindex(self._units)

    @cached_property
    def selection(self) -> pd.DataFrame:
        """A row for each number of groups and c that was tried."""
        return pd.DataFrame(self._tried)

    @property
    def n_groups(self) -> int:
        return len(self.slopes)

    @property
    def empty_groups(self) -> list[int]:
        return self.sizes.index[self.sizes == 0].tolist()

    @property
    def unclassified(self) -> pd.Index:
        """The units whose binary or count outcome never varies."""
        return self.groups.index[self.groups.isna()]

    def summary(self) -> pd.DataFrame:
        """A row per group and regressor."""
        index = pd.MultiIndex.from_product([self.slopes.index, self.slopes.columns], names=["group", "regressor"])
        columns = {"slope": self.slopes.to_numpy().ravel(), "se": self.se.to_numpy().ravel()}
        return pd.DataFrame(columns | {"units": self.sizes.to_numpy().repeat(self.slopes.shape[1])}, index=index)

    def _headline(self) -> str:
        chosen = f", the best of {len(self.selection)} by the criterion" if len(self.selection) > 1 else ""
        lines = [
            f"Classifier-Lasso by {self.method}" + (", with the half-panel jackknife" if self.bias_correction else ""),
            f"{self.sizes.sum():,} units, {self.n_obs:,} observations, {self.rounds} rounds",
            f"K = {self.n_groups} and c = {self.c:.3g}{chosen}",
        ]
        facts = {
            "Instrumented": ", ".join(self.instrumented),
            "Rows dropped for missing values": self.n_dropped,
            "Units not classified, as their outcome never varies": len(self.unclassified),
            "Empty groups": ", ".join(map(str, self.empty_groups)),
        }
        return "\n".join(lines + [f"{label}: {value}" for label, value in facts.items() if value])
