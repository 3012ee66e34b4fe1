"""Our counts beside those in Tables 1 and 2 of Bonnans, Panier, Tits and Zhou.

`fsqp-al` and `fsqp-nl` stop by the paper's rule for each problem. `auto` runs with its defaults. A cell is
"ours / the paper's", and totals leave out the cells that are unreadable in the paper. Our gradients are exact. The
paper's are differences in Table 2, but its counts leave the probes out.
"""

import argparse

import pyomo.environ as pyo

from models.paper.published import MISSING, TABLE_1, TABLE_2, Effort
from tests.benchmarks.common import print_table, ratio

ALGORITHMS = ("fsqp-al", "fsqp-nl", "auto")
COUNTS = ("Objective evaluations", "Constraint evaluations", "Iterations")


def solve(entry, algorithm):
    stopping = {} if algorithm == "auto" else {"stop_rule": entry.stop_rule, "eps": entry.eps}
    solver = pyo.SolverFactory("fsqp")
    solver.solve(entry.build(), options={"algorithm": algorithm, **stopping}, load_solutions=False)
    return solver.last_result


def pair(ours, theirs):
    return f"{ours} / {'?' if theirs is None else theirs}"


def totals(pairs):
    readable = [(ours, theirs) for ours, theirs in pairs if theirs is not None]
    ours, theirs = sum(p[0] for p in readable), sum(p[1] for p in readable)
    return pair(ours, theirs) + (f" = **{ratio(ours, theirs):.2f}**" if theirs else "")


def compare(entries, algorithm):
    """Print one table. Return its counts as (ours, the paper's) for each problem and column."""
    rows, counts = [], []
    for name, entry in entries.items():
        result = solve(entry, algorithm)
        ours = Effort(result.counts.objective, result.counts.constraint, result.iterations)
        counts.append(list(zip(ours, entry.al if algorithm == "fsqp-al" else entry.nl, strict=True)))
        verdict = "yes" if entry.is_reached_by(result.objective) else "**no**"
        rows.append(
            [
                name if result.success else f"{name} ({result.status.value})",
                pair(f"{result.objective:.9g}", None if entry.objective is None else f"{entry.objective:.9g}"),
                None if entry.objective is None else verdict,
                *(pair(*count) for count in counts[-1]),
            ]
        )
    print_table(
        ["Problem", "Objective", "As good", *COUNTS],
        [*rows, ["Total", "", "", *map(totals, zip(*counts, strict=True))]],
    )
    return counts


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algorithm", nargs="+", choices=ALGORITHMS, default=ALGORITHMS)
    parser.add_argument("--only", nargs="+", choices=[*TABLE_1, *TABLE_2], metavar="PROBLEM")
    args = parser.parse_args(arguments)

    summary = []
    for algorithm in args.algorithm:
        rival = "FSQP-AL" if algorithm == "fsqp-al" else "FSQP-NL"
        counts = []
        for number, table in enumerate((TABLE_1, TABLE_2), 1):
            entries = {name: entry for name, entry in table.items() if not args.only or name in args.only}
            if entries:
                print(f"### Table {number}: `{algorithm}` / the paper's {rival}\n")
                counts += compare(entries, algorithm)
        summary.append([f"`{algorithm}` / {rival}", *map(totals, zip(*counts, strict=True))])
    print("### Both tables\n")
    print_table(["Ours / the paper's", *COUNTS], summary)
    print(*(f"- {name} is missing. {reason}" for name, reason in MISSING.items()), sep="\n")


if __name__ == "__main__":
    main()
