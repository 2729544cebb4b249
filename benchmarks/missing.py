"""Speed and memory of the probit family. Run with `python -m benchmarks.missing`."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.stats import norm
from threadpoolctl import threadpool_limits

from benchmarks.harness import Report, best_seconds, measure_process, study_seconds
from mcsim.models import missing
from tests.models.missing.dense import GRID, design_bandwidths

STUDIED = (missing.infeasible, missing.complete_case, missing.imputation)
MEMORY_STUDY = """
dgp = "missing:probit"
reps = 2
seed = 1
grid = {{ n = [{n}] }}
fixed = {{ k = {k} }}
estimators = {{ infeasible = {{}}, complete_case = {{}}, imputation = {{}}, oracle = {{}}, direct = {{}} }}
"""


def draw(seed, n, k=2):
    return missing.probit(np.random.default_rng(seed), n, k).data


def replicate(seeds, n, k=2):
    """What a replication of `probit-missing` computes: the sample, and three estimates with standard errors."""
    for seed in seeds:
        data = draw(seed, n, k)
        for estimator in STUDIED:
            estimator(data)


def baseline(data):
    """The three estimates by the authors' method: dense kernels, and optimisers without derivatives from zero."""
    y, z, absent = data.y, data.z, data.missing
    design = np.column_stack([data.x_full, z])

    def two_step(terms, first_method):
        def objective(theta, weight):
            means = terms(theta).mean(axis=0)
            return means @ weight @ means

        start = np.zeros(design.shape[1])
        first = minimize(objective, start, args=(np.eye(terms(start).shape[1]),), method=first_method).x
        at_first = terms(first)
        return minimize(objective, first, args=(np.linalg.inv(at_first.T @ at_first / len(y)),), method="BFGS").x

    def probit_terms(rows):
        regressors, outcome = design[rows], y[rows]
        return lambda theta: regressors * (outcome - norm.cdf(regressors @ theta))[:, None]

    hx, hz = design_bandwidths(len(y))
    in_z = norm.pdf((z[:, None, 1:] - z[None, ~absent, 1:]) / hz).prod(axis=2)
    density = in_z @ norm.pdf((data.x[~absent, None] - GRID) / hx)
    density /= density.sum(axis=1, keepdims=True)
    complete_terms = probit_terms(~absent)

    def stacked_terms(theta):
        fitted = (density * norm.cdf(theta[0] * GRID + (z @ theta[1:])[:, None])).sum(axis=1)
        return block_diag(complete_terms(theta), (z * (y - fitted)[:, None])[absent])

    everyone = probit_terms(slice(None))
    return two_step(everyone, "BFGS"), two_step(complete_terms, "BFGS"), two_step(stacked_terms, "Nelder-Mead")


def against_baseline(report, n, samples):
    seeds = range(samples)
    with threadpool_limits(1):
        began = time.perf_counter()
        slow_estimates = [baseline(draw(seed, n)) for seed in seeds]
        slow = (time.perf_counter() - began) / samples
    fast = best_seconds(partial(replicate, seeds, n), repeats=30) / samples
    same_method = (*STUDIED[:2], partial(missing.imputation, first_step="identity"))
    ours = [[list(estimator(draw(seed, n)).values.values()) for estimator in same_method] for seed in seeds]
    report.figure(f"n = {n}: the authors' method", slow, "s per replication")
    report.figure(f"n = {n}: mcsim, with standard errors", 1e3 * fast, "ms per replication")
    report.figure(f"n = {n}: speed-up", slow / fast, "times", at_least=1000)
    # The baseline's optimisers stop at scipy's default tolerances.
    report.figure(
        f"n = {n}: largest gap in the estimates", np.abs(np.subtract(ours, slow_estimates)).max(), at_most=5e-3
    )


def scaling(report):
    small, large = (best_seconds(partial(replicate, range(3), n)) for n in (8000, 80_000))
    report.figure("k = 2: cost of n = 80,000 over n = 8,000", large / small, "times", at_most=15)
    for k in (3, 4, 6):
        report.figure(f"k = {k}, n = 4000", 1e3 * best_seconds(partial(replicate, range(5), 4000, k)) / 5, "ms")


def memory(report, k, n=80_000):
    with tempfile.TemporaryDirectory() as folder:
        study, store = Path(folder) / "memory.toml", Path(folder) / "memory.zarr"
        study.write_text(MEMORY_STUDY.format(n=n, k=k))
        _, driver, worker = measure_process("-m", "mcsim", "run", study, "--workers", 1, "--out", store)
    report.figure(f"k = {k}, n = {n:,}, five estimators: largest process", max(driver, worker), "MB", at_most=500)


def main():
    report = Report("Probit with a missing regressor")
    replicate([0], 1000, k=3)  # compiles the kernels
    against_baseline(report, 1000, samples=3)
    against_baseline(report, 4000, samples=1)
    scaling(report)
    for k in (2, 3, 4, 6):
        memory(report, k)
    report.figure("probit-missing on 2 workers", study_seconds("probit-missing"), "s", at_most=180)
    report.finish()


if __name__ == "__main__":
    main()
