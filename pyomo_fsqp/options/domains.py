"""The kinds of value that options take."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_fsqp.errors import InputError
from pyomo_fsqp.problem.contract import Vector


@dataclass(frozen=True)
class Domain:
    """The values that an option takes. `convert` accepts text too, and raises ValueError or TypeError."""

    description: str
    convert: Callable[[Any], Any]


def real(description: str, accept: Callable[[float], bool]) -> Domain:
    def convert(value: Any) -> float:
        if isinstance(value, bool) or not accept(float(value)):
            raise ValueError
        return float(value)

    return Domain(description, convert)


def integer(description: str, accept: Callable[[int], bool]) -> Domain:
    def convert(value: Any) -> int:
        number = value if isinstance(value, numbers.Integral) else float(value)
        if isinstance(value, bool) or not math.isfinite(number) or number != int(number) or not accept(int(number)):
            raise ValueError
        return int(number)

    return Domain(description, convert)


def choice(*choices: str) -> Domain:
    return Domain("one of " + ", ".join(choices), lambda value: choices[choices.index(str(value).lower())])


def flag(name: str, value: Any) -> bool:
    """A switch of one of the ways in, which may come as text."""
    word = str(value).lower()
    if word not in ("true", "yes", "1", "false", "no", "0"):
        raise InputError(f"option {name!r} must be true or false, not {value!r}")
    return word in ("true", "yes", "1")


def _scales(value: Any) -> Vector:
    scales = np.array(value.split(",") if isinstance(value, str) else value, float, ndmin=1)
    if scales.ndim != 1 or not np.all(np.isfinite(scales) & (scales > 0)):
        raise ValueError
    return scales


def _executor(value: Any) -> Executor:
    if not callable(getattr(value, "submit", None)):
        raise TypeError
    return value


POSITIVE = real("a positive number", lambda value: 0 < value < math.inf)
NONNEGATIVE = real("a number, at least 0", lambda value: value >= 0)
FRACTION = real("a number between 0 and 1", lambda value: 0 < value < 1)
COUNT = integer("a whole number, at least 0", lambda value: value >= 0)
ORDINAL = integer("a whole number, at least 1", lambda value: value >= 1)
SCALES = Domain("positive numbers: one, or one a variable", _scales)
EXECUTOR = Domain("a concurrent.futures executor", _executor)
PATH = Domain("a path", os.fspath)
