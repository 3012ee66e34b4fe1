"""The first step of every method: the nearest point that satisfies the bounds and the linear rows."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pyomo_fsqp.engine.evaluator import Evaluator
from pyomo_fsqp.engine.method import Stop
from pyomo_fsqp.engine.progress import Progress
from pyomo_fsqp.problem.contract import Vector
from pyomo_fsqp.qp.contract import QP, Solution
from pyomo_fsqp.qp.least_norm import shortest_step
from pyomo_fsqp.qp.matrices import diagonal, row_norms, scale_rows
from pyomo_fsqp.result import Status

ROUNDS = 3  # a projection from far away leaves rounding errors for the next one to remove
NAMED = 8  # rows named in a message


def project(evaluator: Evaluator, x: Vector, progress: Progress) -> Vector:
    x = evaluator.clip(x)
    if evaluator.nonlinear_count == evaluator.m:
        return x
    rows, solver = evaluator.linear_rows, evaluator.solver(progress.deadline)
    for attempt in range(ROUNDS + 1):
        values = evaluator.row_values(x, rows)
        lower, upper = evaluator.row_lower[rows] - values, evaluator.row_upper[rows] - values
        if np.all(np.maximum(lower, -upper) <= evaluator.linear_tolerances(x)):
            return x
        norms = row_norms(evaluator.linear_matrix)
        norms[norms == 0] = 1.0
        matrix = scale_rows(evaluator.linear_matrix, 1 / norms)
        lower = np.concatenate((evaluator.x_lower - x, lower / norms))
        upper = np.concatenate((evaluator.x_upper - x, upper / norms))
        qp = QP(diagonal(np.ones(len(x)), matrix), np.zeros(len(x)), matrix, lower, upper)
        solution = shortest_step(solver.solve, qp.hessian, matrix, lower, upper) if len(x) else None
        if isinstance(solution, Solution) and attempt != ROUNDS - 1:
            x = evaluator.clip(x + solution.step)
        else:
            x = evaluator.clip(x + _least_violation(evaluator, qp, x, norms, progress))
    raise Stop(Status.QP_FAILURE, "no point was found that satisfies the linear constraints to their tolerance")


def _least_violation(evaluator: Evaluator, qp: QP, x: Vector, norms: Vector, progress: Progress) -> Vector:
    """Settle the question by the simplex method: a feasible step, or a proof that there is none."""
    from scipy.optimize import linprog  # slow to import, and seldom needed

    progress.check_clock()
    n, matrix = len(x), sparse.csr_array(qp.rows)
    has_lower, has_upper = np.isfinite(qp.lower[n:]).nonzero()[0], np.isfinite(qp.upper[n:]).nonzero()[0]
    sides = sparse.vstack((-matrix[has_lower], matrix[has_upper]))
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    if progress.deadline < math.inf:
        options["time_limit"] = max(1e-3, progress.deadline - time.perf_counter())
    answer = linprog(
        np.append(np.zeros(n), 1.0),
        sparse.hstack((sides, np.full((sides.shape[0], 1), -1.0))),
        np.concatenate((-qp.lower[n:][has_lower], qp.upper[n:][has_upper])),
        bounds=np.column_stack((np.append(qp.lower[:n], 0.0), np.append(qp.upper[:n], np.inf))),
        options=options,
    )
    if answer.status != 0:
        progress.check_clock()
        raise Stop(Status.QP_FAILURE, f"the projection onto the linear constraints failed: {answer.message}")
    local = np.unique(np.concatenate((has_lower, has_upper))[np.abs(answer.ineqlin.marginals) > 1e-9])
    if len(local) and answer.fun > np.min((evaluator.linear_tolerances(x + answer.x[:n]) / norms)[local]):
        conflicts = evaluator.linear_rows[local].tolist()
        bounds = np.abs(answer.lower.marginals[:n]) + np.abs(answer.upper.marginals[:n]) > 1e-9
        message = f"the linear constraints cannot all hold: {listed(evaluator.problem.names.rows, conflicts)}"
        if bounds.any():
            message += f", with the bounds on {listed(evaluator.problem.names.variables, bounds.nonzero()[0].tolist())}"
        raise Stop(Status.INFEASIBLE, message, conflicts)
    return answer.x[:n]


def listed(names: Sequence[str], indices: Sequence[int]) -> str:
    more = f" and {len(indices) - NAMED} more" if len(indices) > NAMED else ""
    return ", ".join(names[i] for i in indices[:NAMED]) + more
