"""The linear program of the moments (HiGHS) and the cone program of the direct regression (Clarabel).

Both minimise a distance between matrix @ x and values, subject to rows @ x <= limits, and then optimise a direction
within a budget for that distance. A solve that does not end at a verified optimum returns None.
"""

from abc import ABC, abstractmethod

import clarabel
import highspy
import numpy as np
from scipy import sparse

from mcsim.study.errors import RunError

_FEASIBLE = 2e-8
_EXACT = 1e-10
_INFINITY = highspy.kHighsInf
_DUAL, _PRIMAL = 1, 4


class SolverError(RunError):
    """A solver stopped without a solution, although the problem is neither contradictory nor unbounded."""


class Program(ABC):
    def __init__(self, matrix: np.ndarray, values: np.ndarray) -> None:
        self.matrix, self.values = matrix, values
        self.rows, self.limits = np.empty((0, matrix.shape[1])), np.empty(0)
        self.status = "not solved"

    def add(self, rows: np.ndarray, limits: np.ndarray) -> None:
        self.rows, self.limits = np.vstack([self.rows, rows]), np.append(self.limits, limits)

    def excess(self, x: np.ndarray) -> float:
        """How far x breaks the rows imposed so far."""
        return float((self.rows @ x - self.limits).max(initial=0.0))

    def _verified(self, x: np.ndarray, rows: np.ndarray, limits: np.ndarray) -> bool:
        if np.isfinite(x).all() and (rows @ x - limits <= _FEASIBLE * max(1.0, 1e-3 * np.abs(x).max())).all():
            return True
        self.status = "its solution breaks the constraints"
        return False

    @abstractmethod
    def minimise(self) -> np.ndarray | None:
        """An x with the least criterion. Later calls of `extreme` set their budget from it."""

    @abstractmethod
    def extreme(self, direction: np.ndarray, tolerance: float, slack: float) -> np.ndarray | None:
        """The x with the least direction @ x whose criterion is at most the minimum * (1 + tolerance) + slack."""


