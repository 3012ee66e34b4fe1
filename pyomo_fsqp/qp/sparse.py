"""The sparse back end.

The predicted active set is tried first, with a few primal-dual exchanges: once it is steady, one KKT solve is the
whole QP. Otherwise PIQP finds the active set of a convex version, and the same exchanges polish its interior answer,
now with the Hessian as given.
"""

from __future__ import annotations

import math
import time

import numpy as np

from pyomo_fsqp.problem.contract import Mask, Vector
from pyomo_fsqp.qp.contract import QP, Failure, Solution
from pyomo_fsqp.qp.interior import active_guess, solve_interior
from pyomo_fsqp.qp.kkt import KKT, gershgorin_shift
from pyomo_fsqp.qp.matrices import largest, shifted

EXCHANGES = 12  # factorisations spent on a guess; PIQP costs about 30
PRIMAL_TOLERANCE = 1e-12
DUAL_TOLERANCE = 1e-11
SHIFT_GROWTH = 4.0
NEGATIVE = 1e-8  # curvature below minus this share of the Hessian's size is not rounding noise
INVERSE_ITERATIONS = 12
PATTERNS = 3  # symbolic factorisations kept: the step's, the correction's and the relaxation's


class SparseSolver:
    def __init__(self, deadline: float = math.inf) -> None:
        self.deadline = deadline
        self._systems: list[KKT] = []
        self._last_shift = 0.0

    def solve(self, qp: QP, guess: Vector | None = None) -> Solution | Failure:
        return self._solve(qp, guess, None)

    def solve_newton(self, qp: QP, guess: Vector | None, floor: float) -> Solution | Failure:
        return self._solve(qp, guess, floor)

    def negative_curvature(self, qp: QP, guess: Vector) -> Vector | None:
        """Inverse iteration, with a shift that only just makes the reduced Hessian positive definite."""
        kkt, active = self._system(qp), qp.binding(guess)[0]
        threshold = NEGATIVE * largest(qp.hessian.data)
        if not threshold or self._convex_shift(kkt, qp, active, threshold, threshold) == threshold:
            return None
        direction = np.random.default_rng(0).standard_normal(len(qp.gradient))
        for _ in range(INVERSE_ITERATIONS):
            direction = kkt.solve(direction, np.zeros(len(active)))[0]
            direction /= np.linalg.norm(direction)
        return direction if direction @ (qp.hessian @ direction) < -threshold else None

    def _system(self, qp: QP) -> KKT:
        kkt = next((known for known in self._systems if known.fits(qp.hessian, qp.rows)), None)
        kkt = kkt or KKT(qp.hessian, qp.rows)
        self._systems = [kkt, *(known for known in self._systems if known is not kkt)][:PATTERNS]
        return kkt

    def _solve(self, qp: QP, guess: Vector | None, floor: float | None) -> Solution | Failure:
        """`floor` is None for a QP that is known to be strictly convex."""
        kkt = self._system(qp)
        solution = self._exchange(kkt, qp, guess, floor)
        if solution is not None:
            return solution
        if time.perf_counter() > self.deadline:
            return Failure.NUMERICAL
        shift = 0.0 if floor is None else self._convex_shift(kkt, qp, qp.lower == qp.upper, 0.0, floor)
        convex = QP(shifted(qp.hessian, shift), qp.gradient, qp.rows, qp.lower, qp.upper)
        interior = solve_interior(convex, self.deadline)
        if interior is Failure.NUMERICAL and floor is not None and shift < floor:  # perhaps an unbounded LP
            shift, convex.hessian = floor, shifted(qp.hessian, floor)
            interior = solve_interior(convex, self.deadline)
        if isinstance(interior, Failure):
            return interior
        interior.modified = shift > 0
        interior.multipliers, blurred = active_guess(qp, interior), interior.multipliers
        polished = self._exchange(kkt, qp, interior.multipliers, floor)
        if polished is not None and _value(qp, polished.step) <= _value(qp, interior.step) + _slack(qp, interior):
            return polished
        interior.multipliers = np.where(np.abs(blurred) > DUAL_TOLERANCE * largest(qp.gradient), blurred, 0.0)
        return interior

    def _exchange(self, kkt: KKT, qp: QP, guess: Vector | None, floor: float | None) -> Solution | None:
        """The primal-dual active-set method: hold the guess, drop wrong signs, add violated limits, repeat."""
        equal = qp.lower == qp.upper
        sides = np.zeros(len(equal)) if guess is None else np.sign(guess)
        shift, changes = 0.0, [math.inf, math.inf]
        for _ in range(EXCHANGES):
            if time.perf_counter() > self.deadline:
                break
            active, held = qp.binding(sides)
            if floor is None:
                kkt.factor(qp.hessian, qp.rows, active)
            else:
                shift = self._convex_shift(kkt, qp, active, shift, floor)
            step, multipliers, solved = kkt.solve(qp.gradient, held)
            if floor is not None and shift < floor and _is_flat(qp, step, solved, floor):
                shift = self._convex_shift(kkt, qp, active, floor, floor)
                step, multipliers, solved = kkt.solve(qp.gradient, held)
            if not solved:
                break
            levels, tolerance = qp.levels(step), PRIMAL_TOLERANCE * (1 + largest(step))
            below, above = ~active & (levels < qp.lower - tolerance), ~active & (levels > qp.upper + tolerance)
            wrong = active & ~equal & (multipliers * sides < 0)
            leaving = wrong & (np.abs(multipliers) > DUAL_TOLERANCE * largest(qp.gradient))
            changes.append(np.count_nonzero(below | above | leaving))
            if not changes[-1]:
                multipliers[wrong] = 0.0
                if floor is not None and not _descends(qp, step, shift):
                    break
                return Solution(step, multipliers, shift > 0)
            if changes[-1] >= changes[-3]:
                break
            sides = np.where(active & ~leaving, sides, 0.0) + below - above
        return None

    def _convex_shift(self, kkt: KKT, qp: QP, active: Mask, shift: float, floor: float) -> float:
        """The first shift, from this one up, that leaves the reduced Hessian positive definite, and factorised."""
        kkt.factor(qp.hessian, qp.rows, active, shift)
        if kkt.is_convex():
            return shift
        enough = 2 * gershgorin_shift(qp.hessian) + floor
        fresh = self._last_shift / SHIFT_GROWTH if self._last_shift else enough / SHIFT_GROWTH**4
        shift = max(SHIFT_GROWTH * shift, floor, min(fresh, enough))
        while True:
            kkt.factor(qp.hessian, qp.rows, active, shift)
            if shift >= enough or kkt.is_convex() or time.perf_counter() > self.deadline:
                self._last_shift = shift
                return shift
            shift *= SHIFT_GROWTH


def _value(qp: QP, step: Vector) -> float:
    return float(step @ (qp.gradient + 0.5 * (qp.hessian @ step)))


def _slack(qp: QP, solution: Solution) -> float:
    """How far an interior answer may undercut the true minimum by its small violations."""
    return 1e-9 * float(np.abs(solution.multipliers).sum() + largest(qp.gradient))


def _is_flat(qp: QP, step: Vector, solved: bool, floor: float) -> bool:
    """Whether only the factorisation's regularisation held the step back."""
    return not solved or (largest(step) * floor > 1e3 * largest(qp.gradient) and not _curves(qp, step))


def _curves(qp: QP, step: Vector) -> bool:
    return bool(step @ (qp.hessian @ step) > 1e-13 * largest(qp.hessian.data) * (step @ step))


def _descends(qp: QP, step: Vector, shift: float) -> bool:
    """A nonconvex QP may have a local solution that lies uphill from a feasible start."""
    feasible = max(np.max(qp.lower), -np.min(qp.upper)) <= PRIMAL_TOLERANCE
    return not feasible or qp.gradient @ step <= 0 or step @ (qp.hessian @ step + shift * step) >= 0
