"""A parameter sweep with BFGS Hessians: `warmstart=True` beside reusing only the last point.

Each step tightens one row, or all of the hexagon's, or raises the beam's load, by a further 0.2%. Iterations are totals
over the steps, without the first solve, which is the same for both.
"""

import argparse

import pyomo.environ as pyo

from models import hexagon, welded_beam
from models.paper import table1
from tests.benchmarks.common import ALGORITHMS, print_table, ratio

STEP = 0.002


def tighten(*rows):
    for row in rows:
        row.set_value(row.body <= row.ub * (1 - STEP))


def load(model):
    model.load_at_tip.value *= 1 + STEP


SWEEPS = {
    "Rosen-Suzuki": (table1.hs43, lambda m: tighten(m.g[1])),
    "Wong 1": (table1.hs100, lambda m: tighten(m.g[1])),
    "Wong 2": (table1.hs113, lambda m: tighten(m.g[4])),
    "Hexagon": (hexagon.build, lambda m: tighten(*m.diameter.values())),
    "Welded beam": (welded_beam.build, load),
}


def sweep(build, advance, algorithm, steps, warm):
    """Return the iterations taken, and the number of steps that failed."""
    model, solver = build(), pyo.SolverFactory("fsqp", options={"algorithm": algorithm, "hessian": "bfgs"})
    solver.solve(model)
    iterations = failures = 0
    for _ in range(steps):
        advance(model)
        solver.solve(model, warmstart=warm)
        iterations += solver.last_result.iterations
        failures += not solver.last_result.success
    return iterations, failures


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algorithm", nargs="+", choices=ALGORITHMS, default=ALGORITHMS)
    parser.add_argument("--steps", type=int, default=50)
    args = parser.parse_args(arguments)

    rows = []
    for algorithm in args.algorithm:
        warm, cold = ([sweep(*s, algorithm, args.steps, start) for s in SWEEPS.values()] for start in (True, False))
        cells = [f"{a} / {b}" for (a, _), (b, _) in zip(warm, cold, strict=True)]
        (warm_total, warm_failed), (cold_total, cold_failed) = (map(sum, zip(*r, strict=True)) for r in (warm, cold))
        rows.append([f"`{algorithm}`", *cells, ratio(warm_total, cold_total), f"{warm_failed} / {cold_failed}"])
    print_table(["Iterations, warm / point only", *SWEEPS, "Ratio of totals", "Failed steps"], rows)


if __name__ == "__main__":
    main()
