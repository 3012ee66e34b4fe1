"""Finite differences for the derivatives that a problem lacks, and only for those."""

from __future__ import annotations

import numpy as np

from pyomo_fsqp.options import Options
from pyomo_fsqp.problem.constant_entries import ConstantEntries
from pyomo_fsqp.problem.contract import Problem, Vector
from pyomo_fsqp.problem.estimation import Estimation, Settings
from pyomo_fsqp.problem.probes import CENTRAL, FORWARD, SIXTH, Formula
from pyomo_fsqp.problem.region import Layout, Region
from pyomo_fsqp.result import Counts

LONGEST_INTERVAL = 1e-2  # relative, as in DONLP2: however noisy the function, a longer one is no longer local
SIXTH_ORDER_SHARE = 0.1  # of precision^(1/7), because the stencil is six intervals wide
STILL_NEAR = 1e-2  # the relative move within which the last point's derivatives can steer this point's probes
MOST_AMPLIFICATION = 100.0  # caps `error`, so that awkward geometry ends in a stall and not in a false optimum

FIXED_NOTE = "Fixed variables cannot be differenced, so their reduced costs leave out the missing derivatives."
ACROSS_NOTE = (
    "Derivatives across the linear equalities could not be differenced without leaving them, "
    "so the duals of those rows are not meaningful."
)


def difference_steps(problem: Problem, options: Options, formula: Formula, sizes: Vector) -> Vector:
    """Each variable's interval: it balances truncation against rounding, and fits between the bounds."""
    interval = options.function_precision ** (1 / (formula.order + 1))
    if formula.order == SIXTH.order:
        interval *= SIXTH_ORDER_SHARE
    stated = options.difference_interval if formula.order == FORWARD.order else options.central_difference_interval
    steps = (stated or min(interval, LONGEST_INTERVAL)) * sizes
    return np.minimum(steps, (problem.x_upper - problem.x_lower) / (2 * formula.order))


def variable_sizes(problem: Problem, x: Vector) -> Vector:
    """Each variable's magnitude, but at least 1 unless its bounds are closer than that."""
    return np.maximum(np.abs(x), np.minimum(problem.x_upper - problem.x_lower, 1.0))


class Differences:
    def __init__(self, problem: Problem, options: Options, counts: Counts, keep_feasible: bool) -> None:
        self._problem, self._options, self._counts = problem, options, counts
        self._layout = layout = Layout(problem, keep_feasible)
        self._formula = {"central": CENTRAL, "sixth": SIXTH}.get(options.difference, FORWARD)
        self._constants: ConstantEntries | None = ConstantEntries(problem.x0, len(layout.incomplete))
        self._last_x = np.full(problem.n, np.nan)
        self._last_slopes = np.zeros(len(layout.incomplete))
        self._largest = np.zeros(problem.n)
        self._amplification = layout.columns_with(layout.incomplete).astype(float)
        self.provisional = False
        """Whether the last derivatives took some entries to be constant. No ending may rest on those: `sharpen`."""
        self.notes: list[str] = []
        """What the user should know about the multipliers that come from the last derivatives."""

    def relax(self, row_lower: Vector, row_upper: Vector) -> None:
        """Let probes use these wider limits."""
        self._layout.lower[: self._problem.m] = row_lower
        self._layout.upper[: self._problem.m] = row_upper

    def complete(
        self,
        x: Vector,
        objective_values: Vector | None,
        row_values: Vector,
        objective_derivatives: Vector | None,
        row_derivatives: Vector,
    ) -> None:
        """Fill in the NaN entries of incomplete rows. They stay NaN if the row's value is, or no probe is allowed."""
        layout, objectives = self._layout, self._problem.objectives
        if objective_values is None or objective_derivatives is None:
            objective_values = np.full(objectives.size, np.nan)
            objective_derivatives = np.full(len(objectives.pattern.columns), np.nan)
        values = np.concatenate((row_values, objective_values))
        derivatives = np.concatenate((row_derivatives, objective_derivatives))
        missing = np.isnan(derivatives) & layout.incomplete & np.isfinite(values)[layout.pattern.rows]
        self._largest = np.maximum(self._largest, np.abs(x))
        self.provisional = False
        if not missing.any():
            self._amplification[:] = 0.0
            return
        region = Region(layout, x, values, np.where(np.isfinite(derivatives), derivatives, self._last_slopes))
        with np.errstate(all="ignore"):
            estimation = self._estimate(region, missing)
        found = missing & ~estimation.missing
        derivatives[found] = region.slopes[found]
        row_derivatives[:], objective_derivatives[:] = np.split(derivatives, [len(row_derivatives)])
        self._last_x, self._last_slopes = x.copy(), region.slopes

    def _estimate(self, region: Region, missing: np.ndarray) -> Estimation:
        x, sizes, steps = region.x, variable_sizes(self._problem, region.x), self._steps(region.x)
        differenced = self._layout.columns_with(missing)
        if self._constants is not None:
            assumed = missing & self._constants.assumed(x, sizes)
            region.slopes[assumed] = self._constants.values[assumed]
            self.provisional = bool(assumed.any())
            missing = missing & ~assumed
        near = bool((np.abs(x - self._last_x) <= STILL_NEAR * sizes).all())
        settings = Settings(
            self._formula, steps, self._options.function_precision, self._counts, self._options.executor
        )
        estimation = Estimation(region, settings, missing.copy(), missing & (not near))
        estimation.fill()
        if self._constants is not None:
            along_axes = ~estimation.tilted & (steps > 0)
            self._constants.observe(
                x, sizes, region.slopes, missing & ~estimation.missing & along_axes[region.pattern.columns]
            )
        amplification = estimation.gains * steps / self._formula.stencils[0].gain
        self._amplification = np.where(differenced, np.clip(amplification, 1.0, MOST_AMPLIFICATION), 0.0)
        unknown = np.isinf(estimation.cross_gains)
        self.notes = [
            note for note, why in ((FIXED_NOTE, steps == 0), (ACROSS_NOTE, steps > 0)) if (unknown & why).any()
        ]
        return estimation

    def _steps(self, x: Vector) -> Vector:
        problem, options = self._problem, self._options
        sizes = variable_sizes(problem, x)
        steps = difference_steps(problem, options, self._formula, sizes)
        if self._formula is FORWARD or options.central_difference_interval:
            return steps
        # A variable that has always been small may be in small units, where a long interval gives a wrong derivative
        # and so a false optimum. It gets a shorter one, though never one that is noisier than the forward interval.
        seen = np.minimum(sizes, np.maximum(self._largest, np.abs(x)))
        own = difference_steps(problem, options, self._formula, np.where(seen > 0, seen, sizes))
        return np.maximum(own, np.minimum(steps, difference_steps(problem, options, FORWARD, sizes)))

    def sharpen(self) -> bool:
        """Stop assuming constant entries, and let `auto` turn to central differences. False if nothing changes."""
        changed, self.provisional, self._constants = self.provisional, False, None
        if self._options.difference == "auto" and self._formula is FORWARD and self._amplification.any():
            self._formula, changed = CENTRAL, True
        return changed

    def error(self, x: Vector, values: float) -> Vector:
        """For each variable, the likely error in a differenced derivative of a function of about this size."""
        steps = self._steps(x)
        rounding = self._formula.stencils[0].gain * self._options.function_precision * abs(values)
        # At the best interval, truncation adds about as much again.
        return np.divide(2 * rounding * self._amplification, steps, out=np.zeros(len(x)), where=steps > 0)
