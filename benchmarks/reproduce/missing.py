"""The probit studies against the note "Simple nonlinear imputation" (December 2020, with January 2021 additions).

Run with `python -m benchmarks.reproduce.missing`.
"""

import pandas as pd

import mcsim
from benchmarks.harness import RESULTS, Report, write_table

PARAMETERS = ("alpha", "gamma0", "gamma1")
ESTIMATORS = ("infeasible", "complete_case", "oracle", "imputation")

# k = 2: the means and then the sds of the parameters, by n and estimator.
MOMENTS = {
    (1000, "infeasible"): ((1.0144, 0.5077, -2.0263), (0.1102, 0.0927, 0.1446)),
    (1000, "complete_case"): ((1.0246, 0.5160, -2.0481), (0.1613, 0.1401, 0.2122)),
    (1000, "oracle"): ((1.0272, 0.5213, -2.0673), (0.1628, 0.1041, 0.1802)),
    (1000, "imputation"): ((1.0274, 0.5256, -2.0742), (0.1634, 0.1095, 0.1846)),
    (2000, "infeasible"): ((1.0076, 0.5022, -2.0142), (0.0778, 0.0659, 0.0988)),
    (2000, "complete_case"): ((1.0137, 0.5065, -2.0276), (0.1102, 0.0969, 0.1448)),
    (2000, "oracle"): ((1.0147, 0.5092, -2.0356), (0.1106, 0.0714, 0.1192)),
    (2000, "imputation"): ((1.0147, 0.5118, -2.0397), (0.1107, 0.0748, 0.1223)),
    (4000, "infeasible"): ((1.0024, 0.5025, -2.0064), (0.0547, 0.0458, 0.0700)),
    (4000, "complete_case"): ((1.0055, 0.5046, -2.0125), (0.0773, 0.0674, 0.1003)),
    (4000, "oracle"): ((1.0060, 0.5060, -2.0170), (0.0772, 0.0490, 0.0821)),
    (4000, "imputation"): ((1.0060, 0.5072, -2.0189), (0.0773, 0.0516, 0.0841)),
    (8000, "infeasible"): ((1.001, 0.501, -2.003), (0.038, 0.032, 0.049)),
    (8000, "complete_case"): ((1.004, 0.502, -2.007), (0.055, 0.048, 0.070)),
    (8000, "imputation"): ((1.004, 0.503, -2.010), (0.055, 0.036, 0.058)),
}

# The MSE averaged over the coefficients, by k and n, in the order of ESTIMATORS.
MSE = {
    (2, 1000): (0.014, 0.031, 0.025, 0.027),
    (2, 2000): (0.007, 0.014, 0.011, 0.012),
    (2, 4000): (0.003, 0.007, 0.005, 0.005),
    (2, 8000): (0.0016, 0.0034, None, 0.0026),
    (3, 1000): (0.016, 0.041, 0.031, 0.036),
    (3, 2000): (0.008, 0.018, 0.012, 0.014),
    (3, 4000): (0.004, 0.009, 0.006, 0.007),
    (4, 1000): (0.015, 0.040, 0.032, 6.671),
    (4, 2000): (0.007, 0.017, 0.012, 0.014),
    (4, 4000): (0.003, 0.008, 0.005, 0.006),
    (6, 1000): (0.016, 0.052, 0.059, 47.7),
    (6, 2000): (0.007, 0.020, 0.014, 0.028),
    (6, 4000): (0.003, 0.009, 0.006, 0.012),
}
BLOW_UP_LIMITS = {(4, 1000, "imputation"): 0.045, (6, 1000, "imputation"): 0.07}


def run_study(report, name):
    """Its summary over every replication, converged or not."""
    results = mcsim.run(name, RESULTS / f"{name}.zarr")
    status = results.cube.status.load()
    report.figure(f"{name}: replications", status.sizes["rep"], at_least=5000)
    report.figure(f"{name}: estimates left out", int((~status.isin([1, 2])).sum()), at_most=0)
    report.figure(f"{name}: unconverged, worst cell", 100 * float((status == 2).mean("rep").max()), "%", at_most=0.199)
    return results.summary(["mean", "sd", "mse", "coverage"], include_unconverged=True)


def compare_moments(report, ours):
    rows = []
    for (n, estimator), (means, sds) in MOMENTS.items():
        for parameter, mean, sd in zip(PARAMETERS, means, sds, strict=True):
            found = ours.value[2, n, estimator, parameter]
            rows.append((n, estimator, parameter, found["mean"], mean, found["sd"], sd, found["coverage"]))
    columns = ["n", "estimator", "parameter", "mean", "published_mean", "sd", "published_sd", "coverage"]
    table = pd.DataFrame(rows, columns=columns)
    mean_gaps = (table["mean"] - table.published_mean).abs() / table.published_sd
    report.figure("k = 2: largest gap in a mean", mean_gaps.max(skipna=False), "sd", at_most=0.08)
    sd_gaps = (table.sd / table.published_sd - 1).abs()
    report.figure("k = 2: largest gap in an sd", 100 * sd_gaps.max(skipna=False), "%", at_most=6)
    for parameter in PARAMETERS:
        coverage = 100 * ours.value[2, 4000, "imputation", parameter, "coverage"]
        report.figure(f"k = 2, n = 4000: imputation covers {parameter}", coverage, "%", at_least=93.5, at_most=96)
    write_table("probit-missing", table)


def compare_mse(report, ours):
    rows = []
    for (k, n), figures in MSE.items():
        rounding = 0.00005 if n == 8000 else 0.0005
        for estimator, published in zip(ESTIMATORS, figures, strict=True):
            if published is not None:
                found = ours.loc[k, n, estimator, "average", "mse"]
                limit = BLOW_UP_LIMITS.get((k, n, estimator), 1.1 * published + rounding)
                report.figure(f"k = {k}, n = {n}: MSE of {estimator}", found.value, at_most=limit)
                rows.append((k, n, estimator, found.value, found.mcse, published))
    write_table(
        "probit-dimensions", pd.DataFrame(rows, columns=["k", "n", "estimator", "mse", "mcse", "published_mse"])
    )


def main():
    report = Report("Probit with a missing regressor: published figures")
    both = pd.concat([run_study(report, "probit-missing").assign(k=2), run_study(report, "probit-dimensions")])
    keys = ["k", "n", "estimator", "parameter", "measure"]
    ours = both.drop_duplicates(keys).set_index(keys).sort_index()  # the studies share their samples at k = 2
    compare_moments(report, ours)
    compare_mse(report, ours)
    report.finish()


if __name__ == "__main__":
    main()
