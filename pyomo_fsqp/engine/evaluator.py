"""The engine's only way to the problem's functions: it counts, guards the promise and picks dense or sparse form."""

from __future__ import annotations

import math
import sys
from functools import cached_property

import numpy as np

from pyomo_fsqp.engine.point import Multipliers, Point, take
from pyomo_fsqp.engine.structure import HessianAssembly, prefers_dense
from pyomo_fsqp.options import Options
from pyomo_fsqp.problem.contract import Functions, Indices, Mask, Matrix, Problem, Vector
from pyomo_fsqp.problem.differences import Differences
from pyomo_fsqp.qp.contract import Solver
from pyomo_fsqp.qp.dense import DenseSolver
from pyomo_fsqp.qp.matrices import entries, highest, largest, magnitudes, row_norms, scale_rows
from pyomo_fsqp.qp.sparse import SparseSolver
from pyomo_fsqp.result import Counts

# A linear row holds to 1e-9 of its scale: these are what is allowed of its norm (at most 1) and of its terms' sum.
LINEAR_ABSOLUTE = 5e-10
LINEAR_RELATIVE = 5e-11
RELAXATION = 0.9  # of feasibility_tol: the rest is room for rounding in the relaxed limit
HESSIAN_FAILURES = 3  # Hessians in a row with NaN in them, after which they count as missing


