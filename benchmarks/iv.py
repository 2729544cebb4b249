"""Speed and memory of relaxed empirical likelihood."""

from functools import partial

import numpy as np

from benchmarks.harness import Report, best_seconds, measure_process, study_seconds
from mcsim.models import iv
from tests.models.iv.reference import conic_profile, draw, limit, standardised

CELLS = [(120, 80), (120, 160), (240, 80), (240, 160)]
TRUTH = np.ones(2)
ONE_FIT = """
import numpy as np
from mcsim.models import iv
iv.rel(iv.many_instruments(np.random.default_rng(0), {}, {}).data)
"""


def inner_problem(report, n, m, samples=3):
    """Ours includes the input checks and building h, which cvxpy is handed."""
    ours, theirs, reformulated, gaps = [], [], [], []
    for seed in range(samples):
        y, x, z = draw(seed, n, m)
        compiled = partial(iv.rel_profile, y, x, z, TRUTH)
        conic = partial(conic_profile, standardised(y, x, z, TRUTH), limit(z))
        gaps.append(abs(compiled() - conic()))
        ours.append(best_seconds(compiled, 20))
        theirs.append(best_seconds(conic, 2))
        reformulated.append(best_seconds(partial(conic, named_means=True), 2))
    report.figure(f"inner problem from cold at ({n}, {m})", 1e3 * np.mean(ours), "ms")
    report.figure(f"speed against cvxpy with Clarabel at ({n}, {m})", sum(theirs) / sum(ours), "times", at_least=200)
    report.figure("  against a faster formulation, with the means as variables", sum(reformulated) / sum(ours), "times")
    report.figure(f"largest difference from cvxpy at ({n}, {m})", max(gaps), at_most=1e-4)


def infeasible_point(report):
    infeasible = partial(iv.rel_profile, *draw(0, 120, 160), TRUTH, c=0)
    report.figure("profile at (120, 160) with c = 0", infeasible(), at_most=-np.inf)
    report.figure("proving that", 1e3 * best_seconds(infeasible), "ms")


def large_problem(report, n=2400, m=1600):
    y, x, z = draw(0, n, m)
    report.figure(f"inner problem from cold at ({n}, {m})", best_seconds(partial(iv.rel_profile, y, x, z, TRUTH)), "s")
    report.figure(f"whole fit at ({n}, {m})", best_seconds(partial(iv.rel_fit, y, x, z), 1), "s")
    for size in CELLS[0], (n, m):
        report.figure(
            f"peak memory of a process that fits {size}", measure_process("-c", ONE_FIT.format(*size))[1], "MB"
        )


def main():
    report = Report("Relaxed empirical likelihood")
    for n, m in CELLS:
        inner_problem(report, n, m)
    infeasible_point(report)
    large_problem(report)
    report.figure("the rel study on 2 cores", study_seconds("rel"), "s", at_most=60)
    report.finish()


if __name__ == "__main__":
    main()
