"""The minimax problems of Table 2. Each has variables `x`, the worst case `worst` and rows `g`.

The paper takes them from
- Watson, "The minimax solution of an overdetermined system of non-linear equations" (1979): `bard` to `watson`;
- Charalambous and Conn, "An efficient method to solve the minimax problem directly" (1978): `cb2` to `wong`;
- Madsen and Schjær-Jacobsen, "Linearly constrained minimax optimization" (1978): `mad1` to `mad8`;
and builds `p43m` to `p117m` itself. It prints neither formulas nor starts, and those three sources were not consulted.
The formulas here are the ones commonly known by these names, and each reproduces the paper's objective. The starts are
the customary ones, and may differ from the paper's.
"""

import math
from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo

from models.paper import table1
from models.paper.table1 import start, subject_to
from pyomo_fsqp import Minimax


def minimax(model: pyo.ConcreteModel, cases: Iterable[Any], *rows: Any, absolute: bool = False) -> pyo.ConcreteModel:
    listed = list(cases)
    model.worst = Minimax(range(len(listed)), rule=lambda _, i: listed[i], absolute=absolute)
    return subject_to(model, rows)


def penalised(model: pyo.ConcreteModel, rows: Iterable[int], alpha: float) -> pyo.ConcreteModel:
    """Turn min f with g_j <= 0 into min max(f, f + alpha g_j) for these rows: the same solution, if alpha is large."""
    f = model.f.expr
    model.del_component(model.f)
    cases = [f]
    for j in rows:
        row = model.g[j]
        cases.append(f + alpha * (row.body - row.ub if row.has_ub() else row.lb - row.body))
        del model.g[j]
    model.worst = Minimax(range(len(cases)), rule=lambda _, i: cases[i])
    return model


def bard() -> pyo.ConcreteModel:
    observed = (0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39)
    m, x = start([1, 1, 1])
    errors = (y - x[1] - i / ((16 - i) * x[2] + min(i, 16 - i) * x[3]) for i, y in enumerate(observed, 1))
    return minimax(m, errors, absolute=True)


def davidon2() -> pyo.ConcreteModel:
    m, x = start([25, 5, -5, -1])
    times = (i / 5 for i in range(1, 21))
    errors = ((x[1] + t * x[2] - math.exp(t)) ** 2 + (x[3] + math.sin(t) * x[4] - math.cos(t)) ** 2 for t in times)
    return minimax(m, errors, absolute=True)


def freudenstein_roth() -> pyo.ConcreteModel:
    """The paper's answer is the local minimum to which this start leads. The global one is 0, at (5, 4)."""
    m, x = start([0.5, -2])
    errors = [x[1] - 13 + ((5 - x[2]) * x[2] - 2) * x[2], x[1] - 29 + ((x[2] + 1) * x[2] - 14) * x[2]]
    return minimax(m, errors, absolute=True)


def hettich() -> pyo.ConcreteModel:
    m, x = start([0, -0.5, 1, 1.5])
    times = (0.25 + 0.75 * i / 4 for i in range(5))
    return minimax(m, (math.sqrt(t) + ((x[1] * t + x[2]) * t + x[3]) ** 2 - x[4] for t in times), absolute=True)


def watson(n: int) -> pyo.ConcreteModel:
    """A polynomial p of degree n - 1 that nearly solves p' = 1 + p², p(0) = 0."""
    m, x = start([0] * n)

    def defect(t: float) -> Any:
        slope = sum((j - 1) * t ** (j - 2) * x[j] for j in range(2, n + 1))
        return slope - sum(t ** (j - 1) * x[j] for j in x) ** 2 - 1

    return minimax(m, [*(defect(i / 29) for i in range(1, 30)), x[1], x[2] - x[1] ** 2 - 1], absolute=True)


def _charalambous_bandler(power1: int, power2: int) -> pyo.ConcreteModel:
    m, x = start([2, 2])
    return minimax(m, [x[1] ** power1 + x[2] ** power2, (2 - x[1]) ** 2 + (2 - x[2]) ** 2, 2 * pyo.exp(x[2] - x[1])])


def cb2() -> pyo.ConcreteModel:
    return _charalambous_bandler(2, 4)


def cb3() -> pyo.ConcreteModel:
    return _charalambous_bandler(4, 2)


def rosen_suzuki() -> pyo.ConcreteModel:
    return penalised(table1.hs43(), (1, 2, 3), 10)


def wong() -> pyo.ConcreteModel:
    return penalised(table1.hs100(), (1, 2, 3, 4), 10)


def _bowl_and_waves(x: pyo.Var) -> list[Any]:
    return [x[1] ** 2 + x[2] ** 2 + x[1] * x[2] - 1, pyo.sin(x[1]), -pyo.cos(x[2])]


def mad1() -> pyo.ConcreteModel:
    m, x = start([1, 2])
    return minimax(m, _bowl_and_waves(x), x[1] + x[2] >= 0.5)


def mad2() -> pyo.ConcreteModel:
    m, x = start([-2, -1])
    return minimax(m, _bowl_and_waves(x), 3 * x[1] + x[2] <= -2.5)


def mad4() -> pyo.ConcreteModel:
    m, x = start([-1, 0.01], [None, 0.01])
    return minimax(m, [-pyo.exp(x[1] - x[2]), pyo.sinh(x[1] - 1) - 1, -pyo.log(x[2]) - 1], x[2] - 0.05 * x[1] <= 0.5)


def mad6() -> pyo.ConcreteModel:
    """The side lobes of a symmetric array of 15 antennas, 7 wavelengths long, at least 0.425 apart."""
    m, x = start([0.5, 1, 1.5, 2, 2.5, 3])
    positions = [0, *x.values(), 3.5]
    sines = (math.sin(math.radians(8.5 + i / 2)) for i in range(1, 164))
    pattern = ((1 + 2 * sum(pyo.cos(2 * math.pi * s * p) for p in positions[1:])) / 15 for s in sines)
    return minimax(m, pattern, *(positions[j + 1] - positions[j] >= 0.425 for j in range(7)), absolute=True)


def mad8(n: int) -> pyo.ConcreteModel:
    m, x = start([100] * n, [0.5] * (n // 2) + [None] * (n // 2))
    terms = [(1, 1), *((j, factor) for j in range(2, n) for factor in (1, 2)), (n, 1)]
    return minimax(m, (factor * x[j] ** 2 + sum(x[k] for k in x if k != j) - 1 for j, factor in terms), absolute=True)


def p43m() -> pyo.ConcreteModel:
    return penalised(table1.hs43(), (1, 2), 15)


def p84m() -> pyo.ConcreteModel:
    return penalised(table1.hs84(), (5, 6), 20)


def p113m() -> pyo.ConcreteModel:
    return penalised(table1.hs113(), (1, 2, 3), 10)


def p117m() -> pyo.ConcreteModel:
    return penalised(table1.hs117(), (1, 2), 10)
