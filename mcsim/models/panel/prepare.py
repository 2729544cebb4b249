"""Choosing the loss for a panel, and checking that the panel can support it."""

from typing import Literal, get_args

import numpy as np

from mcsim.models._shared.checks import check_choice, check_flag, notice
from mcsim.models.panel.inputs import name_units
from mcsim.models.panel.kernels_units import demean
from mcsim.models.panel.likelihood import ProfileLikelihood
from mcsim.models.panel.linear import Gmm, LeastSquares
from mcsim.models.panel.loss import Loss, is_definite
from mcsim.models.panel.stacked import Stacked
from mcsim.study.errors import InputError

Family = Literal["linear", "logit", "poisson"]
Weighting = Literal["identity", "2sls"]


def build_loss(
    panel: Stacked, family: str, weighting: str = "identity", standardize: bool = False, *, classifying: bool = True
) -> Loss:
    """GMM if the panel has instruments. `classifying` needs each unit to identify its own slopes."""
    _check_options(panel, family, weighting)
    if family != "linear":
        _check_outcome(panel, family)
    panel = _check_variation(panel, family, check_flag("standardize", standardize))
    if classifying:
        _check_periods(panel)
        _check_regressors(panel)
    if standardize:
        panel = panel.standardized(outcome=family == "linear")
    if family != "linear":
        return ProfileLikelihood(panel, family)
    if not panel.instruments:
        return LeastSquares(panel)
    differences = panel.differenced()
    if lost := len(panel.y) - len(panel.units) - len(differences.y):
        notice(f"left out {lost} first differences that would span a period which other units have.")
    loss = Gmm(differences, weighting)
    if classifying:
        _check_instruments(loss)
    return loss


def _check_options(panel: Stacked, family: str, weighting: str) -> None:
    check_choice("family", family, get_args(Family))
    check_choice("weighting", weighting, get_args(Weighting))
    if not panel.instruments:
        if weighting != "identity":
            raise InputError("weighting applies only to GMM. Give instruments, or leave weighting out.")
    elif family != "linear":
        raise InputError(f"instruments need family='linear', not {family!r}. Leave out one of the two.")
    elif len(panel.instruments) < len(panel.regressors):
        raise InputError(
            f"fewer instruments ({len(panel.instruments)}) than regressors ({len(panel.regressors)}). "
            "List the exogenous regressors among the instruments too, or add instruments."
        )


def _check_outcome(panel: Stacked, family: str) -> None:
    wrong, allowed = ((panel.y != 0) & (panel.y != 1), "0 or 1") if family == "logit" else (panel.y < 0, "non-negative")
    if wrong.any():
        raise InputError(
            f"family={family!r} needs an outcome that is {allowed}, but {panel.outcome} has {wrong.sum()} other "
            f"values, such as {panel.y[wrong][0]:g}. Recode it, or change family."
        )


def _check_variation(panel: Stacked, family: str, standardize: bool) -> Stacked:
    """The panel without the units that a likelihood cannot classify."""
    varies = panel.varies(panel.y)[:, 0]
    if varies.all():
        return panel
    if family == "linear" or not varies.any():
        _check_periods(panel)
    if not varies.any():
        raise InputError(f"the outcome {panel.outcome} is constant within every unit. Choose one that varies in time.")
    constant = name_units(panel.units[~varies])
    if family != "linear":
        notice(f"the outcome {panel.outcome} never varies in {constant}: not classified.")
        return panel.keep_units(varies)
    if standardize:
        raise InputError(
            f"the outcome {panel.outcome} is constant within {constant}, so it cannot be standardized. "
            "Drop those units, or set standardize=False."
        )
    return panel


def _check_periods(panel: Stacked, *, differenced: bool = False) -> None:
    needed = len(panel.regressors) + (not differenced)
    if (short := panel.lengths < needed).any():
        rows = "differences between consecutive periods" if differenced else "complete rows"
        raise InputError(
            f"too few periods in {name_units(panel.units[short])}: a unit's own slopes need {needed} {rows}, and the "
            f"shortest has {panel.lengths.min()}. Drop those units, or use fewer regressors."
        )


def _check_regressors(panel: Stacked) -> None:
    within = demean(panel.x, panel.starts)
    grams = panel.cross(within, within)
    for at, name in enumerate(panel.regressors):
        constant = grams[:, at, at] == 0
        if constant.all():
            raise InputError(f"the regressor {name} is constant within units, so the fixed effects absorb it. Drop it.")
        if constant.any():
            raise InputError(
                f"the regressor {name} is constant within {name_units(panel.units[constant])}, where its slope is "
                "not identified. Drop the regressor or those units."
            )
    if (collinear := ~is_definite(grams)).any():
        raise InputError(
            f"the regressors {', '.join(map(str, panel.regressors))} are collinear within "
            f"{name_units(panel.units[collinear])}. Drop a regressor or those units."
        )


def _check_instruments(loss: Gmm) -> None:
    panel, count = loss.panel, len(loss.panel.units)
    _check_periods(panel, differenced=True)
    for name, changes in zip(panel.instruments, panel.z.T, strict=True):
        if not changes.any():
            raise InputError(f"the instrument {name} is constant within units, so differencing removes it. Drop it.")
    if (weak := ~loss.identifies(np.arange(count), count)).any():
        raise InputError(
            f"the instruments do not identify the slopes within {name_units(panel.units[weak])}. "
            "Add instruments that vary there, or drop those units."
        )
    if loss.variation == 0:
        raise InputError(f"the outcome {panel.outcome} changes by the same amount in every period. Check that column.")
