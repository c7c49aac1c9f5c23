"""Choosing the maxima to lift.

``max(a, b)`` can be replaced by an extra ``t`` with ``a - t <= 0`` and ``b - t <= 0`` if no
objective or inequality gains from a larger ``t`` and no equality depends on it. That must hold for
every ``t`` above the exact value, also beyond the maximum's own range. So the candidates are read
off the original graph, and then checked on the lifted one.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxmoo.model.structure import indexing, maxima
from jaxmoo.model.structure.algebra import Path
from jaxmoo.model.structure.backward import Slopes, slopes
from jaxmoo.model.structure.facts import REAL, ZERO, Facts, has, signed
from jaxmoo.model.structure.forward import Reading, read
from jaxmoo.model.structure.graph import Loop, Node
from jaxmoo.model.structure.plan import UNCHANGED, Pieces, Plan, Site

Choice = dict[Path, np.ndarray]  # which entries of each maximum are lifted


class Lifted(NamedTuple):
    reading: Reading
    slopes: Slopes


def lift(original: Reading, weightings: Sequence[Sequence[Facts]]) -> Lifted:
    """Lift every maximum in which no weighted sum of the graph's outputs falls."""
    graph, facts, _ = original.known

    def all_slopes(reading: Reading) -> Slopes:
        return reduce(Slopes.either, (slopes(reading, weights) for weights in weightings))

    choice = dict(_open_entries(original))
    if choice:
        rising, used = _judge(original, all_slopes(original), choice)
        choice = _both(rising, used)
    while choice:
        plan = _plan(original, choice)
        lifted = read(graph, [facts[array] for array in graph.inputs], plan)
        found = all_slopes(lifted)
        rising, used = _judge(original, found, choice)
        # A maximum that was merged into another is unused, unless that other one fails.
        kept = _both(choice, used if _count(rising) == _count(choice) else rising)
        if _count(kept) == _count(choice):
            return Lifted(lifted, found)
        choice = kept
    return Lifted(original, Slopes())


def has_valid_thresholds(lifted: Lifted) -> bool:
    """Tell whether the threshold of each tail is an extra, and its mean is to be small."""
    reading, found = lifted
    for node in reading.known.graph.nodes:
        slope = found.of.get(node.output, ZERO)
        if node.name == "threshold" and node.output not in reading.plan.sites:
            return False
        if node.parameters.get("is_tail_mean") and (slope.low < 0 or slope.high <= 0):
            return False
    bodies = (Lifted(body, found.inside([array])) for array, body in reading.loops.items())
    return all(map(has_valid_thresholds, bodies))


def _count(choice: Choice) -> int:
    return sum(int(entries.sum()) for entries in choice.values())


def _both(first: Choice, second: Choice) -> Choice:
    common = {path: first[path] & second[path] for path in first}
    return {path: entries for path, entries in common.items() if entries.any()}


def _is_open(contest: maxima.Contest) -> np.ndarray:
    return (contest.winner == maxima.UNDECIDED) & has(contest.result.flags, REAL)


def _open_entries(reading: Reading, path: Path = ()) -> Iterator[tuple[Path, np.ndarray]]:
    for array, contest in reading.contests.items():
        is_open = _is_open(contest)
        if is_open.any() and reading.known.graph.dtypes[array].kind in "fi":
            yield (*path, array), is_open
    for array, body in reading.loops.items():
        yield from _open_entries(body, (*path, array))


def _judge(reading: Reading, found: Slopes, choice: Choice) -> tuple[Choice, Choice]:
    """Return the entries in whose extra nothing falls, and those in which something may rise."""
    rising, used = {}, {}
    for path, entries in choice.items():
        *loops, array = path
        inner_reading, inner = reading.inside(loops), found.inside(loops)
        if array not in inner.of:
            rising[path], used[path] = entries, np.zeros_like(entries)
            continue
        node = inner_reading.known.graph.producers[array]
        slope = signed(maxima.SIGNS[node.name], inner.of[array])
        rising[path] = entries & (slope.low.ravel() >= 0)
        used[path] = entries & (slope.high.ravel() > 0)
    return rising, used


