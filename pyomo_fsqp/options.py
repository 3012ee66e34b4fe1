"""Every option, declared once. Validation, Pyomo's config, the command line and the reference page derive from it."""

from __future__ import annotations

import difflib
import math
import numbers
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from pyomo_fsqp.errors import InputError
from pyomo_fsqp.problem.contract import Vector


@dataclass(frozen=True)
class Domain:
    """The values that an option takes. `convert` accepts text too, and raises ValueError or TypeError."""

    description: str
    convert: Callable[[Any], Any]


def _real(description: str, accept: Callable[[float], bool]) -> Domain:
    def convert(value: Any) -> float:
        if isinstance(value, bool) or not accept(float(value)):
            raise ValueError
        return float(value)

    return Domain(description, convert)


def _integer(description: str, accept: Callable[[int], bool]) -> Domain:
    def convert(value: Any) -> int:
        number = value if isinstance(value, numbers.Integral) else float(value)
        if isinstance(value, bool) or not math.isfinite(number) or number != int(number) or not accept(int(number)):
            raise ValueError
        return int(number)

    return Domain(description, convert)


def _choice(*choices: str) -> Domain:
    return Domain("one of " + ", ".join(choices), lambda value: choices[choices.index(str(value).lower())])


def _scales(value: Any) -> Vector:
    scales = np.array(value.split(",") if isinstance(value, str) else value, float, ndmin=1)
    if scales.ndim != 1 or not np.all(np.isfinite(scales) & (scales > 0)):
        raise ValueError
    return scales


def _executor(value: Any) -> Executor:
    if not callable(getattr(value, "submit", None)):
        raise TypeError
    return value


POSITIVE = _real("a positive number", lambda value: 0 < value < math.inf)
NONNEGATIVE = _real("a number, at least 0", lambda value: value >= 0)
FRACTION = _real("a number between 0 and 1", lambda value: 0 < value < 1)
COUNT = _integer("a whole number, at least 0", lambda value: value >= 0)
ORDINAL = _integer("a whole number, at least 1", lambda value: value >= 1)

FSQP = ("fsqp-al", "fsqp-nl")
ALGORITHMS = ("auto", *FSQP, "sqp-auglag", "sqp-eqp")


def _option(default: Any, domain: Domain, doc: str, only: tuple[str, ...] = ALGORITHMS) -> Any:
    return field(default=default, metadata={"domain": domain, "doc": doc, "only": only})


@dataclass
class Options:
    """The settings of one solve. `parse_options` makes and validates them."""

    algorithm: str = _option("auto", _choice(*ALGORITHMS), "The method.")
    max_iter: int = _option(3000, COUNT, "Iterations allowed, both phases together.")
    time_limit: float = _option(math.inf, NONNEGATIVE, "Wall-clock seconds allowed.")
    tol: float = _option(1e-8, POSITIVE, "Relative error allowed in the first-order conditions.")
    feasibility_tol: float = _option(
        1e-9, POSITIVE, "The most by which `auto` relaxes inequalities that leave no interior."
    )
    equality_tol: float | None = _option(
        None,
        POSITIVE,
        "Relative violation allowed at the end in the rows that a method may violate on the way. "
        "Unset: `feasibility_tol`.",
    )
    hessian: str = _option(
        "auto",
        _choice("auto", "exact", "bfgs"),
        "Second derivatives. `auto` is exact where the problem has them and `algorithm` is `auto`, else BFGS.",
    )
    x_scale: Vector | None = _option(
        None, Domain("positive numbers: one, or one a variable", _scales), "The typical size of each variable."
    )
    infinite_bound: float = _option(1e19, POSITIVE, "A bound of this size or more counts as absent.")
    print_level: int = _option(
        0,
        _integer("a whole number from 0 to 12", lambda value: 0 <= value <= 12),
        "0: silent. 1: the summary. 2 to 5: a line an iteration too. 6: the solution table too. "
        "7: each iterate's values too. 8 and up: each step's details too.",
    )
    print_every: int = _option(1, ORDINAL, "Print every N-th iteration, and the last.")

    difference: str = _option(
        "auto",
        _choice("auto", "forward", "central", "sixth"),
        "The formula for missing derivatives. `auto` is forward, then central near the end.",
    )
    function_precision: float = _option(1e-15, FRACTION, "The relative precision of the functions' values.")
    difference_interval: float | None = _option(
        None, POSITIVE, "The relative interval of forward differences. Unset: from `function_precision`."
    )
    central_difference_interval: float | None = _option(
        None, POSITIVE, "The relative interval of central differences. Unset: from `function_precision`."
    )
    executor: Executor | None = _option(
        None, Domain("a concurrent.futures executor", _executor), "Where difference probes run."
    )
    verify_level: int = _option(
        0,
        _integer("-1, 0 to 3, or 10 to 13", lambda value: -1 <= value <= 3 or 10 <= value <= 13),
        "Checks of user-written derivatives. -1: none. 0: a cheap one. 1: each entry of the objectives'. "
        "2: of the rows'. 3: both.",
    )

    stop_rule: str = _option(
        "step",
        _choice("step", "relative-step", "kkt"),
        "What `eps` bounds: the norm of d0, that norm over the norm of x, or the norm of the Lagrangian's gradient.",
        FSQP,
    )
    eps: float | None = _option(None, POSITIVE, "The threshold of `stop_rule`. Unset: `tol`.", FSQP)
    tau0: float | None = _option(
        None, POSITIVE, "The bound on the sum of violations. Unset: chosen from the start.", ("sqp-eqp",)
    )
    del0: float = _option(1.0, NONNEGATIVE, "How near a row must be at first to count as binding.", ("sqp-eqp",))
    options_file: str | None = _option(
        None, Domain("a path", os.fspath), "A file of options, in Ipopt's or NPSOL's form. Other options override it."
    )


