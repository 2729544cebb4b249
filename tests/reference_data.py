"""Public data sets from other projects. Their licences differ from ours, so they live outside the repository."""

import os
from pathlib import Path

import pandas as pd
import pytest

FOLDER = Path(os.environ.get("MCSIM_REFERENCE_DATA") or Path(__file__).parents[2] / "shared" / "data")


def read(name):
    if not (FOLDER / name).is_file():
        reason = f"{name} is not in {FOLDER}; set MCSIM_REFERENCE_DATA to its folder"
        (pytest.fail if os.environ.get("MCSIM_REQUIRE_ALL") else pytest.skip)(reason)
    return pd.read_csv(FOLDER / name)
