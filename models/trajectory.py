"""A robot's quickest way between four pillars, from rest to rest: 51 unknowns and 3,600 inequalities.

The path is a cubic B-spline. Clearance, speed and acceleration are limited at 600 instants, so every feasible iterate
is a motion that the robot can make. Units: metres and seconds.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.interpolate import BSpline

import pyomo_fsqp  # noqa: F401 (registers the solver)

GOAL = (10, 0)
PILLARS = ((2, -0.5, 0.9), (4, 0.6, 0.9), (6, -0.6, 1.0), (8, 0.5, 0.8))  # x, y, radius
TOP_SPEED, TOP_ACCELERATION = 2.0, 2.0
CONTROL_POINTS = 29  # two at each end are fixed, which brings the robot to rest there


def basis(instants: int, derivative: int) -> np.ndarray:
    """What each control point adds to that derivative of the path, at even instants of a motion that takes time 1."""
    knots = np.pad(np.linspace(0, 1, CONTROL_POINTS - 2), 3, mode="edge")
    return BSpline(knots, np.eye(CONTROL_POINTS), 3)(np.linspace(0, 1, instants), derivative)


def build(instants: int = 600) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("trajectory")
    m.instants = pyo.RangeSet(0, instants - 1)
    straight = np.pad(np.linspace((0, 0), GOAL, CONTROL_POINTS - 2), ((1, 1), (0, 0)), mode="edge")
    m.point = pyo.Var(range(CONTROL_POINTS), [0, 1], initialize=dict(np.ndenumerate(straight)))
    for k in (0, 1, CONTROL_POINTS - 2, CONTROL_POINTS - 1):
        m.point[k, :].fix()
    m.duration = pyo.Var(bounds=(1, None), initialize=20)

    def path(derivative: int) -> list[list[Any]]:
        rows = basis(instants, derivative).tolist()
        return [[sum(w * m.point[k, axis] for k, w in enumerate(row) if w) for axis in (0, 1)] for row in rows]

    position, velocity, acceleration = path(0), path(1), path(2)

    @m.Constraint(range(len(PILLARS)), m.instants)
    def clearance(m: pyo.ConcreteModel, pillar: int, i: int) -> Any:
        x, y, radius = PILLARS[pillar]
        return (position[i][0] - x) ** 2 + (position[i][1] - y) ** 2 >= radius**2

    @m.Constraint(m.instants)
    def speed(m: pyo.ConcreteModel, i: int) -> Any:
        return sum(v**2 for v in velocity[i]) / m.duration**2 <= TOP_SPEED**2

    @m.Constraint(m.instants)
    def grip(m: pyo.ConcreteModel, i: int) -> Any:
        return sum(a**2 for a in acceleration[i]) / m.duration**4 <= TOP_ACCELERATION**2

    m.time = pyo.Objective(expr=m.duration)
    return m


def positions(m: pyo.ConcreteModel) -> np.ndarray:
    return basis(len(m.instants), 0) @ np.reshape([point.value for point in m.point.values()], (-1, 2))


def main() -> None:
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("fsqp").solve(m))
    print(f"{np.linalg.norm(np.diff(positions(m), axis=0), axis=1).sum():.4f} m in {m.duration.value:.4f} s")


if __name__ == "__main__":
    main()
