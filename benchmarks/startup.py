"""Short commands and the published probit study against the last release, and what a cold kernel cache costs."""

import os
import resource
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from benchmarks.harness import ROOT, Report, last_release, seconds_of

SHORT_COMMANDS = {
    "the starter study": ["run", "demo.toml", "--workers", 2],
    "summary": ["summary", "results/demo.zarr"],
    "status": ["status", "results/demo.zarr"],
    "a resume with nothing to do": ["resume", "results/demo.zarr", "--workers", 2],
}
LIBRARY_IMPORT_SECONDS = 0.7  # what a command may spend on zarr, pandas and joblib, which that release did without


def compare_short_commands(report, release, folder, turns):
    """Report how much longer each command takes than in the release. Each tree starts each turn with no store."""
    trees = [ROOT, release]
    best = {tree: dict.fromkeys(SHORT_COMMANDS, float("inf")) for tree in trees}
    for tree in trees * turns:
        shutil.rmtree(folder / "results", ignore_errors=True)
        for what, words in SHORT_COMMANDS.items():
            best[tree][what] = min(best[tree][what], seconds_of("-m", "mcsim", *words, cwd=folder, tree=tree))
    for what in SHORT_COMMANDS:
        now, then = best[ROOT][what], best[release][what]
        title = f"{what}, {now:.2f} s less {then:.2f} s (best of {turns})"
        report.figure(title, now - then, "s", at_most=LIBRARY_IMPORT_SECONDS)


def seconds_side_by_side(words, trees, folder):
    """Run a study from each source tree at the same time, on one worker each, and return each run's wall seconds.

    Runs in turns would differ by seconds, as the machine's speed drifts.
    """

    def run(tree):
        store = Path(tempfile.mkdtemp(dir=folder)) / "s.zarr"
        return seconds_of("-m", "mcsim", "run", *words, "--workers", 1, "--out", store, cwd=folder, tree=tree)

    with ThreadPoolExecutor(len(trees)) as pool:
        return list(pool.map(run, trees))


def compare_probit(report, release, folder, turns):
    study = release / "experiments" / "probit-missing.toml"
    seconds_side_by_side([study, "--reps", 20], [ROOT, release], folder)  # compiles the kernels
    pairs = [seconds_side_by_side([study], [ROOT, release], folder) for _ in range(turns)]
    report.figure("probit-missing on one worker", median(now for now, _ in pairs), "s")
    longer = median(now - then for now, then in pairs)
    report.figure(f"less the release beside it (median of {turns})", longer, "s", at_most=1 + LIBRARY_IMPORT_SECONDS)


def cpu_seconds_of_probit(folder, workers, cache, **environment):
    """Of a short run, as a new job on a node whose temporary folder is empty."""
    before = os.environ.copy()
    os.environ.update(environment, XDG_CACHE_HOME=str(folder / cache), TMPDIR=tempfile.mkdtemp(dir=folder))
    os.environ.pop("NUMBA_CACHE_DIR", None)
    shutil.rmtree(folder / "results", ignore_errors=True)
    began = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    seconds_of("-m", "mcsim", "run", "probit-missing", "--reps", 20, "--workers", workers, cwd=folder)
    os.environ.clear()
    os.environ.update(before)
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - began


def compiling(report, folder):
    cold_alone = cpu_seconds_of_probit(folder, 1, "first")
    warm_alone = cpu_seconds_of_probit(folder, 1, "first")
    cold = cpu_seconds_of_probit(folder, 4, "second", SLURM_JOB_ID="1")
    warm = cpu_seconds_of_probit(folder, 4, "second", SLURM_JOB_ID="2")
    report.figure("compiling the probit kernels, in one worker", cold_alone - warm_alone, "CPU s")
    ratio = (cold - warm) / (cold_alone - warm_alone)
    # The second job must find the first one's kernels, or the difference would vanish.
    report.figure("the same with four workers in a SLURM job, as a ratio", ratio, at_least=0.6, at_most=1.5)


def main():
    report = Report("Against the last release, on 2 cores")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        release = last_release(folder)
        seconds_of("-m", "mcsim", "new", "demo", cwd=folder)
        compare_short_commands(report, release, folder, turns=7)
        report.figure(
            "mcsim --help", min(seconds_of("-m", "mcsim", "--help", cwd=folder) for _ in range(5)), "s", at_most=0.4
        )
        compare_probit(report, release, folder, turns=3)
        compiling(report, folder)
    report.finish()


if __name__ == "__main__":
    main()
