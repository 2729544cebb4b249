import os

import pytest

pytest.register_assert_rewrite("tests.helpers")

# Test processes share the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
