"""Following a graph from the box to the outputs, to learn the facts of every array.

A loop is not unrolled. The facts of its body hold at every step: they are widened until the carry
that comes out is covered by the one that goes in.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from jaxmoo.model.structure import curvature, maxima
from jaxmoo.model.structure.facts import (
    KINKED,
    NO_FLAGS,
    REAL,
    VARIES,
    Facts,
    all_flags,
    any_along,
    are_equal,
    concatenate,
    either,
    exact,
    flag_if,
    shapeless,
    signed,
    uniform,
    unknown,
    widen,
)
from jaxmoo.model.structure.graph import Graph, Loop, Node, is_plain
from jaxmoo.model.structure.plan import UNCHANGED, Plan
from jaxmoo.model.structure.rules import RULES, Known, nothing_proved
from jaxmoo.model.structure.tables import SCANNED, Table, table_of

MOST_ENTRIES = 4_000_000  # of a larger array nothing is proved, to bound time and memory
_PLAIN_ROUNDS = 2  # a carry that has not settled by then is widened
_ENTRYWISE_ROUNDS = 6  # and by then, all its entries share their facts


@dataclass
class Reading:
    """The facts of a graph under a plan. The mappings are keyed by an operation's first output."""

    known: Known
    plan: Plan
    contests: dict[int, maxima.Contest] = field(default_factory=dict)
    loops: dict[int, "Reading"] = field(default_factory=dict)

    @property
    def outputs(self) -> list[Facts]:
        return [self.known.facts[array] for array in self.known.graph.outputs]

    def inside(self, path: Sequence[int]) -> "Reading":
        """Return the reading of a body, given the first outputs of the loops around it."""
        return self.loops[path[0]].inside(path[1:]) if path else self

    def piece_flags(self) -> np.ndarray:
        parts = [np.zeros(0, np.uint8)]
        graph, facts = self.known.graph, self.known.facts
        for site in (site for site in self.plan.sites.values() if site.pieces):
            parts_of_site = [signed(p.sign, facts[p.array].take(p.positions)) for p in site.pieces]
            low, _, flags = concatenate(parts_of_site)
            if graph.is_body:  # where an argument is -inf, the piece repeats its sibling
                flags = flags | flag_if(low == -np.inf, flags[site.siblings])
            parts.append(flags | VARIES | REAL)
        for array, plan in self.plan.loops.items():
            parts.append(np.tile(self.loops[array].piece_flags(), plan.n_steps))
        return np.concatenate(parts)


def constant_facts(graph: Graph, array: int, value: object) -> Facts:
    if is_plain(graph.dtypes[array]) and graph.size(array) <= MOST_ENTRIES:
        return exact(np.asarray(value, graph.dtypes[array]))
    return uniform(graph.shapes[array], -np.inf, np.inf)


def read(
    graph: Graph,
    inputs: Sequence[Facts],
    plan: Plan = UNCHANGED,
    input_tables: Mapping[int, Table] | None = None,
) -> Reading:
    """Return the facts of all arrays. An extra may have any value from its exact one upwards."""
    facts = {array: constant_facts(graph, array, value) for array, value in graph.constants.items()}
    facts.update(zip(graph.inputs, inputs, strict=True))
    reading, tables = Reading(Known(graph, facts, {}), plan), dict(input_tables or {})
    for node in graph.nodes:
        results = _apply(reading, node)
        if results is None:
            results = nothing_proved(reading.known, node)
        elif isinstance(results, Facts):
            results = [results]
        for array, result in zip(node.outputs, results, strict=True):
            facts[array] = _as_stored(result, graph.dtypes[array])
        if input_tables is not None and (table := table_of(graph, facts, tables, node)):
            tables[node.output], facts[node.output] = table, table.facts
    return reading


def is_followed(graph: Graph, node: Node) -> bool:
    """Tell whether the rules apply: narrow types round or wrap, and keys are not numbers."""
    for array in (*node.inputs, *node.outputs):
        dtype = graph.dtypes[array]
        if not is_plain(dtype) or graph.size(array) > MOST_ENTRIES:
            return False
    dtype = graph.dtypes[node.output]
    return dtype.kind == "b" or (dtype.kind in "if" and dtype.itemsize >= 4)


def _apply(reading: Reading, node: Node) -> Facts | list[Facts] | None:
    known = reading.known
    operands = known.operands(node)
    if node.name == "scan":
        return _scan(reading, node, operands)
    if node.name == "cond":
        return _conditional(node, operands)
    if node.bodies:
        return _opaque(node, operands)
    if not is_followed(known.graph, node):
        return None
    if not any(map(known.graph.size, node.outputs)):
        return [exact(np.zeros(known.graph.shapes[array])) for array in node.outputs]
    result: Facts | list[Facts] | None
    if node.name in maxima.SIGNS:
        result = _maximum(reading, node) if operands[0].low.size else None
    else:
        result = RULES[node.name](known, node, *operands) if node.name in RULES else None
    if isinstance(result, list) and len(result) == 1:
        (result,) = result
    if isinstance(result, Facts) and not result.is_exact and operands[0].low.size:
        return curvature.refine(known, node, result)
    return result


