"""The BFGS model of the Lagrangian's Hessian."""

from __future__ import annotations

import numpy as np

from pyomo_fsqp.problem.contract import Vector
from pyomo_fsqp.qp.matrices import largest

DAMPING = 0.2  # Powell (1978): the least share of the model's curvature along a step that an update may leave


class BFGS:
    """A dense, positive definite matrix."""

    def __init__(self, matrix: Vector) -> None:
        self.matrix = matrix
        self.updates = 0

    def update(self, step: Vector, change: Vector) -> None:
        """Learn from a step and the change in the Lagrangian's gradient over it, with Powell's damping."""
        image = self.matrix @ step
        modelled, measured = float(step @ image), float(step @ change)
        if not (0 < modelled < np.inf and abs(measured) < np.inf):
            return
        if measured < DAMPING * modelled:
            share = (1 - DAMPING) * modelled / (modelled - measured)
            change, measured = share * change + (1 - share) * image, DAMPING * modelled
        self.matrix = self.matrix + np.outer(change, change) / measured - np.outer(image, image) / modelled
        self.updates += 1


def secant_curvature(step: Vector, change: Vector, scale: Vector) -> float:
    """The curvature seen over one step, as `Optimality.curvature` wants it."""
    length = largest(step / scale)
    return largest(change * scale) / length if length else 0.0
