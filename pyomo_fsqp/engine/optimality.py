"""The stopping test: the first-order conditions of the problem as given, each error relative to its own terms."""

from __future__ import annotations

import numpy as np

from pyomo_fsqp.engine.evaluator import Evaluator
from pyomo_fsqp.engine.point import EPS, Multipliers, Point, take
from pyomo_fsqp.engine.scaling import VariableScale
from pyomo_fsqp.problem.contract import Matrix, Vector
from pyomo_fsqp.qp.matrices import magnitudes

ACCEPTABLE = 100.0  # the factor on the tolerances at which a point that cannot be improved still counts as solved
ROUNDING = 16 * EPS  # the error in a sum, relative to its terms, that no step can remove
SHARED = 1e-3  # the share of the largest gradient entry that every variable may count among its terms
FORGOTTEN = 1e-12  # the share of the largest gradient ever seen that is a scale where no curvature is
OWN_CURVATURE = 1e4  # a variable's unit is at most this many times its own terms ...
OWN_SHARE = 1e-6  # ... or this share of the common one, so that a variable in large units is not overlooked
TERMS_SHARE = 1e-3  # the share of a row's terms that its violation is measured against
# A good fit's worst error is tiny beside its terms, whose gradients cancel and do not vanish: it is the yardstick then.
CANCELLING = 1e-2
SMALL_WORST_CASE = 100.0
LEAST_PRECISION = 1e-6
HUGE_TERMS = 1e9
LARGEST_YARDSTICK = 1e3
SANE_GROWTH = 1e7  # rounding in x excuses a gradient only up to this size, or diverging iterates would pass
TINY = 1e-300


def maximum(values: Vector) -> float:
    """At least 0."""
    return float(np.maximum.reduce(values, initial=0.0))


