"""Checks of user-written derivatives against differences, at the levels of section 5.2 of the NPSOL guide."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_fsqp.options import Options
from pyomo_fsqp.problem.cone import feasible_cone
from pyomo_fsqp.problem.contract import Mask, Problem, Vector
from pyomo_fsqp.problem.differences import difference_steps, variable_sizes
from pyomo_fsqp.problem.estimation import Estimation, Settings, tilted_line
from pyomo_fsqp.problem.probes import CENTRAL, FORWARD, Formula, measure
from pyomo_fsqp.problem.region import LINEAR, OBJECTIVE, Layout, Region
from pyomo_fsqp.result import Counts

WRONG_DERIVATIVE = "The derivative of"  # how each message starts

TOLERANCE = 1e-4  # relative: a smaller disagreement does not hinder a solve enough to warn of
SAFETY = 10.0  # the factor on each estimate of a difference's own error
SHORTER = 0.25  # the second interval; what it changes in the estimate measures the truncation error
MOST_MESSAGES = 20


def verify(
    problem: Problem,
    options: Options,
    counts: Counts,
    keep_feasible: bool,
    x: Vector,
    objective_values: Vector,
    row_values: Vector,
    objective_derivatives: Vector,
    row_derivatives: Vector,
) -> list[str]:
    """A message for each entry that differences contradict. The probes keep the promise."""
    if options.verify_level < 0:
        return []
    layout = Layout(problem, keep_feasible)
    values = np.concatenate((row_values, objective_values))
    derivatives = np.concatenate((row_derivatives, objective_derivatives))
    is_objective = layout.tiers == OBJECTIVE
    written = np.where(is_objective, problem.objectives.user_derivatives, problem.constraints.user_derivatives)
    written &= (layout.tiers != LINEAR) & np.isfinite(values) & ~layout.rows_with(~np.isfinite(derivatives))
    level = options.verify_level % 10
    thorough = written & np.where(is_objective, level in (1, 3), level in (2, 3))
    check = _Check(Region(layout, x, values, np.where(np.isfinite(derivatives), derivatives, 0.0)), options, counts)
    with np.errstate(all="ignore"):
        suspects = check.along_one_line(written & ~thorough, FORWARD)
        suspects = check.along_one_line(suspects, CENTRAL)  # curvature alone can fail the first test
        return check.each_entry(thorough | suspects)


@dataclass
class _Check:
    region: Region
    options: Options
    counts: Counts

    def _steps(self, formula: Formula) -> Vector:
        problem = self.region.layout.problem
        return difference_steps(problem, self.options, formula, variable_sizes(problem, self.region.x))

    def _noise(self) -> Vector:
        """The likely error in each function's value, in which terms may have cancelled."""
        region, pattern = self.region, self.region.pattern
        terms = np.abs(region.slopes) * variable_sizes(region.layout.problem, region.x)[pattern.columns]
        sizes: Vector = np.abs(region.values) + np.bincount(pattern.rows, terms, pattern.size)
        return SAFETY * self.options.function_precision * sizes

    def along_one_line(self, rows: Mask, formula: Formula) -> Mask:
        """The cheap test: those of the rows whose change along one feasible direction is not as predicted."""
        region, layout, steps = self.region, self.region.layout, self._steps(formula)
        failed = np.zeros(len(rows), bool)
        columns = np.flatnonzero(layout.columns_with(rows[region.pattern.rows]) & (steps > 0))
        if not len(columns):
            return failed
        cone = feasible_cone(region, columns, region.guards_for(layout.tiers[rows].max()), steps, formula.order)
        if cone is None or not cone.subspace.shape[1]:
            return failed
        # Unrelated components, so that errors in several entries, or two entries swapped, do not cancel.
        irregular = np.random.default_rng(0).uniform(0.3, 1.0, len(cone.variables))
        step = cone.tilt(cone.subspace @ (irregular @ cone.subspace), np.ones(len(irregular), bool))
        line = tilted_line(region, cone, step, formula, rows)
        found = measure(region, line, self.counts)
        if found.step is None:
            return failed
        direction = np.zeros(len(region.x))
        direction[line.columns] = found.step
        tested = line.rows[line.wanted]
        predicted = region.rates(direction)[tested]
        allowed = TOLERANCE * (np.abs(predicted) + np.abs(found.changes)) + found.gain * self._noise()[tested]
        failed[tested] = np.abs(found.changes - predicted) > allowed
        return failed

    def each_entry(self, rows: Mask) -> list[str]:
        region, pattern = self.region, self.region.pattern
        entries = rows[pattern.rows]
        if not entries.any():
            return []
        (rough, _), (fine, gains) = (self._differenced(entries, share) for share in (1.0, SHORTER))
        allowed = TOLERANCE * (np.abs(fine) + np.abs(region.slopes)) + SAFETY * np.abs(fine - rough)
        allowed += gains[pattern.columns] * self._noise()[pattern.rows]
        bad = np.flatnonzero(entries & (np.abs(fine - region.slopes) > allowed))
        messages = [self._message(entry, fine[entry]) for entry in bad[:MOST_MESSAGES]]
        if len(bad) > MOST_MESSAGES:
            messages.append(f"{len(bad) - MOST_MESSAGES} more entries of the derivatives look wrong.")
        return messages

    def _differenced(self, entries: Mask, share: float) -> tuple[Vector, Vector]:
        """Central estimates of these entries (NaN where there is none), and each variable's gain."""
        options, given = self.options, self.region
        region = Region(given.layout, given.x, given.values, given.slopes.copy())
        steps = share * self._steps(CENTRAL)
        settings = Settings(CENTRAL, steps, options.function_precision, self.counts, options.executor)
        estimation = Estimation(region, settings, entries.copy(), entries.copy())
        estimation.fill()
        return np.where(estimation.missing, np.nan, region.slopes), estimation.gains + estimation.cross_gains

    def _message(self, entry: int, estimate: float) -> str:
        problem, pattern = self.region.layout.problem, self.region.pattern
        names, row = problem.names, int(pattern.rows[entry])
        function = (
            f"constraint {names.rows[row]}" if row < problem.m else f"objective {names.objectives[row - problem.m]}"
        )
        variable = names.variables[int(pattern.columns[entry])]
        return (
            f"{WRONG_DERIVATIVE} {function} with respect to {variable} looks wrong: "
            f"it is given as {self.region.slopes[entry]:.6g}, but differences give {estimate:.6g}."
        )
