"""Public data sets from other projects. Their licences differ from ours, so they live outside the repository."""

import os
from pathlib import Path

import pandas as pd

from tests.helpers import need

FOLDER = Path(os.environ.get("MCSIM_REFERENCE_DATA") or Path(__file__).parents[2] / "shared" / "data")


def read(name):
    need((FOLDER / name).is_file(), f"{name} is not in {FOLDER}; set MCSIM_REFERENCE_DATA to its folder")
    return pd.read_csv(FOLDER / name)
