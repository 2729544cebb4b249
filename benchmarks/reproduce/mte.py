"""The published MTE bounds, and the study mte-bounds. Run with `python -m benchmarks.reproduce.mte [WORKERS]`."""

import sys

import numpy as np
import pandas as pd

import mcsim
from benchmarks.harness import RESULTS, Report, write_table
from tests.models.mte.cases import POPULATION, REFERENCE, fit_population, fit_reference

SIDES = ("lower", "upper")


def published_figures(report):
    cases = [(name, fit_reference(name), case[-1]) for name, case in REFERENCE.items()]
    cases += [(f"population, {name}", fit_population(name), case[-1]) for name, case in POPULATION.items()]
    rows = []
    for name, result, reference in cases:
        report.figure(f"{name}: largest error", np.abs(np.subtract(result.bounds, reference)).max(), at_most=2e-6)
        for side, ours, theirs in zip(SIDES, result.bounds, reference, strict=True):
            # As text, because these agree to more digits than the tables keep.
            rows.append((name, side, f"{ours:.7f}", f"{theirs:.7f}", ours - theirs))
    write_table("mte-reference", pd.DataFrame(rows, columns=["case", "bound", "ours", "reference", "difference"]))


def study(report, workers):
    cube = mcsim.run("mte-bounds", RESULTS / "mte-bounds.zarr", workers=workers).cube.sel(parameter="late").load()
    report.figure("replications that failed or did not converge", int((cube.status != 1).sum()), at_most=0)
    rows = []
    for name, (_, population) in POPULATION.items():
        for side, limit in zip(SIDES, population, strict=True):
            draws = cube[side].sel(estimator=name).transpose("n", "rep").to_numpy()
            mean, mcse = draws.mean(axis=1), draws.std(axis=1, ddof=1) / np.sqrt(draws.shape[1])
            rmse = np.sqrt(((draws - limit) ** 2).mean(axis=1))
            rows += [(name, side, n, limit, *rest) for n, *rest in zip(cube.n.values, mean, mcse, rmse, strict=True)]
            what = f"{name}, {side} bound"
            # Each n is four times the last, so at the root-n rate the ratio is 0.5.
            report.figure(f"{what}: worst ratio of successive RMSEs", (rmse[1:] / rmse[:-1]).max(), at_most=0.8)
            report.figure(f"{what}: bias at the largest n", abs(mean[-1] - limit), at_most=0.01)
    write_table(
        "mte-bounds", pd.DataFrame(rows, columns=["estimator", "bound", "n", "population", "mean", "mcse", "rmse"])
    )


def main():
    report = Report("Marginal treatment effects: reproduction")
    published_figures(report)
    study(report, int(sys.argv[1]) if sys.argv[1:] else 2)
    report.finish()


if __name__ == "__main__":
    main()