def _as_stored(facts: Facts, dtype: np.dtype) -> Facts:
    """Round a constant as JAX does, since a comparison with it may turn on the last digit."""
    if not facts.is_exact or dtype in (np.float64, np.bool_) or not is_plain(dtype):
        return facts
    stored = facts.low.astype(dtype)
    if dtype.kind != "f" and not np.array_equal(stored, facts.low):
        return uniform(facts.shape, -np.inf, np.inf)
    return exact(stored)


def _maximum(reading: Reading, node: Node) -> Facts:
    graph, facts, _ = reading.known
    contest = maxima.contest(graph, node, facts, reading.plan.pins.get(node.output))
    reading.contests[node.output] = contest
    result = contest.result
    if node.output in reading.plan.sites:
        entries = reading.plan.sites[node.output].entries
        result = Facts(result.low, result.high.copy(), result.flags.copy())
        result.high[entries] = np.inf
        result.flags[entries] = VARIES | REAL
    return signed(maxima.SIGNS[node.name], result).reshape(graph.shapes[node.output])


def settle(start: list[Facts], step: Callable[[list[Facts]], list[Facts]]) -> list[Facts]:
    """Return facts that cover ``start`` and that ``step`` keeps; its last call is given them."""
    carry, n_rounds = start, 0
    while True:
        covering = list(map(either, carry, step(carry)))
        if all(map(are_equal, carry, covering)):
            return carry
        n_rounds += 1
        if n_rounds >= _ENTRYWISE_ROUNDS:
            covering = [
                after if are_equal(before, after) else any_along(after, None).broadcast(after.shape)
                for before, after in zip(carry, covering, strict=True)
            ]
        widened = covering if n_rounds < _PLAIN_ROUNDS else map(widen, carry, covering)
        carry = [
            before if are_equal(before, after) else after
            for before, after in zip(carry, widened, strict=True)
        ]


def at_any_step(stacked: Facts) -> Facts:
    """Return what holds of each row of an array that a loop scans."""
    if stacked.low.size > MOST_ENTRIES:
        return unknown(stacked.shape[1:], all_flags([stacked]))
    return any_along(stacked, 0)


def at_every_step(facts: Facts, n_steps: int) -> Facts:
    return facts.moved(lambda part: np.broadcast_to(part, (n_steps, *facts.shape)))


def _scan(reading: Reading, node: Node, operands: list[Facts]) -> list[Facts] | None:
    loop = Loop.of(node)
    if not loop.length:
        return None
    constants, start, scanned = loop.split(operands)
    (body,), rows = node.bodies, list(map(at_any_step, scanned))
    by_row = zip(loop.split(body.inputs)[2], scanned, strict=True)
    tables = {array: Table(SCANNED, facts.low) for array, facts in by_row if facts.is_exact}

    def step(carry: list[Facts]) -> list[Facts]:
        plan = reading.plan.inside(node.output)
        reading.loops[node.output] = read(body, [*constants, *carry, *rows], plan, tables)
        return reading.loops[node.output].outputs[: loop.n_carried]

    settle(start, step)
    outputs = reading.loops[node.output].outputs
    stacked = [at_every_step(facts, loop.length) for facts in outputs[loop.n_carried :]]
    return [*outputs[: loop.n_carried], *stacked]


def _conditional(node: Node, operands: list[Facts]) -> list[Facts]:
    which, *arguments = operands
    if which.is_exact:
        chosen = int(np.clip(which.low, 0, len(node.bodies) - 1))
        return read(node.bodies[chosen], arguments).outputs
    outcomes = zip(*(read(body, arguments).outputs for body in node.bodies), strict=True)
    return [reduce(either, outcome).flagged(shapeless(which.flags)) for outcome in outcomes]


def _opaque(node: Node, operands: list[Facts]) -> list[Facts]:
    """Read only what depends on what, and the kinks, of a while loop or a user's own derivative."""
    body, trip_flags = node.bodies[0], NO_FLAGS
    if node.name == "while":
        split = node.parameters["cond_nconsts"]
        end = split + node.parameters["body_nconsts"]
        constants = operands[split:end]
        outputs = settle(operands[end:], lambda carry: read(body, [*constants, *carry]).outputs)
        goes_on = read(node.bodies[1], [*operands[:split], *outputs]).outputs
        # A loop that runs until it has converged is as smooth as its answer.
        trip_flags = all_flags(goes_on) & ~KINKED
    else:
        outputs = read(body, operands).outputs
    return [unknown(output.shape, all_flags([output]) | trip_flags) for output in outputs]
