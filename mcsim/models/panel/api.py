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
    if best.count > 1 and len(separated := loss.panel.units[np.isnan(loss.unit_slopes[:, 0])]):
        notice(f"the regressors predict the outcome perfectly in {name_units(separated)}: classified by likelihood.")

    grouped = best.grouped
    order = np.lexsort((grouped.slopes[:, 0], grouped.sizes == 0))
    index, columns = pd.RangeIndex(1, best.count + 1, name="group"), pd.Index(panel.regressors)
    membership = pd.Series(np.argsort(order)[grouped.labels] + 1, loss.panel.units, name="group")
    unit_slopes = pd.DataFrame(loss.unit_slopes, loss.panel.units, columns)
    if len(membership) < len(panel.units):
        membership, unit_slopes = membership.astype("Int64").reindex(panel.units), unit_slopes.reindex(panel.units)
    return PanelFit(
        slopes=pd.DataFrame(grouped.slopes[order], index, columns),
        se=pd.DataFrame(grouped.se[order], index, columns),
        groups=membership,
        sizes=pd.Series(grouped.sizes[order], index, name="units"),
        unit_slopes=unit_slopes,
        selection=pd.DataFrame([_row(candidate) for candidate in candidates]),
        method=loss.method,
        instrumented=tuple(str(name) for name in columns if panel.instruments and name not in panel.instruments),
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
