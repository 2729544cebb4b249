"""What the model families offer, read from their modules."""

import importlib
import inspect
from collections.abc import Callable
from typing import Any

from mcsim.study.functions import MODELS


def members(family: str, module: str) -> dict[str, Callable[..., Any]]:
    """The functions that a family exports from its `dgps` or its `estimators` module."""
    package = importlib.import_module(f"{MODELS}.{family}")
    exported = {name: getattr(package, name) for name in package.__all__}
    home = f"{package.__name__}.{module}"
    return {name: item for name, item in exported.items() if inspect.isfunction(item) and item.__module__ == home}
