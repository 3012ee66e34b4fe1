"""The natural size of each variable, by which steps and gradients are measured."""

from __future__ import annotations

import numpy as np

from pyomo_fsqp.engine.evaluator import Evaluator
from pyomo_fsqp.engine.point import Point, take
from pyomo_fsqp.problem.contract import Vector
from pyomo_fsqp.qp.matrices import magnitudes

SMALL_START = 1e-2  # a start below this may mean a variable in small units


class VariableScale:
    """A variable's size is its magnitude, but at least its typical size, which is 1 unless the problem says less."""

    def __init__(self, evaluator: Evaluator, point: Point) -> None:
        self.typical = np.ones(evaluator.n)
        if evaluator.options.x_scale is not None:  # the user's scaling has made 1 the typical size
            return
        ranges = evaluator.x_upper - evaluator.x_lower
        self.typical = np.where(ranges > 0, np.minimum(ranges, 1.0), 1.0)
        size = np.abs(point.x)
        small = (size < SMALL_START) & (size > 0)
        if np.count_nonzero(small):
            self.typical[small] = np.minimum(self.typical, np.maximum(size, _reach(point)))[small]

    def at(self, x: Vector) -> Vector:
        return np.maximum(np.abs(x), self.typical)


def _reach(point: Point) -> Vector:
    """How far each variable must move to change the functions that use it by their own size: a harmonic mean."""
    slopes = [magnitudes(point.gradients), magnitudes(point.jacobian)]
    values = [take(point.f, point.cases), take(point.c, point.rows)]
    relative, users = np.zeros(len(point.x)), np.zeros(len(point.x))
    for matrix, value in zip(slopes, values, strict=True):
        relative += (1 / (np.abs(value) + matrix @ np.abs(point.x) + 1e-300)) @ matrix
        users += np.ones(len(value)) @ (matrix > 0)
    return np.where(relative > 0, users / relative, 1.0)
