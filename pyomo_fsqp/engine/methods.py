"""The algorithms by name."""

from __future__ import annotations

from pyomo_fsqp.engine.auto.method import Auto
from pyomo_fsqp.engine.method import Method

METHODS: dict[str, tuple[type[Method], type[Method]]] = {
    "auto": (Auto, Auto),
}
"""Each algorithm's method, and the method of its phase 1."""
