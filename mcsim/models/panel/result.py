"""The result of a Classifier-Lasso fit."""

from dataclasses import dataclass

import pandas as pd

from mcsim.models._shared.fit import Fit


@dataclass(frozen=True, repr=False, eq=False)
class PanelFit(Fit):
    """Groups are numbered from 1 in rising order of their first slope. Empty ones come last, with NaN slopes."""

    slopes: pd.DataFrame  # post-Lasso, a row per group
    se: pd.DataFrame  # clustered by unit
    groups: pd.Series  # by unit; <NA> for those in `unclassified`
    sizes: pd.Series  # the units in each group
    unit_slopes: pd.DataFrame  # from each unit's data alone; NaN where they are infinite
    selection: pd.DataFrame  # a row for each number of groups and c that was tried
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
