"""Logit and Poisson losses, with each unit's intercept profiled out. A loss is half the deviance.

`_logit` and `_poisson` take one unit's outcomes, their total and its index without the intercept. They fill in the
fitted value less the outcome (`errors`) and the fitted variance, and return the loss.
"""

import math

import numpy as np

from mcsim.models._shared.compiled import kernel


@kernel
def _logit(y: np.ndarray, total: float, index: np.ndarray, errors: np.ndarray, variances: np.ndarray) -> float:
    intercept = math.log(total / (len(y) - total))
    low, high = math.inf, -math.inf
    for t in range(len(y)):
        low, high = min(low, intercept - index[t]), max(high, intercept - index[t])
    for remaining in range(200, -1, -1):
        score, information = 0.0, 0.0
        for t in range(len(y)):
            sign = 1.0 - 2.0 * y[t]
            against = sign * (index[t] + intercept)
            odds = math.exp(-abs(against))
            likelier = 1.0 / (1.0 + odds)
            errors[t] = sign * (likelier if against > 0.0 else odds * likelier)
            variances[t] = odds * likelier * likelier
            score += errors[t]
            information += variances[t]
        if abs(score) <= 1e-9 * information or high - low < 1e-12 or remaining == 0:
            break
        low, high = (low, intercept) if score > 0.0 else (intercept, high)
        intercept -= score / information
        if not low < intercept < high:
            intercept = 0.5 * (low + high)
    loss = 0.0
    for t in range(len(y)):
        against = (1.0 - 2.0 * y[t]) * (index[t] + intercept)
        loss += against - math.log(abs(errors[t])) if against > 0.0 else -math.log1p(-abs(errors[t]))
    return loss


@kernel
def _poisson(y: np.ndarray, total: float, index: np.ndarray, errors: np.ndarray, variances: np.ndarray) -> float:
    top, mass, loss = -math.inf, 0.0, 0.0
    for t in range(len(y)):
        top = max(top, index[t])
    for t in range(len(y)):
        variances[t] = math.exp(index[t] - top)
        mass += variances[t]
    for t in range(len(y)):
        variances[t] *= total / mass
        errors[t] = variances[t] - y[t]
        if y[t] > 0.0:
            loss += y[t] * (math.log(y[t] * mass / total) + top - index[t])
    return loss


@kernel
def expand(
    y: np.ndarray, x: np.ndarray, starts: np.ndarray, units: np.ndarray, slopes: np.ndarray, logit: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The loss, gradient and Hessian of each of `units` at its row of `slopes`.

    All are 0 for a unit that an infinite intercept fits perfectly.
    """
    n, p = slopes.shape
    losses, gradients, hessians = np.zeros(n), np.zeros((n, p)), np.zeros((n, p, p))
    longest = 0
    for unit in units:
        longest = max(longest, starts[unit + 1] - starts[unit])
    index, errors, variances = np.empty(longest), np.empty(longest), np.empty(longest)
    centred = np.empty((p, longest))
    for i in range(n):
        first, end = starts[units[i]], starts[units[i] + 1]
        periods, total = end - first, 0.0
        for t in range(periods):
            total += y[first + t]
            index[t] = 0.0
            for j in range(p):
                index[t] += x[first + t, j] * slopes[i, j]
        if total == 0.0 or (logit and total == periods):
            continue
        if logit:
            losses[i] = _logit(y[first:end], total, index, errors, variances)
        else:
            losses[i] = _poisson(y[first:end], total, index, errors, variances)
        for j in range(p):
            # Profiling the intercept centres the regressors at their variance-weighted mean.
            mean, mass, score = 0.0, 1e-300, 0.0
            for t in range(periods):
                mean += variances[t] * x[first + t, j]
                mass += variances[t]
            mean /= mass
            for t in range(periods):
                centred[j, t] = x[first + t, j] - mean
                score += errors[t] * centred[j, t]
            gradients[i, j] = score
            for m in range(j + 1):
                entry = 0.0
                for t in range(periods):
                    entry += variances[t] * centred[j, t] * centred[m, t]
                hessians[i, j, m] = hessians[i, m, j] = entry
    return losses, gradients, hessians
