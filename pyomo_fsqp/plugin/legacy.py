"""The solver that `pyomo.environ.SolverFactory('fsqp')` makes, with the habits of `SolverFactory('ipopt')`.

It builds on `OptSolver`, as Ipopt's does, and not on Pyomo's wrapper of the new interface. That wrapper rejects
`logfile`, `suffixes` and `options_string`, keeps one call's options for the next, and costs more than a small solve.
"""

from __future__ import annotations

import io
import math
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pyomo.common.tempfiles import TempfileManager
from pyomo.contrib.solver.common.config import TextIO_or_Logger
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.base import SymbolMap, maximize, minimize
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.suffix import import_suffix_generator
from pyomo.opt import OptSolver, Solution, SolverResults, SolverStatus

from pyomo_fsqp.errors import InputError
from pyomo_fsqp.nl.sol import write_sol
from pyomo_fsqp.plugin.endings import ENDINGS
from pyomo_fsqp.plugin.files import KeptFiles
from pyomo_fsqp.plugin.runner import VERSION, Request, Runner, merge_options
from pyomo_fsqp.plugin.solution import VARIABLE_SUFFIXES, row_duals, variable_suffix
from pyomo_fsqp.plugin.translation import Translation
from pyomo_fsqp.plugin.writer import KEYWORDS
from pyomo_fsqp.result import Outcome, Status

# What scripts pass to the factory to find an executable. There is none here, so they are accepted and unused.
LOCATING = ("executable", "solver_io", "validate", "solver", "type", "doc")
CAPABILITIES = ("linear", "quadratic_objective", "quadratic_constraint")


class LegacySolver(Runner, OptSolver):
    """Feasible SQP, in this process. `options` holds the options of every solve; those given to `solve` hold once."""

    def __init__(self, name: str = "fsqp", writer_config: Any = None, **keywords: Any) -> None:
        super().__init__(type="fsqp", name=name)
        given = {key: setting for key, setting in keywords.items() if key not in LOCATING}
        self.set_options(merge_options(given.pop("options", None), given.pop("solver_options", None), given))
        self._writer_config = dict(writer_config or {})
        self._capabilities.update(dict.fromkeys(CAPABILITIES, True))

    def version(self) -> tuple[int, ...]:
        return VERSION

    def warm_start_capable(self) -> bool:
        return True

    def solve(
        self,
        model: Any,
        *,
        tee: Any = False,
        logfile: Any = None,
        solnfile: Any = None,
        keepfiles: bool = False,
        load_solutions: bool = True,
        suffixes: Sequence[str] | None = None,
        report_timing: bool = False,
        raise_exception_on_nonoptimal_result: bool = False,
        **keywords: Any,
    ) -> Any:
        """Solve the model. The other keywords are `options`, `options_string`, `timelimit`, `callback`, `warmstart`,
        `cross_check`, the NL writer's settings (alone or as `writer_config`) and single options."""
        began = time.perf_counter()
        request = self._request(keywords)
        log = io.StringIO()
        request.streams = [sys.stdout] if tee is True else TextIO_or_Logger(tee) if tee else []
        if logfile is not None or keepfiles:
            request.streams.append(log)
        if keepfiles:
            labels = bool(request.writer.get("symbolic_solver_labels"))
            request.files = KeptFiles(TempfileManager.tempdir or tempfile.gettempdir(), labels)
        try:
            translation, result = self._run(model, request)
        except Exception as error:
            if hasattr(error, "fsqp_result"):  # a simulator raised. Bad input leaves the user's files as they were.
                self._write_files(error.fsqp_result, request.files, log.getvalue(), logfile, solnfile)
            raise
        try:
            results = _results(result)
            if raise_exception_on_nonoptimal_result and not result.success:
                raise NoOptimalSolutionError(f"fsqp found no optimal solution: {result.message}")
            if translation is not None and result.status is not Status.UNBOUNDED:
                _attach(results, translation, result, {*(suffixes or ()), *_imported(model)})
            if load_solutions:
                _load(model, results)
            if check := self._cross_check(translation, result, request):
                results.solver.cross_check = str(check.verdict)
        finally:
            self._write_files(result, request.files, log.getvalue(), logfile, solnfile)
        if report_timing:
            print(f"      {result.seconds:6.2f} seconds required for solver")
            print(f"      {time.perf_counter() - began - result.seconds:6.2f} seconds required for Pyomo")
        return results

    def _write_files(self, result: Outcome, kept: KeptFiles | None, log: str, logfile: Any, solnfile: Any) -> None:
        if kept is not None and kept.paths:
            self._problem_files = tuple(map(str, kept.paths))
            logfile, solnfile = logfile or kept.beside(".log"), solnfile or kept.beside(".sol")
            print(f"Solver log file: '{logfile}'\nSolver solution file: '{solnfile}'")
            print(f"Solver problem files: {self._problem_files}")
        self._log_file, self._soln_file = logfile and str(logfile), solnfile and str(solnfile)
        if logfile is not None:
            Path(logfile).write_text(log, encoding="utf-8")
        if solnfile is not None:
            write_sol(str(solnfile), result, [])

    def _request(self, keywords: dict[str, Any]) -> Request:
        keywords.pop("solver_io", None)
        writer = {**self._writer_config, **(keywords.pop("writer_config", None) or {})}
        writer.update(keywords.pop("io_options", None) or {})
        writer.update((name, keywords.pop(name)) for name in KEYWORDS.intersection(keywords))
        options = [keywords.pop(name, None) for name in ("options", "solver_options", "options_string")]
        try:
            parsed = [self._options_string_to_dict(some) if isinstance(some, str) else some for some in options]
        except ValueError as error:
            raise InputError(str(error)) from None
        request = Request.of(merge_options(self.options, *parsed, keywords))
        request.writer = writer
        return request