@dataclass(frozen=True)
class Declaration:
    name: str
    default: Any
    domain: Domain
    doc: str
    only: tuple[str, ...]
    """The algorithms on which the option has an effect."""


DECLARATIONS = {f.name: Declaration(f.name, f.default, **f.metadata) for f in fields(Options)}


@dataclass(frozen=True)
class Alias:
    """Another solver's name for one or more of our options."""

    source: str
    doc: str
    domain: Domain
    translate: Callable[[Any], dict[str, Any]]


def _same_as(source: str, name: str) -> Alias:
    return Alias(source, f"`{name}`", DECLARATIONS[name].domain, lambda value: {name: value})


def _mode(mode: int) -> dict[str, Any]:
    return {"algorithm": FSQP[mode // 10 % 10], "absolute": mode % 10 == 1}


def _iprint(iprint: int) -> dict[str, Any]:
    return {"print_level": (0, 6, 7, 8)[iprint % 10], "print_every": max(1, iprint // 10 * 10)}


ALIASES = {
    "mode": Alias(
        "FSQP",
        "1BA: B = 0 is `fsqp-al` and B = 1 `fsqp-nl`; A = 1 minimises the largest absolute value",
        _integer("100, 101, 110 or 111", lambda value: value in (0, 1, 10, 11, 100, 101, 110, 111)),
        _mode,
    ),
    "iprint": Alias(
        "FSQP",
        "0, 1, 2, 3: `print_level` 0, 6, 7, 8; 10N + M is M with `print_every` 10N",
        _integer("0 to 3, or 10N + 2 or 10N + 3", lambda value: value in (0, 1) or (value > 0 and value % 10 in (2, 3))),
        _iprint,
    ),
    "miter": _same_as("FSQP", "max_iter"),
    "epseqn": Alias("FSQP", "`equality_tol`", NONNEGATIVE, lambda value: {"equality_tol": value or None}),
    "udelta": Alias("FSQP", "`difference_interval`", NONNEGATIVE, lambda value: {"difference_interval": value or None}),
    "bigbnd": _same_as("FSQP", "infinite_bound"),
    "epsfcn": _same_as("DONLP2", "function_precision"),
    "iterma": _same_as("DONLP2", "max_iter"),
    "epsx": _same_as("DONLP2", "tol"),
    "difftype": Alias(
        "DONLP2",
        "1, 2, 3: `difference` forward, central, sixth",
        _integer("1, 2 or 3", lambda value: 1 <= value <= 3),
        lambda value: {"difference": ("forward", "central", "sixth")[value - 1]},
    ),
    "max_cpu_time": _same_as("Ipopt", "time_limit"),
    "max_wall_time": _same_as("Ipopt", "time_limit"),
    "constr_viol_tol": _same_as("Ipopt", "equality_tol"),
    "print_frequency_iter": _same_as("Ipopt", "print_every"),
    "option_file_name": _same_as("Ipopt", "options_file"),
    "hessian_approximation": Alias(
        "Ipopt",
        "`limited-memory` is `hessian=bfgs`",
        _choice("exact", "limited-memory"),
        lambda value: {"hessian": "auto" if value == "exact" else "bfgs"},
    ),
}


def translate(name: str, value: Any) -> dict[str, Any]:
    """One option, under any of its names, as validated values of ours. None stands for the default."""
    known = DECLARATIONS.get(name) or ALIASES.get(name)
    if known is None:
        nearest = difflib.get_close_matches(str(name).lower(), [*DECLARATIONS, *ALIASES], n=1, cutoff=0.5)
        raise InputError(f"unknown option {name!r}" + (f"; did you mean {nearest[0]!r}?" if nearest else ""))
    if value is None:
        return {}
    try:
        converted = known.domain.convert(value)
    except (TypeError, ValueError):
        raise InputError(f"option {name!r} must be {known.domain.description}, not {value!r}") from None
    return known.translate(converted) if isinstance(known, Alias) else {name: converted}


@dataclass(frozen=True)
class Parsed:
    options: Options
    given: frozenset[str]
    """Our names of the options that were set."""
    absolute: bool
    """Whether `mode` asks for absolute values, which changes the problem and not the method."""
    warnings: tuple[str, ...]


def parse_options(given: Mapping[str, Any]) -> Parsed:
    values: dict[str, Any] = {}
    for name, value in given.items():
        values.update(translate(name, value))
    absolute = values.pop("absolute", False)
    options = Options(**values)
    warnings = tuple(
        f"option {name!r} has no effect with algorithm {options.algorithm!r}"
        for name in values
        if options.algorithm not in DECLARATIONS[name].only
    )
    return Parsed(options, frozenset(values), absolute, warnings)
