"""The cube's variables and status codes, and the batch in which results reach the writer."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

FORMAT_VERSION = 1


class Status(IntEnum):
    PENDING = 0
    OK = 1
    NOT_CONVERGED = 2
    ERROR = 3
    TIMEOUT = 4
    CRASHED = 5
    SKIPPED = 6

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


FAILED = (Status.ERROR, Status.TIMEOUT, Status.CRASHED)


@dataclass(frozen=True)
class Variable:
    dims: tuple[str, ...]  # after the grid axes
    dtype: str = "float64"

    @property
    def fill(self) -> float:
        return np.nan if self.dtype == "float64" else 0


PER_PARAMETER = ("estimate", "se", "lower", "upper")
NOTE = "log/note"  # the code of an estimate's error and warnings, 0 for none
FINGERPRINT = "log/sample"  # a number computed from the sample, in the first few replications

# In the order of a commit: status comes last, so that it never vouches for values that were not written.
VARIABLES = {
    **{name: Variable(("estimator", "rep", "parameter")) for name in PER_PARAMETER},
    "truth": Variable(("rep", "parameter")),
    "statistic": Variable(("estimator", "rep", "statistic_name")),
    "seconds": Variable(("estimator", "rep")),
    NOTE: Variable(("estimator", "rep"), "int64"),
    FINGERPRINT: Variable(("rep",)),
    "status": Variable(("estimator", "rep"), "int8"),
}

Cell = tuple[int, ...]  # a position on each grid axis
# An estimate's problems, each with `category`, `kind`, `message`, `traceback`, and the `cell` and `rep` it is from.
Note = list[dict[str, Any]]


@dataclass
class Batch:
    """Results for some replications of one cell. `arrays` have the variables' dimensions; absent ones are empty."""

    cell: Cell
    reps: np.ndarray
    estimators: tuple[str, ...]
    arrays: dict[str, np.ndarray]
    parameters: tuple[str, ...] = ()
    statistics: tuple[str, ...] = ()
    notes: dict[int, Note] = field(default_factory=dict)

    def labels(self, dim: str) -> tuple[str, ...]:
        return {"estimator": self.estimators, "parameter": self.parameters, "statistic_name": self.statistics}[dim]
