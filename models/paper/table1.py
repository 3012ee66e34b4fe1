"""The problems of Table 1, from Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes" (1981).

Each function returns the problem of that number at the book's starting point, with variables `x`, objective `f` and
rows `g` in the book's order.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import pyomo.environ as pyo

Limit = float | None | Sequence[float | None]


def start(x0: Sequence[float], lower: Limit = None, upper: Limit = None) -> tuple[pyo.ConcreteModel, pyo.Var]:
    """A new model and its variables x[1], ..., x[n]. A limit is one for all variables, or one for each."""
    lowers, uppers = (limit if isinstance(limit, Sequence) else [limit] * len(x0) for limit in (lower, upper))
    model = pyo.ConcreteModel()
    model.x = pyo.Var(
        pyo.RangeSet(len(x0)), initialize=lambda _, j: x0[j - 1], bounds=lambda _, j: (lowers[j - 1], uppers[j - 1])
    )
    return model, model.x


def subject_to(model: pyo.ConcreteModel, rows: Iterable[Any]) -> pyo.ConcreteModel:
    model.g = pyo.ConstraintList()
    for row in rows:
        model.g.add(row)
    return model


def minimize(model: pyo.ConcreteModel, objective: Any, *rows: Any) -> pyo.ConcreteModel:
    model.f = pyo.Objective(expr=objective)
    return subject_to(model, rows)


def hs12() -> pyo.ConcreteModel:
    m, x = start([0, 0])
    return minimize(m, x[1] ** 2 / 2 + x[2] ** 2 - x[1] * x[2] - 7 * x[1] - 7 * x[2], 4 * x[1] ** 2 + x[2] ** 2 <= 25)


def hs29() -> pyo.ConcreteModel:
    m, x = start([1, 1, 1])
    return minimize(m, -x[1] * x[2] * x[3], x[1] ** 2 + 2 * x[2] ** 2 + 4 * x[3] ** 2 <= 48)


def hs30() -> pyo.ConcreteModel:
    m, x = start([1, 1, 1], [1, -10, -10], 10)
    return minimize(m, x[1] ** 2 + x[2] ** 2 + x[3] ** 2, x[1] ** 2 + x[2] ** 2 >= 1)


def hs31() -> pyo.ConcreteModel:
    m, x = start([1, 1, 1], [-10, 1, -10], [10, 10, 1])
    return minimize(m, 9 * x[1] ** 2 + x[2] ** 2 + 9 * x[3] ** 2, x[1] * x[2] >= 1)


def hs32() -> pyo.ConcreteModel:
    m, x = start([0.1, 0.7, 0.2], 0)
    return minimize(
        m,
        (x[1] + 3 * x[2] + x[3]) ** 2 + 4 * (x[1] - x[2]) ** 2,
        6 * x[2] + 4 * x[3] - x[1] ** 3 >= 3,
        x[1] + x[2] + x[3] == 1,
    )


def hs33() -> pyo.ConcreteModel:
    """The paper stops at the stationary point with objective -4. The minimum is sqrt(2) - 6."""
    m, x = start([0, 0, 3], 0, [None, None, 5])
    return minimize(
        m,
        (x[1] - 1) * (x[1] - 2) * (x[1] - 3) + x[3],
        x[1] ** 2 + x[2] ** 2 - x[3] ** 2 <= 0,
        x[1] ** 2 + x[2] ** 2 + x[3] ** 2 >= 4,
    )


def _exponential_chain(first: float, last: float) -> pyo.ConcreteModel:
    m, x = start([0, 1.05, 2.9], 0, [100, 100, 10])
    return minimize(m, first * x[1] + last * x[3], pyo.exp(x[1]) <= x[2], pyo.exp(x[2]) <= x[3])


def hs34() -> pyo.ConcreteModel:
    return _exponential_chain(-1, 0)


def hs43() -> pyo.ConcreteModel:
    """Rosen and Suzuki's problem."""
    m, x = start([0, 0, 0, 0])
    return minimize(
        m,
        x[1] ** 2 + x[2] ** 2 + 2 * x[3] ** 2 + x[4] ** 2 - 5 * x[1] - 5 * x[2] - 21 * x[3] + 7 * x[4],
        x[1] ** 2 + x[2] ** 2 + x[3] ** 2 + x[4] ** 2 + x[1] - x[2] + x[3] - x[4] <= 8,
        x[1] ** 2 + 2 * x[2] ** 2 + x[3] ** 2 + 2 * x[4] ** 2 - x[1] - x[4] <= 10,
        2 * x[1] ** 2 + x[2] ** 2 + x[3] ** 2 + 2 * x[1] - x[2] - x[4] <= 5,
    )


def hs51() -> pyo.ConcreteModel:
    m, x = start([2.5, 0.5, 2, -1, 0.5])
    return minimize(
        m,
        (x[1] - x[2]) ** 2 + (x[2] + x[3] - 2) ** 2 + (x[4] - 1) ** 2 + (x[5] - 1) ** 2,
        x[1] + 3 * x[2] == 4,
        x[3] + x[4] - 2 * x[5] == 0,
        x[2] - x[5] == 0,
    )


