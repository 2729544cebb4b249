"""The keys of an experiment as pydantic models, and pydantic's complaints put into plain words."""

import itertools
import re
import typing
from collections.abc import Mapping
from pathlib import PurePath
from typing import Annotated, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetPydanticSchema,
    JsonValue,
    ValidationError,
)
from pydantic_core import ErrorDetails

from mcsim.study.errors import InvalidSettings, suggest
from mcsim.study.measures import check_measure, find_built_in
from mcsim.study.values import encode

MAX_REPS = 100_000_000
MAX_BATCH = 1_000_000
MAX_THREADS = 1024
MAX_DIGITS = 15  # a float holds no more


_SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def _as_whole_number(value: object) -> object:
    """Turn a whole float or a numpy integer into an int, and leave anything else for pydantic to judge."""
    if isinstance(value, np.integer) or (isinstance(value, float) and value.is_integer()):
        return int(value)
    return value


def parse_duration(value: str) -> float:
    """Return the seconds in a text such as "30s" or "1.5m", or raise ValueError."""
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([a-z]+)\s*", value.lower())
    if not match or match[2] not in _SECONDS:
        raise ValueError(f'{value!r} is not a duration. Write a number and a unit, such as "30s", "1.5m" or "2h".')
    return float(match[1]) * _SECONDS[match[2]]


def _as_seconds(value: object) -> object:
    """Parse a duration that is given as text, and leave anything else for pydantic to judge."""
    return parse_duration(value) if isinstance(value, str) else value


def as_list(value: object) -> object:
    """Turn one text or a tuple into a list, and leave anything else for pydantic to judge."""
    if isinstance(value, str):
        return [value]
    if isinstance(value, tuple):
        return list(value)
    return value


def _as_numbers(value: object) -> object:
    """Turn a list, tuple or array into a list, and wrap any other value in a list."""
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    return [value]


def _as_paths(value: object) -> object:
    """Turn one path, or a sequence of them, into a list of texts."""
    listed = [value] if isinstance(value, PurePath) else as_list(value)
    if not isinstance(listed, list):
        return listed
    return [str(item) if isinstance(item, PurePath) else item for item in listed]


def _check_null(value: object) -> object:
    """Return a null hypothesis, or raise unless it is a finite number or a mapping to finite numbers."""
    numbers = value.values() if isinstance(value, dict) else [value]
    if not all(isinstance(number, int | float) and np.isfinite(number) for number in numbers):
        raise ValueError(f"must be a number, or a number for each parameter as in {{ beta = 0 }}, not {value!r}.")
    return value


def _check_latex(code: str) -> str:
    """Return LaTeX code, or raise if it would break the table around it. Unknown commands are left to LaTeX.

    That is code with a control character, an unmatched brace, $ or backslash, or an unescaped %, # or &.
    """
    if any(char < " " for char in code):
        raise ValueError(
            f"{code!r} has a control character, which a backslash makes in double quotes. "
            r"Write '$\beta$' in TOML, or r'$\beta$' in Python."
        )
    bare = re.sub(r"\\.", "", code)
    depths = list(itertools.accumulate(((char == "{") - (char == "}") for char in bare), initial=0))
    if min(depths) < 0 or depths[-1] or bare.count("$") % 2 or bare.endswith("\\"):
        raise ValueError(f"{code} has an unmatched brace, $ or backslash. Complete it, or give it under labels.")
    for char in "%#&":
        if char in bare and not (char == "&" and r"\begin" in code):
            raise ValueError(rf"{code} has a bare {char}. Write \{char}, or give it under labels, which are text.")
    return code


Whole = Annotated[int, BeforeValidator(_as_whole_number)]
Names = Annotated[list[str], BeforeValidator(as_list)]
Measure = Annotated[str, AfterValidator(check_measure)]
Reps = Annotated[Whole, Field(ge=1, le=MAX_REPS)]
Share = Annotated[float, Field(gt=0, lt=1)]
# A union's errors would name each of its members, so the check is ours alone.
Null = Annotated[
    float | dict[str, float] | None, GetPydanticSchema(lambda _, schema: schema(object)), AfterValidator(_check_null)
]
Finite = Annotated[float, Field(allow_inf_nan=False)]


