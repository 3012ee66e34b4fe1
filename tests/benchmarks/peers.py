"""Each solver as a function from the path of an NL file to an `Answer`.

Every one starts from the file, so reading is timed alike for all. We use our own reader. The peers use POUNCE's
compiled reader and derivatives, which Ipopt, Uno and SLSQP call through Python. All run with their defaults, except
that SLSQP gets the others' 3,000 iterations and a tolerance near theirs.
"""

import importlib
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np
import pounce
from scipy import optimize

import pyomo_fsqp
from tests.benchmarks.common import ALGORITHMS
from tests.benchmarks.referee import jacobian, limits


@dataclass(frozen=True)
class Answer:
    claimed: bool
    x: np.ndarray
    duals: np.ndarray
    """For the problem as a minimisation, with grad f = J'·duals + reduced costs."""
    evaluations: int | None
    """Of the objective. POUNCE does not tell."""


def ours(algorithm, path):
    problem = pyomo_fsqp.read_nl(path)
    result = pyomo_fsqp.solve(problem, algorithm=algorithm)
    return Answer(
        result.success, result.x, -result.duals if problem.maximize else result.duals, result.counts.objective
    )


def _ipopt_style(x, info, evaluations):
    optimal, acceptable = 0, 1
    return Answer(info["status"] in (optimal, acceptable), x, -np.asarray(info["mult_g"]), evaluations)


def with_pounce(path):
    x, info = pounce.solve_nlp_batch([pounce.read_nl(path)], parallel=False)[0]
    return _ipopt_style(x, info, evaluations=None)


def with_ipopt(cyipopt, path):
    nl, evaluations = pounce.read_nl(path), 0

    def objective(x):
        nonlocal evaluations
        evaluations += 1
        return nl.objective(x)

    functions = SimpleNamespace(
        objective=objective,
        gradient=nl.gradient,
        constraints=nl.constraints,
        jacobian=nl.jacobian,
        jacobianstructure=nl.jacobian_structure,
        hessian=nl.hessian,
        hessianstructure=nl.hessian_structure,
    )
    ipopt = cyipopt.Problem(n=nl.n, m=nl.m, problem_obj=functions, lb=nl.x_l, ub=nl.x_u, cl=nl.g_l, cu=nl.g_u)
    ipopt.add_option("print_level", 0)
    x, info = ipopt.solve(np.asarray(nl.x0))
    return _ipopt_style(x, info, evaluations)


def _uno_model(uno, nl):
    def writing(function):
        """Uno passes its own vector types, and takes a result through the last argument."""
        return lambda *args: args[-1].__setitem__(slice(None), function(np.array(args[0]), *args[1:-1]))

    def hessian(x, objective_weight, duals):
        return nl.hessian(x, -np.array(duals), objective_weight)

    def entries(structure):
        return [np.asarray(indices).tolist() for indices in structure]

    model = uno.Model(uno.PROBLEM_NONLINEAR, nl.n, uno.ZERO_BASED_INDEXING)
    model.set_initial_primal_iterate(list(nl.x0))
    lower, upper = limits(nl.x_l, nl.x_u).tolist()
    model.set_variables_lower_bounds(lower)
    model.set_variables_upper_bounds(upper)
    model.set_objective(uno.MINIMIZE, lambda x: nl.objective(np.array(x)), writing(nl.gradient))
    if nl.m:
        i, j = entries(nl.jacobian_structure())
        sides = limits(nl.g_l, nl.g_u).tolist()
        model.set_constraints(nl.m, writing(nl.constraints), *sides, len(i), i, j, writing(nl.jacobian))
    i, j = entries(nl.hessian_structure())
    model.set_lagrangian_sign_convention(uno.MULTIPLIER_NEGATIVE)
    model.set_lagrangian_hessian(len(i), uno.LOWER_TRIANGLE, i, j, writing(hessian))
    return model


def with_uno(uno, path):
    """Uno's `filtersqp` preset: its SQP method."""
    nl, solver = pounce.read_nl(path), uno.UnoSolver()
    solver.set_preset("filtersqp")
    solver.set_option("logger", "SILENT")
    found = solver.optimize(_uno_model(uno, nl))
    claimed = int(found.solution_status) in map(int, (uno.FEASIBLE_KKT_POINT, uno.FEASIBLE_FJ_POINT))
    x, duals = np.array(found.primal_solution)[: nl.n], np.array(found.constraint_dual_solution)
    return Answer(claimed, x, duals, found.number_objective_evaluations)


def with_slsqp(path):
    nl = pounce.read_nl(path)
    lower, upper = limits(nl.g_l, nl.g_u)
    equal = np.flatnonzero(lower == upper)
    above, below = (np.flatnonzero(np.isfinite(side) & (lower != upper)) for side in (lower, upper))
    # SLSQP's rows are signs * (c[rows] - sides): first those that must be zero, then those that must be at least zero.
    rows, sides = np.r_[equal, above, below], np.r_[lower[equal], lower[above], upper[below]]
    signs = np.repeat([1.0, -1.0], [len(equal) + len(above), len(below)])

    def values(x, part):
        return (signs * (np.asarray(nl.constraints(x))[rows] - sides))[part]

    def gradients(x, part):
        return signs[part, None] * jacobian(nl, x).toarray()[rows[part]]

    parts = {"eq": slice(len(equal)), "ineq": slice(len(equal), None)}
    found = optimize.minimize(
        nl.objective,
        nl.x0,
        method="SLSQP",
        jac=nl.gradient,
        bounds=limits(nl.x_l, nl.x_u).T,
        constraints=[
            {"type": kind, "fun": values, "jac": gradients, "args": (part,)}
            for kind, part in parts.items()
            if len(rows[part])
        ],
        options={"maxiter": 3000, "ftol": 1e-9},
    )
    multipliers = found.get("multipliers", 0.0)  # from SciPy 1.16; without them only the objective can be judged
    return Answer(found.success, found.x, np.bincount(rows, signs * multipliers, nl.m), found.nfev)


PEERS = ("ipopt", "pounce", "uno", "slsqp")


def load(name):
    """The solver of that name, with its library imported now so that the import is never timed."""
    if name in ALGORITHMS:
        return partial(ours, name)
    if name == "ipopt":
        return partial(with_ipopt, importlib.import_module("cyipopt"))
    if name == "uno":
        return partial(with_uno, importlib.import_module("unopy"))
    return {"pounce": with_pounce, "slsqp": with_slsqp}[name]
