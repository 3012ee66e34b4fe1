"""The cheapest steel cantilever, welded to a wall, that carries a load at its tip. Units: inches and pounds.

This is the common benchmark form of Ragsdell and Phillips's problem, whose least cost is 1.724852.
"""

import pyomo.environ as pyo

import pyomo_fsqp  # noqa: F401 (registers the solver)

SPAN = 14
YOUNG, SHEAR_MODULUS = 30e6, 12e6


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("welded beam")
    m.load_at_tip = load = pyo.Param(initialize=6000, mutable=True)
    m.weld_size = size = pyo.Var(bounds=(0.125, 2), initialize=1)
    m.weld_length = length = pyo.Var(bounds=(0.1, 10), initialize=5)
    m.bar_height = height = pyo.Var(bounds=(0.1, 10), initialize=5)
    m.bar_width = width = pyo.Var(bounds=(0.1, 2), initialize=1)

    m.cost = pyo.Objective(expr=1.10471 * size**2 * length + 0.04811 * height * width * (SPAN + length))

    # The weld's shear stress is greatest at its corner, where direct shear and torsion add as vectors.
    area, arm = 2**0.5 * size * length, (size + height) / 2
    twist = load * (SPAN + length / 2) / (2 * area * (length**2 / 12 + arm**2))
    m.shear = pyo.Constraint(expr=pyo.sqrt((load / area + twist * length / 2) ** 2 + (twist * arm) ** 2) <= 13600)

    m.bending = pyo.Constraint(expr=6 * load * SPAN / (width * height**2) <= 30000)
    m.deflection = pyo.Constraint(expr=4 * load * SPAN**3 / (YOUNG * width * height**3) <= 0.25)
    relief = 1 - height / (4 * SPAN) * (YOUNG / SHEAR_MODULUS) ** 0.5
    m.buckling = pyo.Constraint(expr=4.013 * YOUNG * height * width**3 / (6 * SPAN**2) * relief >= load)
    m.weld_fits = pyo.Constraint(expr=size <= width)
    return m


def main() -> None:
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("fsqp").solve(m))
    print(f"{'cost':<12}{pyo.value(m.cost):.6f}")
    for variable in m.component_data_objects(pyo.Var):
        print(f"{variable.name:<12}{variable.value:.6f} in")


if __name__ == "__main__":
    main()
