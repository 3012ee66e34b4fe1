"""The lightest steel tube that carries an off-centre thrust. Units: millimetres and newtons.

The stress comes from a simulator of the bent column, which has no answer once the column buckles. Euler's formula, as
an ordinary constraint, keeps the solver from asking there. The secant formula gives the same stress in closed form.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.linalg import solveh_banded

import pyomo_fsqp  # noqa: F401 (registers the solver)

LENGTH, THRUST, OFFSET = 5000.0, 1e5, 10.0
YOUNG, ALLOWED_STRESS, DENSITY = 2.1e5, 250.0, 7.85e-6
SEGMENTS = 100


def section(diameter: Any, wall: Any) -> tuple[Any, Any]:
    """The area and the second moment of a thin tube."""
    return math.pi * diameter * wall, math.pi * diameter**3 * wall / 8


def simulate(diameter: float, wall: float) -> float:
    """The greatest stress, from EI y'' + thrust (y + offset) = 0. Cholesky's method raises if the column buckles."""
    area, inertia = section(diameter, wall)
    softening = THRUST * (LENGTH / SEGMENTS) ** 2 / (YOUNG * inertia)
    ones = np.ones(SEGMENTS - 1)
    sway = solveh_banded([-ones, (2 - softening) * ones], softening * OFFSET * ones)
    return THRUST / area + THRUST * (OFFSET + sway.max()) * diameter / (2 * inertia)


def build(simulator: Callable[..., float] = simulate) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("tube column")
    m.diameter = pyo.Var(bounds=(20, 300), initialize=200)
    m.wall = pyo.Var(bounds=(1, 20), initialize=10)
    m.stress = pyo.ExternalFunction(simulator)
    area, inertia = section(m.diameter, m.wall)

    m.mass = pyo.Objective(expr=DENSITY * LENGTH * area)
    m.no_buckling = pyo.Constraint(expr=math.pi**2 * YOUNG * inertia / LENGTH**2 >= 1.1 * THRUST)
    m.no_crimping = pyo.Constraint(expr=m.diameter <= 40 * m.wall)
    m.strength = pyo.Constraint(expr=m.stress(m.diameter, m.wall) <= ALLOWED_STRESS)
    return m


def main() -> None:
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("fsqp").solve(m))
    print(f"mass {pyo.value(m.mass):.4f} kg, diameter {m.diameter.value:.3f} mm, wall {m.wall.value:.3f} mm")


if __name__ == "__main__":
    main()
