"""Small Pyomo models that the plugin's tests share."""

import pyomo.environ as pyo

import pyomo_fsqp

HS71 = 17.0140172892


def hs71():
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var([1, 2, 3, 4], bounds=(1, 5), initialize={1: 1, 2: 5, 3: 5, 4: 1})
    m.cost = pyo.Objective(expr=x[1] * x[4] * (x[1] + x[2] + x[3]) + x[3])
    m.product = pyo.Constraint(expr=x[1] * x[2] * x[3] * x[4] >= 25)
    m.sphere = pyo.Constraint(expr=sum(v**2 for v in x.values()) == 40)
    return m


def plane(x=0.0, y=0.0):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=x), pyo.Var(initialize=y)
    return m


def disc():
    """Maximise x + y on the unit disc: √2."""
    m = plane()
    m.gain = pyo.Objective(expr=m.x + m.y, sense=pyo.maximize)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 1)
    return m


def valley():
    """Rosenbrock's function in a disc, which takes many iterations."""
    m = plane(-1.2, 1.0)
    m.cost = pyo.Objective(expr=100 * (m.y - m.x**2) ** 2 + (1 - m.x) ** 2)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 4)
    return m


def line_error(m, i):
    return (i / 100) ** 2 - m.x - m.y * i / 100


def line_fit():
    """The best line x + y·t to t² on [0, 1] is t - 1/8, with error 1/8."""
    m = plane()
    m.points = pyo.RangeSet(0, 100)
    m.worst = pyomo_fsqp.Minimax(m.points, rule=line_error, absolute=True)
    return m


def import_suffixes(m, *names):
    for name in names:
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


def values(m):
    return [v.value for v in m.component_data_objects(pyo.Var)]


def solve(m, **keywords):
    """Solve to optimality, and return the engine's result."""
    solver = pyo.SolverFactory("fsqp")
    pyo.assert_optimal_termination(solver.solve(m, **keywords))
    return solver.last_result
