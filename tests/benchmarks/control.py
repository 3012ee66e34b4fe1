"""How time and memory grow with the size of the `pyomo.dae` model in models/optimal_control.py.

Each size has a process of its own. Times are of the whole Pyomo solve. Peak memory is the process's, with Python, the
imports and the Pyomo model; "added" is what the model and the solve add to the imports. POUNCE runs as an executable,
whose memory is not measured.
"""

import argparse

import pyomo_pounce  # noqa: F401 (registers the peer)

from models import optimal_control
from tests.benchmarks.common import isolated, peak_megabytes, print_table, timed_solve


def measure(solver, variables):
    before = peak_megabytes()
    run = timed_solve(solver, optimal_control.build(round(variables / optimal_control.VARIABLES_PER_INTERVAL)))
    return run, peak_megabytes(), peak_megabytes() - before


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variables", nargs=2, type=int, default=[5000, 50000])
    args = parser.parse_args(arguments)

    rows, figures = [], []
    for variables in args.variables:
        ours, peak, added = isolated(measure, "fsqp", variables)
        peer, _, _ = isolated(measure, "pounce", variables)
        figures.append([ours.seconds, peer.seconds, peak, added])
        rows.append([f"{variables:,}", ours.answer, peer.answer, *figures[-1]])
    growth = ["Growth", "", "", *(large / small for small, large in zip(*figures, strict=True))]
    print_table(
        ["Variables", "Our objective", "POUNCE's", "Our s", "POUNCE's s", "Peak MB", "Added MB"], [*rows, growth]
    )


if __name__ == "__main__":
    main()
