"""Finite differences for the derivatives that a problem lacks, and only for those."""

from __future__ import annotations

import numpy as np

from pyomo_fsqp.options import Options
from pyomo_fsqp.problem.constant_entries import ConstantEntries
from pyomo_fsqp.problem.contract import Mask, Problem, Vector
from pyomo_fsqp.problem.estimation import Estimation, Settings
from pyomo_fsqp.problem.probes import CENTRAL, FORWARD, SIXTH, Formula
from pyomo_fsqp.problem.region import OBJECTIVE, Layout, Region
from pyomo_fsqp.result import Counts

LONGEST_INTERVAL = 1e-2  # relative, as in DONLP2: however noisy the function, a longer one is no longer local
SIXTH_ORDER_SHARE = 0.1  # of precision^(1/7), because the stencil is six intervals wide
STILL_NEAR = 1e-2  # the relative move within which the last point's derivatives can steer this point's probes
MOST_AMPLIFICATION = 100.0  # caps `error`, so that awkward geometry ends in a stall and not in a false optimum
ROUGH = 100.0  # the multiple of `tol` at which the noise in forward differences calls for central ones
COARSE = 1e-4  # so does an interval of this share of the largest value that its variable has had
FINEST_FORWARD_TOL = 1e-9  # and so does a tighter `tol`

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
    interval = min(interval, LONGEST_INTERVAL)
    if formula.order == FORWARD.order:
        interval = options.difference_interval or interval
    else:  # a long forward interval tells of noise, which a shorter one would magnify
        interval = options.central_difference_interval or max(interval, options.difference_interval or 0.0)
    steps = interval * sizes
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
        self._assumed = False
        self._last: Estimation | None = None
        self._measured = np.zeros(len(layout.incomplete), bool)
        """The entries that the current formula has measured at the last point."""
        self._largest = np.zeros(problem.n)
        self._steepest = np.zeros(layout.pattern.size)
        self._amplification = layout.columns_with(layout.incomplete).astype(float)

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
        derivatives = np.concatenate((row_derivatives, objective_derivatives))
        missing = np.isnan(derivatives) & layout.incomplete
        if not missing.any():
            self._amplification[:], self._assumed = 0.0, False
            return
        values = np.concatenate((row_values, objective_values))
        missing &= np.isfinite(values)[layout.pattern.rows]
        guesses = 0.0 if self._last is None else self._last.region.slopes
        region = Region(layout, x.copy(), values, np.where(np.isfinite(derivatives), derivatives, guesses))
        self._largest = np.maximum(self._largest, np.abs(x))
        with np.errstate(all="ignore"):
            found = missing & ~self._estimate(region, missing).missing
        derivatives[found] = region.slopes[found]
        row_derivatives[:] = derivatives[: len(row_derivatives)]
        objective_derivatives[:] = derivatives[len(row_derivatives) :]

    def _estimate(self, region: Region, missing: Mask) -> Estimation:
        x, columns = region.x, region.pattern.columns
        sizes, steps = variable_sizes(self._problem, x), self._steps(x)
        move = np.inf if self._last is None else np.abs(x - self._last.region.x)
        known = self._measured & (not np.any(move))
        assumed = self._assume_constants(region, missing & ~known, sizes)
        wanted = missing & ~known & ~assumed
        options = self._options
        settings = Settings(self._formula, steps, options.function_precision, self._counts, options.executor)
        estimation = Estimation(region, settings, wanted.copy(), wanted & np.any(move > STILL_NEAR * sizes))
        estimation.fill()

        measured = wanted & ~estimation.missing & (~estimation.tilted & (steps > 0))[columns]
        if self._constants is not None:
            self._constants.observe(x, sizes, region.slopes, measured)
        self._last, self._measured = estimation, measured | known
        np.maximum.at(self._steepest, region.pattern.rows, np.abs(region.slopes) * sizes[columns])
        amplification = np.clip(estimation.gains * steps / self._formula.stencils[0].gain, 1.0, MOST_AMPLIFICATION)
        self._amplification = np.where(self._layout.columns_with(missing), amplification, 0.0)
        return estimation

    def _assume_constants(self, region: Region, missing: Mask, sizes: Vector) -> Mask:
        assumed = np.zeros(len(missing), bool)
        if self._constants is not None:
            assumed = missing & self._constants.assumed(region.x, sizes)
            region.slopes[assumed] = self._constants.values[assumed]
        self._assumed = bool(assumed.any())
        return assumed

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

    @property
    def provisional(self) -> bool:
        """Whether the last derivatives are too doubtful to end a solve on. If so, `sharpen` and differentiate again."""
        return self._assumed or (self._can_turn_central() and self._forward_is_rough())

    def _can_turn_central(self) -> bool:
        return self._options.difference == "auto" and self._formula is FORWARD and bool(self._amplification.any())

    def _forward_is_rough(self) -> bool:
        """Whether rounding or truncation may be large beside the steepest slopes that the solve has met."""
        if self._last is None:
            return False
        region, differenced = self._last.region, self._amplification > 0
        sizes, steps = variable_sizes(self._problem, region.x), self._last.settings.steps
        noise = (self.error(region.x, 1.0) * sizes).max() * np.abs(region.values)
        rows = self._layout.rows_with(self._layout.incomplete)
        # A row far from its limits has no part in the ending.
        rows &= (self._layout.tiers == OBJECTIVE) | (np.minimum(*region.room) <= STILL_NEAR * self._steepest)
        noisy = (noise > ROUGH * self._options.tol * self._steepest)[rows].any()
        coarse = (differenced & (self._largest > 0) & (steps > COARSE * self._largest)).any()
        return bool(noisy or coarse or self._options.tol < FINEST_FORWARD_TOL)

    def sharpen(self) -> bool:
        """Stop assuming constant entries or, failing that, let `auto` turn central. False if nothing changes."""
        assumed, self._assumed, self._constants = self._assumed, False, None
        if assumed or not self._can_turn_central():
            return assumed
        self._formula = CENTRAL
        self._measured[:] = False
        return True

    def error(self, x: Vector, values: float) -> Vector:
        """For each variable, the likely error in a differenced derivative of a function of about this size."""
        if not self._amplification.any():
            return np.zeros(len(x))
        steps = self._steps(x)
        rounding = self._formula.stencils[0].gain * self._options.function_precision * abs(values)
        # At the best interval, truncation adds about as much again.
        return np.divide(2 * rounding * self._amplification, steps, out=np.zeros(len(x)), where=steps > 0)

    @property
    def notes(self) -> list[str]:
        """What the user should know about the multipliers that come from the last derivatives."""
        if self._last is None:
            return []
        unknown, fixed = np.isinf(self._last.cross_gains), self._last.settings.steps == 0
        return [note for note, why in ((FIXED_NOTE, fixed), (ACROSS_NOTE, ~fixed)) if (unknown & why).any()]
