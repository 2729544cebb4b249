"""The reader for the formula and table of `fit_formula`.

Every column of the model matrix that involves an incomplete variable is a part of x, and the other columns are z.
"""

import ast
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mcsim.models._shared.checks import abbreviate, warn
from mcsim.models._shared.columns import as_binary, as_numbers, read_column, warn_suspect_categories
from mcsim.models._shared.data import as_frame, find_complete_rows, read_columns
from mcsim.models._shared.formulas import (
    build_model_matrix,
    first_line,
    parse_expression,
    parse_formula,
    read_expression,
)
from mcsim.models.missing.inputs.rows import robust_spread
from mcsim.models.missing.inputs.sample import Change, Observations, is_indicator
from mcsim.study.errors import InputError, suggest

if TYPE_CHECKING:  # formulaic is slow to import, and the workers of a study do not need it
    from formulaic import ModelMatrix, ModelSpec, SimpleFormula
    from formulaic.parser.types import Factor, Term

_RARE_SHARE = 0.05  # a variable is rarely missing if it accounts for less than this share of the incomplete rows
_DERIVATIVE_STEP = 1e-6  # the step of a numerical derivative, as a share of the variable's spread


class FormulaData:
    """The data of `fit_formula`, with the formula that turns its variables into the columns (x, z).

    `sample` has the arrays to fit, `incomplete` names the variables that have missing values, and `order` has the
    position in (x, z) of each of the formula's columns.
    """

    def __init__(self, text: object, data: object, impute: str | Sequence[str] | None) -> None:
        frame = as_frame(data)
        self._formula = _ProbitFormula(text, frame.columns)
        outcome = self._formula.outcome
        given = pd.DataFrame(read_columns(frame, dict.fromkeys([outcome, *self._formula.variables], read_column)))
        allowed = self._may_be_missing(impute)
        given = given[
            find_complete_rows({name: given[name].isna().to_numpy() for name in given if name not in allowed})
        ]
        y = as_binary(outcome, given.pop(outcome))
        absent = given.isna()
        self.incomplete = [name for name in allowed if absent[name].any()]
        self._complete = ~absent.any(axis="columns").to_numpy()
        if not self._complete.any():
            raise InputError(f"no row has all of {', '.join(self.incomplete)}. Drop a regressor, or check the data.")
        if impute is None:
            _warn_rarely_missing(absent[self.incomplete])

        # A formula cannot take NaN, so gaps are filled from one complete row, and the columns of x are blanked later.
        self._donor = int(self._complete.argmax())
        self._rows = pd.DataFrame(
            {name: self._fill_and_convert(column) for name, column in given.items()}, pd.RangeIndex(len(y))
        )
        self._spec = self._formula.fit(self._rows, self._complete, self.incomplete)
        self._order_columns()
        design = self._design(self._rows, self._complete)
        self._check_defined(design, self._complete)
        self._check_row_by_row(design)
        x, z = np.split(design, [self._count_x], axis=1)
        self.sample = Observations(y, x, z, self._names, given.index, dropped=len(frame) - len(y))

    def check_conditioning(self) -> None:
        """Raise InputError unless z has each complete variable that x uses, as imputation given z needs."""
        in_z = {name for sources in self._sources[self._count_x :] for name in sources}
        lost = [name for name in self._formula.variables if name not in in_z and name not in self.incomplete]
        if lost:
            raise InputError(
                f"{lost[0]} enters only together with an incomplete variable, so the imputation cannot condition on "
                "it. Add it as a term of its own, or use only the complete rows."
            )
        if not self.sample.z.shape[1]:
            raise InputError("the formula has no complete term to impute from. Keep the intercept.")

    def changes(self) -> Iterator[Change]:
        """Yield the `Change` in the regressors that defines each marginal effect.

        A categorical or 0/1 variable gives a step from its first level to each other level, and a continuous one gives
        a derivative. A continuous variable with a term that is not smooth is left out, with a warning.
        """
        for name in self._formula.variables:
            if levels := self._levels(name):
                start = self._design_with(name, levels[0])
                for level in levels[1:]:
                    label = name if levels == [0, 1] else f"{name}[{level}]"
                    yield Change(label, start, self._design_with(name, level) - start, is_derivative=False)
            elif (rate := self._derivative(name)) is not None:
                yield Change(name, self.sample.design(), rate, is_derivative=True)
            else:
                warn(f"{name} gets no marginal effect, since a term of it is not smooth. Make that term a column.")

    def read(self, x: object, z: object) -> tuple[np.ndarray, pd.Index]:
        """Evaluate the formula on the new table `x`, and return its rows of (x, z) and their labels.

        The columns of x are NaN in a row that lacks an incomplete variable. A row that lacks another variable is all
        NaN.
        """
        if z is not None:
            raise InputError("after fit_formula, predict takes one table with the formula's regressors.")
        frame = as_frame(x)
        given = read_columns(frame, dict.fromkeys(self._formula.variables, read_column))
        columns = {name: self._convert_as_fitted(str(name), column) for name, column in given.items()}
        rows = pd.DataFrame(columns, pd.RangeIndex(len(frame)))
        has_x = np.ones(len(frame), bool)
        has_z = np.ones(len(frame), bool)
        for name, column in given.items():
            present = has_x if name in self.incomplete else has_z
            present &= column.notna().to_numpy()
        design = self._design(rows, has_x)
        self._check_defined(design[has_z], has_x[has_z])
        design[~has_z] = np.nan
        return design, frame.index

    def _may_be_missing(self, impute: str | Sequence[str] | None) -> list[str]:
        """Return the regressors that `impute` allows to be missing, which by default are all of them."""
        variables = self._formula.variables
        if impute is None:
            return variables
        names = list(impute) if isinstance(impute, Collection) and not isinstance(impute, str) else [impute]
        for name in names:
            if name not in variables:
                raise InputError(f"impute names {name!r}, which is not a regressor. {suggest(name, variables)}")
        return [name for name in variables if name in names]

    def _fill_and_convert(self, column: pd.Series) -> pd.Series:
        """Convert a variable to numbers or categories, with a placeholder in the incomplete rows if it has gaps.

        The placeholder is its value in the first complete row, the donor. Numbers become 64-bit, so that a square
        cannot overflow. Categories keep only the levels that occur.
        """
        column = column.reset_index(drop=True)
        if column.name in self.incomplete:
            column = column.where(self._complete, column[self._donor])
        if column.dtype.kind in "biuf":
            return column.astype(float if column.dtype.kind == "f" else np.int64)
        if column.dtype.kind != "O":
            raise InputError(f"{column.name} holds {column.dtype} values. Convert it to numbers or to categories.")
        warn_suspect_categories(column)
        return column.astype("category").cat.remove_unused_categories()

    def _order_columns(self) -> None:
        """Sort the formula's columns so that those of x come first, and record their names and variables."""
        spec = self._spec
        sources = [self._formula.variables_of([term]) for term, columns in spec.term_indices.items() for _ in columns]
        in_z = [set(names).isdisjoint(self.incomplete) for names in sources]
        self._x_first = np.argsort(in_z, kind="stable")
        self.order = np.argsort(self._x_first)
        self._count_x = in_z.count(False)
        self._names = [spec.column_names[at] for at in self._x_first]
        self._sources = [sources[at] for at in self._x_first]

    def _design(self, rows: pd.DataFrame, has_x: np.ndarray) -> np.ndarray:
        """Evaluate the columns (x, z) on some rows, with NaN for x outside the mask `has_x`."""
        design = self._formula.evaluate(self._spec, rows)[:, self._x_first]
        design[~has_x, : self._count_x] = np.nan
        return design

    def _check_defined(self, design: np.ndarray, has_x: np.ndarray) -> None:
        """Raise InputError if a column is infinite or NaN, other than x in the rows that lack it."""
        undefined = ~np.isfinite(design)
        undefined[~has_x, : self._count_x] = False
        if undefined.any():
            name = self._names[undefined.any(axis=0).argmax()]
            raise InputError(f"{name} is infinite or undefined in some rows. Drop those rows, or change the term.")

    def _check_row_by_row(self, design: np.ndarray) -> None:
        """Raise InputError if a term's value in one row depends on other rows, as in I(x - x.mean()).

        Such a term would use the donor row's values, and would mean something else in new rows.
        """
        complete = np.flatnonzero(self._complete)
        for row in complete[[0, len(complete) // 2, -1]]:
            alone = self._formula.evaluate(self._spec, self._rows.iloc[[row]])[0, self._x_first]
            same = np.isclose(alone, design[row], rtol=1e-9, atol=1e-9 * np.abs(design[complete]).max(axis=0))
            if not same.all():
                raise InputError(f"{self._names[same.argmin()]} depends on other rows. Make it a column of the data.")

    def _levels(self, name: str) -> list[object]:
        """Return the levels of a categorical or 0/1 variable in order, or an empty list for a continuous one."""
        column = self._rows[name]
        if column.dtype == "category":
            return column.cat.categories.tolist()
        if name in self._formula.categorical_variables() or is_indicator(column.to_numpy(float)):
            return sorted(column.unique().tolist())
        return []

    def _design_with(self, name: str, values: object) -> np.ndarray:
        """Return the columns (x, z) of the sample with the variable `name` set to `values`."""
        rows = self._rows.copy()
        rows[name] = values
        if self._rows[name].dtype == "category":
            rows[name] = rows[name].astype(self._rows[name].dtype)
        design = self._design(rows, self._complete)
        self._check_defined(design, self._complete)
        return design

    def _derivative(self, name: str) -> np.ndarray | None:
        """Return the numerical derivative of each column with respect to one variable, in each row.

        The result is None if the variable is constant, or if a column moves in jumps, as I(age > 40) does.
        """
        values = self._rows[name].to_numpy(float)
        if not np.ptp(values):
            return None
        spread = robust_spread(values[self._complete])
        # A positive variable takes smaller steps near 0, where a logarithm bends sharply.
        step = _DERIVATIVE_STEP * (np.minimum(values, spread) if values.min() > 0 else spread)

        def difference(step: np.ndarray | float) -> np.ndarray:
            """Return the central difference quotient of each column, staying within the variable's range."""
            below = np.maximum(values - step, values.min())  # a spline ends with the data
            above = np.minimum(values + step, values.max())
            return (self._design_with(name, above) - self._design_with(name, below)) / (above - below)[:, None]

        rate = difference(step)
        own = [name in sources for sources in self._sources]
        size = np.nanmax(np.abs(rate[:, own]), axis=0)
        drift = np.nanmax(np.abs(difference(10 * step) - rate)[:, own], axis=0)
        return rate if (drift < 0.1 * size).all() else None  # across a jump, ten times the step gives a tenth

    def _convert_as_fitted(self, name: str, column: pd.Series) -> pd.Series:
        """Convert new values of a variable to its type in the fit, filling gaps from the fit's first complete row.

        A level that the fit did not have raises InputError.
        """
        fitted = self._rows[name]
        donated = fitted[self._donor]
        column = column.reset_index(drop=True)
        if fitted.dtype != "category":
            column = pd.Series(as_numbers(name, column)).fillna(donated)
            if name not in self._formula.categorical_variables():
                return column
        column = column.astype(object).fillna(donated)
        if unknown := set(column) - set(self._levels(name)):
            raise InputError(f"the fit had no level {abbreviate(map(repr, unknown))} of {name}. Drop those rows.")
        return column.astype(fitted.dtype)


class _ProbitFormula:
    """A parsed formula, with the name of its `outcome`, the `terms` on its right and the `variables` that they use."""

    def __init__(self, text: object, available: Collection[str]) -> None:
        self._available = set(available)
        self.outcome, self.terms = _parse_sides(text)
        self.text = str(text)
        self.variables = self.variables_of(self.terms)
        if self.outcome in self.variables:
            raise InputError(f"{self.outcome} is on both sides of {text!r}. Take it off the right.")

    def variables_of(self, terms: Iterable["Term"]) -> list[str]:
        """Return the names of the data's columns that these terms use, each once."""
        names = [name for term in terms for factor in term.factors for name in self._variables_in(factor)]
        return list(dict.fromkeys(names))

    def categorical_variables(self) -> set[str]:
        """Return the variables that the formula wraps in C(), which are categorical even if numeric."""
        calls = [factor.expr for term in self.terms for factor in term.factors if factor.expr.startswith("C(")]
        found = set()
        for tree, quoted in map(parse_expression, calls):
            if isinstance(tree, ast.Call) and tree.args and isinstance(tree.args[0], ast.Name):
                found.add(quoted.get(tree.args[0].id, tree.args[0].id))
        return found

    def fit(self, rows: pd.DataFrame, complete: np.ndarray, incomplete: Collection[str]) -> "ModelSpec":
        """Find the levels, centres and knots of the terms, and return them as a specification for `evaluate`.

        The centres and knots of an incomplete variable come from the complete rows alone.
        """
        from formulaic import ModelSpec, SimpleFormula
        from formulaic.parser.types import Term

        factors = {factor for term in self.terms for factor in term.factors}
        partial = [Term([factor]) for factor in factors if set(self._variables_in(factor)) & set(incomplete)]
        state = {}
        if partial:
            state = self._matrix(ModelSpec(SimpleFormula(partial)), rows[complete]).model_spec.transform_state
        return self._matrix(ModelSpec(self.terms, transform_state=state), rows).model_spec

    def evaluate(self, spec: "ModelSpec", rows: pd.DataFrame) -> np.ndarray:
        """Return the model matrix of some rows as floats, using the specification from `fit`."""
        try:
            return np.array(self._matrix(spec, rows), dtype=float)
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError(f"a term of {self.text!r} is not a number. Wrap categories in C().") from None

    def _matrix(self, spec: "ModelSpec", rows: pd.DataFrame) -> "ModelMatrix":
        """Build the model matrix of some rows, turning formulaic's errors into an InputError that names the fix."""
        unseen = f"a C() term of {self.text!r} does not have some rows' level. Drop those rows."
        return build_model_matrix(spec, rows.reset_index(drop=True), self.text, unseen)

    def _variables_in(self, factor: "Factor") -> list[str]:
        """Return the names of the data's columns that one factor of a term uses."""
        if factor.eval_method is factor.EvalMethod.LOOKUP:
            return [factor.expr]
        if factor.eval_method is factor.EvalMethod.LITERAL:
            return []
        return [name for name in read_expression(factor.expr).variables if name in self._available]


def _parse_sides(text: object) -> tuple[str, "SimpleFormula"]:
    """Parse a formula into its outcome's name and its right side, raising InputError for any other form."""
    from formulaic import SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.parser.types import Factor

    example = "Write it like 'y ~ x + w + C(g)'."
    if not isinstance(text, str):
        raise InputError(f"formula must be text, not {type(text).__name__}. {example}")
    if re.search(r"[~+]\s*\.\s*([-+]|$)", text):
        raise InputError(f"{text!r} has a dot for all other columns. Name the regressors instead.")
    try:
        formula = parse_formula(text)
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f"{text!r} is not a valid formula: {first_line(error)} {example}") from None
    left = getattr(formula, "lhs", None)
    right = getattr(formula, "rhs", None)
    if not (isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula) and len(right)):
        raise InputError(f"{text!r} needs an outcome, one ~ and regressors, with no |. {example}")
    outcomes = [factor for term in left for factor in term.factors]
    if len(outcomes) != 1 or outcomes[0].eval_method is not Factor.EvalMethod.LOOKUP:
        raise InputError(f"the left side of {text!r} must be one column. Add the outcome to the data, and name it.")
    return outcomes[0].expr, right


def _warn_rarely_missing(absent: pd.DataFrame) -> None:
    """Warn about regressors that are missing in under 5% of the incomplete rows, unless all regressors are.

    `absent` has a mask of missing rows for each incomplete regressor. A stray gap in a control takes it out of z, and
    so changes what is assumed about the other gaps.
    """
    rare = absent.sum() < _RARE_SHARE * absent.any(axis="columns").sum()
    if rare.any() and not rare.all():
        warn(
            f"{abbreviate(rare.index[rare])} lacks only a few values, but as an incomplete regressor it must not "
            f"affect which rows are incomplete. To drop those few rows instead, pass impute={list(rare.index[~rare])}."
        )
