"""Points that are uniform on a problem's feasible set."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmoo.model.checks import seed_words, true_or_false, warn, whole_number
from jaxmoo.model.chunks import traced_constraints
from jaxmoo.model.feasible.errors import NotUniformError
from jaxmoo.model.problem import Problem, check_problem
from jaxmoo.model.spaces.base import Space
from jaxmoo.model.spaces.permutation import Permutation
from jaxmoo.model.spaces.simplex import Simplex

_BATCH = 512
_PILOT = 2**14  # tries, after which rejection gives way if its rate is below the least
_LEAST_RATE = 2e-3
_LEAST_RATE_ALONE = 1e-4  # where hit-and-run cannot take over
_MOST_NUMBERS = 2**28


class Feasible(NamedTuple):
    values: np.ndarray
    n_evaluations: int  # of the constraints
    method: str  # "rejection" or "hit-and-run"


def feasible_points(
    problem: Problem, n_points: int = 100, *, seed: Any = 0, uniform: bool = True
) -> Any:
    """Draw points uniformly from the feasible set, shaped like ``Result.x``.

    Rejection gives exact, independent draws. Where it would keep under 0.2% of its tries, as with
    any equality on real variables, each point is the end of a chain of hit-and-run. Such equalities
    must be affine. Objectives are not evaluated, unless a black box returns the constraints too.

    A set may have no uniform draw, as when binaries switch real variables off. The points are then
    spread over its pieces, with a warning. ``uniform=False`` asks for such points at once.

    >>> import jaxmoo as jm
    >>> plane = jm.Problem(lambda x: x, jm.Real(0, 1, 3), equalities=lambda x: x.sum() - 2)
    >>> feasible_points(plane, 4).sum(axis=1).round(9)
    array([2., 2., 2., 2.])
    """
    check_problem(problem)
    random = np.random.default_rng(seed_words(seed))
    n, doubt = whole_number("n_points", n_points), None
    if true_or_false("uniform", uniform):
        try:
            return problem.space.unflatten(feasible_values(problem, n, random).values)
        except NotUniformError as error:
            doubt = error
    from jaxmoo.model.feasible.spread import spread_values

    _check_size(problem.space, n)
    with jax.enable_x64(not problem.trace_in_float64()):
        values = spread_values(problem, n, random, _Excess(problem, math.inf).constraints)
    if doubt is not None:
        warn(
            f"{doubt}; these points are feasible and spread widely, but not uniform. Pass "
            "uniform=False to accept that"
        )
    return problem.space.unflatten(values)


def _check_size(space: Space, n: int) -> None:
    if not np.isfinite(space.upper - space.lower).all():
        raise ValueError("the space has an infinite lower or upper bound; no draw is uniform on it")
    if n * space.size > _MOST_NUMBERS:
        raise MemoryError(
            f"{n:,} points of {space.size:,} numbers are over the limit of {_MOST_NUMBERS:,} "
            "numbers; lower n_points"
        )


def feasible_values(
    problem: Problem, n: int, random: np.random.Generator, max_evaluations: float = math.inf
) -> Feasible:
    """Return ``n`` uniform rows of flat values, or raise a ``ValueError`` that says why not."""
    _check_size(problem.space, n)
    excess = _Excess(problem, max_evaluations)
    values, method = _by_rejection(problem, n, random, excess), "rejection"
    if values is None:
        from jaxmoo.model.feasible.hit_and_run import hit_and_run

        values, method = hit_and_run(problem, n, random, excess), "hit-and-run"
    return Feasible(values, excess.count, method)


def _by_rejection(
    problem: Problem, n: int, random: np.random.Generator, excess: "_Excess"
) -> np.ndarray | None:
    space, kept, n_kept, n_tried = problem.space, [], 0, 0
    is_alone = any(getattr(part, "cardinality", None) for _, part, _ in space.parts())
    rate = _LEAST_RATE_ALONE if is_alone else _LEAST_RATE
    pilot = _PILOT * _LEAST_RATE / rate
    if problem.n_equalities and not space.levels.any():
        return None
    while n_kept < n:
        if n_tried >= pilot and n_kept < rate * n_tried:
            return None
        size = min(_BATCH, n + n_tried) if problem.is_black_box else _BATCH
        values = np.hstack([_propose(part, size, random) for _, part, _ in space.parts()])
        values = values[space.contains(values, 1e-12)]
        kept.append(values[np.all(excess(values) <= 0, axis=1)])
        n_kept, n_tried = n_kept + len(kept[-1]), n_tried + size
    return np.clip(np.concatenate(kept)[:n], space.lower, space.upper)


def _propose(part: Space, n: int, random: np.random.Generator) -> np.ndarray:
    """Draw uniformly from one space; shares may still exceed their upper bounds."""
    if isinstance(part, Permutation):
        return part.decode(random.random((n, part.size)))
    if not isinstance(part, Simplex):
        values = random.uniform(part.lower, part.upper + (part.levels > 0), (n, part.size))
        return np.where(part.levels > 0, np.floor(values), values)
    held = np.ones((n, part.size), bool)
    if part.cardinality is not None:
        counts = random.integers(*part.cardinality, size=(n, 1), endpoint=True)
        held = random.permuted(np.arange(part.size) < counts, axis=1)
    floor = held * part.held_lower
    weights = held * (part.upper > part.held_lower) * random.exponential(size=held.shape)
    spare = 1 - floor.sum(axis=1, keepdims=True)
    return floor + spare * weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


class _Excess:
    """Evaluates rows of ``g`` and ``|h|``, and counts them."""

    def __init__(self, problem: Problem, limit: float) -> None:
        self.problem, self.limit, self.count = problem, limit, 0
        self.tolerance: np.ndarray | None = None  # of h, for rounding in sums over whole numbers

    def __call__(self, values: np.ndarray) -> np.ndarray:
        g, h = np.split(self.constraints(values), [self.problem.n_inequalities], axis=1)
        if not len(values):
            return np.hstack([g, h])
        if self.tolerance is None:
            self.tolerance = np.fmin(1e-6 * np.median(np.abs(h), axis=0), 1e-3)
        return np.hstack([g, np.abs(h) - self.tolerance])

    def constraints(self, values: np.ndarray) -> np.ndarray:
        """Return rows of ``g`` and ``h``."""
        problem: Any = self.problem
        g = h = values[:, :0]
        if not len(values) or not problem.n_inequalities + problem.n_equalities:
            return np.zeros((len(values), problem.n_inequalities + problem.n_equalities))
        if self.count + len(values) > self.limit:
            raise ValueError(
                f"max_evaluations={self.limit:,} is too few to draw the feasible points; raise it"
            )
        self.count += len(values)
        box = problem.objectives
        if problem.is_black_box and any(box.output_names[1:]):
            _, g, h = box.split(box.run(problem.space, problem.data, values, problem.draws()))
        more_g, more_h = traced_constraints(problem, values)
        return np.hstack([g, more_g, h, more_h])
