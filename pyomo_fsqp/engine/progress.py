"""The course of one solve, across its phases: limits, history, the observer, and the best point so far."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping

import numpy as np

from pyomo_fsqp.engine.method import Method, Stop
from pyomo_fsqp.engine.point import Multipliers, Point, Step
from pyomo_fsqp.options import Options
from pyomo_fsqp.problem.contract import Vector
from pyomo_fsqp.qp.matrices import largest
from pyomo_fsqp.result import Counts, Record, Status

Details = Mapping[str, float | Vector]
Observer = Callable[[Vector, Record, Details | None], bool]
"""Sees each iterate, and returns true to stop."""


class Progress:
    def __init__(self, options: Options, observer: Observer | None) -> None:
        self.options, self.observer = options, observer
        self.started = time.perf_counter()
        self.deadline = self.started + options.time_limit
        self.counts = Counts()
        self.history: list[Record] = []
        self.notes: list[str] = []
        self.iteration = 0
        self.x: Vector | None = None
        """The last point reached, in either phase."""
        self.best: tuple[Point, Multipliers] | None = None
        self._best_rank = (math.inf, math.inf)
        self._stop_asked = False

    def offer(self, point: Point, method: Method) -> None:
        """Keep a phase-2 point if it is the best: feasible points by their objective, before the least violated."""
        evaluator = method.evaluator
        may_violate = len(evaluator.equalities) if evaluator.keep_feasible else evaluator.nonlinear_count
        infeasible = may_violate and not method.optimality.is_feasible(point)
        rank = (evaluator.violation(point) if infeasible else 0.0, point.value)
        if self.best is None or rank <= self._best_rank:
            self.best, self._best_rank = (point, method.multipliers), rank

    def record(
        self, method: Method, point: Point, step: Step | None, phase: int, violation: float, seeking: bool = False
    ) -> None:
        """In phase 1, or when `seeking` feasibility later, `method` and `point` belong to a feasibility problem."""
        evaluator, multipliers = method.evaluator, method.multipliers
        optimising = phase == 2 and not seeking
        record: Record = {
            "iteration": self.iteration,
            "phase": phase,
            "objective": evaluator.sign * point.value if optimising else math.nan,
            "violation": violation,
            "optimality": method.error if optimising else math.nan,
            "step": largest(point.x - self.x) if step and self.x is not None else math.nan,
            "step_length": step.length if step else math.nan,
            "active": int(np.count_nonzero(multipliers.rows) + np.count_nonzero(multipliers.bounds)),
            "penalty": method.penalty,
            "objective_evaluations": self.counts.objective,
            "constraint_evaluations": self.counts.constraint,
            "seconds": time.perf_counter() - self.started,
        }
        self.history.append(record)
        self.x = point.x
        if self.observer is not None:
            details = _details(method, point) if optimising and self.options.print_level >= 7 else None
            self._stop_asked = self.observer(point.x, record, details)

    def check_limits(self) -> None:
        if self._stop_asked:
            raise Stop(Status.USER_STOP, "stopped by the callback")
        if self.iteration >= self.options.max_iter:
            raise Stop(Status.ITERATION_LIMIT, f"the limit of {self.options.max_iter} iterations was reached")
        self.check_clock()

    def check_clock(self) -> None:
        if time.perf_counter() >= self.deadline:
            raise Stop(Status.TIME_LIMIT, f"the time limit of {self.options.time_limit:g} s was reached")


def _details(method: Method, point: Point) -> Details:
    evaluator = method.evaluator
    return {
        "x": point.x,
        "objectives": evaluator.objective_values(point),
        "constraints": point.c,
        "multipliers": evaluator.sign * method.multipliers.rows,
        **method.details,
    }
