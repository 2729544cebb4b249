"""The result of relaxed empirical likelihood."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcsim.models._shared.fit import Fit


@dataclass(frozen=True, repr=False, eq=False)
class RelFit(Fit):
    """A fit, with the inner problem's solution at the estimate.

    params, names: the estimates, and what each is called.
    weights: the probability of each observation.
    binding: positions, from 0, of the moments at their limit.
    moments: the weighted mean of each standardised moment, by name. All lie within `tau` of zero.
    profile: the maximised profile, which is the sum of the log weights.
    solves: how many inner problems the search took.
    """

    params: np.ndarray
    names: list[str]
    weights: np.ndarray
    binding: np.ndarray
    moments: pd.Series
    profile: float
    tau: float
    solves: int
    converged: bool

    def summary(self) -> pd.DataFrame:
        return pd.DataFrame({"estimate": self.params}, self.names)

    def _headline(self) -> str:
        return (
            f"Relaxed empirical likelihood: {len(self.weights)} observations, profile {self.profile:.4f}\n"
            f"{len(self.binding)} of {len(self.moments)} moments at the limit tau = {self.tau:.4g}"
        )