def hs57() -> pyo.ConcreteModel:
    """A least-squares fit. The start lies on a plateau at 0.0306; the minimum is 0.02845967."""
    observed = {
        8: (0.49, 0.49), 10: (0.48, 0.47, 0.48, 0.47), 12: (0.46, 0.46, 0.45, 0.43), 14: (0.45, 0.43, 0.43),
        16: (0.44, 0.43, 0.43), 18: (0.46, 0.45), 20: (0.42, 0.42, 0.43), 22: (0.41, 0.41, 0.40),
        24: (0.42, 0.40, 0.40), 26: (0.41, 0.40, 0.41), 28: (0.41, 0.40), 30: (0.40, 0.40, 0.38), 32: (0.41, 0.40),
        34: (0.40,), 36: (0.41, 0.38), 38: (0.40, 0.40), 40: (0.39,), 42: (0.39,),
    }  # fmt: skip
    m, x = start([0.42, 5], [0.4, -4])
    residuals = (b - x[1] - (0.49 - x[1]) * pyo.exp(-x[2] * (a - 8)) for a in observed for b in observed[a])
    return minimize(m, sum(r**2 for r in residuals), 0.49 * x[2] - x[1] * x[2] >= 0.09)


def hs66() -> pyo.ConcreteModel:
    return _exponential_chain(-0.8, 0.2)


def hs76() -> pyo.ConcreteModel:
    m, x = start([0.5] * 4, 0)
    quadratic = x[1] ** 2 + x[2] ** 2 / 2 + x[3] ** 2 + x[4] ** 2 / 2 - x[1] * x[3] + x[3] * x[4]
    return minimize(
        m,
        quadratic - x[1] - 3 * x[2] + x[3] - x[4],
        x[1] + 2 * x[2] + x[3] + x[4] <= 5,
        3 * x[1] + x[2] + 2 * x[3] - x[4] <= 4,
        x[2] + 4 * x[3] >= 1.5,
    )


def hs84() -> pyo.ConcreteModel:
    """The three ranges are six rows, as the paper counts them: the lower limits, then the upper."""
    m, x = start([2.52, 2, 37.5, 9.25, 6.8], [0, 1.2, 20, 9, 6.5], [1000, 2.4, 60, 9.3, 7])

    def bilinear(*a: float) -> Any:
        return x[1] * (a[0] + sum(a[j - 1] * x[j] for j in range(2, 6)))

    loads = [
        (bilinear(-145421.402, 2931.1506, -40.427932, 5106.192, 15711.36), 294000),
        (bilinear(-155011.1084, 4360.53352, 12.9492344, 10236.884, 13176.786), 294000),
        (bilinear(-326669.5104, 7390.68412, -27.8986976, 16643.076, 30988.146), 277200),
    ]
    return minimize(
        m,
        24345 - bilinear(-8720288.849, 150512.5253, -156.6950325, 476470.3222, 729482.8271),
        *(load >= 0 for load, _ in loads),
        *(load <= limit for load, limit in loads),
    )


# Colville's data, shared by problem 86 and its dual, problem 117.
A = (
    (-16, 2, 0, 1, 0), (0, -2, 0, 4, 2), (-3.5, 0, 2, 0, 0), (0, -2, 0, -4, -1), (0, -9, -2, 1, -2.8),
    (2, 0, -4, 0, 0), (-1, -1, -1, -1, -1), (-1, -2, -3, -2, -1), (1, 2, 3, 4, 5), (1, 1, 1, 1, 1),
)  # fmt: skip
B = (-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1)
C = (
    (30, -20, -10, 32, -10), (-20, 39, -6, -31, 32), (-10, -6, 10, -6, -10), (32, -31, -6, 39, -20),
    (-10, 32, -10, -20, 30),
)  # fmt: skip
D = (4, 8, 10, 6, 2)
E = (-15, -27, -36, -18, -12)


def _dot(coefficients: Iterable[Any], variables: Iterable[Any]) -> Any:
    return sum(a * v for a, v in zip(coefficients, variables, strict=True))


def hs86() -> pyo.ConcreteModel:
    m, x = start([0, 0, 0, 0, 1], 0)
    y = list(x.values())
    objective = _dot(E, y) + _dot((_dot(row, y) for row in C), y) + _dot(D, (v**3 for v in y))
    return minimize(m, objective, *(_dot(row, y) >= b for row, b in zip(A, B, strict=True)))


def hs93() -> pyo.ConcreteModel:
    """A transformer."""
    m, x = start([5.54, 4.4, 12.02, 11.82, 0.702, 0.852], 0)
    core = x[1] * x[4] * (x[1] + x[2] + x[3])
    winding = x[2] * x[3] * (x[1] + 1.57 * x[2] + x[4])
    return minimize(
        m,
        (0.0204 + 0.0607 * x[5] ** 2) * core + (0.0187 + 0.0437 * x[6] ** 2) * winding,
        0.001 * pyo.prod(x.values()) >= 2.07,
        0.00062 * x[5] ** 2 * core + 0.00058 * x[6] ** 2 * winding <= 1,
    )


