"""`auto`: one iteration is a direction, a search, and an update of the radius that guards the next direction."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from pyomo_fsqp.engine import working_set
from pyomo_fsqp.engine.auto.correction import Corrector
from pyomo_fsqp.engine.auto.direction import Direction, DirectionFinder
from pyomo_fsqp.engine.auto.escape import curvature_step, rows_without_interior
from pyomo_fsqp.engine.auto.merit import Merit
from pyomo_fsqp.engine.auto.search import Search, Surprised
from pyomo_fsqp.engine.auto.secant import LimitedMemoryBFGS, ScaledBFGS, SecantModel
from pyomo_fsqp.engine.auto.subproblem import Subproblem
from pyomo_fsqp.engine.evaluator import Evaluator
from pyomo_fsqp.engine.method import Method, Stop
from pyomo_fsqp.engine.point import Multipliers, Point, Step
from pyomo_fsqp.problem.contract import Vector
from pyomo_fsqp.qp.contract import QP, Failure, Solution
from pyomo_fsqp.qp.matrices import diagonal, largest, magnitudes
from pyomo_fsqp.result import Memory, Status

FIRST_RADIUS = 1e3  # in units of the variables' size: at first, trust Newton
FIRST_REACH = 1.0  # how far the first step goes along a direction that has no curvature
GROWTH = 4.0  # of the radius and the reach, after a step that was not shortened
FLAT_SHARE = 1e-6  # of the gradient: the least force that a flat direction is assumed to carry
MEMORY = 3  # earlier iterates whose merit a step may match, as in FSQP-NL
LARGEST_RISE = 10.0  # and the most that it may rise by beyond its own size, in predicted decreases
FUNNEL = 0.3  # the root-mean-square distance from the equalities beyond which a step may not go further
EXTENSIONS = 8  # of the working set in one iteration
PATIENCE = 5  # iterations without progress beyond rounding noise
CRAWL, CRAWL_LENGTH, CRAWL_FALL = 9, 0.3, 0.7  # so many steps this short must cut the equalities' violation to this
RELAXATION = 0.9  # of feasibility_tol
NEGLIGIBLE_STEP = 1e-9  # a decrease over a step this short may be the functions' noise
LOCAL_STEP = 1e-4  # over a step this short, Newton's model is surely good
TINY_STEP = 1e-7  # a step this short and blocked by rows raises the question whether they leave an interior


class Auto(Method):
    keeps_feasible = True
    adaptive = True

    def __init__(self, evaluator: Evaluator, point: Point, deadline: float, memory: Memory | None = None) -> None:
        super().__init__(evaluator, point, deadline, memory)
        self.deadline = deadline
        self.merit = Merit(evaluator)
        self.radius, self.reach = FIRST_RADIUS, FIRST_REACH
        self.secant: SecantModel | None = None
        if evaluator.assembly is None:
            self._use_secants(point, memory.hessian if memory else None)
        self._trust_multipliers = memory is not None
        self._maybe_saddle = True
        self._idle, self._least_error = 0.0, math.inf
        self._violations: deque[float] = deque(maxlen=CRAWL)
        self._recent: deque[Point] = deque(maxlen=MEMORY)
        self._direction: Direction | None = None
        self._escape: Step | None = None
        if memory is not None and (point.cases is not None or point.rows is not None):
            working_set.differentiate(evaluator, point, self.multipliers)

    @classmethod
    def differentiate(cls, evaluator: Evaluator, point: Point) -> bool:
        return working_set.differentiate(evaluator, point)

    def _use_secants(self, point: Point, matrix: Vector | None) -> None:
        scale = self.scale.at(point.x)
        self.secant = ScaledBFGS(point, scale, matrix) if self.evaluator.dense else LimitedMemoryBFGS(point, scale)
        self.exact_hessian = None
        self.optimality.curvature = self.secant.curvature or self.optimality.curvature

    def remember(self) -> tuple[Vector | None, Vector | None]:
        return (self.secant.matrix if self.secant and self.evaluator.dense else None), None

    def converged(self, point: Point) -> bool:
        """The last step's multipliers usually prove optimality, which saves a Hessian and a QP."""
        self._direction = self._escape = None
        if self.measure(point) > self.tolerance:
            self._direction = direction = self._find_direction(point)
            near = direction.length < math.sqrt(self.tolerance) or self.secant is not None
            previous, error = self.multipliers, self.error
            if near:
                self.multipliers = direction.multipliers
            if not near or self.measure(point) > self.tolerance:
                if self.error > error:
                    self.multipliers, self.error = previous, error
                return False
        if self._maybe_saddle and self.secant is None and self.evaluator.problem.objectives.size:
            self._escape = curvature_step(self, self._subproblem(point), self.merit)
        return self._escape is None

    def step(self, point: Point) -> Step | None:
        if self._escape is not None:
            self.radius, self.reach = FIRST_RADIUS, FIRST_REACH
            return self._escape
        direction = self._direction or self._find_direction(point)
        extensions = 0
        while True:
            search = self._search(direction)
            search.may_extend = extensions < EXTENSIONS
            first = min(1.0, self.radius / (direction.length or 1.0))
            try:
                step = search.run(first)
            except Surprised:
                extensions += 1
            else:
                if not self._relaxes_rows(search, step) and (step is not None or not self._starts_afresh(direction)):
                    break
            direction = self._find_direction(point)
        if step is None or not self._progresses(search, step):
            self._idle = 0.0
            self._settle_multipliers(direction.subproblem)
            return None
        self._learn(direction, step, shortened=step.length < first)
        return step

    def _subproblem(self, point: Point) -> Subproblem:
        subproblem = Subproblem(self.evaluator, point, self.scale.at(point.x), self.multipliers.weights)
        self.merit.reweigh(subproblem)
        return subproblem

    def _find_direction(self, point: Point) -> Direction:
        sub = self._subproblem(point)
        if self.secant is None and self.evaluator.assembly is None:
            self._use_secants(point, None)
        if self.secant is not None:
            qp = sub.qp(self.secant.matrix)
        else:
            if not self._trust_multipliers and self._is_curved():
                self._estimate_multipliers(sub, min(1.0, self.reach))
            self.exact_hessian = self.evaluator.hessian(point, self.multipliers)
            qp = sub.qp(self.exact_hessian)
        force = largest(sub.gradient)
        floor = max(min(largest(self.optimality.residual * sub.scale), force), FLAT_SHARE * force) / self.reach or 1.0

        def newton(qp: QP, guess: Vector | None) -> Solution | Failure:
            if self.secant is not None:
                return self.secant.solve(self.solver, qp, guess, sub.scale)
            return self.solver.solve_newton(qp, guess, floor)

        finder = DirectionFinder(sub, self.merit, self.radius, newton, self.solve)
        direction = finder.find(qp, sub.pack(self.multipliers))
        if direction is None or self._ascends(direction):  # the predicted active set misled the convexification
            direction = finder.find(qp, None) or direction
        if direction is None:
            raise Stop(Status.QP_FAILURE, "the QP for the search direction could not be solved")
        if not force:  # nothing pushes against the constraints, and the QP's multipliers are its metric's artefacts
            direction.multipliers = Multipliers.initial(point)
        elif direction.relaxed:  # those of a relaxed QP are as unreliable, and often huge
            direction.multipliers.rows[self.merit.rows] = self.multipliers.rows[self.merit.rows]
        return direction

    def _is_curved(self) -> bool:
        """Whether the Hessian depends on the multipliers."""
        evaluator = self.evaluator
        return bool(
            evaluator.nonlinear_count or (evaluator.case_count > 1 and evaluator.assembly and evaluator.assembly.size)
        )

    def _estimate_multipliers(self, sub: Subproblem, reach: float) -> None:
        """Least-squares multipliers with the right signs, for the constraints that a gradient step this long meets."""
        size = largest(sub.gradient)
        if size:
            metric = np.full(sub.width, size / reach)
            metric[sub.n :] *= 1e-3
            qp = QP(diagonal(metric, sub.matrix), sub.gradient, sub.matrix, *sub.forgiving_limits(), consistent=True)
            solution = self.solve(qp, sub.pack(self.multipliers))
            if isinstance(solution, Solution):
                self.multipliers = sub.unpack(solution)

    def _settle_multipliers(self, sub: Subproblem) -> None:
        """At a degenerate solution the QP's multipliers never converge, but those fitted to the point may do."""
        best, error = self.multipliers, self.measure(sub.point)
        self._estimate_multipliers(sub, TINY_STEP)
        if not self.measure(sub.point) < error:
            self.multipliers = best

    def _ascends(self, direction: Direction) -> bool:
        paid = 0.0
        if len(self.merit.rows):
            paid = 2 * max(self.merit.penalty, self.merit.exact_penalty(direction.multipliers.rows)) * direction.fall
        return direction.slope > paid and direction.slope - paid > self._noise(
            direction.subproblem.point, direction.length
        )

    def _search(self, direction: Direction) -> Search:
        merit, solution, point = self.merit, direction.solution, direction.subproblem.point
        if len(merit.rows):
            rise = direction.slope + 0.5 * max(0.0, direction.curvature)
            merit.adapt(
                direction.multipliers.rows, rise, 0.0 if self.optimality.infeasibility(point) < 1 else direction.fall
            )
            self.penalty = merit.penalty
        corrector = Corrector(direction.subproblem, solution.step, solution.multipliers, self.solve)
        if self.verbose:
            step = solution.step[: len(point.x)] * direction.subproblem.scale
            self.details = {"d": step, "slope": direction.slope, "radius": self.radius}
        search = Search(direction, corrector, merit, lambda: self._noise(point, direction.length), self.deadline)
        highest = max([search.start, *map(merit.value, self._recent)])
        search.reference = min(highest, search.start + abs(search.start) + LARGEST_RISE * abs(search.slope))
        if len(merit.rows):
            known = (merit.infeasibility(visited.c) for visited in (point, *self._recent))
            search.funnel = max(FUNNEL * math.sqrt(len(merit.rows)), *known)
        return search

    def _noise(self, point: Point, length: float) -> float:
        """The rounding error in the merit function, from the size of the terms that may have cancelled in it."""
        size = np.abs(point.x)
        terms = abs(point.value) + largest(magnitudes(point.gradients) @ size)
        if self.exact_hessian is not None and length < LOCAL_STEP:  # as in a quadratic that was multiplied out
            terms += float(size @ (magnitudes(self.exact_hessian) @ size))
        if self.evaluator.m:
            terms += float(np.abs(self.multipliers.rows).max() and self._row_terms(point, size))
        return (
            (4 + 0.1 * len(size))
            * self.options.function_precision
            * (terms + self.merit.penalty * math.sqrt(len(self.merit.rows)))
        )

    def _row_terms(self, point: Point, size: Vector) -> float:
        duals = self.multipliers.rows if point.rows is None else self.multipliers.rows[point.rows]
        return float(np.abs(duals) @ (magnitudes(point.jacobian) @ size))

    def _relaxes_rows(self, search: Search, step: Step | None) -> bool:
        if search.blocking is None or (step is not None and step.length * search.direction.length > TINY_STEP):
            return False
        rows = rows_without_interior(self, search.direction.subproblem, search.blocking)
        self.evaluator.relax(rows, RELAXATION * self.options.feasibility_tol)
        return bool(rows.any())

    def _starts_afresh(self, direction: Direction) -> bool:
        """After a failed search, forget what may have misled it. False if there is nothing to forget."""
        if self.secant is not None:
            differences, learnt = self.evaluator.differences, self.secant.has_learnt
            if not learnt or (differences is not None and differences.provisional):  # sharper differences come first
                return False
            self._use_secants(direction.subproblem.point, None)
            return True
        trusted, self._trust_multipliers = self._trust_multipliers, False
        return trusted and self._is_curved()

    def _progresses(self, search: Search, step: Step) -> bool:
        decrease = search.reference - self.merit.value(step.point)
        moved = step.length * search.direction.length > NEGLIGIBLE_STEP
        if self.error < 0.7 * self._least_error or (moved and decrease > min(1e-10 * abs(search.start), search.noise)):
            self._idle = 0.0
        else:
            self._idle += 0.2 if moved and decrease > 0 else 1.0
        self._least_error = min(self._least_error, self.error)
        if len(self.merit.rows):
            slow = search.direction.relaxed or step.length < CRAWL_LENGTH
            violations = self._violations
            violations.append(self.evaluator.violation(step.point))
            if not slow or self.optimality.is_feasible(step.point):
                violations.clear()
            elif len(violations) == CRAWL and violations[-1] > CRAWL_FALL * violations[0]:
                return False
        return self._idle < (PATIENCE if self.secant is None or self.evaluator.differences else 4 * PATIENCE)

    def _learn(self, direction: Direction, step: Step, shortened: bool) -> None:
        taken = step.length * direction.length
        if self.secant is None or len(self.merit.rows):
            self._recent.append(direction.subproblem.point)
        if shortened:
            self.radius, self.reach = 2 * taken, min(self.reach, taken)
        else:
            self.radius = GROWTH * self.radius if direction.damped else max(self.radius, GROWTH * taken)
            self.reach = min(
                1e8,
                max(self.reach, taken) * (GROWTH if direction.solution.modified or not direction.curvature else 1.0),
            )
        self._maybe_saddle = direction.solution.modified or direction.length > 1e-2
        strained = direction.solution.modified and len(self.merit.rows) and direction.fall > 0.1 * direction.length
        self._trust_multipliers = step.length > 0.1 and not direction.relaxed and not strained
        self.multipliers: Multipliers = direction.multipliers
        if self.secant is not None:
            self.secant.learn(direction.subproblem, step, self.multipliers)
            self.optimality.curvature = self.secant.curvature