def _results(result: Outcome) -> Any:
    ending = ENDINGS[result.status]
    results = SolverResults()
    problem, solver = results.problem.add(), results.solver.add()
    problem.number_of_variables, problem.number_of_constraints = len(result.x), len(result.duals)
    problem.number_of_objectives = min(len(result.objectives), 1)
    problem.sense = maximize if result.maximize else minimize
    if result.feasible and len(result.objectives) and not math.isnan(result.objective):
        problem["Lower bound" if result.maximize else "Upper bound"] = result.objective
    solver.name, solver.message, solver.termination_message = "fsqp", result.message, result.message
    solver.termination_condition = ending.legacy_condition
    # Even after a failure a feasible point is of use, and Pyomo would refuse to load it after an error.
    rescued = ending.legacy_status == SolverStatus.error and result.feasible
    solver.status = SolverStatus.warning if rescued else ending.legacy_status
    solver.error_rc, solver.time, solver.iterations = 0, result.seconds, result.iterations
    return results


def _imported(model: Any) -> list[str]:
    if isinstance(model, IBlock):
        return [suffix.storage_key for suffix in import_suffix_generator(model, active=True, descend_into=False)]
    return [name for name, _ in active_import_suffix_generator(model)]


def _attach(results: Any, translation: Translation, result: Outcome, suffixes: set[str]) -> None:
    """Put the point and the wanted suffixes into `results`, under the symbols that an NL solver would use."""
    solution, symbols = Solution(), SymbolMap()
    solution.status, solution.message = ENDINGS[result.status].legacy_point, result.message
    entries = [{"Value": value} for value in result.x.tolist()]
    for name in suffixes.intersection(VARIABLE_SUFFIXES):
        for entry, value in zip(entries, variable_suffix(name, result), strict=True):
            entry[name] = value
    solution.variable = variables = {f"v{j}": entry for j, entry in enumerate(entries)}
    symbols.addSymbols(zip(translation.variables, variables, strict=True))
    if "dual" in suffixes:
        duals = row_duals(translation, result)
        solution.constraint = {f"c{i}": {"Dual": dual} for i, (_, dual) in enumerate(duals)}
        symbols.addSymbols((row, f"c{i}") for i, (row, _) in enumerate(duals))
    results.solution.insert(solution)
    # A kernel block looks for the symbols on the solution, any other on the results.
    results._smap, results._smap_id = symbols, id(symbols)
    if isinstance(translation.model, IBlock):
        solution.symbol_map, solution.default_variable_value = symbols, None


def _load(model: Any, results: Any) -> None:
    if isinstance(model, IBlock):
        if len(results.solution):
            model.load_solution(results.solution(0))
    else:
        if not hasattr(model, "solutions"):  # a block of a model
            model.solutions = ModelSolutions(model)
        if results.solver.status == SolverStatus.error:
            raise ValueError(f"Cannot load a SolverResults object with bad status: error. {results.solver.message}")
        model.solutions.load_from(results)
        results.solution.clear()
    results._smap = results._smap_id = None
