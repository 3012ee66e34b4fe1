"""What the paper reports for each problem of its Tables 1 and 2, as read by a model from a scan of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import pyomo.environ as pyo

from models.paper import table1, table2


class Effort(NamedTuple):
    """One run's counts. None stands for a cell that is unreadable in the scan."""

    objective_evaluations: int | None
    constraint_evaluations: int | None
    iterations: int | None


@dataclass(frozen=True)
class Entry:
    build: Callable[[], pyo.ConcreteModel]
    objective: float | None
    """The better of the two algorithms' final objectives."""
    eps: float
    al: Effort
    nl: Effort
    stop_rule: str
    """With `eps`, the options that stop a solve as the paper did."""

    def is_reached_by(self, objective: float) -> bool:
        """Whether this is the paper's objective or better, to 1e-6 of its size or to 1e-8: it is no more exact."""
        return self.objective is None or objective <= self.objective + 1e-6 * max(abs(self.objective), 0.01)


_kkt, _step, _relative = (partial(Entry, stop_rule=rule) for rule in ("kkt", "step", "relative-step"))

TABLE_1 = {
    "HS12": _kkt(table1.hs12, -30, 1e-6, Effort(None, None, None), Effort(7, 13, 7)),
    "HS29": _kkt(table1.hs29, -22.6274170, 1e-6, Effort(12, 23, 11), Effort(13, 17, 13)),
    "HS30": _kkt(table1.hs30, 1, 1e-8, Effort(16, 31, 16), Effort(15, 15, 15)),
    "HS31": _kkt(table1.hs31, 6, 1e-5, Effort(9, 21, 8), Effort(10, 19, 10)),
    "HS32": _kkt(table1.hs32, 1, 1e-8, Effort(3, 6, 3), Effort(3, 4, 3)),
    "HS33": _kkt(table1.hs33, -4, 1e-8, Effort(4, 14, 4), Effort(5, 10, 5)),
    "HS34": _kkt(table1.hs34, -0.834032445, 1e-8, Effort(7, 28, 7), Effort(9, 24, 9)),
    "HS43": _kkt(table1.hs43, -44, 1e-5, Effort(11, 62, 9), Effort(13, 55, 13)),
    "HS51": _kkt(table1.hs51, 0, 1e-6, Effort(8, 0, 6), Effort(9, 0, 8)),
    "HS57": _kkt(table1.hs57, None, 1e-5, Effort(7, None, 3), Effort(None, None, None)),
    "HS66": _kkt(table1.hs66, 0.518163274, 1e-8, Effort(None, 30, 8), Effort(None, 24, None)),
    "HS76": _kkt(table1.hs76, -4.68181818, 1e-4, Effort(6, 0, 6), Effort(6, 0, 6)),
    "HS84": _kkt(table1.hs84, -5280335.13, 1e-9, Effort(4, 42, 4), Effort(4, 30, 4)),
    "HS86": _kkt(table1.hs86, -32.3486790, 1e-8, Effort(14, 0, 9), Effort(None, 0, 7)),
    "HS93": _kkt(table1.hs93, 135.075964, 1e-3, Effort(15, 61, 12), Effort(15, 38, 15)),
    "HS100": _kkt(table1.hs100, 680.630057, 1e-4, Effort(23, 168, 16), Effort(20, 128, 17)),
    "HS110": _kkt(table1.hs110, -45.7784697, 1e-8, Effort(10, 0, 9), Effort(10, 0, 9)),
    "HS113": _kkt(table1.hs113, 24.3063768, 1e-3, Effort(12, 122, 12), Effort(12, 106, 12)),
    "HS117": _kkt(table1.hs117, 32.3486790, 1e-4, Effort(20, 219, 19), Effort(18, 94, 17)),
    "HS118": _kkt(table1.hs118, 664.820450, 1e-8, Effort(19, 0, 19), Effort(19, 0, 19)),
}

TABLE_2 = {
    "BARD": _step(table2.bard, 0.0508163265, 5e-6, Effort(15, 0, 8), Effort(7, 0, 7)),
    "CB2": _step(table2.cb2, 1.95222453, 5e-6, Effort(11, 0, 6), Effort(6, 0, 6)),
    "CB3": _step(table2.cb3, 2, 5e-6, Effort(5, 0, 3), Effort(5, 0, 5)),
    "DAVD2": _step(table2.davidon2, 115.706440, 5e-6, Effort(20, 0, 10), Effort(11, 0, 10)),
    "F&R": _step(table2.freudenstein_roth, 4.94895210, 5e-6, Effort(17, 0, 9), Effort(10, 0, 10)),
    "HETTICH": _step(table2.hettich, 0.00245935695, 5e-6, Effort(19, 0, 10), Effort(11, 0, 10)),
    "R-S": _step(table2.rosen_suzuki, -44, 5e-6, Effort(22, 0, 9), Effort(16, 0, 10)),
    "WATS-6": _step(partial(table2.watson, 6), 0.0127170913, 5e-6, Effort(23, 0, 12), Effort(14, 0, 13)),
    "WATS-20": _step(partial(table2.watson, 20), 1.38908355e-8, 5e-6, Effort(106, 0, 42), Effort(45, 0, 43)),
    "WONG": _step(table2.wong, 680.630057, 5e-6, Effort(67, 0, 20), Effort(49, 0, 26)),
    "MAD1": _relative(table2.mad1, -0.389659516, 1e-12, Effort(9, 0, 5), Effort(6, 0, 6)),
    "MAD2": _relative(table2.mad2, -0.330357143, 1e-12, Effort(21, 0, 11), Effort(19, 0, 18)),
    "MAD4": _relative(table2.mad4, -0.448910786, 1e-12, Effort(11, 0, 6), Effort(8, 0, 8)),
    "MAD6": _relative(table2.mad6, 0.113104635, 1e-12, Effort(None, 0, 6), Effort(8, 0, 8)),
    "MAD8-10": _relative(partial(table2.mad8, 10), 0.381173963, 1e-12, Effort(19, 0, 10), Effort(14, 0, 14)),
    "MAD8-30": _relative(partial(table2.mad8, 30), 0.547620496, 1e-12, Effort(30, 0, 15), Effort(20, 0, 18)),
    "MAD8-50": _relative(partial(table2.mad8, 50), 0.579276202, 1e-12, Effort(39, 0, 20), Effort(21, 0, 21)),
    "P43M": _step(table2.p43m, -44, 5e-6, Effort(27, 36, 14), Effort(20, 25, 16)),
    "P84M": _step(table2.p84m, -5280335.13, 5e-6, Effort(7, 28, 4), Effort(3, 12, 3)),
    "P113M": _step(table2.p113m, 24.3062091, 5e-6, Effort(25, 142, 13), Effort(21, 115, 15)),
    "P117M": _step(table2.p117m, 32.3486790, 5e-6, Effort(48, 124, 21), Effort(19, 54, 17)),
}

MISSING = {
    "COLV": "Colville's second problem in minimax form has the minimum 32.3487, not the paper's 27.4053.",
    "MAD5": "The problem of that name in Lukšan and Vlček's collection has the minimum -0.429281, not the paper's -1.",
}
"""The problems of Table 2 for which no definition was found that gives the paper's objective."""
