"""The rel study beside the figures of Gao and Shi, and the outer search against a grid."""

import pandas as pd
from threadpoolctl import threadpool_limits

import mcsim
from benchmarks.harness import RESULTS, Report, write_table
from mcsim.models import iv
from tests.models.iv.reference import draw, grid_maximum

PUBLISHED = pd.DataFrame(
    [
        (120, 80, -0.020, 0.135, -0.004, 0.113),
        (120, 160, -0.018, 0.162, -0.012, 0.143),
        (240, 80, -0.004, 0.078, -0.006, 0.071),
        (240, 160, -0.008, 0.093, -0.009, 0.077),
    ],
    columns=["n", "m", "r_bias", "r_rmse", "matlab_bias", "matlab_rmse"],
)


def published_cells(report, workers=None):
    results = mcsim.run("rel", RESULTS / "rel.zarr", workers=workers)
    summary = results.summary(["bias", "rmse"], where={"estimator": "rel", "parameter": "beta1"})
    bias, rmse = (summary[summary.measure == name].set_index(["n", "m"]) for name in ("bias", "rmse"))
    ours = {"bias": bias.value, "bias_mcse": bias.mcse, "rmse": rmse.value, "rmse_mcse": rmse.mcse}
    table = pd.DataFrame(ours | {"n_failed": rmse.n_failed}).reset_index().merge(PUBLISHED, how="right")
    for row in table.itertuples():
        report.figure(f"|bias| at ({row.n}, {row.m})", abs(row.bias), at_most=0.03)
        report.figure(f"RMSE at ({row.n}, {row.m})", row.rmse, at_most=1.05 * row.r_rmse)
    report.figure("failed replications", table.n_failed.sum(), at_most=0)
    write_table("rel", table)


def outer_search(report, samples=200):
    with threadpool_limits(1):
        draws = (draw(seed, 120, 160) for seed in range(samples))
        shortfalls = pd.Series([grid_maximum(*data) - iv.rel_fit(*data).profile for data in draws])
    reached = 100 * (shortfalls < 1e-4).mean()
    report.figure(
        f"samples of {samples} in which the search reaches the refined grid's best", reached, "%", at_least=98
    )
    report.figure("largest shortfall", shortfalls.max())


def main():
    report = Report("Relaxed empirical likelihood")
    published_cells(report)
    outer_search(report)
    report.finish()


if __name__ == "__main__":
    main()
