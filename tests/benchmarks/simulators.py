"""Simulator calls, ours beside SLSQP's, on the models whose simulators fail outside their constraints.

Both solvers get the same Pyomo model and start, run with their defaults, and find derivatives by differences. SLSQP
gets a minimax model as an epigraph, never pays for the same call twice, and is handed a large value where the simulator
raises: without that help it would stop there. A call is outside if its arguments violate a bound, or a constraint that
needs no simulator, by more than rounding. The second table scales each variable's start by a seeded random factor
between 1/2 and 2, and counts calls over the starts from which every solver succeeded.
"""

import argparse
import functools
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import ExternalFunctionExpression, identify_variables
from scipy import optimize

from models import heat_exchangers, pid_tuning, tube_column
from tests.benchmarks.common import ALGORITHMS, epigraph, objective_value, print_table

MODELS = {"PID tuning": pid_tuning, "Tube column": tube_column, "Heat exchangers": heat_exchangers}
ROUNDING = 1e-9
FAILED_VALUE = 1e6
SAME_ANSWER = 1.0001  # a success counts if its objective is within this factor of the best


class Recorder:
    """A simulator that keeps a list of its calls."""

    def __init__(self, simulate):
        self.simulate, self.calls, self.raised = simulate, [], 0

    def __call__(self, *arguments):
        self.calls.append(arguments)
        try:
            return self.simulate(*arguments)
        except (ArithmeticError, ValueError):
            self.raised += 1
            return FAILED_VALUE


def _call_sites(expression):
    if isinstance(expression, ExternalFunctionExpression):
        return [expression.args[:-1]]  # Pyomo appends the function's id
    return [site for argument in getattr(expression, "args", ()) for site in _call_sites(argument)]


def count_outside(module, calls):
    """Put each call's arguments into a spare model, and test the constraints that they determine."""
    model = module.build()
    parts = list(model.component_data_objects((pyo.Objective, pyo.Constraint)))
    sites = [site for part in parts for site in _call_sites(part.expr)]
    rows = [part for part in parts if part.ctype is pyo.Constraint and not _call_sites(part.expr)]

    def is_outside(call):
        pairs = (list(zip(site, call, strict=True)) for site in sites)
        pairs = next(p for p in pairs if all(pyo.value(a) == v for a, v in p if pyo.is_fixed(a)))
        variables = pyo.ComponentMap((a, v) for a, v in pairs if not pyo.is_fixed(a))
        for variable, value in variables.items():
            variable.set_value(value, skip_validation=True)
        known = [row for row in rows if all(v in variables for v in identify_variables(row.body, include_fixed=False))]
        return min(_slacks([*variables, *known])) < -ROUNDING

    return sum(map(is_outside, calls))


def _slacks(limited):
    """Of variables or constraints: one for each finite limit."""
    values = [(part(), part.lb, part.ub) for part in limited]
    return [v - lb for v, lb, _ in values if lb is not None] + [ub - v for v, _, ub in values if ub is not None]


def build(module, simulator, seed):
    """The model at its own start, or with a seed at a random one."""
    model = module.build(simulator)
    if seed is not None:
        random = np.random.default_rng(seed)
        for v in model.component_data_objects(pyo.Var):
            if not v.fixed:
                lower, upper = -np.inf if v.lb is None else v.lb, np.inf if v.ub is None else v.ub
                v.value = float(np.clip(v.value * 2 ** random.uniform(-1, 1), lower, upper))
    return model


def with_fsqp(module, simulator, seed, algorithm):
    """Return the objective, or None after a failure."""
    solver, model = pyo.SolverFactory("fsqp"), build(module, simulator, seed)
    solver.solve(model, options={"algorithm": algorithm}, load_solutions=False)
    return solver.last_result.objective if solver.last_result.success else None


def with_slsqp(module, simulator, seed):
    model = build(module, functools.cache(lambda *arguments: simulator(*arguments)), seed)
    start = objective_value(model)
    variables = [v for v in epigraph(model).component_data_objects(pyo.Var) if not v.fixed]
    rows = list(model.component_data_objects(pyo.Constraint, active=True))

    def move_to(x):
        for variable, value in zip(variables, x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def objective(x):
        move_to(x)
        return objective_value(model)

    def slacks(x):
        move_to(x)
        return _slacks(rows)

    found = optimize.minimize(
        objective,
        np.array([start if v.value is None else v.value for v in variables], float),  # only the epigraph's has none
        method="SLSQP",
        bounds=[v.bounds for v in variables],
        constraints={"type": "ineq", "fun": slacks},
    )
    return found.fun if found.success else None


class Tally(NamedTuple):
    objective: float | None
    calls: int
    outside: int
    raised: int


def tally(solve, module, seed=None):
    recorder = Recorder(module.simulate)
    objective = solve(module, recorder, seed)
    return Tally(objective, len(recorder.calls), count_outside(module, recorder.calls), recorder.raised)


def from_own_start(solvers):
    for name, module in MODELS.items():
        for label, solve in solvers.items():
            objective, *counts = tally(solve, module)
            yield [name, label, "failed" if objective is None else f"{objective:.7g}", *counts]


def from_random_starts(solvers, starts):
    for name, module in MODELS.items():
        runs = {label: [tally(solve, module, seed) for seed in range(starts)] for label, solve in solvers.items()}
        best = min(run.objective for own in runs.values() for run in own if run.objective is not None)
        solved = {
            label: {k for k, run in enumerate(own) if run.objective is not None and run.objective <= best * SAME_ANSWER}
            for label, own in runs.items()
        }
        for label, own in runs.items():
            calls = sum(own[k].calls for k in set.intersection(*solved.values()))
            yield [name, label, len(solved[label]), calls, sum(r.outside for r in own), sum(r.raised for r in own)]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algorithm", nargs="+", choices=ALGORITHMS, default=["auto"])
    parser.add_argument("--starts", type=int, default=10)
    args = parser.parse_args(arguments)

    solvers = {f"`{name}`": functools.partial(with_fsqp, algorithm=name) for name in args.algorithm}
    solvers["SLSQP"] = with_slsqp
    counts = ["Simulator calls", "Outside the constraints", "Raised"]
    print("### From the model's start\n")
    print_table(["Model", "Solver", "Objective", *counts], from_own_start(solvers))
    if args.starts:
        print(f"### From {args.starts} random starts\n")
        print_table(["Model", "Solver", "Solved", *counts], from_random_starts(solvers, args.starts))


if __name__ == "__main__":
    main()
