"""The Classifier-Lasso and its comparisons, for simulations."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mcsim.models._shared.checks import as_floats
from mcsim.models.panel.dgps import PanelData, by_name
from mcsim.models.panel.loss import Loss
from mcsim.models.panel.prepare import Family, Weighting, build_loss
from mcsim.models.panel.selection import Candidate, announce, choose, post_lasso, search
from mcsim.models.panel.stacked import Stacked
from mcsim.study.errors import InputError
from mcsim.study.outputs import Estimate


def classo(
    data: PanelData,
    groups: int | Sequence[int] = 3,
    c: float | Sequence[float] = 0.5,
    family: Family | None = None,
    bias_correction: bool = False,
    max_iter: int = 500,
) -> Estimate:
    """The Classifier-Lasso by least squares or profile likelihood. `family` is the DGP's unless given.

    With lists for `groups` or `c`, the information criterion chooses.
    """
    loss = build_loss(stack(data, instrumented=False), family or data.family)
    return _scored(data, loss, choose(search(loss, groups, c, bias_correction, max_iter)))


def classo_gmm(
    data: PanelData,
    groups: int | Sequence[int] = 3,
    c: float | Sequence[float] = 0.5,
    weighting: Weighting = "identity",
    bias_correction: bool = False,
    max_iter: int = 500,
) -> Estimate:
    """The Classifier-Lasso by GMM on first differences, for a DGP with instruments."""
    panel = stack(data, instrumented=True)
    if not panel.instruments:
        raise InputError("classo_gmm needs instruments, and these data have none. Use panel:endogenous, or classo.")
    loss = build_loss(panel, data.family, weighting)
    return _scored(data, loss, choose(search(loss, groups, c, bias_correction, max_iter)))


def oracle_groups(data: PanelData, weighting: Weighting = "identity", bias_correction: bool = False) -> Estimate:
    """Pooled estimates within the true groups: by GMM where there are instruments, and in the DGP's family."""
    loss = build_loss(stack(data, instrumented=True), data.family, weighting, classifying=False)
    grouped = post_lasso(loss, data.true_groups[loss.panel.units], len(data.true_slopes), bias_correction)
    announce(grouped)
    return Estimate(by_name(grouped.slopes), by_name(grouped.se), converged=grouped.identified)


def pooled(data: PanelData, weighting: Weighting = "identity", bias_correction: bool = False) -> Estimate:
    """One set of slopes for all units, with fixed effects, reported for every group."""
    loss = build_loss(stack(data, instrumented=True), data.family, weighting, classifying=False)
    grouped = post_lasso(loss, np.zeros(len(loss.panel.units), dtype=np.intp), 1, bias_correction)
    announce(grouped)
    rows = [0] * len(data.true_slopes)
    return Estimate(by_name(grouped.slopes[rows]), by_name(grouped.se[rows]), converged=grouped.identified)


def stack(data: PanelData, *, instrumented: bool) -> Stacked:
    """The observed part of the data. Every regressor but the first is its own instrument."""
    if not isinstance(data, PanelData):
        raise InputError(f"this estimator takes a PanelData, not {type(data).__name__}. For a DataFrame use panel.fit.")
    n, t, p = data.x.shape
    y, x = as_floats("y", data.y.reshape(n * t), 2), as_floats("x", data.x.reshape(n * t, p), 2)
    regressors = [f"x{at + 1}" for at in range(p)]
    z, instruments = np.empty((n * t, 0)), []
    if instrumented and data.z is not None:
        z = as_floats("z", np.hstack([x[:, 1:], data.z.reshape(n * t, -1)]), 2)
        instruments = regressors[1:] + [f"z{at + 1}" for at in range(data.z.shape[2])]
    period, starts = np.tile(np.arange(t), n), np.arange(n + 1) * t
    return Stacked(y, x, z, period, starts, pd.RangeIndex(n), "y", regressors, instruments)


def _scored(data: PanelData, loss: Loss, best: Candidate) -> Estimate:
    """Match estimated to true groups by optimal assignment. A true group left without a match gets NaN."""
    from scipy.optimize import linear_sum_assignment

    grouped = best.grouped
    found = np.flatnonzero(~np.isnan(grouped.slopes[:, 0]))
    rows, matches = linear_sum_assignment(((grouped.slopes[found, None] - data.true_slopes) ** 2).sum(axis=2))
    slopes, se = np.full((2, *data.true_slopes.shape), np.nan)
    slopes[matches], se[matches] = grouped.slopes[found[rows]], grouped.se[found[rows]]
    renamed = np.full(best.count, -1)
    renamed[found[rows]] = matches
    statistics = {
        "correct_ratio": float(np.mean(renamed[grouped.labels] == data.true_groups[loss.panel.units])),
        "groups": best.count,
        "empty_groups": int((grouped.sizes == 0).sum()),
        "unclassified": len(data.y) - len(grouped.labels),
        "rounds": best.classification.rounds,
    }
    return Estimate(by_name(slopes), by_name(se), converged=best.converged, statistics=statistics)
