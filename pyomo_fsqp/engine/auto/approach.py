"""The quick way inside: Gauss-Newton steps onto the linearised inequalities, aimed a little beyond them.

It stays near the user's start and needs no Hessian. Where it makes no headway, phase 1 proper takes over.
"""

from __future__ import annotations

import numpy as np

from pyomo_fsqp.engine.auto.subproblem import Subproblem
from pyomo_fsqp.engine.evaluator import Evaluator
from pyomo_fsqp.engine.point import Point
from pyomo_fsqp.engine.progress import Progress
from pyomo_fsqp.problem.contract import Vector
from pyomo_fsqp.qp.contract import Solution, Solver
from pyomo_fsqp.qp.least_norm import shortest_step
from pyomo_fsqp.qp.matrices import diagonal, largest

DEPTHS = (0.1, 0.3, 0.6, *[1.0] * 12)  # each step's overshoot, as a share of the violation: 1 reaches a ball's centre
SHARES = (1.0, 0.05, 1e-3)  # of that depth, where the linearised rows do not allow the whole
SPILL = 0.05  # of the worst violation, in every row's margin
LENGTHS = (1.0, 0.5, 0.2)
LONGEST = 100.0  # a scaled step beyond which the linearisation is not believed
HEADWAY = 0.25  # the least fall in the violation, as a share of the predicted


def approach(evaluator: Evaluator, point: Point, solver: Solver, progress: Progress) -> Point:
    """A point no worse than this one, and usually inside."""
    length = np.nan
    for depth in DEPTHS:
        if not evaluator.linearise(point):
            break
        sub = Subproblem(evaluator, point, np.maximum(np.abs(point.x), evaluator.typical_sizes), np.ones(1))
        step = _direction(sub, depth, solver)
        found = None if step is None else _search(sub, step)
        if found is None:
            break
        progress.record_seeking(point.x, 1, evaluator.violation(point), length)
        progress.check_limits()
        point, length = found
        progress.iteration += 1
        if evaluator.inside(point):
            break
    return point


def _direction(sub: Subproblem, depth: float, solver: Solver) -> Vector | None:
    curved = sub.width + sub.evaluator.inequalities.nonzero()[0]
    violation = np.maximum(np.maximum(sub.lower[curved], -sub.upper[curved]), 0.0)
    metric = diagonal(np.ones(sub.width), sub.matrix)
    for share in SHARES:
        margin = share * depth * (violation + share * SPILL * largest(violation))
        margin = np.minimum(margin, (sub.upper - sub.lower)[curved] / 2)
        lower, upper = sub.lower.copy(), sub.upper.copy()
        lower[sub.equalities], upper[sub.equalities] = -np.inf, np.inf
        lower[curved] += margin
        upper[curved] -= margin
        sub.evaluator.counts.qp += 1
        solution = shortest_step(solver.solve, metric, sub.matrix, lower, upper)
        if isinstance(solution, Solution) and largest(solution.step) <= LONGEST:
            return solution.step * sub.scale
    return None


def _search(sub: Subproblem, step: Vector) -> tuple[Point, float] | None:
    evaluator = sub.evaluator

    def violation(point: Point) -> float:
        return float(np.linalg.norm(np.maximum(evaluator.excess(point.c) / sub.norms, 0.0)[evaluator.inequalities]))

    start = violation(sub.point)
    for t in LENGTHS:
        trial = evaluator.trial(sub.point.x + t * step)
        if (
            violation(trial) <= (1 - HEADWAY * t) * start
            and not (evaluator.outside(trial) & ~evaluator.inequalities).any()
        ):
            return trial, t
    return None
