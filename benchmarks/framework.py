"""What the framework itself costs: per replication, for a large grid, and at start-up."""

import tempfile
from pathlib import Path

from benchmarks.harness import Report, measure_process

STUDY = """
import mcsim

def normal(rng, n, mu=1.0):
    return mcsim.Sample(rng.normal(mu, 1.0, n), {"mu": mu})

def mean(data):
    return {"mu": data.mean()}
"""
BY_HAND = """
import numpy as np
from joblib import Parallel, delayed

def batch(first, last):
    return [np.random.default_rng(rep).normal(1.0, 1.0, 100).mean() for rep in range(first, last)]

batches = Parallel(n_jobs=2)(delayed(batch)(first, first + 10_000) for first in range(0, 1_000_000, 10_000))
print(np.mean((np.concatenate(batches) - 1) ** 2))
"""
KERNEL_CACHE = """
import numpy as np
from mcsim.models import missing

missing.imputation(missing.probit(np.random.default_rng(1), 500, 2).data)
"""


def run_study(folder, name, reps, grid):
    text = f'dgp = "study.py:normal"\nreps = {reps}\nseed = 1\n[grid]\n{grid}\n[estimators.mean]\n'
    (folder / f"{name}.toml").write_text(text)
    return measure_process("-m", "mcsim", "run", f"{name}.toml", "--workers", 2, cwd=folder)


def main():
    report = Report("Framework cost, on 2 cores")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "study.py").write_text(STUDY)
        pairs = [
            (measure_process("-c", BY_HAND)[0], run_study(folder, f"million{turn}", 10**6, "n = [100]")[0])
            for turn in range(3)
        ]
        by_hand, ours = map(min, zip(*pairs, strict=True))
        report.figure("a million sample means, by hand with joblib", by_hand, "s")
        report.figure("the same with mcsim run, store and table included", ours, "s")
        report.figure("ratio", ours / by_hand, at_most=1.5)

        seconds, driver, _ = run_study(folder, "wide", 1000, f"n = {list(range(10, 50))}\nmu = {list(range(50))}")
        report.figure("2,000 cells x 1,000 replications", seconds, "s")
        report.figure("driver's peak memory", driver, "MB", at_most=1000)
        report.figure(
            "files and folders in the store", len(list((folder / "results/wide.zarr").rglob("*"))), at_most=5000
        )

        report.figure(
            "mcsim --help", min(measure_process("-m", "mcsim", "--help")[0] for _ in range(5)), "s", at_most=0.4
        )
        code = f"import os; os.environ['NUMBA_CACHE_DIR'] = {name!r}; {KERNEL_CACHE}"
        cold, warm = (measure_process("-c", code)[0] for _ in range(2))
        report.figure("first probit fit of a process, compiling", cold, "s")
        report.figure("the same from the kernel cache", warm, "s", at_most=cold / 2)
    report.finish()


if __name__ == "__main__":
    main()
