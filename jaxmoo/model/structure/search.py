"""Finding a form of a problem whose maxima can all be lifted."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmoo.model.problem import Problem
from jaxmoo.model.structure import facts, forward, hinges, norms, sites
from jaxmoo.model.structure.facts import KINKED, REAL, VARIES, Facts, has
from jaxmoo.model.structure.forward import Reading
from jaxmoo.model.structure.graph import Graph

_MOST_SINGLE_ROWS = 5  # each costs a pass through the graph
# Lifted norms, or one for each variable if that is more. Each makes Newton's equations larger, and
# of many more than the variables only a few can vanish.
_MOST_NORMS = 100


class Request(NamedTuple):
    """What is to be made smooth: which of the rows ``(f, g, h)``, and in which variables."""

    problem: Problem
    rows: np.ndarray
    is_real: np.ndarray

    def read(self, graph: Graph) -> Reading:
        """Return the facts of a graph of the problem on the box of its space."""
        space = self.problem.space
        flags = VARIES | facts.flag_if(self.is_real, REAL)
        box = facts.between(space.lower.astype(float), space.upper.astype(float), flags)
        data = zip(graph.inputs[1:], jax.tree.leaves(self.problem.data), strict=True)
        constants = [forward.constant_facts(graph, array, leaf) for array, leaf in data]
        return forward.read(graph, [box, *constants])

    def flags(self, reading: Reading) -> np.ndarray:
        """Return the flags of the rows, with the objectives minimized, then of the pieces."""
        f, g, h = (output.flags for output in reading.outputs)
        minimized = np.where(self.problem.maximize, facts.mirrored(f), f)
        return np.concatenate([np.concatenate([minimized, g, h])[self.rows], reading.piece_flags()])

    def has_kinks(self, reading: Reading) -> bool:
        return bool(has(self.flags(reading), KINKED).any())

    def weightings(self, by_row: bool) -> list[list[Facts]]:
        """Return the ranges of the multipliers of ``(f, g, h)`` in a Lagrangian.

        Two slopes cancel only under one exact multiplier. ``by_row`` gives one to each first row.
        """
        problem, rows = self.problem, np.arange(len(self.rows))
        n_signed = problem.n_objectives + problem.n_inequalities
        signs = np.append(problem.signs, np.ones(len(rows) - problem.n_objectives))
        single = np.flatnonzero(self.rows[:n_signed])[: _MOST_SINGLE_ROWS * by_row]
        weightings = [facts.exact(signs * (rows == row)) for row in single]
        ranges = facts.between(-1.0 * (rows >= n_signed), np.ones(len(rows)), np.zeros(len(rows)))
        is_left = self.rows.copy()
        is_left[single] = False
        weightings.append(facts.multiply(ranges, facts.exact(signs * is_left)))
        roles = np.split(rows, [problem.n_objectives, n_signed])
        return [[weights.take(role) for role in roles] for weights in weightings]


def best_lifting(request: Request, original: Reading) -> sites.Lifted:
    """Lift the graph as it is written, or else restated, if that leaves no kink."""
    as_written = lifted = sites.lift(original, request.weightings(by_row=False))
    if not request.has_kinks(as_written.reading) or _has_steps(original):
        return as_written

    restated = hinges.with_maxima(original)
    if restated is not original.known.graph:
        lifted = sites.lift(request.read(restated), request.weightings(by_row=False))
        if _is_smooth(request, lifted):
            return lifted
    shared = hinges.with_shared_hinges(lifted.reading)
    if shared is not restated:
        lifted = sites.lift(request.read(shared), request.weightings(by_row=True))
    return lifted if _is_smooth(request, lifted) else as_written


def best_lifting_with_norms(request: Request, original: Reading) -> sites.Lifted:
    """Like ``best_lifting``, but also lift the 2-norms, if that leaves no kink."""
    without_norms = best_lifting(request, original)
    if not request.has_kinks(without_norms.reading) or _has_steps(original):
        return without_norms
    unguarded = hinges.with_maxima(original)  # which also finds the roots behind a ``where``
    reading = original if unguarded is original.known.graph else request.read(unguarded)
    restated = norms.with_maxima(reading)
    if restated is unguarded:
        return without_norms
    lifted = best_lifting(request, request.read(restated))
    are_few = lifted.reading.plan.is_cone.sum() <= max(_MOST_NORMS, request.problem.space.size)
    return lifted if are_few and _is_smooth(request, lifted) else without_norms


def _is_smooth(request: Request, lifted: sites.Lifted) -> bool:
    return not request.has_kinks(lifted.reading) and sites.has_valid_thresholds(lifted)


def _has_steps(reading: Reading) -> bool:
    """Tell whether a real number is rounded somewhere, which no restating can mend."""
    graph, known, _ = reading.known
    rounded = (node.output for node in graph.nodes if node.name in ("floor", "ceil", "round"))
    return any(has(known[array].flags, KINKED).any() for array in rounded)
