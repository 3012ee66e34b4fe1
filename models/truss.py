"""The lightest 25-bar transmission tower that bears two load cases. Units: inches and kips.

The displacements are variables, tied to the areas by equilibrium. This is a standard test of structural optimisation,
whose least weight is 545.16 lb.
"""

import math
from typing import Any

import pyomo.environ as pyo

import pyomo_fsqp  # noqa: F401 (registers the solver)

NODES = {
    1: (-37.5, 0, 200), 2: (37.5, 0, 200),
    3: (-37.5, 37.5, 100), 4: (37.5, 37.5, 100), 5: (37.5, -37.5, 100), 6: (-37.5, -37.5, 100),
    7: (-100, 100, 0), 8: (100, 100, 0), 9: (100, -100, 0), 10: (-100, -100, 0),
}  # fmt: skip
FREE_NODES = range(1, 7)
# Bars that share an area, and the compressive stress at which they buckle.
GROUPS = (
    ([(1, 2)], 35.092),
    ([(1, 4), (2, 3), (1, 5), (2, 6)], 11.590),
    ([(2, 5), (2, 4), (1, 3), (1, 6)], 17.305),
    ([(3, 6), (4, 5)], 35.092),
    ([(3, 4), (5, 6)], 35.092),
    ([(3, 10), (6, 7), (4, 9), (5, 8)], 6.759),
    ([(3, 8), (4, 7), (6, 9), (5, 10)], 6.959),
    ([(3, 7), (4, 8), (5, 9), (6, 10)], 11.082),
)
GROUP_OF = {bar: group for group, (bars, _) in enumerate(GROUPS) for bar in bars}
LOADS = {
    "twist": {1: (0, 20, -5), 2: (0, -20, -5)},
    "wind": {1: (1, 10, -5), 2: (0, 10, -5), 3: (0.5, 0, 0), 6: (0.5, 0, 0)},
}
YOUNG, DENSITY, TENSION_LIMIT, SWAY_LIMIT = 1e4, 0.1, 40, 0.35


def length(i: int, j: int) -> float:
    return math.dist(NODES[i], NODES[j])


def stretch(bar: tuple[int, int], node: int, axis: int) -> float:
    """How much a bar lengthens as one of its ends moves by 1."""
    return (NODES[node][axis] - NODES[sum(bar) - node][axis]) / length(*bar)


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("truss")
    m.cases, m.bars = pyo.Set(initialize=list(LOADS)), pyo.Set(initialize=list(GROUP_OF))
    m.area = pyo.Var(range(len(GROUPS)), bounds=(0.01, None), initialize=3)
    m.shift = pyo.Var(m.cases, FREE_NODES, range(3), bounds=(-SWAY_LIMIT, SWAY_LIMIT), initialize=0)

    @m.Expression(m.cases, m.bars)
    def stress(m: pyo.ConcreteModel, case: str, i: int, j: int) -> Any:
        moves = [(node, axis) for node in (i, j) if node in FREE_NODES for axis in range(3)]
        return YOUNG / length(i, j) * sum(stretch((i, j), *move) * m.shift[case, move] for move in moves)

    @m.Constraint(m.cases, FREE_NODES, range(3))
    def equilibrium(m: pyo.ConcreteModel, case: str, node: int, axis: int) -> Any:
        forces = (stretch(b, node, axis) * m.area[GROUP_OF[b]] * m.stress[case, b] for b in m.bars if node in b)
        return sum(forces) == LOADS[case].get(node, (0, 0, 0))[axis]

    @m.Constraint(m.cases, m.bars)
    def strength(m: pyo.ConcreteModel, case: str, i: int, j: int) -> Any:
        return -GROUPS[GROUP_OF[i, j]][1], m.stress[case, i, j], TENSION_LIMIT

    m.weight = pyo.Objective(expr=DENSITY * sum(length(*bar) * m.area[GROUP_OF[bar]] for bar in m.bars))
    return m


def main() -> None:
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("fsqp").solve(m))
    print(f"weight {pyo.value(m.weight):.2f} lb")
    print("areas", *(f"{area.value:.4f}" for area in m.area.values()))


if __name__ == "__main__":
    main()
