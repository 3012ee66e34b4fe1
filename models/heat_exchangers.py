"""The least total area of three exchangers that heat a stream from 100 to 500 °F, each sized by a simulator.

The simulator raises when asked for what no exchanger can do. This is Avriel and Williams's problem (Hock-Schittkowski
106) with the areas left to the simulator. Its minimum is 7049.25 ft².
"""

from collections.abc import Callable

import pyomo.environ as pyo

import pyomo_fsqp  # noqa: F401 (registers the solver)

CAPACITY = 1e5  # of every stream, in Btu/(h °F)
HOT_INLET = {1: 300, 2: 400, 3: 600}
TRANSFER = {1: 120, 2: 80, 3: 40}  # Btu/(h ft² °F)


def simulate(inlet: float, outlet: float, hot_inlet: float, transfer: float) -> float:
    """The area of a counterflow exchanger between streams of equal capacity."""
    if not inlet <= outlet < hot_inlet:
        raise ValueError(f"a stream at {hot_inlet:g} °F cannot heat another from {inlet:g} to {outlet:g} °F")
    return CAPACITY * (outlet - inlet) / (transfer * (hot_inlet - outlet))


def build(simulator: Callable[..., float] = simulate) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("heat exchangers")
    m.stages = pyo.RangeSet(3)
    m.temperature = t = pyo.Var(range(4), initialize={0: 100, 1: 150, 2: 200, 3: 500})
    t[0].fix()
    t[3].fix()
    m.size = pyo.ExternalFunction(simulator)

    m.area = pyo.Objective(expr=sum(m.size(t[k - 1], t[k], HOT_INLET[k], TRANSFER[k]) for k in m.stages))
    m.heats = pyo.Constraint(m.stages, rule=lambda _, k: t[k] >= t[k - 1] + 1)
    m.approach = pyo.Constraint([1, 2], rule=lambda _, k: t[k] <= HOT_INLET[k] - 10)
    return m


def main() -> None:
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("fsqp").solve(m))
    print(f"area {pyo.value(m.area):.3f} ft², temperatures", *(f"{t.value:.2f}" for t in m.temperature.values()))


if __name__ == "__main__":
    main()
