"""Probit with a regressor that is missing in some rows: GMM that imputes the outcome's probability."""

from mcsim.models.missing.api import fit
from mcsim.models.missing.dgps import ProbitData, probit
from mcsim.models.missing.estimators import complete_case, direct, imputation, infeasible, oracle
from mcsim.models.missing.result import ProbitFit

__all__ = [
    "ProbitData",
    "ProbitFit",
    "complete_case",
    "direct",
    "fit",
    "imputation",
    "infeasible",
    "oracle",
    "probit",
]
