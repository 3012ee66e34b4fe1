"""A whole `SolverFactory('fsqp').solve` beside a whole `SolverFactory('pounce').solve`, on small design models.

Times are medians over fresh models, in one process, and leave out building the model.
"""

import argparse

import pyomo_pounce  # noqa: F401 (registers the peer)

from models import alkylation, hexagon, truss, welded_beam
from models.paper import table1
from tests.benchmarks.common import geometric_mean, median_solves, print_table

MODELS = {
    "Welded beam": welded_beam.build,
    "Hexagon": hexagon.build,
    "Alkylation": alkylation.build,
    "Truss": truss.build,
    "Transformer (HS93)": table1.hs93,
    "Rosen-Suzuki (HS43)": table1.hs43,
    "Wong 1 (HS100)": table1.hs100,
    "Dispatch (HS118)": table1.hs118,
}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=21)
    args = parser.parse_args(arguments)

    rows, speedups = [], []
    for name, build in MODELS.items():
        ours, peer = median_solves(("fsqp", "pounce"), build, args.repeats)
        if None not in (ours.objective, peer.objective):
            speedups.append(peer.seconds / ours.seconds)
        rows.append(
            [name, ours.answer, peer.answer, 1e3 * ours.seconds, 1e3 * peer.seconds, peer.seconds / ours.seconds]
        )
    header = ["Model", "Our objective", "POUNCE's", "Our ms", "POUNCE's ms", "Speed-up"]
    print_table(header, [*rows, ["Geometric mean", "", "", "", "", geometric_mean(speedups)]])


if __name__ == "__main__":
    main()