class Evaluator:
    def __init__(self, problem: Problem, options: Options, counts: Counts, keep_feasible: bool, sparse: bool) -> None:
        """`sparse` says that the method can work with sparse matrices, not that it will."""
        self.problem, self.options, self.counts, self.keep_feasible = problem, options, counts, keep_feasible
        objectives, constraints = problem.objectives, problem.constraints
        self.n, self.m = n, _ = problem.n, problem.m
        self.case_count = max(1, objectives.size * (1 + problem.absolute))
        self.sign = -1.0 if problem.maximize else 1.0

        self.lower = np.concatenate((problem.x_lower, problem.row_lower))
        self.upper = np.concatenate((problem.x_upper, problem.row_upper))
        self.x_lower, self.row_lower = self.lower[:n], self.lower[n:]
        self.x_upper, self.row_upper = self.upper[:n], self.upper[n:]
        self.linear: Mask = constraints.linear
        self.nonlinear: Mask = ~self.linear
        self.nonlinear_count = int(np.count_nonzero(self.nonlinear))
        equal = self.nonlinear & (self.row_lower == self.row_upper)
        self.equalities: Indices = equal.nonzero()[0]
        """The nonlinear ones."""
        self.inequalities: Mask = self.nonlinear & ~equal
        """The nonlinear ones."""
        self.kept: Mask = ~equal if keep_feasible else self.linear
        """The rows that every iterate satisfies."""
        self._allowed = np.where(self.kept, 0.0, sys.float_info.max)
        self.has_bounds = bool(np.count_nonzero(np.isfinite(self.x_lower) | np.isfinite(self.x_upper)))
        self.relaxed: Mask = np.zeros(self.m, bool)
        self.simulated: Indices = constraints.simulated.nonzero()[0]

        incomplete = np.count_nonzero(objectives.incomplete) or np.count_nonzero(constraints.incomplete)
        self.differences = Differences(problem, options, counts, keep_feasible) if incomplete else None
        self.assembly = HessianAssembly.of(problem) if options.hessian != "bfgs" and not incomplete else None
        self.dense = not sparse or prefers_dense(problem, self.assembly)
        self.curved = True
        """False makes every Hessian zero, for Gauss-Newton steps."""
        self._constant_gradients: Matrix = None
        self._constant_jacobian: Matrix = None
        self.box = self.x_lower, self.x_upper
        if self.nonlinear_count < self.m:
            self._prepare_linear_rows()

    def _prepare_linear_rows(self) -> None:
        constraints = self.problem.constraints
        self.linear_rows: Indices = self.linear.nonzero()[0]
        subset = self.linear_rows if self.nonlinear_count else None
        origin = np.minimum(np.maximum(self.problem.x0, self.x_lower), self.x_upper)
        self.linear_matrix = self._matrix(constraints, constraints.derivatives(origin, subset), subset)
        if subset is None:
            self._constant_jacobian = self.linear_matrix
        self._allowed[self.linear_rows] = LINEAR_ABSOLUTE * np.minimum(1.0, row_norms(self.linear_matrix))
        # A row on one variable is a bound in disguise, and users expect a bound to hold exactly.
        single = (self.linear & (constraints.pattern.lengths == 1)).nonzero()[0]
        if len(single):
            slopes, zero = constraints.derivatives(origin, single), constraints.values(np.zeros(self.n), single)
            ends = (self.row_lower[single] - zero) / slopes, (self.row_upper[single] - zero) / slopes
            columns = constraints.pattern.columns[constraints.pattern.starts[single]]
            low, high = self.x_lower.copy(), self.x_upper.copy()
            np.maximum.at(low, columns, np.where(slopes != 0, np.minimum(*ends), -np.inf))
            np.minimum.at(high, columns, np.where(slopes != 0, np.maximum(*ends), np.inf))
            self.box = np.where(low <= high, low, self.x_lower), np.where(low <= high, high, self.x_upper)

    @cached_property
    def _linear_magnitudes(self) -> Matrix:
        return magnitudes(self.linear_matrix)

    @cached_property
    def typical_sizes(self) -> Vector:
        """1, or less between narrow bounds."""
        ranges = self.x_upper - self.x_lower
        return np.where(ranges > 0, np.minimum(ranges, 1.0), 1.0)

    def solver(self, deadline: float) -> Solver:
        return (DenseSolver if self.dense else SparseSolver)(deadline, self.counts)

    def linear_tolerances(self, x: Vector) -> Vector:
        return np.maximum(self._allowed[self.linear_rows], LINEAR_RELATIVE * (self._linear_magnitudes @ np.abs(x)))

    def clip(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.box[0]), self.box[1])

    def relax(self, rows: Mask) -> None:
        amount = RELAXATION * self.options.feasibility_tol
        self.row_lower[rows] -= amount
        self.row_upper[rows] += amount
        self.relaxed |= rows
        if self.differences is not None:
            self.differences.relax(self.row_lower, self.row_upper)

    # Rows

    def row_values(self, x: Vector, rows: Indices | None = None) -> Vector:
        nonlinear = self.nonlinear_count if rows is None else int(np.count_nonzero(self.nonlinear[rows]))
        self.counts.constraint += nonlinear
        return self.problem.constraints.values(x, rows) if self.m else np.zeros(0)

    def trial(self, x: Vector) -> Point:
        """The point nearest x within the bounds, with its rows. Simulated rows stay NaN unless the others hold."""
        x = self.clip(x)
        if not len(self.simulated):
            return Point(x, self.row_values(x))
        point = Point(x, np.full(self.m, np.nan))
        explicit = (~self.problem.constraints.simulated).nonzero()[0]
        if len(explicit):
            point.c[explicit] = self.row_values(x, explicit)
        if not self.outside(point)[explicit].any():
            point.c[self.simulated] = self.row_values(x, self.simulated)
        return point

    def excess(self, c: Vector) -> Vector:
        """How far each row is beyond its nearer limit: negative inside."""
        return np.maximum(self.row_lower - c, c - self.row_upper)

    def violation(self, point: Point) -> float:
        return highest(self.excess(point.c)) if self.m else 0.0

    def outside(self, point: Point) -> Mask:
        """The rows that are undefined, or are to be kept and are not."""
        excess = self.excess(point.c)
        outside = ~(excess <= self._allowed)
        if self.nonlinear_count < self.m and np.count_nonzero(outside[self.linear_rows]):
            outside[self.linear_rows] = ~(excess[self.linear_rows] <= self.linear_tolerances(point.x))
        return outside

    def keeps_linear_rows(self, x: Vector) -> bool:
        """Whether the point nearest x within the bounds does. No other row is evaluated."""
        if self.nonlinear_count == self.m:
            return True
        x, rows = self.clip(x), self.linear_rows
        values = self.row_values(x, rows)
        excess = np.maximum(self.row_lower[rows] - values, values - self.row_upper[rows])
        return highest(excess - self.linear_tolerances(x)) == 0

    def inside(self, point: Point) -> bool:
        """Whether the objectives may be evaluated here."""
        return not self.m or not np.count_nonzero(self.outside(point))

    # Objectives

    def case_values(self, x: Vector, cases: Indices | None = None) -> Vector:
        """Not counted, since one point may take several calls: `evaluate` counts, as must other callers."""
        objectives = self.problem.objectives
        if not objectives.size:
            return np.zeros(1)
        if not self.problem.absolute:
            values = objectives.values(x, cases)
            return -values if self.problem.maximize else values
        if cases is None:
            values = objectives.values(x)
            return np.concatenate((values, -values))
        rows, places, signs = self._absolute_rows(cases)
        return objectives.values(x, rows)[places] * signs

    def _absolute_rows(self, cases: Indices) -> tuple[Indices, Indices, Vector]:
        size = self.problem.objectives.size
        rows, places = np.unique(cases % size, return_inverse=True)
        return rows, places, np.where(cases < size, 1.0, -1.0)

    def evaluate(self, point: Point) -> bool:
        """Add the objectives' values to a point that is inside. False if one is undefined."""
        self.counts.objective += bool(self.problem.objectives.size)
        point.f = f = self.case_values(point.x)
        point.value = float(f[0] if len(f) == 1 else np.maximum.reduce(f))
        return math.isfinite(point.value if len(f) == 1 else np.add.reduce(f))

    def objective_values(self, point: Point) -> Vector:
        """In the user's terms."""
        return self.sign * point.f[: self.problem.objectives.size]

    def objective_weights(self, weights: Vector) -> Vector:
        """The signed weight on each of the user's objectives that the cases' weights amount to."""
        size = self.problem.objectives.size
        return weights[:size] - weights[size:] if self.problem.absolute and size else self.sign * weights[:size]

    # Derivatives

    def differentiate(self, point: Point, cases: Indices | None = None, rows: Indices | None = None) -> bool:
        """Add first derivatives for a working set to an evaluated point. False if one is undefined."""
        self.counts.gradient += 1
        objectives, constraints = self.problem.objectives, self.problem.constraints
        wanted, places, signs = cases, None, None
        if self.problem.absolute and cases is not None:
            wanted, places, signs = self._absolute_rows(cases)
        gradients, jacobian = self._constant_gradients, self._constant_jacobian
        of_objectives: Vector | None
        of_rows: Vector | None
        if self.differences is not None:
            of_objectives, of_rows = self.derivative_values(point)
        else:
            of_objectives = objectives.derivatives(point.x, wanted) if gradients is None else None
            of_rows = constraints.derivatives(point.x, rows) if jacobian is None else None
        if gradients is None:
            gradients = self._case_gradients(of_objectives, wanted, places, signs)
            if np.count_nonzero(objectives.linear) == objectives.size:
                self._constant_gradients = gradients
        if jacobian is None:
            jacobian = self._matrix(constraints, of_rows, rows)
            if not self.m:
                self._constant_jacobian = jacobian
        point.gradients, point.jacobian, point.cases, point.rows = gradients, jacobian, cases, rows
        return largest(entries(gradients)) + (largest(entries(jacobian)) if self.nonlinear_count else 0.0) < math.inf

    def linearise(self, point: Point, rows: Indices | None) -> bool:
        """Add the rows' derivatives alone, as if the objective were zero. False if one is undefined or missing."""
        self.counts.gradient += 1
        constraints = self.problem.constraints
        values = constraints.derivatives(point.x, rows)
        point.f, point.gradients = np.zeros(1), np.zeros((1, self.n))
        point.jacobian, point.rows = self._matrix(constraints, values, rows), rows
        return math.isfinite(np.add.reduce(values))

    def derivative_values(self, point: Point) -> tuple[Vector, Vector]:
        """All first derivatives on the problem's own patterns, the missing ones by differences."""
        of_objectives = self.problem.objectives.derivatives(point.x)
        of_rows = self.problem.constraints.derivatives(point.x)
        if self.differences is not None:
            self.differences.complete(point.x, self.objective_values(point), point.c, of_objectives, of_rows)
        return of_objectives, of_rows

    def _case_gradients(
        self, values: Vector | None, wanted: Indices | None, places: Indices | None, signs: Vector | None
    ) -> Matrix:
        objectives = self.problem.objectives
        if not objectives.size:
            return np.zeros((1, self.n))
        matrix = self._matrix(objectives, values, wanted, self.case_count == 1)
        if not self.problem.absolute:
            return -matrix if self.problem.maximize else matrix
        if places is None or signs is None:
            _, places, signs = self._absolute_rows(np.arange(self.case_count))
        return scale_rows(matrix[places], signs)

    def _matrix(self, functions: Functions, values: Vector | None, rows: Indices | None, dense: bool = False) -> Matrix:
        assert values is not None
        pattern = functions.pattern if rows is None else functions.pattern.select(rows)
        return pattern.dense(values) if dense or self.dense else pattern.sparse(values)

    def hessian(self, point: Point, multipliers: Multipliers) -> Matrix:
        """The Lagrangian's exact Hessian. An undefined entry, as of x**1.5 at 0, counts as zero."""
        assert self.assembly is not None
        self.counts.hessian += 1
        weights = self.objective_weights(multipliers.weights)
        pulls = (weights, -multipliers.rows) if self.curved else (0 * weights, 0 * multipliers.rows)
        matrix = self.assembly.matrix(point.x, *pulls, self.dense)
        if self.assembly.failures >= HESSIAN_FAILURES and self.options.hessian == "auto":
            self.assembly = None
        return matrix

    def undefined(self, point: Point) -> str:
        """What is undefined at a point that `inside`, `evaluate` or `differentiate` has refused."""
        names, size = self.problem.names, max(1, self.problem.objectives.size)
        for values, label in ((point.c, "constraint"), (point.f, "objective")):
            bad = (~np.isfinite(values)).nonzero()[0]
            if len(bad):
                return f"{label} {names.rows[bad[0]] if values is point.c else names.objectives[bad[0] % size]!r}"
        for matrix, subset, count in ((point.jacobian, point.rows, 0), (point.gradients, point.cases, size)):
            bad = take(np.arange(len(point.f) if count else self.m), subset)[~np.isfinite(row_norms(matrix))]
            if len(bad):
                name = (
                    f"objective {names.objectives[bad[0] % size]!r}" if count else f"constraint {names.rows[bad[0]]!r}"
                )
                return f"the derivative of {name}"
        return "a derivative"
