"""Chebyshev fits on many points, written as a Pyomo user would for Ipopt: min t with -t <= error <= t.

Times are of the whole Pyomo solve. The writer's time is that of Pyomo's NL writer alone on the same model. A best fit
with k coefficients has an error that alternates between its extremes at least k + 1 times. Memory is what the model
and the solve add to the imports, in a process of their own. Where POUNCE fails or runs out of time, the speed-up is
over the time that it took to stop.
"""

import argparse
import io
import logging
import math
import statistics
import time
from functools import partial

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401 (registers the peer)
from pyomo.repn.plugins.nl_writer import NLWriter

from tests.benchmarks.common import isolated, median_solves, peak_megabytes, print_table, timed_solve


def polynomial(c, t):
    return sum(t**k * c[k] for k in c) - math.exp(t) * math.sin(3 * t)


def rational(c, t):
    return (c[0] + t * c[1] + t * t * c[2]) / (1 + t * c[3] + t * t * c[4]) - math.exp(t)


FITS = {"Degree 7 to exp(t) sin(3t)": (polynomial, 8), "Type (2, 2) to exp(t)": (rational, 5)}


def build(error, coefficients, samples):
    m = pyo.ConcreteModel()
    m.T = pyo.Set(initialize=np.linspace(-1, 1, samples).tolist())
    m.c = pyo.Var(range(coefficients), initialize=0)
    m.bound = pyo.Var(initialize=3)
    m.above = pyo.Constraint(m.T, rule=lambda m, t: error(m.c, t) <= m.bound)
    m.below = pyo.Constraint(m.T, rule=lambda m, t: error(m.c, t) >= -m.bound)
    m.worst = pyo.Objective(expr=m.bound)
    return m


def alternations(error, model):
    """The number of alternating extremes, on a grid ten times finer than the fit's so that a pole would show."""
    coefficients = model.c.extract_values()
    errors = np.array([error(coefficients, t) for t in np.linspace(-1, 1, 10 * len(model.T)).tolist()])
    signs = np.sign(errors[abs(errors) >= 0.999 * abs(errors).max()])
    return 1 + np.count_nonzero(np.diff(signs))


def writer_seconds(model):
    began = time.perf_counter()
    NLWriter().write(model, io.StringIO(), linear_presolve=False, scale_model=False)
    return time.perf_counter() - began


def race(samples, repeats, limit):
    rows = []
    for name, (error, coefficients) in FITS.items():
        fresh = partial(build, error, coefficients, samples)
        ours, peer = median_solves(("fsqp", "pounce"), fresh, repeats, max_wall_time=limit)
        writer = statistics.median(writer_seconds(fresh()) for _ in range(repeats))
        timed_solve("fsqp", solved := fresh())
        answers = [ours.answer, peer.answer, f"{alternations(error, solved)} of {coefficients + 1}"]
        times = [ours.seconds, peer.seconds, peer.seconds / ours.seconds, writer, (ours.seconds - writer) / writer]
        rows.append([name, *answers, *times])
    print(f"### {samples:,} points\n")
    header = ["Fit", "Our error", "POUNCE's", "Our alternations", "Our s", "POUNCE's s", "Speed-up", "Writer's s"]
    print_table([*header, "Our time after the writer / the writer's"], rows)


def measure(error, coefficients, samples):
    before = peak_megabytes()
    run = timed_solve("fsqp", build(error, coefficients, samples))
    return run, peak_megabytes() - before


def growth(few, many):
    rows = []
    for name, fit in FITS.items():
        (small, small_memory), (large, large_memory) = (isolated(measure, *fit, samples) for samples in (few, many))
        times = [small.seconds, large.seconds, large.seconds / small.seconds]
        rows.append([name, small.answer, large.answer, *times, small_memory, large_memory, large_memory / small_memory])
    print(f"### From {few:,} to {many:,} points\n")
    print_table(["Fit", "Error from", "to", "Seconds from", "to", "Growth", "MB from", "to", "Growth"], rows)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", nargs="+", choices=("growth", "race"), default=("growth", "race"))
    parser.add_argument("--samples", type=int, default=5000, help="for the race with POUNCE")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--limit", type=float, default=20, help="seconds for one solve in the race")
    parser.add_argument("--growth", nargs=2, type=int, default=[10_000, 100_000], metavar="SAMPLES")
    args = parser.parse_args(arguments)
    logging.getLogger("pyomo").setLevel(logging.ERROR)  # its warning of a failed solve would land in the tables
    if "growth" in args.part:  # first, so that its processes inherit no freed memory from the race
        growth(*args.growth)
    if "race" in args.part:
        race(args.samples, args.repeats, args.limit)


if __name__ == "__main__":
    main()
