"""What `fit` returns."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

from mcsim.models._shared.checks import check_level
from mcsim.models._shared.fit import Fit


@dataclass(frozen=True, repr=False, eq=False)
class ProbitFit(Fit):
    """`params`, `se`, `cov` and `names` have x first, then the columns of z. Unless `converged`, `cov` is NaN.

    `bandwidths` is (hx, hz), with an hz for each column of z that varies. It and `grid` are in the data's units, and
    None if the method did not use them.
    """

    params: np.ndarray
    cov: np.ndarray
    converged: bool
    names: list[str]
    method: str
    n: int
    n_missing: int
    bandwidths: tuple[float, np.ndarray] | None
    grid: np.ndarray | None

    @property
    def se(self) -> np.ndarray:
        return np.sqrt(self.cov.diagonal())

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, tests of zero and normal intervals."""
        ratio, margin = self.params / self.se, NormalDist().inv_cdf((1 + check_level(level)) / 2) * self.se
        columns = {
            "estimate": self.params,
            "se": self.se,
            "z": ratio,
            "p": [math.erfc(abs(value) / math.sqrt(2)) for value in ratio],
            "lower": self.params - margin,
            "upper": self.params + margin,
        }
        return pd.DataFrame(columns, index=self.names)

    def _headline(self) -> str:
        return f"Probit by {self.method}: {self.n} rows, {self.n_missing} without {self.names[0]}"
