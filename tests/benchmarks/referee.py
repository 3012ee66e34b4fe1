"""Checks a solver's answer with POUNCE's evaluator, which shares no code with ours."""

from dataclasses import dataclass

import numpy as np
import pounce
from scipy import sparse

# Loose enough to pass what any of the solvers means by its default tolerances.
VIOLATION_TOL = 1e-6
OPTIMALITY_TOL = 1e-4
INFINITE_BOUND = 1e19


@dataclass(frozen=True)
class Check:
    objective: float
    """As a minimisation."""
    feasible: bool
    stationary: bool

    def confirms(self, rivals):
        """Feasible, and either a first-order point or as low as the best feasible point that a rival found."""
        best = min((rival.objective for rival in rivals if rival.feasible), default=None)
        as_low = best is not None and self.objective - best <= OPTIMALITY_TOL * max(1, abs(best))
        return self.feasible and (self.stationary or as_low)


def limits(lower, upper):
    sides = np.array([lower, upper], float)
    return np.where(abs(sides) < INFINITE_BOUND, sides, np.copysign(np.inf, sides))


def jacobian(nl, x):
    rows, columns = (np.asarray(indices, int) for indices in nl.jacobian_structure())
    return sparse.coo_array((nl.jacobian(x), (rows, columns)), shape=(nl.m, nl.n))


def check(path, x, duals):
    """Treat bounds and rows alike, each in units of its `reach`: its change as every variable moves by its own size."""
    nl = pounce.read_nl(path)
    x = np.asarray(x, float)
    gradient, matrix, sizes = np.asarray(nl.gradient(x)), jacobian(nl, x), np.maximum(1, abs(x))
    values = np.r_[x, nl.constraints(x)]
    lower, upper = np.hstack([limits(nl.x_l, nl.x_u), limits(nl.g_l, nl.g_u)])
    reach = np.maximum(1, np.r_[sizes, abs(matrix) @ sizes])
    feasible = np.all(abs(values - values.clip(lower, upper)) <= VIOLATION_TOL * reach)

    # At a first-order point, a step against each multiplier is either negligible or blocked at once by a limit.
    norms = np.zeros(nl.m)
    np.fmax.at(norms, matrix.row, abs(matrix.data))
    forces = np.r_[gradient - matrix.T @ duals, duals * norms] / max(1, abs(gradient).max())
    moves = (values - forces * reach).clip(lower, upper) - values
    return Check(nl.objective(x), bool(feasible), bool(np.all(abs(moves) <= OPTIMALITY_TOL * reach)))
