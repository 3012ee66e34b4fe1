"""The user's scaling of variables."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_fsqp.errors import InputError
from pyomo_fsqp.problem.contract import Functions, Indices, Problem, Vector
from pyomo_fsqp.result import Outcome


class Scaled:
    """A problem in the variables z = x / x_scale.

    Each scale is rounded to a power of two. The change of variables is then exact, so a point is feasible in z just
    when it is in x.
    """

    def __init__(self, problem: Problem, x_scale: Vector) -> None:
        if len(x_scale) not in (1, problem.n):
            raise InputError(f"option 'x_scale' has {len(x_scale)} values, but the problem has {problem.n} variables")
        self._scale = scale = np.ldexp(np.ones(problem.n), np.rint(np.log2(x_scale)).astype(np.intc))
        self.problem = replace(
            problem,
            objectives=_InScaledVariables(problem.objectives, scale),
            constraints=_InScaledVariables(problem.constraints, scale),
            x0=problem.x0 / scale,
            x_lower=problem.x_lower / scale,
            x_upper=problem.x_upper / scale,
        )

    def point(self, z: Vector) -> Vector:
        return z * self._scale

    def inner_point(self, x: Vector) -> Vector:
        return x / self._scale

    def restore(self, outcome: Outcome) -> Outcome:
        limits = outcome.limits
        return replace(
            outcome,
            x=self.point(outcome.x),
            reduced_costs=outcome.reduced_costs / self._scale,
            gradient=None if outcome.gradient is None else outcome.gradient / self._scale,
            limits=replace(limits, x_lower=self.point(limits.x_lower), x_upper=self.point(limits.x_upper)),
        )


class _InScaledVariables(Functions):
    def __init__(self, functions: Functions, scale: Vector) -> None:
        self._inner, self._scale = functions, scale
        self._entry_scale = scale[functions.pattern.columns]
        self.pattern, self.user_derivatives = functions.pattern, functions.user_derivatives
        self.linear, self.simulated, self.incomplete = functions.linear, functions.simulated, functions.incomplete

    def values(self, x: Vector, rows: Indices | None = None) -> Vector:
        return self._inner.values(x * self._scale, rows)

    def derivatives(self, x: Vector, rows: Indices | None = None) -> Vector:
        scale = self._entry_scale if rows is None else self._entry_scale[self.pattern.entries(rows)]
        return self._inner.derivatives(x * self._scale, rows) * scale

    def coefficients(self, column: int) -> Vector | None:
        slopes = self._inner.coefficients(column)
        return None if slopes is None else slopes * self._scale[column]

    def hessian_pattern(self) -> tuple[Indices, Indices] | None:
        return self._inner.hessian_pattern()

    @cached_property
    def _hessian_scale(self) -> Vector:
        pattern = self._inner.hessian_pattern()
        assert pattern is not None
        return self._scale[pattern[0]] * self._scale[pattern[1]]

    def hessian(self, x: Vector, weights: Vector) -> Vector:
        return self._inner.hessian(x * self._scale, weights) * self._hessian_scale