class LinearProgram(Program):
    """The criterion is the sum of |matrix @ x - values|. One model serves every solve, each starting from the last.

    The equations that define those errors are multiplied by the invertible `mixing`, which conditions them.
    """

    def __init__(self, matrix: np.ndarray, values: np.ndarray, mixing: np.ndarray) -> None:
        super().__init__(mixing @ matrix, mixing @ values)
        count, self._size = matrix.shape
        costs = 1 / np.linalg.norm(mixing, axis=0)
        self._costs = np.tile(costs, 2)
        self._errors = np.zeros(2 * count)
        self._fits = True
        self._prices, self._budget = np.zeros(2 * count), _INFINITY
        self._columns = np.arange(self._size + 2 * count, dtype=np.int32)
        self._model = highspy.Highs()
        self._model.setOptionValue("output_flag", False)
        self._model.setOptionValue("presolve", "off")
        self._model.setOptionValue("small_matrix_value", 1e-12)
        # The problem comes scaled, and HiGHS's own scaling is misled by its tiny entries.
        self._model.setOptionValue("simplex_scale_strategy", 0)
        lower = np.append(np.full(self._size, -_INFINITY), self._errors)
        self._model.addVars(len(lower), lower, np.full(len(lower), _INFINITY))
        self._add_rows(np.zeros((1, len(lower))), np.array([-_INFINITY]), np.array([_INFINITY]))
        self._add_rows(np.hstack([self.matrix, -mixing * costs, mixing * costs]), self.values, self.values)

    def add(self, rows: np.ndarray, limits: np.ndarray) -> None:
        super().add(rows, limits)
        self._add_rows(rows, np.full(len(rows), -_INFINITY), limits)

    def minimise(self) -> np.ndarray | None:
        self._limit_errors(_INFINITY, np.full(len(self._errors), _INFINITY))
        if self._fits:  # equal costs decide whether the moments can all be met, whatever their units
            x = self._least_errors(np.ones(len(self._errors)))
            self._fits = bool(self._errors.max() <= _EXACT)
            if x is None or self._fits:
                return x
        # Costs can span many orders of magnitude, and the solver's tolerances must suit those that are being paid.
        for _ in range(5):
            unit = self._cost_unit()
            x = self._least_errors(self._costs / unit)
            if x is None or self._cost_unit() > 0.01 * unit:
                break
        return x

    def extreme(self, direction: np.ndarray, tolerance: float, slack: float) -> np.ndarray | None:
        if self._fits and slack == 0:
            self._limit_errors(_INFINITY, self._errors)
        else:
            budget = self._costs @ self._errors * (1 + tolerance) + slack
            unit = max(self._cost_unit(), budget)
            # An error so dear that the whole budget buys next to none is held, as its cost would swamp the rest.
            held = (self._costs > 1e3 * self._cost_unit()) & (self._costs > min(1e6 * unit, 1e8 * budget))
            self._prices = ~held * self._costs / unit
            for column, cost in zip(self._columns[self._size :], self._prices, strict=True):
                self._model.changeCoeff(0, column, cost)
            budget -= self._costs[held] @ self._errors[held]
            self._limit_errors(budget / unit, np.where(held, self._errors, _INFINITY))
        solution = self._solve(np.append(direction, np.zeros(len(self._errors))))
        return None if solution is None else solution[: self._size]

    def _least_errors(self, costs: np.ndarray) -> np.ndarray | None:
        solution = self._solve(np.append(np.zeros(self._size), costs))
        if solution is None:
            return None
        self._errors = np.maximum(solution[self._size :], 0.0)
        return solution[: self._size]

    def _cost_unit(self) -> float:
        return float(
            self._costs.min() if self._errors.max() <= _EXACT else np.average(self._costs, weights=self._errors)
        )

    def _limit_errors(self, budget: float, each: np.ndarray) -> None:
        """Row 0 of the model is the budget."""
        self._budget = budget
        self._model.changeRowBounds(0, -_INFINITY, budget)
        self._model.changeColsBounds(len(each), self._columns[self._size :], np.zeros(len(each)), each)

    def _add_rows(self, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        row, column = np.nonzero(np.abs(rows) > 1e-12)
        starts = np.searchsorted(row, np.arange(len(rows))).astype(np.int32)
        status = self._model.addRows(
            len(rows), lower, upper, len(row), starts, column.astype(np.int32), rows[row, column]
        )
        if status == highspy.HighsStatus.kError:
            raise SolverError("the solver refused coefficients of this size. Keep rescale=True, or change the units.")

    def _solve(self, costs: np.ndarray) -> np.ndarray | None:
        self._model.changeColsCost(len(costs), self._columns, costs)
        # Nearly parallel rows can defeat the tightest tolerance, or a warm start.
        for accuracy, method in [(1e-10, _DUAL), (1e-10, _PRIMAL), (1e-9, _DUAL), (1e-8, _PRIMAL)]:
            self._model.setOptionValue("simplex_strategy", method)
            self._model.setOptionValue("primal_feasibility_tolerance", accuracy)
            self._model.setOptionValue("dual_feasibility_tolerance", 10 * accuracy)
            self._model.run()
            status = self._model.getModelStatus()
            self.status = f"HiGHS: {self._model.modelStatusToString(status)}"
            if status == highspy.HighsModelStatus.kOptimal:
                solution = np.array(self._model.getSolution().col_value)
                # An error just below 0, times a high price, would stretch the budget.
                if self._prices @ np.maximum(solution[self._size :], 0.0) > self._budget + _FEASIBLE:
                    self.status = "its solution exceeds the criterion"
                elif self._verified(solution[: self._size], self.rows, self.limits):
                    return solution
            self._model.clearSolver()
        return None


class ConeProgram(Program):
    """The criterion is |matrix @ x - values|^2 + floor."""

    def __init__(self, matrix: np.ndarray, values: np.ndarray, floor: float) -> None:
        left, singular, right = np.linalg.svd(matrix, full_matrices=False)
        kept = singular > 1e-12 * singular[0]
        super().__init__(singular[kept, None] * right[kept], left[:, kept].T @ values)
        self._floor = floor + float(np.sum((values - left[:, kept] @ self.values) ** 2))
        self._best = np.zeros(matrix.shape[1])
        self._same_fit: LinearProgram | None = None

    def add(self, rows: np.ndarray, limits: np.ndarray) -> None:
        super().add(rows, limits)
        if self._same_fit is not None:
            self._same_fit.add(rows, limits)

    def minimise(self) -> np.ndarray | None:
        # The norm, which is the last variable, is found more accurately than its square would be.
        norm = np.append(np.zeros(len(self._best)), 1.0)
        cone = np.vstack([-norm, np.pad(self.matrix, ((0, 0), (0, 1)))])
        solution = self._solve(
            norm, np.pad(self.rows, ((0, 0), (0, 1))), self.limits, cone, np.append(0.0, self.values)
        )
        if solution is None:
            return None
        self._best, self._same_fit = solution[:-1], None
        return self._best

    def extreme(self, direction: np.ndarray, tolerance: float, slack: float) -> np.ndarray | None:
        least = float(np.sum((self.matrix @ self._best - self.values) ** 2))
        room = tolerance * (least + self._floor) + slack
        if room <= 1e-16 + 1e-9 * np.sqrt(least):
            return self._extreme_at_minimum(direction)
        radius = np.sqrt(least + room)
        cone = np.vstack([np.zeros(len(direction)), self.matrix / radius])
        solution = self._solve(direction, self.rows, self.limits, cone, np.append(1.0, self.values / radius))
        return solution if solution is not None else self._extreme_near_minimum(direction, room)

    def _extreme_near_minimum(self, direction: np.ndarray, room: float) -> np.ndarray | None:
        """The same problem in the step from the minimiser, for when the restrictions leave only a sliver of the ball.

        The budget reads |matrix @ step|^2 / room <= 1 - 2 * slope @ step, which is a rotated cone.
        """
        slope = (self.matrix @ self._best - self.values) @ self.matrix / room
        cone = np.vstack([slope, slope, self.matrix / np.sqrt(room)])
        step = self._solve(direction, self.rows, self.limits - self.rows @ self._best, cone, np.eye(len(cone))[0])
        return None if step is None else self._best + step

    def _extreme_at_minimum(self, direction: np.ndarray) -> np.ndarray | None:
        """With no room the cone has no interior. But all minimisers share their fitted values, which is linear."""
        if self._same_fit is None:
            unit_rows = self.matrix / np.linalg.norm(self.matrix, axis=1, keepdims=True)
            self._same_fit = LinearProgram(unit_rows, unit_rows @ self._best, np.eye(len(unit_rows)))
            self._same_fit.add(self.rows, self.limits)
        solution = self._same_fit.extreme(direction, 0.0, 0.0)
        if solution is None and self._same_fit.minimise() is not None:
            solution = self._same_fit.extreme(direction, 0.0, 0.0)
        self.status = self._same_fit.status
        return solution

    def _solve(
        self, costs: np.ndarray, rows: np.ndarray, limits: np.ndarray, cone: np.ndarray, centre: np.ndarray
    ) -> np.ndarray | None:
        """Minimise costs @ x with rows @ x <= limits and centre - cone @ x in the second-order cone."""
        constraints = sparse.csc_matrix(np.vstack([rows, cone]))
        offsets = np.append(limits, centre)
        cones = [clarabel.NonnegativeConeT(len(rows)), clarabel.SecondOrderConeT(len(cone))]
        no_quadratic = sparse.csc_matrix((len(costs), len(costs)))
        for accuracy, equilibrate, step in [
            (1e-10, False, 0.99),
            (1e-9, True, 0.9),
            (1e-8, False, 0.7),
            (1e-8, True, 0.99),
        ]:
            settings = clarabel.DefaultSettings()
            settings.verbose, settings.max_threads = False, 1
            settings.equilibrate_enable, settings.max_step_fraction = equilibrate, step
            settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = accuracy
            settings.iterative_refinement_reltol = settings.iterative_refinement_abstol = 1e-15
            settings.iterative_refinement_max_iter, settings.iterative_refinement_stop_ratio = 50, 1.2
            # What counts as "almost solved", which by default is as loose as 1e-4.
            loosest = max(1e-8, 10 * accuracy)
            settings.reduced_tol_feas = settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = loosest
            answer = clarabel.DefaultSolver(no_quadratic, costs, constraints, offsets, cones, settings).solve()
            self.status = f"Clarabel: {answer.status}"
            solution = np.array(answer.x)
            if str(answer.status) in ("Solved", "AlmostSolved") and self._verified(solution, rows, limits):
                return solution
        return None