def hs100() -> pyo.ConcreteModel:
    """Wong's first problem."""
    m, x = start([1, 2, 0, 4, 0, 1, 1])
    return minimize(
        m,
        (x[1] - 10) ** 2 + 5 * (x[2] - 12) ** 2 + x[3] ** 4 + 3 * (x[4] - 11) ** 2 + 10 * x[5] ** 6
        + 7 * x[6] ** 2 + x[7] ** 4 - 4 * x[6] * x[7] - 10 * x[6] - 8 * x[7],
        2 * x[1] ** 2 + 3 * x[2] ** 4 + x[3] + 4 * x[4] ** 2 + 5 * x[5] <= 127,
        7 * x[1] + 3 * x[2] + 10 * x[3] ** 2 + x[4] - x[5] <= 282,
        23 * x[1] + x[2] ** 2 + 6 * x[6] ** 2 - 8 * x[7] <= 196,
        4 * x[1] ** 2 + x[2] ** 2 - 3 * x[1] * x[2] + 2 * x[3] ** 2 + 5 * x[6] - 11 * x[7] <= 0,
    )  # fmt: skip


def hs110() -> pyo.ConcreteModel:
    m, x = start([9] * 10, 2.001, 9.999)
    barrier = sum(pyo.log(v - 2) ** 2 + pyo.log(10 - v) ** 2 for v in x.values())
    return minimize(m, barrier - pyo.prod(x.values()) ** 0.2)


def hs113() -> pyo.ConcreteModel:
    """Wong's second problem."""
    m, x = start([2, 3, 5, 5, 1, 2, 7, 3, 6, 10])
    return minimize(
        m,
        x[1] ** 2 + x[2] ** 2 + x[1] * x[2] - 14 * x[1] - 16 * x[2] + (x[3] - 10) ** 2 + 4 * (x[4] - 5) ** 2
        + (x[5] - 3) ** 2 + 2 * (x[6] - 1) ** 2 + 5 * x[7] ** 2 + 7 * (x[8] - 11) ** 2 + 2 * (x[9] - 10) ** 2
        + (x[10] - 7) ** 2 + 45,
        4 * x[1] + 5 * x[2] - 3 * x[7] + 9 * x[8] <= 105,
        10 * x[1] - 8 * x[2] - 17 * x[7] + 2 * x[8] <= 0,
        -8 * x[1] + 2 * x[2] + 5 * x[9] - 2 * x[10] <= 12,
        3 * (x[1] - 2) ** 2 + 4 * (x[2] - 3) ** 2 + 2 * x[3] ** 2 - 7 * x[4] <= 120,
        5 * x[1] ** 2 + 8 * x[2] + (x[3] - 6) ** 2 - 2 * x[4] <= 40,
        (x[1] - 8) ** 2 / 2 + 2 * (x[2] - 4) ** 2 + 3 * x[5] ** 2 - x[6] <= 30,
        x[1] ** 2 + 2 * (x[2] - 2) ** 2 - 2 * x[1] * x[2] + 14 * x[5] - 6 * x[6] <= 0,
        -3 * x[1] + 6 * x[2] + 12 * (x[9] - 8) ** 2 - 7 * x[10] <= 0,
    )  # fmt: skip


def hs117() -> pyo.ConcreteModel:
    m, x = start([60 if j == 7 else 0.001 for j in range(1, 16)], 0)
    u, y = [x[j] for j in range(1, 11)], [x[j] for j in range(11, 16)]
    objective = -_dot(B, u) + _dot((_dot(row, y) for row in C), y) + 2 * _dot(D, (v**3 for v in y))
    rows = (2 * _dot(C[j], y) + 3 * D[j] * y[j] ** 2 + E[j] - _dot((row[j] for row in A), u) >= 0 for j in range(5))
    return minimize(m, objective, *rows)


def hs118() -> pyo.ConcreteModel:
    """Three generators over five periods, with limits on their ramps."""
    m, x = start([20, 55, 15] + [20, 60, 20] * 4, [8, 43, 3] + [0] * 12, [21, 57, 16] + [90, 120, 60] * 4)
    linear, quadratic, ramp_up = (2.3, 1.7, 2.2), (1e-4, 1e-4, 1.5e-4), (6, 7, 6)
    output = [[x[3 * k + j] for j in (1, 2, 3)] for k in range(5)]
    return minimize(
        m,
        sum(_dot(linear, period) + _dot(quadratic, (v**2 for v in period)) for period in output),
        *((-7, output[k][j] - output[k - 1][j], ramp_up[j]) for k in range(1, 5) for j in range(3)),
        *(sum(period) >= demand for period, demand in zip(output, (60, 50, 70, 85, 100), strict=True)),
    )
