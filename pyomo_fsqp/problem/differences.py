"""Finite differences for the derivatives that a problem lacks, and only for those."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from pyomo_fsqp.options import Options
from pyomo_fsqp.problem.constant_entries import ConstantEntries
from pyomo_fsqp.problem.contract import Mask, Problem, Vector
from pyomo_fsqp.problem.estimation import Estimation, Settings
from pyomo_fsqp.problem.intervals import difference_steps, variable_sizes
from pyomo_fsqp.problem.probes import CENTRAL, FORWARD, SIXTH
from pyomo_fsqp.problem.region import OBJECTIVE, Layout, Region
from pyomo_fsqp.result import Counts

STILL_NEAR = 1e-2  # the relative move within which the last point's derivatives can steer this point's probes
MOST_AMPLIFICATION = 100.0  # caps `error`, so that awkward geometry ends in a stall and not in a false optimum
ROUGH = 100.0  # the multiple of `tol` at which the noise in forward differences calls for central ones
COARSE = 1e-4  # so does an interval of this share of the largest value that its variable has had
FINEST_FORWARD_TOL = 1e-9  # and so does a tighter `tol`
CRAWL = 10.0  # in forward intervals: two steps running that are this short turn `auto` central

FIXED_NOTE = "Fixed variables cannot be differenced, so their reduced costs leave out the missing derivatives."
ACROSS_NOTE = (
    "The duals of the linear equalities are not meaningful: derivatives across them are differenced only when a solve "
    "converges, and only if the functions are precise enough to do so without leaving them."
)


class _Across(Enum):
    """The derivatives across linear equalities. Only the duals need them, so they wait for the end of a solve."""

    NONE = auto()
    OWED = auto()
    DUE = auto()
    MEASURED = auto()
    IMPOSSIBLE = auto()


@dataclass
class _Visit:
    """What the current formula has measured at the last point, so that a second look repeats no probe."""

    missing: Mask
    measured: Mask
    """Along the axes."""
    within_done: bool = False
    """Along the tilted directions."""
    across: _Across = _Across.NONE

    def record(self, estimation: Estimation, measured: Mask) -> None:
        self.measured |= measured
        self.within_done = not estimation.missing.any()
        if self.across is _Across.DUE:
            failed = np.isinf(estimation.cross_gains[estimation.tilted]).any()
            self.across = _Across.IMPOSSIBLE if failed else _Across.MEASURED
        elif self.across is _Across.NONE and estimation.deferred:
            self.across = _Across.OWED


class Differences:
    def __init__(self, problem: Problem, options: Options, counts: Counts, keep_feasible: bool) -> None:
        self._problem, self._options, self._counts = problem, options, counts
        self._layout = layout = Layout(problem, keep_feasible)
        self._formula = {"central": CENTRAL, "sixth": SIXTH}.get(options.difference, FORWARD)
        self._constants: ConstantEntries | None = ConstantEntries(problem.x0, len(layout.incomplete))
        self._assumed = False
        self._last: Estimation | None = None
        self._visit = _Visit(layout.incomplete, np.zeros(len(layout.incomplete), bool))
        self._crawls = 0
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
            self._amplification[:], self._assumed, self._visit.across = 0.0, False, _Across.NONE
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
        move = np.full(len(x), np.inf) if self._last is None else np.abs(x - self._last.region.x)
        if move.any() or not np.array_equal(missing, self._visit.missing):
            self._visit = _Visit(missing, np.zeros(len(missing), bool))
            self._watch_for_crawling(move)
        visit, sizes, steps = self._visit, variable_sizes(self._problem, x), self._steps(x)
        assumed = self._assume_constants(region, missing & ~visit.measured, sizes)
        wanted = missing & ~visit.measured & ~assumed
        options, across = self._options, visit.across is _Across.DUE
        settings = Settings(
            self._formula,
            steps,
            options.function_precision,
            self._counts,
            options.executor,
            not visit.within_done,
            across,
        )
        doubtful = across or bool((move > STILL_NEAR * sizes).any())
        estimation = Estimation(region, settings, wanted.copy(), wanted & doubtful)
        if self._last is not None and not move.any():
            estimation.gains, estimation.curvatures = self._last.gains * visit.within_done, self._last.curvatures
        estimation.fill()

        measured = wanted & ~estimation.missing & (~estimation.tilted & (steps > 0))[columns]
        if self._constants is not None:
            self._constants.observe(x, sizes, region.slopes, measured)
        visit.record(estimation, measured)
        np.maximum.at(self._steepest, region.pattern.rows, np.abs(region.slopes) * sizes[columns])
        amplification = np.clip(estimation.gains * steps / self._formula.stencils[0].gain, 1.0, MOST_AMPLIFICATION)
        self._amplification = np.where(self._layout.columns_with(missing), amplification, 0.0)
        self._last = estimation
        return estimation

    def _watch_for_crawling(self, move: Vector) -> None:
        """Steps about as short as the interval mean that the end is near, and too fine for forward differences."""
        crawling = self._last is not None and bool(move.any() and (move <= CRAWL * self._last.settings.steps).all())
        self._crawls = self._crawls + 1 if crawling else 0
        if self._crawls >= 2 and self._formula is FORWARD and self._can_sharpen():
            self._formula = CENTRAL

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
        own = difference_steps(problem, options, self._formula, self._sizes(x))
        return np.maximum(own, np.minimum(steps, difference_steps(problem, options, FORWARD, sizes)))

    def _sizes(self, x: Vector) -> Vector:
        """`variable_sizes`, but no more than the largest value that each variable has had, unless that is 0."""
        sizes, seen = variable_sizes(self._problem, x), np.maximum(self._largest, np.abs(x))
        return np.where(seen > 0, np.minimum(sizes, seen), sizes)

    @property
    def provisional(self) -> bool:
        """Whether the last derivatives are too doubtful to end a solve on. If so, `sharpen` and differentiate again."""
        if self._assumed or self._visit.across is _Across.OWED:
            return True
        return self._can_sharpen() and self._formula is FORWARD and self._forward_is_rough()

    def _can_sharpen(self) -> bool:
        return self._options.difference == "auto" and self._formula is not SIXTH and bool(self._amplification.any())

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
        """Measure what was assumed or put off, or else let `auto` raise the order. False if nothing changes."""
        visit, assumed, owed = self._visit, self._assumed, self._visit.across is _Across.OWED
        self._assumed, self._constants = False, None
        visit.within_done &= not assumed
        if owed:
            visit.across = _Across.DUE
        if assumed or owed or not self._can_sharpen():
            return assumed or owed
        self._formula = CENTRAL if self._formula is FORWARD else SIXTH
        visit.measured[:] = visit.within_done = False
        return True

    def error(self, x: Vector, values: float) -> Vector:
        """For each variable, the likely error in a differenced derivative of a function of about this size."""
        if not self._amplification.any():
            return np.zeros(len(x))
        steps = self._steps(x)
        rounding = self._formula.stencils[0].gain * self._options.function_precision * abs(values)
        # At the best interval, truncation adds about as much again.
        error = np.divide(2 * rounding * self._amplification, steps, out=np.zeros(len(x)), where=steps > 0)
        if self._last is not None and self._formula is not FORWARD:
            # Where the value vanishes, that rule fails. The third derivative is then put at the second over the size.
            sizes = self._sizes(x)
            error += self._last.curvatures * sizes * self._options.function_precision ** (2 / 3)
        return error

    @property
    def notes(self) -> list[str]:
        """What the user should know about the multipliers that come from the last derivatives."""
        if self._last is None:
            return []
        fixed = (self._amplification > 0) & (self._last.settings.steps == 0)
        unknown = self._visit.across not in (_Across.NONE, _Across.MEASURED)
        return [FIXED_NOTE] * bool(fixed.any()) + [ACROSS_NOTE] * unknown
