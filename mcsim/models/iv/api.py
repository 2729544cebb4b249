"""Relaxed empirical likelihood on real data."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mcsim.models._shared.checks import check_count, check_positive, notice
from mcsim.models.iv import inputs, kernels
from mcsim.models.iv.profile import FunctionProfile, LinearProfile, Profile, Solution, moment_limit
from mcsim.models.iv.result import RelFit
from mcsim.models.iv.search import NO_COST, Minimum, Search
from mcsim.models.iv.starts import function_region, linear_region
from mcsim.study.errors import InputError

STARTS_PER_PARAMETER = 40


def rel_fit(y: Any, x: Any, z: Any, c: float = 0.5, *, starts: int | None = None) -> RelFit:
    """Fit y = x'beta + u with instruments z, which may outnumber the observations.

    Each standardised moment may miss zero by c * sqrt(log(m) / n), so c = 0 is ordinary empirical likelihood.
    No constant is added: put an intercept and other exogenous regressors in both x and z.
    `starts` is the number of points screened around OLS, by default 40 for each regressor.
    """
    data = inputs.linear_inputs(y, x, z)
    inputs.check_regressors(data.x)
    inputs.check_enough_moments(data.z.shape[1], data.x.shape[1], "instrument")
    profile = LinearProfile(data.y, data.x, data.z)
    tau, count = _limit(profile, c), _start_count(starts, data.x.shape[1])
    found = _maximise(Search(profile, linear_region(profile.y, profile.x, profile.z)), tau, count)
    return _result(profile, found, tau, data.parameter_names, data.moment_names)


def rel_profile(y: Any, x: Any, z: Any, beta: Any, c: float = 0.5) -> float:
    """The largest sum of log weights that keeps every moment within its limit at `beta`, or -inf if none does."""
    data = inputs.linear_inputs(y, x, z)
    point = inputs.coefficients(beta, data.parameter_names, labelled=isinstance(x, pd.DataFrame))
    return _value(LinearProfile(data.y, data.x, data.z), point, c)


def rel_fit_moments(g: Callable[[np.ndarray], Any], start: Any, c: float = 0.5, *, starts: int | None = None) -> RelFit:
    """Fit any moment conditions. `g(beta)` takes an array and returns n x m values with mean zero at the truth.

    `start` is a first guess; a mapping or a Series also names the parameters. Where the moments are undefined, `g`
    should return NaN in them. `c` and `starts` are as in `rel_fit`.
    """
    point, labels = inputs.parameter_vector("start", start)
    names = labels or [f"beta{index + 1}" for index in range(len(point))]
    moments = inputs.MomentFunction(g, point, "g(start)")
    inputs.check_enough_moments(moments.shape[1], len(point), "moment")
    count = _start_count(starts, len(point))
    region = function_region(moments, point, names)
    scale = np.diag(region.axes)
    moments.check_not_zero(point, region.centre + scale, region.centre - scale)
    profile = FunctionProfile(moments, moments.shape, scale)
    tau, search = _limit(profile, c), Search(profile, region)
    return _result(profile, search.polish(_maximise(search, tau, count), tau), tau, names, moments.names)


def rel_profile_moments(g: Callable[[np.ndarray], Any], beta: Any, c: float = 0.5) -> float:
    """`rel_profile` for the moment function of `rel_fit_moments`."""
    point, _ = inputs.parameter_vector("beta", beta)
    moments = inputs.MomentFunction(g, point, "g(beta)")
    return _value(FunctionProfile(moments, moments.shape, np.ones(len(point))), point, c)


def _limit(profile: Profile, c: float) -> float:
    return moment_limit(profile.n, profile.m, check_positive("c", c, or_zero=True))


def _start_count(starts: int | None, parameters: int) -> int:
    return STARTS_PER_PARAMETER * parameters if starts is None else check_count("starts", starts, minimum=0)


def _value(profile: Profile, beta: np.ndarray, c: float) -> float:
    solution = profile.solve(beta, _limit(profile, c))
    if solution.status == kernels.STALLED:
        notice("the inner problem did not converge, so this is an upper bound. Drop nearly collinear moments.")
    return profile.value(solution)


def _maximise(search: Search, tau: float, starts: int) -> Minimum:
    found = search.minimise(tau, starts)
    if found is None:
        raise _infeasible(search.profile, tau)
    return found


def _infeasible(profile: Profile, tau: float, exception: str = "") -> InputError:
    other_fix = ", or give a better start" if isinstance(profile, FunctionProfile) else ""
    return InputError(
        f"the problem is infeasible at every start: no weights on {profile.n} observations keep all {profile.m} "
        f"moments within tau = {tau:.3g} of zero{exception}. The moments are too many for that limit, or some are "
        f"invalid. Raise c or drop moments{other_fix}."
    )


def _check_weights(profile: Profile, solution: Solution, h: np.ndarray, tau: float) -> None:
    """p parameters can fit p observations exactly, and weights on those alone meet any positive limit.

    That is no estimate, so it counts as infeasible.
    """
    effective = 1 / (solution.weights @ solution.weights)
    if effective > profile.n / 5:
        return
    heaviest = np.argsort(solution.weights)[-len(solution.beta) :]
    fitted = heaviest[np.sqrt(np.mean(h[heaviest] ** 2, axis=1)) < 0.05]
    if solution.weights[fitted].sum() > 0.5:
        raise _infeasible(profile, tau, f", but for those that rest on the {len(fitted)} that beta fits exactly")
    notice(f"the weights amount to only {effective:.1f} of {profile.n} observations. Raise c or drop moments.")


def _result(profile: Profile, found: Minimum, tau: float, names: list[str], moment_names: list[str]) -> RelFit:
    exact = profile.solve(found.solution.beta, tau, found.solution)
    solution = exact if exact.solved else found.solution
    if tau > 0 and solution.cost < NO_COST:
        notice("equal weights meet every constraint, so the profile is flat and the estimate not unique. Lower c.")
    h, _ = profile.standardised(solution.beta)
    _check_weights(profile, solution, h, tau)
    means = solution.weights @ h
    return RelFit(
        params=np.array(solution.beta),
        names=names,
        weights=solution.weights,
        binding=np.flatnonzero(np.abs(means) >= tau - 1e-8),
        moments=pd.Series(means, index=moment_names),
        profile=profile.value(solution),
        tau=tau,
        solves=profile.solves,
        converged=found.converged and exact.solved,
    )
