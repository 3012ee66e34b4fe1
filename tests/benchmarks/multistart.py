"""How much sooner `multistart` ends on a pool of processes than in one process.

python -m tests.benchmarks.multistart [--workers 2] [--starts 64]
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor

import pyomo.environ as pyo

import pyomo_fsqp
from tests.benchmarks.common import print_table


def charges(count):
    """Thomson's problem: the least energy of equal charges in the unit ball."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), range(3), bounds=(-1, 1), initialize=lambda m, i, k: pyo.sin(i * (k + 1) + k) / 2)
    pairs = [(i, j) for i in range(count) for j in range(i)]
    m.energy = pyo.Objective(expr=sum(sum((m.x[i, k] - m.x[j, k]) ** 2 for k in range(3)) ** -0.5 for i, j in pairs))
    m.ball = pyo.Constraint(range(count), rule=lambda m, i: sum(m.x[i, k] ** 2 for k in range(3)) <= 1)
    return m


def timed(count, starts, executor):
    model = charges(count)
    began = time.perf_counter()
    found = pyomo_fsqp.multistart(model, starts, executor=executor, progress=False)
    return time.perf_counter() - began, [solution.objective for solution in found]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--starts", type=int, default=64)
    parser.add_argument("--charges", type=int, nargs="+", default=[16])
    arguments = parser.parse_args()
    timed(3, 2, None)  # imports are paid for before anything is timed
    rows = []
    for count in arguments.charges:
        alone, expected = timed(count, arguments.starts, None)
        with ProcessPoolExecutor(arguments.workers) as pool:
            pooled, found = timed(count, arguments.starts, pool)
        same = "yes" if found == expected else "NO"
        rows.append([count, f"{1000 * alone / arguments.starts:.0f}", f"{alone / pooled:.2f}", same])
    print_table(["charges", "ms a start", f"speed-up on {arguments.workers} workers", "same answer"], rows)


if __name__ == "__main__":
    main()
