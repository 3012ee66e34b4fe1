"""One solve of a model, whichever of Pyomo's interfaces asked for it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TextIO

import numpy as np
from pyomo.common.config import Bool
from pyomo.common.errors import InfeasibleConstraintException

from pyomo_fsqp import api, ipopt
from pyomo_fsqp.errors import FsqpWarning, InputError
from pyomo_fsqp.ipopt_run import require_cyipopt
from pyomo_fsqp.options import parse_options
from pyomo_fsqp.options.aliases import foreign_source
from pyomo_fsqp.plugin.files import KeptFiles
from pyomo_fsqp.plugin.translation import Translation, translate
from pyomo_fsqp.problem.contract import Names
from pyomo_fsqp.report.result import Result
from pyomo_fsqp.result import Counts, Iterate, Limits, Status
from pyomo_fsqp.version import __version__

VERSION = tuple(int(part) for part in __version__.split(".") if part.isdigit())


def merge_options(*sources: Mapping[str, Any] | None) -> dict[str, Any]:
    """Later sources override earlier ones, also where they use another name for an option. None sets nothing."""
    merged: dict[str, Any] = {}
    for source in sources:
        for key, setting in (source or {}).items():
            if setting is not None:
                name = "time_limit" if key == "timelimit" else key
                merged.pop(name, None)
                merged[name] = setting
    return merged


@dataclass
class Request:
    options: dict[str, Any]
    """The engine's."""
    callback: Callable[[Iterate], Any] | None
    warm_start: Result | bool
    """True stands for the solver's last result."""
    cross_check: bool
    writer: dict[str, Any] = field(default_factory=dict)
    streams: list[TextIO] = field(default_factory=list)
    files: KeptFiles | None = None

    @classmethod
    def of(cls, options: dict[str, Any]) -> Request:
        """Take the plugin's own options out from among the engine's."""
        callback = options.pop("callback", None)
        if callback is not None and not callable(callback):
            raise InputError(f"option 'callback' must be callable, not {callback!r}")
        warm = options.pop("warm_start", options.pop("warmstart", False))
        warm_start = warm if isinstance(warm, Result) else _flag("warmstart", warm)
        return cls(options, callback, warm_start, _flag("cross_check", options.pop("cross_check", False)))


def _flag(name: str, setting: Any) -> bool:
    try:
        return bool(Bool(setting))
    except ValueError:
        raise InputError(f"option {name!r} must be true or false, not {setting!r}") from None


class Runner:
    """What the solvers of both interfaces share."""

    last_result: Result | None = None
    """The engine's result of the last solve, with the model's names. After a simulator raised, the best so far."""
    last_cross_check: ipopt.CrossCheck | None = None
    """The comparison with Ipopt, if the last solve had `cross_check=True`."""

    variables: Sequence[Any] = ()
    """The model's variables in the order of `x`, in a callback and in `last_result`."""
    _warned: frozenset[str] = frozenset()

    def _run(self, model: Any, request: Request) -> tuple[Translation | None, Result]:
        """Solve, but load nothing. There is no translation if the model's constants alone make it infeasible."""
        warm = self.last_result if request.warm_start is True else request.warm_start or None
        self.last_result = self.last_cross_check = None
        self.variables = ()
        if request.cross_check:
            require_cyipopt()
        try:
            translation = translate(model, request.writer)
        except InfeasibleConstraintException as error:
            result = self.last_result = _refuted(str(error), request)
            return None, result
        problem, self.variables = translation.problem, translation.variables
        if request.files is not None:
            request.files.write_problem(translation)
        options = self._unwarned(request.options)
        try:
            result = api.run(problem, options, request.callback, warm and replace(warm, x=problem.x0), request.streams)
        except Exception as error:
            self.last_result = getattr(error, "fsqp_result", None)
            raise
        self.last_result = result
        translation.note_weights(result)
        return translation, result

    def _unwarned(self, options: dict[str, Any]) -> dict[str, Any]:
        """Another solver's options have no effect, and each draws its warning only once from one solver object."""
        kept = {name: setting for name, setting in options.items() if name not in self._warned}
        self._warned |= {name for name in kept if foreign_source(name)}
        return kept

    def _cross_check(
        self, translation: Translation | None, result: Result, request: Request
    ) -> ipopt.CrossCheck | None:
        if (
            not request.cross_check
            or translation is None
            or not translation.variables
            or result.status is Status.INTERRUPTED
        ):
            return None
        check = self.last_cross_check = ipopt.cross_check(translation.problem, result)
        result.notes.append(f"Cross-check with Ipopt: {check.verdict}.")
        for stream in request.streams:
            print(f"\n{check}", file=stream)
        if check.verdict is ipopt.Verdict.DISAGREE:
            warnings.warn(str(check), FsqpWarning, stacklevel=3)
        return check


def _refuted(message: str, request: Request) -> Result:
    """The result for a model that the writer has proven infeasible, and so has not written."""
    algorithm = parse_options(request.options).options.algorithm
    for stream in request.streams:
        print(f"Infeasible: {message}", file=stream)
    none = np.zeros(0)
    return Result(
        x=none,
        objective=math.nan,
        objectives=none,
        constraints=none,
        status=Status.INFEASIBLE,
        message=message,
        feasible=False,
        violation=math.inf,
        optimality=math.nan,
        duals=none,
        reduced_costs=none,
        weights=none,
        iterations=0,
        counts=Counts(),
        history=[],
        algorithm=algorithm,
        seconds=0.0,
        names=Names([], [], []),
        limits=Limits(none, none, none, none),
    )
