"""Formulas and row conditions: parsing them, the columns they use, and their model matrices."""

import ast
import functools
import re
import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS

from mcsim.models.mte.scaling import column_ranges
from mcsim.study.errors import InputError

_CONTEXT = {"sqrt": np.sqrt, "abs": np.abs}
_BUILT_IN = {*TRANSFORMS, *_CONTEXT, "int", "float", "str", "bool"}
_ROW_BY_ROW = {"C", "I", "log", "log2", "log10", "exp", *_CONTEXT}


@dataclass(frozen=True)
class Regression:
    """`left ~ regressors`, or `left ~ regressors | instruments`."""

    left: Any
    regressors: SimpleFormula
    instruments: SimpleFormula | None

    @property
    def parts(self) -> list[SimpleFormula]:
        return [self.regressors] if self.instruments is None else [self.regressors, self.instruments]


def parse(text: Any, what: str) -> Any:
    if not isinstance(text, str):
        raise InputError(f"{what} must be a formula in quotes, not {text!r}.")
    try:
        return _parse(text)
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f"{what} {text!r} is not a valid formula: {_first_line(error)} Correct it.") from None


@functools.lru_cache(maxsize=256)
def _parse(text: str) -> Any:
    # Python would read R's I(x^2) as an exclusive or.
    return Formula(re.sub(r"""(`[^`]*`|"[^"]*"|'[^']*')|\^""", lambda match: match[1] or "**", text))


def parse_regression(text: Any, what: str) -> Regression:
    formula = parse(text, what)
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    parts = right if isinstance(right, tuple) else (right,)
    if not isinstance(left, SimpleFormula) or len(left) != 1 or len(left[0].factors) != 1 or len(parts) > 2:
        raise InputError(f"{what} {text!r} needs one variable on the left of ~, and at most one | on the right.")
    if not all(len(part) for part in parts):
        raise InputError(f"{what} {text!r} has no regressors or no instruments. Add some.")
    return Regression(left[0].factors[0], parts[0], parts[1] if len(parts) == 2 else None)


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".") + "."


@functools.lru_cache(maxsize=1024)
def read_expression(text: str) -> tuple[tuple[str, ...], bool]:
    """The variables of a Python expression, and whether it is known to work on each row by itself."""
    quoted = {f"_quoted_{index}": name for index, name in enumerate(re.findall(r"`([^`]*)`", text))}
    aliases = iter(quoted)
    try:
        nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", lambda _: next(aliases), text).strip(), mode="eval")))
    except SyntaxError:
        raise InputError(f"{text!r} is not a valid expression. Write it in Python, such as 'x <= 9'.") from None
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    names = [quoted.get(node.id, node.id) for node in nodes if isinstance(node, ast.Name) and node not in called]
    return tuple(dict.fromkeys(names)), all(ast.unparse(function) in _ROW_BY_ROW for function in called)


def expression_of(factor: Any) -> str:
    return f"`{factor.expr}`" if factor.eval_method.value == "lookup" else str(factor.expr)


def columns_of(expressions: Iterable[str], available: Collection[Any]) -> list[str]:
    """The columns that the expressions need, whether or not the data has them."""
    return [
        name
        for text in expressions
        for name in read_expression(text)[0]
        if name in available or name not in _BUILT_IN or text == f"`{name}`"
    ]


def expressions_in(formula: Iterable[Any]) -> list[str]:
    return [expression_of(factor) for term in formula for factor in term.factors]


def same_name(first: str, second: str) -> bool:
    """Whether two names of coefficients differ only in spacing, in R's spelling or in the order of an interaction."""

    def parts(name: str) -> list[str]:
        name = str(name).replace(" ", "").replace("^", "**")
        return ["Intercept"] if name in ("1", "intercept", "(Intercept)") else sorted(name.split(":"))

    return parts(first) == parts(second)


class Design:
    """The model matrix of a formula on collapsed rows. `codes` gives the row of each observation."""

    def __init__(self, formula: SimpleFormula, rows: pd.DataFrame, codes: np.ndarray | None = None) -> None:
        self._text = str(formula)
        self.columns = columns_of(expressions_in(formula), rows.columns)
        by_row = codes is None or all(read_expression(text)[1] for text in expressions_in(formula))
        # A transform such as bs(x, df=5) takes its knots from the observations, not from their distinct values.
        matrix = self._evaluate(formula, rows if by_row else rows.iloc[codes].reset_index(drop=True))
        self._spec = matrix.model_spec
        self.names: list[str] = list(self._spec.column_names)
        self.terms = [str(term) for term, positions in self._spec.term_indices.items() for _ in positions]
        self.values = self._numbers(matrix) if by_row else self.at(rows)
        if not by_row:
            self._check_row_by_row(self._numbers(matrix), rows, codes)

    def at(self, rows: pd.DataFrame) -> np.ndarray:
        return self._numbers(self._evaluate(self._spec, rows))

    @functools.cached_property
    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        return column_ranges(self.values, "Intercept" in self.names)

    def rescaled(self, values: np.ndarray) -> np.ndarray:
        """Columns that span the same space, and are in [0, 1] on the data."""
        return (values - self.ranges[0]) / self.ranges[1]

    def unscaling(self) -> np.ndarray:
        """The matrix that turns coefficients of the rescaled columns into those of the formula."""
        shift, width = self.ranges
        matrix = np.diag(1 / width)
        if "Intercept" in self.names:
            matrix[self.names.index("Intercept")] -= shift / width
        return matrix

    def _evaluate(self, source: Any, rows: pd.DataFrame) -> Any:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                return source.get_model_matrix(rows, context=_CONTEXT, output="numpy", na_action="ignore")
        except DataMismatchWarning:
            raise InputError(f"a factor in {self._text!r} is set to a level that is not in the data.") from None
        except (FormulaicError, TypeError, ValueError) as error:
            raise InputError(f"cannot evaluate {self._text!r}: {_first_line(error)} Correct the formula.") from None

    def _numbers(self, matrix: Any) -> np.ndarray:
        try:
            values = np.array(matrix, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{self._text!r} has a term that is not numeric. Wrap factors in C().") from None
        if not (finite := np.isfinite(values).all(axis=0)).all():
            name = self.names[int(np.argmin(finite))]
            raise InputError(f"{name} is infinite or undefined in some rows. Drop those rows, or change the term.")
        return values

    def _check_row_by_row(self, observed: np.ndarray, rows: pd.DataFrame, codes: Any) -> None:
        ends = np.unique([*self.values.argmin(axis=0), *self.values.argmax(axis=0)])
        alone = np.vstack([self.at(rows.iloc[[end]].reset_index(drop=True)) for end in ends])
        limit = 1e-9 * np.abs(observed).max(axis=0)
        if (np.abs(observed - self.values[codes]) > limit).any() or (np.abs(alone - self.values[ends]) > limit).any():
            raise InputError(f"a term of {self._text!r} depends on other rows. Compute it as a column of the data.")
