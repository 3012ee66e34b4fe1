"""The algorithms by name."""

from __future__ import annotations

from pyomo_fsqp.engine.auglag import AugmentedLagrangian
from pyomo_fsqp.engine.auto.method import Auto
from pyomo_fsqp.engine.eqp.method import EqualitySQP
from pyomo_fsqp.engine.fsqp.monotone import FsqpAL, ShallowFsqpAL
from pyomo_fsqp.engine.fsqp.nonmonotone import FsqpNL
from pyomo_fsqp.engine.method import Method

METHODS: dict[str, tuple[type[Method], type[Method]]] = {
    "auto": (Auto, Auto),
    "fsqp-al": (FsqpAL, FsqpAL),
    "fsqp-nl": (FsqpNL, FsqpAL),
    "sqp-auglag": (AugmentedLagrangian, AugmentedLagrangian),
    "sqp-eqp": (EqualitySQP, EqualitySQP),
}
"""Each algorithm's method, and the method of its phase 1, if it has one."""

WARM_SEEKERS: dict[type[Method], type[Method]] = {FsqpAL: ShallowFsqpAL}
"""The methods of phase 1 that a warm start replaces."""
