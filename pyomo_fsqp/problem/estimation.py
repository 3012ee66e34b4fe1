"""The missing entries of the derivatives at one point, from probes that keep the guards.

A variable that can move alone is differenced along its axis. The others are differenced together, along as many
independent directions, each tilted into the interior. Directions across linear equalities get steps so short that the
rows still hold to their tolerance: their error, about 1e-6, goes only into the duals of those rows.
"""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from pyomo_fsqp.problem.cone import Cone, feasible_cone
from pyomo_fsqp.problem.contract import Indices, Mask, Vector
from pyomo_fsqp.problem.probes import FORWARD, Formula, Line, Measurement, measure_all
from pyomo_fsqp.problem.region import ALLOWANCE_OF_TERMS, LINEAR, Region
from pyomo_fsqp.result import Counts

# Across an equality, a function any less precise than this would give derivatives with under two digits.
PRECISE_ENOUGH = 1e-2 * ALLOWANCE_OF_TERMS


@dataclass(frozen=True)
class Settings:
    formula: Formula
    steps: Vector
    """The interval of each variable; 0 for a fixed one."""
    precision: float
    counts: Counts
    executor: Executor | None


class Estimation:
    """Writes its estimates into `region.slopes`, and clears them from `missing`."""

    def __init__(self, region: Region, settings: Settings, missing: Mask, doubtful: Mask) -> None:
        """`doubtful` marks the entries whose guess in `region.slopes` is too rough to steer a tilt by."""
        self.region, self.settings, self.missing, self.doubtful = region, settings, missing, doubtful
        n = region.pattern.n
        self.gains = np.zeros(n)
        """For each variable, the error in its entries for an error of 1 in the values."""
        self.cross_gains = np.zeros(n)
        """The further error that only the duals of equalities see; infinite where nothing could be measured."""
        self.tilted = np.zeros(n, bool)

    def fill(self, scope: Mask | None = None) -> None:
        """Estimate the missing entries, or those of them in `scope`."""
        layout, columns = self.region.layout, self.region.pattern.columns
        wanted = self.missing.copy() if scope is None else self.missing & scope
        fixed = wanted & (self.settings.steps[columns] == 0)
        self._record(fixed, 0.0)
        self.cross_gains[columns[fixed]] = np.inf
        self._along_axes(wanted & self.missing)
        if not (wanted & self.missing).any():
            return
        tier = int(layout.entry_tiers[wanted & self.missing].max())
        steering = self.region.guards_for(tier)[layout.pattern.rows]
        if (steering & self.doubtful & self.missing).any():
            self.fill(steering)
        if not self._along_tilts(wanted & self.missing, tier) and (steering & self.missing).any():
            self.fill(steering)  # the guesses misled
            self._along_tilts(wanted & self.missing, tier)

    def _record(self, entries: Mask | Indices, values: Vector | float) -> None:
        self.region.slopes[entries] = values
        self.missing[entries] = False

    def _measure(self, lines: list[Line]) -> list[Measurement]:
        return measure_all(self.region, lines, self.settings.counts, self.settings.executor)

    def _along_axes(self, wanted: Mask) -> None:
        layout, pattern, steps = self.region.layout, self.region.pattern, self.settings.steps
        tiers = np.zeros(pattern.n, np.intp)
        np.maximum.at(tiers, pattern.columns[wanted], layout.entry_tiers[wanted])
        down, up = self.region.axis_reaches(tiers)
        lines = []
        for j in np.flatnonzero(layout.columns_with(wanted)).tolist():
            if stencils := self.settings.formula.fitting(down[j] / steps[j], up[j] / steps[j]):
                entries = layout.column(j)
                lines.append(Line(np.array([j]), steps[j : j + 1], stencils, pattern.rows[entries], wanted[entries]))
        for line, found in zip(lines, self._measure(lines), strict=True):
            j = line.columns[0]
            entries = layout.column(j)
            if found.step is not None:
                self._record(entries[line.wanted], found.changes / found.step[0])
                self.gains[j] = max(self.gains[j], found.gain / abs(found.step[0]))
            elif found.glimpse is not None:
                guesses = found.glimpse[1] / found.glimpse[0][0]
                seen = self.missing[entries] & np.isfinite(guesses)
                self.region.slopes[entries[seen]] = guesses[seen]
                self.doubtful[entries[seen]] = False

    def _along_tilts(self, wanted: Mask, tier: int) -> bool:
        region, settings = self.region, self.settings
        columns, rows = np.flatnonzero(region.layout.columns_with(wanted)), region.layout.rows_with(wanted)
        if not len(columns):
            return True
        guards = region.guards_for(tier)
        cone = feasible_cone(region, columns, guards, settings.steps, settings.formula.order)
        if cone is None:
            return False
        among = np.isin(cone.variables, columns)
        within, across = cone.split(among)
        lines = [tilted_line(region, cone, cone.tilt(d, among), settings.formula, rows) for d in within]
        found = self._measure(lines)
        if any(measurement.step is None for measurement in found):
            return False
        crossing = self._crossing_lines(columns, across[:, among], guards, rows)
        crossed = self._measure(crossing)
        if len(crossed) == len(across) and all(measurement.step is not None for measurement in crossed):
            lines, found = lines + crossing, found + crossed
        elif not cone.whole:
            return False
        gains = self._solve(wanted, columns, lines, found, across[:, among])
        absorbed = len(within) if cone.whole else len(columns)
        self.gains[columns] = np.maximum(self.gains[columns], gains[:, :absorbed].sum(axis=1))
        self.cross_gains[columns] = gains[:, absorbed:].sum(axis=1) if len(found) == len(columns) else np.inf
        self.tilted[columns] = True
        return True

    def _crossing_lines(self, columns: Indices, across: Vector, guards: Mask, rows: Mask) -> list[Line]:
        """Lines across the linear equalities, or none if the functions are too imprecise for them."""
        region, settings = self.region, self.settings
        if not len(across) or settings.precision > PRECISE_ENOUGH:
            return []
        cone = feasible_cone(region, columns, guards & (region.layout.tiers != LINEAR), settings.steps, 1)
        if cone is None:
            return []
        among = np.isin(cone.variables, columns)
        directions = np.zeros((len(across), len(cone.variables)))
        directions[:, among] = across
        return [tilted_line(region, cone, cone.tilt(d, among), FORWARD, rows) for d in directions]

    def _solve(
        self, wanted: Mask, columns: Indices, lines: list[Line], found: list[Measurement], across: Vector
    ) -> Vector:
        """Turn changes along the lines into entries. Returns the gain from each line to each column.

        If the lines are too few, the derivatives are taken to be zero along `across`.
        """
        region, pattern, units = self.region, self.region.pattern, self.settings.steps[columns]
        rows = np.flatnonzero(region.layout.rows_with(wanted))
        directions, changes = np.zeros((len(columns), len(columns))), np.zeros((len(columns), len(rows)))
        if len(lines) < len(columns):
            directions[len(lines) :] = across
        for k, (line, measurement) in enumerate(zip(lines, found, strict=True)):
            step = np.zeros(pattern.n)
            step[line.columns] = measurement.step
            directions[k] = step[columns] / units
            step[columns] = 0.0
            changes[k, rows.searchsorted(line.rows[line.wanted])] = measurement.changes
            changes[k] -= region.rates(step)[rows]
        inverse = np.linalg.inv(directions) / units[:, None]
        estimates = inverse @ changes
        self._record(
            wanted, estimates[columns.searchsorted(pattern.columns[wanted]), rows.searchsorted(pattern.rows[wanted])]
        )
        return np.abs(inverse[:, : len(found)]) * [measurement.gain for measurement in found]


def tilted_line(region: Region, cone: Cone, step: Vector, formula: Formula, wanted: Mask) -> Line:
    """The line along a step from `cone.tilt`, shortened as far as the linear rows need."""
    direction = np.zeros(region.pattern.n)
    direction[cone.variables] = step
    share = min(1.0, region.linear_reach(direction) / formula.order)
    rows = np.flatnonzero(region.layout.rows_with(direction[region.pattern.columns] != 0))
    return Line(cone.variables, share * step, [formula.forward], rows, wanted[rows], tilted=True)
