"""A vector of 1,000 coefficients against a dict of as many names."""

import tempfile
import time
from pathlib import Path

import mcsim
from benchmarks.harness import ROOT, Report, measure_process
from mcsim.execution.work import POSITION_BYTES, Payload, Shard
from mcsim.execution.worker.replicate import ShardRunner
from mcsim.execution.worker.supervisor import child_environment

STUDY = """
import numpy as np
import mcsim

NAMES = [f"beta[{at}]" for at in range(1000)]
TRUTH = np.zeros(1000)

def vector_dgp(rng):
    return mcsim.Sample(rng.random(1000), {"beta": TRUTH})

def vector(data):
    return {"beta": data}

def named_dgp(rng):
    return mcsim.Sample(rng.random(1000), dict(zip(NAMES, TRUTH)))

def named(data):
    return dict(zip(NAMES, data))
"""
# In a process of its own, since a worker's settings for malloc and threads are read at start-up.
WORKER = "import sys; from benchmarks.vectors import time_worker; time_worker(sys.argv[1])"


def time_worker(name):
    """Time one replication of the study NAME.toml as a worker computes it, and write that to the file `seconds`.

    The store is left out, since it costs the same for a vector and a dict.
    """
    runner = ShardRunner(Payload.of(mcsim.load(f"{name}.toml")), memoryview(bytearray(POSITION_BYTES)).cast("q"))
    times = []
    for _ in range(5):
        began = time.perf_counter()
        done = runner.compute(Shard((), {}, range(3, 1003), (name,)), {}).done
        times.append((time.perf_counter() - began) / done)
    Path("seconds").write_text(str(min(times)))


def main():
    report = Report("1,000 coefficients, as a vector and as a dict")
    worker = {}
    whole = {}
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        (folder / "study.py").write_text(STUDY)
        for name in ("named", "vector"):
            settings = f'dgp = "study.py:{name}_dgp"\nreps = 20_000\nseed = 1\n[estimators.{name}]\n'
            (folder / f"{name}.toml").write_text(settings)
            measure_process(
                "-c", WORKER, name, cwd=folder, env=child_environment(threads=1) | {"PYTHONPATH": str(ROOT)}
            )
            worker[name] = float((folder / "seconds").read_text())
            whole[name] = measure_process("-m", "mcsim", "run", f"{name}.toml", "--workers", 2, cwd=folder)[0]
            report.figure(f"{name}: a replication in the worker", 1e6 * worker[name], "microseconds")
            report.figure(f"{name}: 20,000 replications, store and table included", whole[name], "s")
    report.figure("the dict over the vector, in the worker", worker["named"] / worker["vector"], "times", at_least=3)
    report.finish()


if __name__ == "__main__":
    main()
