"""Scaled, damped BFGS, for problems without second derivatives."""

from __future__ import annotations

import numpy as np

from pyomo_fsqp.engine.auto.subproblem import Subproblem
from pyomo_fsqp.engine.evaluator import Evaluator
from pyomo_fsqp.engine.point import Multipliers, Point, Step
from pyomo_fsqp.engine.quasi_newton import BFGS, secant_curvature
from pyomo_fsqp.problem.contract import Vector
from pyomo_fsqp.qp.matrices import entries, largest, scale_columns

FIRST_STEP = 1.0  # the first steepest-descent step, in units of the variables' size
LEAST_SCALING = 0.1


class ScaledBFGS:
    def __init__(self, evaluator: Evaluator, point: Point, scale: Vector, matrix: Vector | None) -> None:
        self.curvature = 0.0 if matrix is None else largest(matrix.diagonal() * scale * scale)
        self._model = BFGS(_first_matrix(point, scale) if matrix is None else matrix)
        self._model.updates = matrix is not None

    @property
    def matrix(self) -> Vector:
        return self._model.matrix

    def restart(self, subproblem: Subproblem) -> bool:
        """False if nothing had been learnt."""
        learnt = self._model.updates > 0
        self._model = BFGS(_first_matrix(subproblem.point, subproblem.scale))
        return learnt

    def learn(self, subproblem: Subproblem, step: Step, multipliers: Multipliers) -> None:
        old, new, model = subproblem.point, step.point, self._model
        move, change = new.x - old.x, multipliers.lagrangian_gradient(new) - multipliers.lagrangian_gradient(old)
        self.curvature = secant_curvature(move, change, subproblem.scale)
        measured, modelled = float(move @ change), float(move @ model.matrix @ move)
        if measured > 0 and modelled > 0:
            ratio = measured / modelled
            model.matrix = model.matrix * (min(1.0, max(LEAST_SCALING, ratio)) if model.updates else ratio)
        model.update(move, change)


def _first_matrix(point: Point, scale: Vector) -> Vector:
    steepest = largest(entries(scale_columns(point.gradients, scale))) or 1.0
    return np.diag(steepest / FIRST_STEP / (scale * scale))
