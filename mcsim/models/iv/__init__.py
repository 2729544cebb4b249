"""Linear models with many instruments, and relaxed empirical likelihood (Shi 2016) for any moment conditions."""

from mcsim.models.iv.api import rel_fit, rel_fit_moments, rel_profile, rel_profile_moments
from mcsim.models.iv.dgps import IvData, many_instruments
from mcsim.models.iv.estimators import el, liml, ols, oracle_tsls, rel, tsls
from mcsim.models.iv.result import RelFit

__all__ = [
    "IvData",
    "RelFit",
    "el",
    "liml",
    "many_instruments",
    "ols",
    "oracle_tsls",
    "rel",
    "rel_fit",
    "rel_fit_moments",
    "rel_profile",
    "rel_profile_moments",
    "tsls",
]
