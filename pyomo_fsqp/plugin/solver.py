"""The solver in Pyomo's new interface, `pyomo.contrib.solver`."""

from __future__ import annotations

import io
import math
import time
from datetime import datetime, timezone
from typing import Any

from pyomo.common.config import Bool, ConfigValue
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.staleflag import StaleFlagManager
from pyomo.repn.plugins.nl_writer import NLWriter

from pyomo_fsqp.options import DECLARATIONS
from pyomo_fsqp.plugin.endings import ENDINGS
from pyomo_fsqp.plugin.files import KeptFiles
from pyomo_fsqp.plugin.runner import VERSION, Request, Runner, merge_options
from pyomo_fsqp.plugin.solution import Loader
from pyomo_fsqp.plugin.translation import Translation
from pyomo_fsqp.plugin.writer import FORCED
from pyomo_fsqp.result import Outcome, Status


def _config() -> Any:
    config = SolverConfig()
    writer = config.declare("writer_config", NLWriter.CONFIG())
    for name, setting in FORCED.items():
        writer.get(name).set_default_value(setting)
        writer[name] = setting
    config.declare("callback", ConfigValue(description="Called with each iterate. Returning true stops the solve."))
    config.declare("warmstart", ConfigValue(False, Bool, "Reuse the last solve's multipliers and Hessian."))
    config.declare("cross_check", ConfigValue(False, Bool, "Solve with Ipopt too, and compare."))
    for name, option in DECLARATIONS.items():
        if name not in config:  # None leaves the default, or the value in an options file, in force
            config.declare(name, ConfigValue(description=f"{option.doc} Takes {option.domain.description}."))
    return config


class Solver(Runner, SolverBase):
    """Feasible SQP. Options go into `config`, into `solver_options`, or to `solve` as keywords."""

    CONFIG = _config()

    def __init__(self, **keywords: Any) -> None:
        name = keywords.pop("name", "fsqp")
        super().__init__(name=name, **self._sorted(keywords))

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return VERSION

    def solve(self, model: Any, **keywords: Any) -> Any:
        began, timestamp = time.perf_counter(), datetime.now(timezone.utc)
        config = self.config(value=self._sorted(keywords), preserve_implicit=True)
        timer = config.timer = config.timer or HierarchicalTimer()
        log = io.StringIO()
        request = _request(config, self.config, log)
        timer.start("solve")
        try:
            translation, result = self._run(model, request)
        finally:
            timer.stop("solve")
        StaleFlagManager.mark_all_as_stale()
        results = self._results(model, translation, result)
        refused = config.raise_exception_on_nonoptimal_result and not result.success
        if config.load_solutions and (not refused or (result.status is Status.INTERRUPTED and result.feasible)):
            results.solution_loader.load_solution()
        if check := self._cross_check(translation, result, request):
            results.extra_info.cross_check = check
        if refused:
            raise NoOptimalSolutionError(f"{NoOptimalSolutionError.default_message} fsqp ended with: {result.message}")
        results.solver_config, results.solver_log = config, log.getvalue()
        timing = results.timing_info
        timing.start_timestamp, timing.timer, timing.wall_time = timestamp, timer, time.perf_counter() - began
        return results

    def _sorted(self, keywords: dict[str, Any]) -> dict[str, Any]:
        """Keywords that the config does not declare are options under other names, or mistakes to be reported."""
        known = {name: setting for name, setting in keywords.items() if name in self.CONFIG}
        others = {name: setting for name, setting in keywords.items() if name not in known and name != "options"}
        options = merge_options(keywords.get("solver_options"), keywords.get("options"), others)
        return {**known, "solver_options": options} if options else known

    def _results(self, model: Any, translation: Translation | None, result: Outcome) -> Any:
        results = Results()
        results.solver_name, results.solver_version = self.name, VERSION
        results.termination_condition = ENDINGS[result.status].condition
        results.solution_status = _solution_status(result)
        results.solution_loader = Loader(model, translation, result)
        if result.feasible and len(result.objectives) and not math.isnan(result.objective):
            results.incumbent_objective = result.objective
        if "iteration_count" in results:  # its place before Pyomo 6.10
            results.iteration_count = result.iterations
        results.extra_info.iteration_count = result.iterations
        results.extra_info.message = result.message
        return results


def _request(config: Any, standing: Any, log: io.StringIO) -> Request:
    """What one call sets overrides what is set on the solver, wherever either was put."""
    declared = {name: config[name] for name in (*DECLARATIONS, "callback") if config[name] is not None}
    declared.update((name, True) for name in ("warmstart", "cross_check") if config[name])
    fresh = {name: setting for name, setting in declared.items() if setting is not standing[name]}
    request = Request.of(merge_options(declared, config.solver_options.value(), fresh))
    request.streams = [log, *config.tee]
    request.writer = {item.name(): item.value() for item in config.writer_config.user_values()}
    request.writer["symbolic_solver_labels"] = config.symbolic_solver_labels
    if config.working_dir is not None:
        request.files = KeptFiles(config.working_dir, config.symbolic_solver_labels)
    return request


def _solution_status(result: Outcome) -> Any:
    if result.success:
        return SolutionStatus.optimal
    if result.status is Status.INFEASIBLE:
        return SolutionStatus.noSolution
    return SolutionStatus.feasible if result.feasible else SolutionStatus.infeasible
