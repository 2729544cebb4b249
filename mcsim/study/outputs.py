"""What DGPs and estimators return."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import pandas as pd

Named: TypeAlias = "Mapping[str, Any] | pd.Series"


@dataclass(slots=True)
class Sample:
    """One draw from a DGP: the `data` that estimators get, and the true value of each parameter."""

    data: Any
    truth: Named = field(default_factory=dict)


@dataclass(slots=True)
class Estimate:
    """An estimator's answer. Each field but `converged` maps names to numbers.

    `lower` and `upper` are an interval or bounds. `statistics` are numbers with no true value, such as an
    iteration count.
    """

    values: Named = field(default_factory=dict)
    se: "Named | None" = None
    lower: "Named | None" = None
    upper: "Named | None" = None
    converged: bool = True
    statistics: "Named | None" = None
