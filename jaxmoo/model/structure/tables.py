"""Constants that change from step to step of a loop, compared step by step.

The facts of a loop's body hold at any step. They cannot tell that ``buy[i] - sell[i]`` is never
negative if the two prices' ranges overlap. So such constants also keep their values at all steps.
"""

from typing import NamedTuple

import numpy as np

from jaxmoo.model.structure.facts import Facts, any_along, exact
from jaxmoo.model.structure.graph import Graph, Node

SCANNED = -1
_MOST_ENTRIES = 1_000_000
_ARITHMETIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
}


class Table(NamedTuple):
    """An array equals ``rows[i]``; tables with one ``counter`` have the same ``i``."""

    counter: int  # the array that holds i, or SCANNED
    rows: np.ndarray

    @property
    def facts(self) -> Facts:
        return any_along(exact(self.rows), 0)


def table_of(
    graph: Graph, facts: dict[int, Facts], tables: dict[int, Table], node: Node
) -> Table | None:
    """Return the table of a node's result, if it has one."""
    if graph.dtypes[node.output] not in (np.float32, np.float64) or facts[node.output].is_exact:
        return None
    shape = graph.shapes[node.output]
    if node.name == "dynamic_slice" and shape == (1,) and facts[node.inputs[0]].is_exact:
        return Table(node.inputs[1], facts[node.inputs[0]].low[:, None])
    own = [tables[array] for array in node.inputs if array in tables]
    if len({(table.counter, len(table.rows)) for table in own}) != 1:
        return None
    counter, n_steps = own[0].counter, len(own[0].rows)
    if node.name == "squeeze":
        return Table(counter, own[0].rows.reshape(n_steps, *shape))
    if node.name not in _ARITHMETIC or n_steps * graph.size(node.output) > _MOST_ENTRIES:
        return None
    operands = []
    for array in node.inputs:
        if array in tables:
            lengths = graph.shapes[array] or (1,) * len(shape)
            operands.append(tables[array].rows.reshape(n_steps, *lengths))
        elif facts[array].is_exact:
            operands.append(facts[array].low)
        else:
            return None
    return Table(counter, _ARITHMETIC[node.name](*operands))
