"""Gao and Shi's Classifier-Lasso table, and the GMM and nonlinear studies, which have no published figures."""

import pandas as pd

import mcsim
from benchmarks.harness import RESULTS, Report, write_table

PUBLISHED = pd.DataFrame(
    {
        "n": [100, 100, 100, 200, 200, 200],
        "t": [15, 25, 50, 15, 25, 50],
        "published_rmse": [0.0762, 0.0386, 0.0247, 0.0428, 0.0278, 0.0174],
        "published_correct_ratio": [0.8987, 0.9645, 0.9965, 0.9019, 0.9668, 0.9969],
    }
)


def study_table(name, estimator, axes, workers):
    """A row per cell. As in the paper, fits that stop at the round limit count too."""
    results = mcsim.run(name, RESULTS / f"{name}.zarr", workers=workers)
    summary = results.summary(["rmse", "mean"], include_unconverged=True).set_index(axes)

    def rows(estimator, parameter, measure):
        return summary[(summary[["estimator", "parameter", "measure"]] == [estimator, parameter, measure]).all(axis=1)]

    rmse, ratio = rows(estimator, "average", "rmse"), rows(estimator, "correct_ratio", "mean")
    unconverged = (results.cube["status"].sel(estimator=estimator) == 2).sum("rep")
    columns = {
        "rmse": rmse["value"],
        "rmse_mcse": rmse["mcse"],
        "oracle_rmse": rows("oracle_groups", "average", "rmse")["value"],
        "correct_ratio": ratio["value"],
        "correct_ratio_mcse": ratio["mcse"],
        "not_converged": unconverged.transpose(*axes).to_series(),
        "failed": rmse["n_failed"],
    }
    return pd.DataFrame(columns).reset_index()


def check_published(report, table):
    for row in table.itertuples():
        cell = f"({row.n}, {row.t})"
        gap = abs(row.correct_ratio - row.published_correct_ratio)
        report.figure(f"{cell} distance from the published correct ratio", gap, at_most=0.005)
        # The first published RMSE is inflated by matching each group to the nearest true slope.
        limits = {"at_most": 1} if (row.n, row.t) == (100, 15) else {"at_least": 0.88, "at_most": 1.12}
        report.figure(f"{cell} RMSE over the published one", row.rmse / row.published_rmse, **limits)


def check_rising(report, name, table, axis):
    for value, rows in table.groupby(axis):
        ratios, what = rows.sort_values("t")["correct_ratio"], f"{name}, {axis} = {value}"
        report.figure(f"{what}: smallest rise of the correct ratio with T", ratios.diff().min(), at_least=1e-4)
        report.figure(f"{what}: correct ratio at T = {rows['t'].max()}", ratios.iloc[-1], at_least=0.98)


def main(workers=None):
    report = Report("Classifier-Lasso")
    static = study_table("classo", "classo", ["n", "t"], workers).merge(PUBLISHED, how="right")
    gmm = study_table("classo-gmm", "classo_gmm", ["n", "t"], workers)
    nonlinear = study_table("classo-nonlinear", "classo", ["family", "t"], workers)
    check_published(report, static)
    check_rising(report, "GMM", gmm, "n")
    check_rising(report, "profile likelihood", nonlinear, "family")
    for name, table in {"classo": static, "classo-gmm": gmm, "classo-nonlinear": nonlinear}.items():
        report.figure(f"{name}: replications with an error or an empty group", table["failed"].sum())
        write_table(name, table)
    report.finish()


if __name__ == "__main__":
    main()
