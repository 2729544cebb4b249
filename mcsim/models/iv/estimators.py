"""Estimators for simulations. Each takes `IvData`."""

import numpy as np

from mcsim.models.iv import inputs, kclass
from mcsim.models.iv.api import rel_fit
from mcsim.models.iv.dgps import RELEVANT, IvData
from mcsim.study.errors import InputError
from mcsim.study.outputs import Estimate


def rel(data: IvData, c: float = 0.5, starts: int | None = None) -> Estimate:
    """Relaxed empirical likelihood: each standardised moment may miss zero by c * sqrt(log(m) / n)."""
    fit = rel_fit(data.y, data.x, data.z, c, starts=starts)
    statistics = {"binding": len(fit.binding), "profile": fit.profile}
    return Estimate(dict(zip(fit.names, fit.params, strict=True)), converged=fit.converged, statistics=statistics)


def el(data: IvData, starts: int | None = None) -> Estimate:
    """Empirical likelihood, which is rel with c = 0. It is seldom feasible once m exceeds n / 2."""
    _check_instrument_count("el", inputs.linear_inputs(data.y, data.x, data.z), spare=1)
    return rel(data, 0.0, starts)


def ols(data: IvData) -> Estimate:
    """Least squares, which ignores the endogeneity."""
    checked = _checked(data)
    return _k_class(checked, checked.x)


def tsls(data: IvData) -> Estimate:
    """Two-stage least squares with every instrument. It needs m < n."""
    checked = _checked(data)
    _check_instrument_count("tsls", checked, spare=1)
    return _k_class(checked, checked.x - kclass.unexplained(checked.x, checked.z))


def liml(data: IvData) -> Estimate:
    """Limited-information maximum likelihood. With p regressors it needs m < n - p."""
    checked = _checked(data)
    _check_instrument_count("liml", checked, spare=checked.x.shape[1] + 1)
    columns = np.column_stack([checked.y, checked.x])
    left = kclass.unexplained(columns, checked.z)
    return _k_class(checked, checked.x - kclass.liml_k(columns, left) * left[:, 1:])


def oracle_tsls(data: IvData) -> Estimate:
    """Two-stage least squares with only the four relevant instruments."""
    return tsls(IvData(data.y, data.x, np.asarray(data.z)[:, :RELEVANT]))


def _checked(data: IvData) -> inputs.LinearInputs:
    checked = inputs.linear_inputs(data.y, data.x, data.z)
    inputs.check_regressors(checked.x)
    return checked


def _check_instrument_count(name: str, data: inputs.LinearInputs, spare: int) -> None:
    n, m = data.z.shape
    inputs.check_enough_moments(m, data.x.shape[1], "instrument")
    if m > n - spare:
        raise InputError(
            f"too many instruments for {name}: m = {m}, but n = {n} observations allow at most {n - spare}. "
            "Use rel, or fewer instruments."
        )


def _k_class(data: inputs.LinearInputs, instrumented: np.ndarray) -> Estimate:
    beta, se = kclass.k_class(data.y, data.x, instrumented)
    names = data.parameter_names
    return Estimate(dict(zip(names, beta, strict=True)), se=dict(zip(names, se, strict=True)))
