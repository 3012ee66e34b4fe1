"""A forest as columns, with the operands of each node found by array operations."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from pyomo_fsqp.nl.operators import CONSTANT, DEFINED, STRING
from pyomo_fsqp.nl.program import spans
from pyomo_fsqp.problem.contract import Indices


class Links:
    """The operands of node k are children[first_child[k]], and those after it."""

    def __init__(self, nodes: Any, starts: Any) -> None:
        self.codes = np.ascontiguousarray(nodes["code"])
        self.links, self.numbers = nodes["link"], nodes["number"]
        self.starts = np.asarray(starts, np.intp)
        arities = self.links * ((self.codes < CONSTANT) | (self.codes > STRING))
        ends = arities.cumsum()
        self.first_child = ends - arities
        self.children = self._match(arities, ends)

    def _match(self, arities: Indices, ends: Indices) -> Indices:
        """Reading prefix order, each node takes the top of a stack of vacancies, and pushes one for each operand.

        At any one height pushes and pops alternate, so the k-th vacancy at a height goes to the k-th node at that
        height. Two stable sorts pair them up.
        """
        inner = np.ones(len(arities), bool)
        inner[self.starts[:-1]] = False
        fillers = inner.nonzero()[0]
        taken = self.first_child[fillers] - np.arange(len(fillers))
        parents = arities.nonzero()[0]
        above = ends[parents] - inner.cumsum()[parents]
        pushed = -spans(-above, arities[parents])
        children = np.empty(len(fillers), np.intp)
        children[_stable_order(pushed)] = fillers[_stable_order(taken)]
        return children

    def operands(self, nodes: Indices, count: int) -> Indices:
        """The first operands of all these nodes, then the second, and so on."""
        if count == 1:
            return nodes + 1
        return self.children[np.add.outer(np.arange(count), self.first_child[nodes]).ravel()]

    @cached_property
    def stages(self) -> Indices:
        """For each defined variable's tree, the length of the longest chain of defined variables under it."""
        uses = (self.codes == DEFINED).nonzero()[0]
        users, used = self.starts.searchsorted(uses, "right") - 1, self.links[uses]
        is_used = np.zeros(len(self.starts) - 1, bool)
        is_used[used] = True
        nested = is_used[users]
        stages = [0] * len(is_used)
        for user, tree in zip(users[nested].tolist(), used[nested].tolist(), strict=True):
            stages[user] = max(stages[user], stages[tree] + 1)
        return np.array(stages)


def _stable_order(heights: Indices) -> Indices:
    """NumPy sorts 16-bit integers by radix, in linear time."""
    return (heights.astype(np.uint16) if heights.max(initial=0) < 2**16 else heights).argsort(kind="stable")
