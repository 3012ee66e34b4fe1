"""The largest hexagon of diameter 1, from section 9 of the NPSOL 4.0 guide (Gill, Murray, Saunders and Wright).

The objective is minus twice the area. Its minimum is -1.349963, and the hexagon is not regular.
"""

import pyomo.environ as pyo

import pyomo_fsqp  # noqa: F401 (registers the solver)

START = (0.1, 0.125, 0.666666, 0.142857, 0.111111, 0.2, 0.25, -0.2, -0.25)
BOUNDS = {1: (0, None), 3: (-1, 1), 5: (0, None), 6: (0, None), 7: (0, None), 8: (None, 0), 9: (None, 0)}
# The vertices that must be within 1 of each other, in the order of the guide's rows. A bound does it for (0, 3).
PAIRS = ((0, 1), (1, 2), (1, 3), (1, 4), (1, 5), (0, 2), (2, 3), (2, 4), (2, 5), (3, 4), (3, 5), (0, 4), (4, 5), (0, 5))


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("hexagon")
    m.x = x = pyo.Var(range(1, 10), initialize=dict(enumerate(START, 1)), bounds=lambda _, j: BOUNDS.get(j))
    vertex = [(0, 0), (x[1], x[6]), (x[2], x[7]), (x[3], 0), (x[4], x[8]), (x[5], x[9])]

    m.f = pyo.Objective(expr=-x[2] * x[6] + x[1] * x[7] - x[3] * x[7] - x[5] * x[8] + x[4] * x[9] + x[3] * x[8])
    m.order = pyo.ConstraintList()
    for left, right in ((1, 2), (2, 3), (4, 3), (5, 4)):
        m.order.add(x[right] - x[left] >= 0)
    m.diameter = pyo.ConstraintList()
    for i, j in PAIRS:
        m.diameter.add(sum((a - b) ** 2 for a, b in zip(vertex[i], vertex[j], strict=True)) <= 1)
    return m


def main() -> None:
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("fsqp").solve(m))
    print(f"objective {pyo.value(m.f):.6f}")
    print("x", *(f"{x.value:.5f}" for x in m.x.values()))


if __name__ == "__main__":
    main()
