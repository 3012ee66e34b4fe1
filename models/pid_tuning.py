"""One PID controller for four variations of a plant, judged by an ODE simulator that raises on an unstable loop.

The plant is gain / (lag s + 1)³. The cost is the worst integral of the squared error after a step in the set point.
The constraints imply stability, and the solver simulates only where they hold, so nothing needs to catch the error.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.integrate import odeint
from scipy.linalg import companion

from pyomo_fsqp import Minimax

PLANTS = {"nominal": (1.0, 1.0), "strong": (1.5, 1.0), "slow": (0.8, 1.3), "quick": (1.2, 0.7)}  # gain, lag
HORIZON = 40.0
MARGIN = 0.4  # the share of Hurwitz's stability limit that a loop may use


def characteristic(kp: Any, ki: Any, kd: Any, gain: float, lag: float) -> list[Any]:
    """The closed loop's polynomial, highest power first."""
    return [lag**3, 3 * lag**2, 3 * lag + gain * kd, 1 + gain * kp, gain * ki]


def step_response(kp: float, ki: float, kd: float, gain: float, lag: float, times: np.ndarray) -> np.ndarray:
    """The error and the integral of its square, at each time."""
    dynamics = companion(characteristic(kp, ki, kd, gain, lag))
    if np.linalg.eigvals(dynamics).real.max() >= 0:
        raise ArithmeticError(f"the loop is unstable at kp={kp:g}, ki={ki:g}, kd={kd:g}")
    error = np.poly([-1 / lag] * 3)  # its transform is (lag s + 1)³ over the closed loop's polynomial

    def rates(state: np.ndarray, _time: float) -> list[float]:
        return [*dynamics @ state[:4], (error @ state[:4]) ** 2]

    states = odeint(rates, [1, 0, 0, 0, 0], times, rtol=1e-12, atol=1e-12, mxstep=100_000)
    return np.column_stack([states[:, :4] @ error, states[:, 4]])


def simulate(kp: float, ki: float, kd: float, gain: float, lag: float) -> float:
    return step_response(kp, ki, kd, gain, lag, np.array([0, HORIZON]))[-1, 1]


def build(simulator: Callable[..., float] = simulate) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("PID tuning")
    m.plants = pyo.Set(initialize=list(PLANTS))
    m.kp = pyo.Var(bounds=(0, 20), initialize=0.5)
    m.ki = pyo.Var(bounds=(0.01, 20), initialize=0.1)
    m.kd = pyo.Var(bounds=(0, 2), initialize=0.1)
    m.squared_error = pyo.ExternalFunction(simulator)

    @m.Constraint(m.plants)
    def stable(m: pyo.ConcreteModel, plant: str) -> Any:
        a4, a3, a2, a1, a0 = characteristic(m.kp, m.ki, m.kd, *PLANTS[plant])
        return a4 * a1**2 + a3**2 * a0 <= MARGIN * a3 * a2 * a1

    m.worst = Minimax(m.plants, rule=lambda m, plant: m.squared_error(m.kp, m.ki, m.kd, *PLANTS[plant]))
    return m


def main() -> None:
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("fsqp").solve(m))
    print(f"kp {m.kp.value:.4f}, ki {m.ki.value:.4f}, kd {m.kd.value:.4f}")
    print(f"worst squared error {pyo.value(m.worst):.6f}, for", " and ".join(m.worst.active_cases))


if __name__ == "__main__":
    main()
