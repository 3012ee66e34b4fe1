"""The search direction: Solve's step for the QP, relaxed where the equalities ask too much, damped where too long."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_fsqp.engine.auto.merit import Merit
from pyomo_fsqp.engine.auto.subproblem import Subproblem
from pyomo_fsqp.engine.point import Multipliers
from pyomo_fsqp.problem.contract import Vector
from pyomo_fsqp.qp.contract import QP, Failure, Solution
from pyomo_fsqp.qp.least_norm import Solve, shortest_step
from pyomo_fsqp.qp.matrices import beside, diagonal, largest, shifted

OVERSHOOT = 3.0  # a step this many radii long is damped, not just cut short, since its direction is suspect too
DAMPINGS = 3
INTERIOR = 0.9  # the share of a blocked normal step that is asked for, which leaves the QP an interior


@dataclass(slots=True)
class Direction:
    subproblem: Subproblem
    solution: Solution
    multipliers: Multipliers
    length: float
    """The max norm of the scaled step."""
    slope: float
    """The objective's predicted change, to first order."""
    curvature: float
    fall: float
    """The predicted fall in the merit function's infeasibility."""
    relaxed: bool
    """It does not aim to satisfy the linearised equalities."""


@dataclass(slots=True)
class DirectionFinder:
    subproblem: Subproblem
    merit: Merit
    radius: float
    newton: Solve
    """Solves a QP with the Lagrangian's Hessian."""
    convex: Newton
    """Solves a strictly convex QP."""

    def find(self, qp: QP, guess: Vector | None) -> Direction | None:
        sub, relaxed = self.subproblem, False
        qp.consistent = not len(sub.equalities)
        solution = self.newton(qp, guess)
        if isinstance(solution, Failure) or (len(sub.equalities) and self._overshoots(solution)):
            relaxed = self._relax(qp, isinstance(solution, Failure))
            if relaxed or isinstance(solution, Failure):
                solution = self.newton(qp, guess)
        hessian, damping = qp.hessian, 0.0
        for _ in range(DAMPINGS):
            if isinstance(solution, Solution) and not self._overshoots(solution):
                break
            damping = self._damping(qp, solution, damping)
            damped = QP(shifted(hessian, damping), qp.gradient, qp.rows, qp.lower, qp.upper, True)
            better = self.newton(damped, guess if isinstance(solution, Failure) else solution.multipliers)
            if isinstance(better, Solution):
                better.modified = True
                solution = better
        if isinstance(solution, Failure):
            return None
        step = solution.step
        length, curvature = largest(step[: sub.n]), float(step @ (hessian @ step))
        return Direction(
            sub, solution, sub.unpack(solution), length, sub.slope(step), curvature, self._fall(step), relaxed
        )

    def _overshoots(self, solution: Solution) -> bool:
        return largest(solution.step[: self.subproblem.n]) > OVERSHOOT * self.radius

    def _damping(self, qp: QP, solution: Solution | Failure, damping: float) -> float:
        """Levenberg's shift that would bring the step to the radius if it were an eigenvector."""
        if isinstance(solution, Failure):
            return max(100 * damping, largest(qp.gradient) / self.radius, 1e-4 * largest(qp.hessian.diagonal())) or 1.0
        step = solution.step[: self.subproblem.n]
        stiffness = max(abs(qp.gradient @ solution.step), abs(solution.step @ (qp.hessian @ solution.step))) / (
            step @ step
        )
        return max(4 * damping, float(stiffness) * largest(step) / self.radius)

    def _fall(self, step: Vector) -> float:
        sub, merit = self.subproblem, self.merit
        if not len(merit.rows):
            return 0.0
        predicted = sub.point.c.copy()
        predicted[merit.rows] += (sub.point.jacobian @ (step[: sub.n] * sub.scale))[sub.equalities - sub.width]
        return merit.infeasibility(sub.point.c) - merit.infeasibility(predicted)

    def _relax(self, qp: QP, required: bool) -> bool:
        """Ask of the equalities only what a Levenberg-Marquardt step within the other constraints achieves.

        This is the normal step of Byrd and Omojokun. It copes with redundant, inconsistent and surplus equalities.
        Unless `required`, nothing changes where that step all but satisfies them.
        """
        sub, count = self.subproblem, len(self.merit.rows)
        lower, upper = sub.forgiving_limits()
        if count:
            normal = self._normal_step(lower, upper)
            if normal is None or (not required and self._fall(normal) > 0.9 * self.merit.infeasibility(sub.point.c)):
                if not required:
                    return False
                normal = np.zeros(sub.width)
            lower[sub.equalities] = upper[sub.equalities] = (sub.matrix @ normal)[sub.equalities - sub.width]
        qp.lower, qp.upper, qp.consistent = lower, upper, True
        return bool(count)

    def _normal_step(self, lower: Vector, upper: Vector) -> Vector | None:
        """Minimise μ|v|² + |e|², where e is the weighted residual of the linearised equalities."""
        sub, count = self.subproblem, len(self.merit.rows)
        local = sub.equalities - sub.width
        factors = self.merit.weights * sub.norms[local]
        reach = largest(sub.lower[sub.equalities] * factors) / self.radius
        damping = max(1e-11, 0.1 * min(reach, reach * reach))
        lower, upper = lower.copy(), upper.copy()
        lower[sub.equalities] = upper[sub.equalities] = sub.lower[sub.equalities]
        upper[sub.row_part.stop :] = np.inf
        residuals = sparse.csr_array(
            (np.sqrt(damping) / factors, (local, np.arange(count))), (sub.matrix.shape[0], count)
        )
        free = np.full(count, np.inf)
        lower = np.concatenate((lower[: sub.width], -free, lower[sub.width :]))
        upper = np.concatenate((upper[: sub.width], free, upper[sub.width :]))
        metric = diagonal(np.ones(sub.width + count), sub.matrix)
        solution = shortest_step(self.convex, metric, beside(sub.matrix, residuals), lower, upper, consistent=True)
        if isinstance(solution, Failure):
            return None
        blocked = np.any((solution.multipliers != 0) & (lower != upper))
        return solution.step[: sub.width] * (INTERIOR if blocked else 1.0)
