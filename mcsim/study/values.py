"""Parameter values and options as JSON: how they are recorded, compared, sorted and shown."""

import datetime
import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcsim.study.errors import InputError

_TIMES: tuple[Any, ...] = (datetime.datetime, datetime.date, datetime.time)


def encode(value: Any) -> Any:
    """Strict JSON for a value. An object that JSON cannot hold leaves only its name."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in _TIMES:
        return {f"${type(value).__name__}": value.isoformat()}
    if isinstance(value, np.ndarray):
        return {"$array": encode(value.tolist())}
    if isinstance(value, list | tuple | range):
        return [encode(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): encode(item) for key, item in value.items()}
    return {"$object": getattr(value, "__name__", type(value).__name__)}


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    for kind in _TIMES:
        if f"${kind.__name__}" in value:
            return kind.fromisoformat(value[f"${kind.__name__}"])
    if "$array" in value:
        return np.array(decode(value["$array"]))
    if "$object" in value:
        raise InputError(
            f"this study was given a Python object ({value['$object']}), which a store cannot hold. "
            "Continue it from Python: call mcsim.run again with the same experiment and path."
        )
    return {key: decode(item) for key, item in value.items()}


def whole_to_int(value: Any) -> Any:
    """An encoded value with 1000.0 written as 1000 and arrays as lists, at any depth."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        return int(value)
    if isinstance(value, list):
        return [whole_to_int(item) for item in value]
    if isinstance(value, dict):
        return whole_to_int(value["$array"]) if "$array" in value else {k: whole_to_int(v) for k, v in value.items()}
    return value


def identity(value: Any) -> str:
    """Text that is equal for equal values. Random streams hash it, so it is part of the store format."""
    return json.dumps(whole_to_int(encode(value)), sort_keys=True, separators=(",", ":"))


def show(value: Any) -> str:
    """A value as a user would type it, text without its quotes."""
    value = encode(value)
    if isinstance(value, dict) and len(value) == 1 and next(iter(value)).startswith("$"):
        return show(next(iter(value.values())))
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def show_cell(cell: Mapping[str, Any]) -> str:
    return ", ".join(f"{axis}={show(value)}" for axis, value in cell.items()) or "the only cell"


def natural_key(text: str) -> tuple[list[Any], str]:
    """Sorts gamma2 before gamma10."""
    parts = re.split(r"([0-9]+)", text)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], text
