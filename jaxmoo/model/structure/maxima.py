"""``abs``, ``maximum``, ``minimum`` and their reductions, all seen as a signed maximum.

Entry ``i`` of such an operation is ``sign * max(branch.sign * array.flat[branch.positions[i]])``,
over all its branches and their columns.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmoo.model.structure.facts import (
    BEYOND_QUADRATIC,
    CURVED,
    KINKED,
    NOT_CONCAVE,
    REAL,
    TURNS,
    VARIES,
    Facts,
    concatenate,
    exact,
    flag_if,
    has,
    signed,
)
from jaxmoo.model.structure.graph import Graph, Node
from jaxmoo.model.structure.indexing import positions

SIGNS = {"abs": 1, "max": 1, "min": -1, "reduce_max": 1, "reduce_min": -1}
UNDECIDED = -1


class Branch(NamedTuple):
    array: int
    sign: int
    positions: np.ndarray  # (entries, columns)


class Contest(NamedTuple):
    """Which columns of the joined branches can be the maximum, and the entries' facts."""

    can_win: np.ndarray  # (entries, columns)
    result: Facts  # (entries,), before the operation's sign

    @property
    def winner(self) -> np.ndarray:
        """The column that is the maximum on the whole box, or ``UNDECIDED``."""
        return np.where(self.can_win.sum(axis=1) == 1, self.can_win.argmax(axis=1), UNDECIDED)


def branches(graph: Graph, node: Node) -> list[Branch]:
    sign, size = SIGNS[node.name], graph.size(node.output)
    if "axes" in node.parameters:
        (array,), axes = node.inputs, node.parameters["axes"]
        last = range(-len(axes), 0)
        columns = np.moveaxis(positions(graph.shapes[array]), axes, last)
        return [Branch(array, sign, columns.reshape(size, graph.size(array) // size))]

    def branch(array: int, sign: int) -> Branch:
        spread = np.broadcast_to(positions(graph.shapes[array]), graph.shapes[node.output])
        return Branch(array, sign, spread.reshape(size, 1))

    if node.name == "abs":
        return [branch(node.inputs[0], 1), branch(node.inputs[0], -1)]
    return [branch(array, sign) for array in node.inputs]


def contest(
    graph: Graph, node: Node, facts: Mapping[int, Facts], pinned: np.ndarray | None
) -> Contest:
    """Compare the branches' intervals. ``pinned`` dictates the winners that are not undecided."""
    parts = [signed(b.sign, facts[b.array].take(b.positions)) for b in branches(graph, node)]
    columns = concatenate(parts, axis=1)
    numbers = np.arange(columns.shape[1])
    floor = columns.low.max(axis=1)
    can_win = (columns.high > floor[:, None]) | (numbers == columns.low.argmax(axis=1)[:, None])
    if columns.is_exact:
        return Contest(can_win, exact(floor))
    if node.name == "abs":
        floor = np.maximum(floor, 0)
    if pinned is not None:
        is_pinned = pinned != UNDECIDED
        can_win[is_pinned] = numbers == pinned[is_pinned, None]
        floor[is_pinned] = columns.low[is_pinned, pinned[is_pinned]]
    ceiling = np.where(can_win, columns.high, -math.inf).max(axis=1)
    flags = np.bitwise_or.reduce(flag_if(can_win, columns.flags), axis=1)
    added = CURVED | BEYOND_QUADRATIC | NOT_CONCAVE | TURNS | flag_if(has(flags, REAL), KINKED)
    is_open = (can_win.sum(axis=1) > 1) & has(flags, VARIES)
    return Contest(can_win, Facts(floor, ceiling, flags | flag_if(is_open, added)))
