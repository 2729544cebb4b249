"""The Classifier-Lasso written as its formulas read, on cvxpy with Clarabel. Panels are balanced: y is n x T."""

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse


def within(values):
    return values - values.mean(axis=1, keepdims=True)


def least_squares_loss(y, x, slopes):
    design = scipy.sparse.block_diag(list(within(x)), format="csr")
    return cp.sum_squares(within(y).ravel() - design @ cp.vec(slopes, order="C")) / y.size


def gmm_loss(y, x, z, slopes, weighting):
    dy, dx, dz = (np.diff(values, axis=1) for values in (y, x, z))
    n, t = dy.shape
    total = 0
    for i in range(n):
        weight = np.eye(z.shape[2]) if weighting == "identity" else np.linalg.inv(dz[i].T @ dz[i] / t)
        total += cp.sum_squares(scipy.linalg.sqrtm(weight) @ dz[i].T @ (dy[i] - dx[i] @ slopes[i]))
    return total / (n * t**2)


def likelihood_loss(y, x, slopes, family):
    """Minimising over the intercepts, which are variables of their own, profiles them out."""
    intercepts = cp.Variable(len(y))
    index = cp.hstack([x[i] @ slopes[i] + intercepts[i] for i in range(len(y))])
    cumulant = cp.logistic(index) if family == "logit" else cp.exp(index)
    return (cp.sum(cumulant) - y.ravel() @ index) / y.size


def penalty(weights, slopes, centre):
    """`weights` are lambda * gamma, and `centre` is one row."""
    n = slopes.shape[0]
    return weights @ cp.norm(slopes - np.ones((n, 1)) @ centre, 2, axis=1) / n


def classo(y, x, count=3, c=0.5, max_iter=500):
    """Penalised least squares. Returns labels, post-Lasso slopes and rounds. cvxpy compiles the step only once."""
    n, t, p = x.shape
    y, x = within(y), within(x)
    strength = c * y.var(ddof=1) * t ** (-1 / 3)
    slopes, centre, weights = cp.Variable((n, p)), cp.Variable((1, p)), cp.Parameter(n, nonneg=True)
    step = cp.Problem(cp.Minimize(least_squares_loss(y, x, slopes) + penalty(weights, slopes, centre)))
    copies = np.array([[np.linalg.lstsq(x[i], y[i])[0] for i in range(n)]] * count)
    centres = np.zeros((count, 1, p))
    rounds = 0
    while rounds < max_iter:
        rounds += 1
        old_slopes, old_centre = copies[-1].copy(), centres[-1].copy()
        for k in range(count):
            distances = np.linalg.norm(copies - centres, axis=2)
            weights.value = strength * np.delete(distances, k, axis=0).prod(axis=0)
            step.solve(solver=cp.CLARABEL)
            copies[k], centres[k] = slopes.value, centre.value
        centre_change = np.abs(centres[-1] - old_centre).sum() / (np.abs(old_centre).sum() + 1e-4)
        slope_change = np.abs(copies[-1] - old_slopes).mean() / (np.abs(old_slopes).mean() + 1e-4)
        if max(centre_change, slope_change) < 1e-4:
            break
    labels = np.linalg.norm(copies - centres, axis=2).argmin(axis=0)
    pooled = [np.linalg.lstsq(x[labels == k].reshape(-1, p), y[labels == k].ravel())[0] for k in range(count)]
    return labels, np.array(pooled), rounds
