"""The Classifier-Lasso on real data."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from mcsim.models._shared.checks import notice
from mcsim.models.panel.inputs import name_units, stack_frame
from mcsim.models.panel.prepare import Family, Weighting, build_loss
from mcsim.models.panel.result import PanelFit
from mcsim.models.panel.selection import Candidate, choose, search


def fit(
    data: pd.DataFrame,
    outcome: Hashable,
    regressors: str | Sequence[Hashable],
    unit: Hashable,
    time: Hashable,
    *,
    groups: int | Sequence[int] = 3,
    c: float | Sequence[float] = 0.5,
    standardize: bool = False,
    bias_correction: bool = False,
    max_iter: int = 500,
    instruments: str | Sequence[Hashable] | None = None,
    family: Family = "linear",
    weighting: Weighting = "identity",
) -> PanelFit:
    """Sort the units of a panel with fixed effects into groups that share their slopes, and estimate those.

    data: a row per (unit, time), in any order. `unit` and `time` name columns or index levels.
    groups, c: the number of groups, and the constant in lambda = c * var(y) * T^(-1/3). Given sequences, the
        information criterion chooses. For Poisson, the mean loss at zero slopes stands in for var(y).
    standardize: scale each variable to variance 1 within each unit. The slopes are then on that scale. A binary or
        count outcome is left as it is.
    bias_correction: apply the half-panel jackknife to the slopes, also in the criterion.
    max_iter: the most rounds for one fit.
    instruments: for GMM on first differences. Give them in levels, the exogenous regressors included.
    family: "logit" or "poisson" for a profile likelihood.
    weighting: GMM's W: the identity, or "2sls" for the inverse of the instruments' second moments.
    """
    panel, dropped = stack_frame(data, outcome, regressors, instruments, unit, time)
    loss = build_loss(panel, family, weighting, standardize)
    candidates = search(loss, groups, c, bias_correction, max_iter)
    best = choose(candidates)
    if others := sum(not candidate.converged for candidate in candidates if candidate is not best):
        notice(f"{others} of the {len(candidates) - 1} fits that were not chosen did not converge. See .selection.")
    if best.count > 1 and (infinite := np.isnan(loss.unit_slopes[:, 0])).any():
        separated = loss.panel.units[infinite]
        notice(f"the regressors predict the outcome perfectly in {name_units(separated)}: classified by likelihood.")

    return PanelFit(
        _grouped=best.grouped,
        _unit_slopes=loss.unit_slopes,
        _classified=loss.panel.units,
        _units=panel.units,
        _regressors=panel.regressors,
        _tried=[_row(candidate) for candidate in candidates],
        method=loss.method,
        instrumented=tuple(str(x) for x in panel.regressors if panel.instruments and x not in panel.instruments),
        bias_correction=bool(bias_correction),
        c=best.c,
        penalty=best.penalty,
        criterion=best.criterion,
        rounds=best.classification.rounds,
        n_obs=len(loss.panel.y),
        n_dropped=dropped,
        converged=best.converged,
    )


def _row(candidate: Candidate) -> dict[str, float]:
    return {
        "groups": candidate.count,
        "c": candidate.c,
        "criterion": candidate.criterion,
        "rounds": candidate.classification.rounds,
        "empty_groups": int((candidate.grouped.sizes == 0).sum()),
        "converged": candidate.converged,
    }