class Optimality:
    """Measures points against `tol`.

    Where the gradient vanishes it cannot be its own yardstick, and the curvature takes its place: the change in the
    gradient over a step of the variables' own size. That yardstick is capped at 1, so the test scales with a small
    objective and is never looser than an absolute test for a large one, rounding errors apart.
    """

    def __init__(self, evaluator: Evaluator, scale: VariableScale, start: Vector) -> None:
        self.evaluator, self.scale = evaluator, scale
        options = evaluator.options
        self.tol = options.tol
        self.equality_tol = options.equality_tol or options.feasibility_tol
        self.curvature = 0.0
        """Of the Lagrangian, in scaled variables: from the exact Hessian, or set by a quasi-Newton model."""
        self.residual: Vector = np.zeros(evaluator.n)
        """The Lagrangian's gradient at the last point measured."""
        self._largest_gradient = 0.0
        self._sane_size = SANE_GROWTH * scale.cautious(start)
        self._row_sizes = np.zeros(evaluator.m)
        self._has_limits = bool(np.count_nonzero(np.isfinite(evaluator.lower) | np.isfinite(evaluator.upper)))

    def error(self, point: Point, multipliers: Multipliers, hessian: Matrix = None, stalled: bool = False) -> float:
        """The largest relative error, to be compared with `tol`. `hessian` is an exact one, at or near the point."""
        evaluator, x = self.evaluator, point.x
        natural, size = self.scale.at(x), np.abs(x)
        scale = natural if stalled else self.scale.cautious(x)
        weights, duals = take(multipliers.weights, point.cases), take(multipliers.rows, point.rows)
        if len(point.f) == 1:
            residual = point.gradients[0]
            own = np.abs(residual)
        else:
            residual, own = weights @ point.gradients, weights @ magnitudes(point.gradients)
        terms = own
        if evaluator.m:
            slopes = magnitudes(point.jacobian)
            residual, terms = residual - duals @ point.jacobian, own + np.abs(duals) @ slopes
        # Huge multipliers that cancel each other prove nothing, so their rounding excuses only so much.
        noise = np.minimum(terms, own + HUGE_TERMS * max(1.0, maximum(own)))
        if hessian is not None:
            curves = magnitudes(hessian)
            bending = curves @ natural
            noise, terms = noise + curves @ np.minimum(size, self._sane_size), terms + bending
            self.curvature = maximum(bending * natural)
        excess = np.abs(residual) - ROUNDING * noise
        if evaluator.differences is not None:
            excess -= evaluator.differences.error(x, abs(point.value) + float(np.abs(duals) @ np.abs(point.c)))

        own = own * scale
        steepest = maximum(own)
        self._largest_gradient = max(self._largest_gradient, steepest)
        self.residual = residual - multipliers.bounds
        cap = min(max(1.0, abs(point.value)), LARGEST_YARDSTICK / (ACCEPTABLE if stalled else 1.0))
        floor = min(cap, max(self.curvature, FORGOTTEN * self._largest_gradient, stalled * abs(point.value))) + TINY
        common: float | Vector = floor + SHARED * steepest
        if hessian is not None and not stalled:
            common = np.minimum(common, OWN_CURVATURE * terms * scale + OWN_SHARE * common)
        precision = 1.0
        if len(point.f) > 1 and not stalled and steepest > CANCELLING * floor:
            precision = min(1.0, max(SMALL_WORST_CASE * abs(point.value) / steepest, LEAST_PRECISION))
        yardstick = scale / (precision * (own + common))
        gap_unit = precision * max(floor, min(steepest, max(1.0, abs(point.value))))
        if self._has_limits:  # a residual that points at a near bound is that bound's multiplier
            slack = np.where(residual > 0, x - evaluator.x_lower, evaluator.x_upper - x)
            yardstick = np.minimum(yardstick, slack / gap_unit)
        error = maximum(excess * yardstick)

        if len(point.f) > 1:
            gap = point.value - float(multipliers.weights @ point.f)
            rounding = ROUNDING * (abs(point.value) + float(own @ (size / scale)))
            error = max(error, (gap - rounding) / gap_unit)
        if evaluator.m:
            row_terms = slopes @ size
            error = max(error, self._row_gap(point, duals, row_terms) / gap_unit)
            error = max(error, self._infeasibility(point, slopes, row_terms) * self.tol)
        return error if error == error else np.inf

    def _row_gap(self, point: Point, duals: Vector, row_terms: Vector) -> float:
        """The largest product of a multiplier and its slack; infinite for a multiplier of the wrong sign."""
        evaluator, c = self.evaluator, take(point.c, point.rows)
        slack = np.where(
            duals > 0, c - take(evaluator.row_lower, point.rows), take(evaluator.row_upper, point.rows) - c
        )
        slack -= max(ROUNDING, 4 * evaluator.options.function_precision) * (row_terms + np.abs(c))
        return float(np.maximum.reduce(np.abs(duals) * slack, initial=0.0, where=duals != 0))

    def _infeasibility(self, point: Point, slopes: Matrix, row_terms: Vector) -> float:
        """The largest violation of a row that is not kept on the way, in units of its tolerance."""
        evaluator = self.evaluator
        loose = evaluator.equalities if evaluator.keep_feasible else evaluator.nonlinear.nonzero()[0]
        if not len(loose):
            return 0.0
        local = loose if point.rows is None else np.searchsorted(point.rows, loose)
        self._row_sizes[loose] = sizes = np.maximum(self._row_sizes[loose], (slopes @ self.scale.at(point.x))[local])
        terms = row_terms[local] + np.abs(point.c[loose])
        excess = evaluator.excess(point.c)[loose] - evaluator.options.function_precision * terms
        allowed = self.equality_tol * np.maximum(np.minimum(sizes, 1.0), TERMS_SHARE * terms)
        return maximum(excess / (allowed + TINY))

    def infeasibility(self, point: Point) -> float:
        """At most 1 where the rows that may be violated on the way hold too."""
        if not self.evaluator.nonlinear_count:
            return 0.0
        slopes = magnitudes(point.jacobian)
        return self._infeasibility(point, slopes, slopes @ np.abs(point.x))

    def is_feasible(self, point: Point) -> bool:
        return self.infeasibility(point) <= ACCEPTABLE
