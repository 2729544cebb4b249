"""The experiment: a DGP, a grid of its parameters, estimators, replications and a seed."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mcsim.study.errors import InputError, suggest
from mcsim.study.estimators import resolve_estimators, unwrap
from mcsim.study.functions import find_function
from mcsim.study.grid import check_axis_name, check_size, check_skip, distinct_values, is_skipped
from mcsim.study.settings import Problems, Settings, validated
from mcsim.study.signatures import Signature
from mcsim.study.values import encode, whole_to_int


class Experiment:
    """A study. The arguments are the keys of an experiment file, and all are checked here, before any work.

    `dgp` and each estimator is a function, or a reference such as "missing:probit" or "study.py:normal". An
    estimator with options is a mapping, `{"use": function, "option": 1, "vary": {"other": [1, 2]}}`, or a
    `functools.partial`. `folder` is where the files in references are looked for.
    """

    def __init__(
        self,
        dgp: Callable[..., Any] | str,
        *,
        estimators: Mapping[str, Any] | Sequence[Any],
        reps: int,
        seed: int,
        grid: Mapping[str, Iterable[Any]] | None = None,
        fixed: Mapping[str, Any] | None = None,
        description: str = "",
        timeout: str | float | None = None,
        common_random_numbers: bool = False,
        skip: Sequence[Mapping[str, Any]] = (),
        summary: Mapping[str, Any] | None = None,
        precision: Mapping[str, Any] | None = None,
        folder: str | Path = ".",
    ) -> None:
        given = {key: value for key, value in locals().items() if key in Settings.model_fields and value is not None}
        settings = validated(Settings, given)
        self.reps = settings.reps
        self.seed = settings.seed
        self.description = settings.description
        self.timeout = settings.timeout
        self.common_random_numbers = settings.common_random_numbers
        self.skip = settings.skip
        self.summary = settings.summary
        self.precision = settings.precision
        self.folder = Path(folder).resolve()
        self.file: Path | None = None

        problems = Problems()
        reference, preset = unwrap(dgp)
        with problems.under("dgp"):
            self.dgp = find_function(reference, self.folder)
            signature = Signature(self.dgp.load(), self.dgp.name)
        problems.raise_any()
        preset = {key: value for key, value in preset.items() if key not in settings.grid}
        self._set_parameters(settings.grid, preset | settings.fixed, signature, problems)
        self.estimators = resolve_estimators(estimators, self.dgp, self.folder, problems)
        problems.raise_any()
        for index, rule in enumerate(self.skip):
            with problems.under("skip", index):
                check_skip(rule, self.grid)
        self._check_analysis_settings(problems)
        with problems.under("grid"):
            check_size(self.grid, len(self.estimators), self.reps)
        problems.raise_any()
        if all(is_skipped(cell, self.skip) for cell in self._cells()):
            problems.add(("skip",), "the rules skip every cell. Remove one.")
        problems.raise_any()

    def _set_parameters(
        self, grid: dict[str, Any], fixed: dict[str, Any], signature: Signature, problems: Problems
    ) -> None:
        self.grid: dict[str, list[Any]] = {}
        self.fixed: dict[str, Any] = {}
        for axis, values in grid.items():
            with problems.under("grid", axis):
                check_axis_name(axis)
                _check_parameter_name(axis, signature)
                self.grid[axis] = signature.convert_all(axis, distinct_values(values))
        for key, value in fixed.items():
            with problems.under("fixed", key):
                _check_parameter_name(key, signature)
                if key in grid:
                    raise InputError(f"{key} is in both [grid] and [fixed]. Remove one of the two.")
                self.fixed[key] = signature.convert(key, value)
        if missing := signature.missing({*grid, *fixed}):
            problems.add(("dgp",), f"{signature.name} needs {', '.join(missing)}. Set it under [grid] or [fixed].")
        # n = 1e3 labels the same cell as n = 1000.
        self._labels = {
            axis: encode(values) if signature.expects_float(axis) else whole_to_int(encode(values))
            for axis, values in self.grid.items()
        }

    def _check_analysis_settings(self, problems: Problems) -> None:
        dims = [*self.grid, "estimator", "parameter", "measure"]
        for key in ("rows", "columns"):
            for name in getattr(self.summary, key) or []:
                if name not in dims:
                    problems.add(("summary", key), f"{name!r} is not a dimension of a table. {suggest(name, dims)}")
        target = self.precision.measure if self.precision else None
        if "rejection" in [target, *(self.summary.measures or [])] and self.summary.null is None:
            problems.add(("summary",), "the measure rejection needs a null. Add null = 0, or the value to test.")
        if self.summary.weights is not None and not any(self.summary.weights.values()):
            problems.add(("summary", "weights"), "no weight is above 0. Give one a weight, or remove the key.")
        if target == "seconds":
            problems.add(("precision", "measure"), "seconds differ between runs, so the cube would. Use another.")

    def _cells(self) -> Iterator[dict[str, Any]]:
        return (dict(zip(self.grid, values, strict=True)) for values in itertools.product(*self.grid.values()))

    def _with_reps(self, reps: float | None) -> "Experiment":
        if reps is None:
            return self
        changed = copy.copy(self)
        changed.reps = validated(Settings, {"dgp": None, "estimators": None, "seed": 0, "reps": reps}).reps
        check_size(self.grid, len(self.estimators), changed.reps)
        return changed

    def __repr__(self) -> str:
        return (
            f"Experiment(dgp={self.dgp.name}, grid={self.grid}, fixed={self.fixed}, "
            f"estimators={list(self.estimators)}, reps={self.reps}, seed={self.seed})"
        )


def _check_parameter_name(key: str, signature: Signature) -> None:
    if key in Settings.model_fields and key not in signature.keywords and not signature.takes_any:
        raise InputError(f"{key} is a setting of the experiment, not of the DGP. Move it above the first [table].")
    signature.check_name(key)
