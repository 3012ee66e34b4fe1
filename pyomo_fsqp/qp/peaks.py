"""Choosing a few rows out of a finely sampled many."""

from __future__ import annotations

import math

import numpy as np

from pyomo_fsqp.problem.contract import Indices, Vector


def highest_peaks(values: Vector, limit: int, above: float = -math.inf) -> Indices:
    """The positions of at most `limit` local maxima that exceed `above`, the highest ones first in line.

    A peak beats its second neighbours too, since +e(t) and -e(t) are often written in turn.
    """
    peak = values > above
    for reach in (1, 2):
        peak[reach:] &= values[reach:] > values[:-reach]
        peak[:-reach] &= values[:-reach] >= values[reach:]
    found = peak.nonzero()[0]
    if len(found) > limit:
        found = found[np.argpartition(values[found], -limit)[-limit:]]
    return found
