"""The benchmarks take too long for CI, so this checks that the names they import still exist."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_benchmark_can_be_imported():
    scripts = [path.relative_to(ROOT).with_suffix("") for path in (ROOT / "benchmarks").rglob("[a-z]*.py")]
    assert scripts
    code = "import " + ", ".join(".".join(script.parts) for script in scripts)
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
