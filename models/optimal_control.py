"""Bring a Van der Pol oscillator to rest at least cost, with its state inside an ellipse all the way.

`pyomo.dae` discretises it by Radau collocation, into 21 variables an interval.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo import dae

import pyomo_fsqp  # noqa: F401 (registers the solver)

VARIABLES_PER_INTERVAL = 21


def build(intervals: int = 20) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("optimal control")
    m.t = dae.ContinuousSet(initialize=[5 * k / intervals for k in range(intervals + 1)])
    m.position, m.velocity, m.cost = (pyo.Var(m.t, initialize=0) for _ in range(3))
    m.force = pyo.Var(m.t, bounds=(-1, 1), initialize=0)
    m.d_position = dae.DerivativeVar(m.position, initialize=0)
    m.d_velocity = dae.DerivativeVar(m.velocity, initialize=0)
    m.d_cost = dae.DerivativeVar(m.cost, initialize=0)

    @m.Constraint(m.t, range(3))
    def dynamics(m: pyo.ConcreteModel, t: float, state: int) -> Any:
        if t == 0:  # not a collocation point
            return pyo.Constraint.Skip
        x, v, u = m.position[t], m.velocity[t], m.force[t]
        rates = ((m.d_position, v), (m.d_velocity, (1 - x**2) * v - x + u), (m.d_cost, x**2 + v**2 + u**2))
        derivative, rate = rates[state]
        return derivative[t] == rate

    m.ellipse = pyo.Constraint(m.t, rule=lambda m, t: (m.position[t] / 1.5) ** 2 + (m.velocity[t] / 0.45) ** 2 <= 1)
    m.total = pyo.Objective(expr=m.cost[5])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=intervals, ncp=3, scheme="LAGRANGE-RADAU")
    m.position[0].fix(1)
    m.velocity[0].fix(0)
    m.cost[0].fix(0)
    return m


def main() -> None:
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("fsqp").solve(m))
    print(f"cost {pyo.value(m.total):.6f}, final state ({m.position[5].value:.4f}, {m.velocity[5].value:.4f})")


if __name__ == "__main__":
    main()