class Section(BaseModel):
    """A TOML table with known keys."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


class SummarySettings(Section):
    """The `[summary]` table: the defaults for tables and plots."""

    measures: Annotated[list[Measure], BeforeValidator(as_list)] | None = None
    weights: dict[str, Annotated[Finite, Field(ge=0)]] | None = None
    parameters: Names | None = None
    rows: Names | None = None
    columns: Names | None = None
    include_unconverged: bool | None = None
    level: Annotated[float, Field(gt=0, lt=1)] | None = None
    null: Null = None
    alpha: Annotated[list[Share], BeforeValidator(_as_numbers), Field(min_length=1)] | None = None
    null_cell: dict[str, Annotated[JsonValue, BeforeValidator(encode)]] | None = None
    digits: Annotated[Whole, Field(ge=0, le=MAX_DIGITS)] | None = None
    mcse: bool | None = None
    labels: dict[str, str] | None = None
    latex_labels: dict[str, Annotated[str, AfterValidator(_check_latex)]] | None = None
    caption: str | None = None
    sample_size: str | None = None


class Precision(Section):
    """The `[precision]` table: the Monte Carlo error at which a cell stops early."""

    measure: Annotated[str, AfterValidator(lambda name: find_built_in(name).name)] = "mse"
    relative_mcse: Annotated[float, Field(gt=0, lt=1)]


class RepsOverride(Section):
    """The `reps` that a command or a call gives in place of the experiment's."""

    reps: Reps


class Settings(Section):
    """The top level of an experiment file. The keys typed `object` are checked by `Experiment` itself."""

    dgp: object = None
    estimators: object
    reps: Reps
    seed: Annotated[Whole, Field(ge=0)]
    grid: dict[str, object] = {}
    fixed: dict[str, object] = {}
    description: str = ""
    timeout: Annotated[Annotated[Finite, Field(gt=0)] | None, BeforeValidator(_as_seconds)] = None
    common_random_numbers: bool = False
    skip: Annotated[list[dict[str, object]], BeforeValidator(as_list)] = []
    summary: SummarySettings = SummarySettings()
    precision: Precision | None = None
    designs: object = None
    stages: object = ()
    inputs: Annotated[list[str], BeforeValidator(_as_paths)] = []
    batch: Annotated[Whole, Field(ge=1, le=MAX_BATCH)] | None = None
    threads: Annotated[Whole, Field(ge=1, le=MAX_THREADS)] = 1


T = TypeVar("T", bound=Section)

_EXPECTED = {
    "int_type": "a whole number without quotes",
    "float_type": "a number without quotes",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "list_type": "a list in [brackets]",
    "dict_type": "a table",
    "model_type": "a table",
    "finite_number": "a finite number",
    "greater_than": "above {gt}",
    "greater_than_equal": "at least {ge}",
    "less_than": "below {lt}",
    "less_than_equal": "at most {le:,}, which is the limit",
}


def validated(model: type[T], content: Mapping[str, object]) -> T:
    """Validate a mapping against a model, or raise InvalidSettings with each problem in plain words."""
    try:
        return model.model_validate(dict(content))
    except ValidationError as error:
        raise InvalidSettings([(problem["loc"], _explain(model, problem)) for problem in error.errors()]) from None


def _explain(model: type[Section], problem: ErrorDetails) -> str:
    """Return one of pydantic's complaints as a plain sentence with its fix."""
    *tables, key = problem["loc"] or ("",)
    if problem["type"] == "missing" and tables:
        return f"this key is required. Add it under [{tables[-1]}]."
    if problem["type"] == "missing":
        return "this key is required. Add it, above the first [table]."
    if problem["type"] == "extra_forbidden":
        for table in tables:
            model = _section_under(model, str(table))
        return f"unknown key. {suggest(key, model.model_fields)}"
    if problem["type"] in _EXPECTED:
        expected = _EXPECTED[problem["type"]].format(**problem.get("ctx", {}))
        return f"must be {expected}, not {problem['input']!r:.80}. Change the value."
    return problem["msg"].removeprefix("Value error, ")


def _section_under(model: type[Section], key: str) -> type[Section]:
    """Return the model of the table that a model has under a key."""
    annotation = model.model_fields[key].annotation
    section, *_ = typing.get_args(annotation) or (annotation,)  # an optional section is a union with None
    return typing.cast(type[Section], section)