def _plan(
    reading: Reading, choice: Choice, path: Path = (), n_steps: int = 1, is_after: bool = False
) -> Plan:
    """``is_after`` tells whether the graph's inputs may depend on extras."""
    graph = reading.known.graph
    plan = Plan(n_steps=n_steps)
    after_extras = set(graph.inputs if is_after else ())
    for node in graph.nodes:
        array, here = node.output, (*path, node.output)
        is_reached = not after_extras.isdisjoint(node.inputs)
        if is_reached and array in reading.contests:
            winner = reading.contests[array].winner
            if (winner != maxima.UNDECIDED).any():
                plan.pins[array] = winner
        if here in choice:
            plan.sites[array] = _site(reading, node, np.flatnonzero(choice[here]))
            is_reached = True
        if node.name == "threshold":
            plan.sites[array] = Site(np.zeros(1, int), pieces=())
        if array in reading.loops:
            is_reached = is_reached or any(other[: len(here)] == here for other in choice)
            length = Loop.of(node).length
            inner = _plan(reading.loops[array], choice, here, length, is_reached)
            if inner.key != UNCHANGED.key:
                plan.loops[array] = inner
        if is_reached:
            after_extras.update(node.outputs)
    return plan


def _site(reading: Reading, node: Node, entries: np.ndarray) -> Site:
    """Return the pieces of a maximum, in which maxima directly inside it are merged."""
    pending = _branch_pieces(reading, node, entries, np.arange(len(entries)))
    found = []
    while pending:
        pieces = pending.pop()
        kept, inner = _look_inside(reading, pieces)
        pending += inner
        argument = reading.known.facts[kept.array].take(kept.positions)
        kept = _only(kept, signed(kept.sign, argument).high > -np.inf)
        if len(kept.owners):
            producer = reading.known.graph.producers.get(kept.array)
            are_norms = producer is not None and producer.name == "norm"
            found.append(_without_repeats(kept)._replace(are_norms=are_norms))
    return Site(entries, tuple(reversed(found)))


def _branch_pieces(
    reading: Reading, node: Node, entries: np.ndarray, owners: np.ndarray
) -> list[Pieces]:
    return [
        Pieces(array, sign, positions[entries].ravel(), np.repeat(owners, positions.shape[1]))
        for array, sign, positions in maxima.branches(reading.known.graph, node)
    ]


def _only(pieces: Pieces, is_kept: np.ndarray) -> Pieces:
    return pieces._replace(positions=pieces.positions[is_kept], owners=pieces.owners[is_kept])


def _without_repeats(pieces: Pieces) -> Pieces:
    stride = pieces.positions.max() + 1
    owners, positions = np.divmod(np.unique(pieces.owners * stride + pieces.positions), stride)
    return pieces._replace(positions=positions, owners=owners)


def _look_inside(reading: Reading, pieces: Pieces) -> tuple[Pieces, list[Pieces]]:
    """Split pieces into those that stay, and the same rows one operation earlier."""
    graph = reading.known.graph
    node = graph.producers.get(pieces.array)
    if node is None or not len(pieces.owners) or not reading.known.varies(pieces.array):
        return pieces, []
    none = _only(pieces, np.zeros(len(pieces.owners), bool))
    if node.name == "neg":
        return none, [pieces._replace(array=node.inputs[0], sign=-pieces.sign)]
    if node.name in indexing.FIXED_MOVES and node.name != "stop_gradient":
        origins = indexing.sources(graph, node)[node.outputs.index(pieces.array)]
        origins, start, earlier = origins.take(pieces.positions), 0, []
        for array in node.inputs:
            moved = pieces._replace(array=array, positions=origins - start)
            earlier.append(_only(moved, (origins >= start) & (origins < start + graph.size(array))))
            start += graph.size(array)
        return none, earlier
    is_nested = pieces.array in reading.contests and maxima.SIGNS[node.name] == pieces.sign
    # A maximum that is used more than once keeps its own extra, or its pieces would multiply.
    if not is_nested or graph.n_uses[pieces.array] > 1:
        return pieces, []
    is_single = np.bincount(pieces.positions)[pieces.positions] == 1
    is_merged = _is_open(reading.contests[pieces.array])[pieces.positions] & is_single
    merged = _only(pieces, is_merged)
    return _only(pieces, ~is_merged), _branch_pieces(reading, node, merged.positions, merged.owners)
