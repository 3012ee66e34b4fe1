"""Bracken and McCormick's alkylation process, from section 4 of Spellucci's DONLP2 guide (Hock-Schittkowski 114).

The objective is minus the daily profit. Its minimum is -1768.807.
"""

from typing import Any

import pyomo.environ as pyo

import pyomo_fsqp  # noqa: F401 (registers the solver)


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("alkylation")
    m.olefin = pyo.Var(bounds=(1e-5, 2000), initialize=1745)  # the flows are in barrels a day
    m.recycle = pyo.Var(bounds=(1e-5, 16000), initialize=12000)
    m.acid = pyo.Var(bounds=(1e-5, 120), initialize=110)  # thousands of pounds a day
    m.alkylate = pyo.Var(bounds=(1e-5, 5000), initialize=3048)
    m.makeup = pyo.Var(bounds=(1e-5, 2000), initialize=1974)
    m.strength = pyo.Var(bounds=(85, 93), initialize=89.2)
    m.octane = pyo.Var(bounds=(90, 95), initialize=92.8)
    m.ratio = pyo.Var(bounds=(3, 12), initialize=8)  # isobutane to olefin
    m.dilution = pyo.Var(bounds=(1.2, 4), initialize=3.6)
    m.performance = pyo.Var(bounds=(145, 162), initialize=145)

    costs = 5.04 * m.olefin + 0.035 * m.recycle + 10 * m.acid + 3.36 * m.makeup
    m.f = pyo.Objective(expr=costs - 0.063 * m.alkylate * m.octane)

    m.volume = pyo.Constraint(expr=1.22 * m.alkylate - m.olefin - m.makeup == 0)
    m.acid_balance = pyo.Constraint(expr=98000 * m.acid / (m.alkylate * m.dilution + 1000 * m.acid) == m.strength)
    m.isobutane = pyo.Constraint(expr=(m.recycle + m.makeup) / m.olefin == m.ratio)

    m.regression = pyo.ConstraintList()

    def fitted(variable: pyo.Var, estimate: Any, accuracy: float) -> None:
        m.regression.add(estimate - accuracy * variable >= 0)
        m.regression.add(variable / accuracy - estimate >= 0)

    fitted(m.dilution, 35.82 - 0.222 * m.performance, 0.9)
    fitted(m.performance, 3 * m.octane - 133, 0.99)
    fitted(m.alkylate, m.olefin * (1.12 + 0.13167 * m.ratio - 0.00667 * m.ratio**2), 0.99)
    fitted(m.octane, 57.425 + 1.098 * m.ratio - 0.038 * m.ratio**2 + 0.325 * m.strength, 0.99)
    return m


def main() -> None:
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("fsqp").solve(m))
    print(f"{'objective':<12}{pyo.value(m.f):10.3f}")
    for variable in m.component_data_objects(pyo.Var):
        print(f"{variable.name:<12}{variable.value:10.3f}")


if __name__ == "__main__":
    main()
