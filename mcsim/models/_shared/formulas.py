"""Parsing and evaluating users' formulas with formulaic, in the same dialect for every family that takes them.

formulaic is slow to import and most studies have no formula, so each function imports what it uses.
"""

import ast
import functools
import re
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mcsim.study.errors import InputError

if TYPE_CHECKING:
    from formulaic import Formula, ModelMatrix, ModelSpec, SimpleFormula

FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs}  # what a formula may call, besides formulaic's own transforms
_ROW_BY_ROW = {"C", "I", "log", "log2", "log10", "exp", *FUNCTIONS}
_QUOTED = r"""(`[^`]*`|"[^"]*"|'[^']*')"""
_IN_BACKTICKS = re.compile(r"`([^`]*)`")


@dataclass(frozen=True)
class Expression:
    """The variables that a Python expression uses, and whether it is known to work on each row by itself."""

    variables: tuple[str, ...]
    row_by_row: bool


@functools.lru_cache(maxsize=256)
def parse_formula(text: str) -> "Formula":
    """Parse a formula, reading `^` as a power as R does, and not as Python's exclusive or.

    An invalid formula raises formulaic's own error or a SyntaxError, which the caller explains to the user.
    """
    from formulaic import Formula

    return Formula(replace_outside_quotes(r"\^", "**", text))


def replace_outside_quotes(pattern: str, replacement: str, text: str) -> str:
    """Replace each match of a regular expression, except inside string literals and names in backticks."""
    return re.sub(f"{_QUOTED}|{pattern}", lambda match: match[1] or replacement, text)


@functools.lru_cache(maxsize=1024)
def parse_expression(text: str) -> tuple[ast.expr, dict[str, str]]:
    """Return the syntax tree of an expression, and a map from the aliases in that tree to column names.

    Python cannot parse a name in backticks, so each is replaced by an alias, as in {"_quoted_0": "net wage"}. Invalid
    syntax raises InputError.
    """
    quoted = {f"_quoted_{index}": name for index, name in enumerate(_IN_BACKTICKS.findall(text))}
    aliases = iter(quoted)
    source = _IN_BACKTICKS.sub(lambda _: next(aliases), text).strip()
    try:
        return ast.parse(source, mode="eval").body, quoted
    except SyntaxError:
        raise InputError(f"{text!r} is not a valid expression. Write it in Python, such as 'x <= 9'.") from None


@functools.lru_cache(maxsize=1024)
def read_expression(text: str) -> Expression:
    """Find the variables of an expression, and whether it calls only functions that work row by row."""
    tree, quoted = parse_expression(text)
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    names = [quoted.get(node.id, node.id) for node in nodes if isinstance(node, ast.Name) and node not in called]
    row_by_row = all(ast.unparse(function) in _ROW_BY_ROW for function in called)
    return Expression(tuple(dict.fromkeys(names)), row_by_row)


def build_model_matrix(
    formula: "SimpleFormula | ModelSpec", rows: pd.DataFrame, text: str, unseen: str
) -> "ModelMatrix":
    """Evaluate a formula on every row of a table, leaving undefined values as NaN or infinity.

    formulaic's errors become an InputError that quotes `text`, the formula as the user wrote it. A level that a fitted
    `ModelSpec` has not seen is refused with the message `unseen`, because formulaic would take it for the first level.
    """
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="error", category=DataMismatchWarning):
            return formula.get_model_matrix(rows, context=FUNCTIONS, output="numpy", na_action="ignore")
    except DataMismatchWarning:
        raise InputError(unseen) from None
    except (FormulaicError, TypeError, ValueError) as error:
        raise InputError(f"cannot evaluate {text!r}: {first_line(error)} Correct the formula.") from None


def first_line(error: Exception) -> str:
    """Return the first line of an error's message with a full stop, for quoting in a message of our own."""
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".") + "."
