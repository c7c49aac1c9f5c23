"""Points that are uniform on a problem's feasible set."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxmoo.model.aliases import PyTree, Seed
from jaxmoo.model.checks import seed_words, true_or_false, warn, whole_number
from jaxmoo.model.chunks import traced_constraints
from jaxmoo.model.feasible.errors import NotUniformError
from jaxmoo.model.problem import Problem, check_problem
from jaxmoo.model.spaces.base import Space
from jaxmoo.model.spaces.permutation import Permutation
from jaxmoo.model.spaces.simplex import Simplex, simplices_with_cardinality

_BATCH = 512  # tries at a time
_PILOT = 2**14  # tries, after which rejection gives way if it keeps less than the least rate
_LEAST_RATE = 2e-3
_LEAST_RATE_ALONE = 1e-4  # where hit-and-run cannot take over; the pilot is longer in proportion
_MOST_NUMBERS = 2**28  # in the result, which is then 2 GiB
_SPACE_ROUNDING = 1e-12  # by which a proposal may pass its bounds
_TINY = 1e-300  # a divisor in place of zero
# An equality of whole numbers may miss by rounding: by a share of its median size, up to a limit.
_EQUALITY_ROUNDING, _MOST_EQUALITY_ROUNDING = 1e-6, 1e-3


class Feasible(NamedTuple):
    """Uniform rows of flat values, and how they were drawn."""

    values: np.ndarray
    n_evaluations: int  # of the constraints
    method: str  # "rejection" or "hit-and-run"


def feasible_points(
    problem: Problem, n_points: int = 100, *, seed: Seed = 0, uniform: bool = True
) -> PyTree:
    """Draw points uniformly from the feasible set.

    Rejection gives exact, independent draws. Where it would keep under 0.2% of its tries, as with
    any equality on real variables, each point is the end of a chain of hit-and-run. Such equalities
    must be affine. Objectives are not evaluated, unless a black box returns the constraints too.

    A set may have no uniform draw, as when binaries switch real variables off. The points are then
    spread over its pieces, with a warning.

    Args:
        problem: Its space must be bounded.
        n_points: How many points to draw.
        seed: An int or a JAX key, which fixes them.
        uniform: ``False`` asks at once for points that are only spread widely, with no warning.

    Returns:
        The points, shaped like ``Result.x``.

    >>> import jaxmoo as jm
    >>> plane = jm.Problem(lambda x: x, jm.Real(0, 1, 3), equalities=lambda x: x.sum() - 2)
    >>> feasible_points(plane, 4).sum(axis=1).round(9)
    array([2., 2., 2., 2.])
    """
    check_problem(problem)
    random = np.random.default_rng(seed_words(seed))
    n = whole_number("n_points", n_points)
    doubt = None
    if true_or_false("uniform", uniform):
        try:
            return problem.space.unflatten(feasible_values(problem, n, random).values)
        except NotUniformError as error:
            doubt = error
    from jaxmoo.model.feasible.spread import spread_values

    _check_size(problem.space, n)
    why_not_float64 = problem.trace_in_float64()
    with jax.enable_x64(not why_not_float64):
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
    values = _by_rejection(problem, n, random, excess)
    if values is not None:
        return Feasible(values, excess.count, "rejection")
    from jaxmoo.model.feasible.hit_and_run import hit_and_run

    values = hit_and_run(problem, n, random, excess)
    return Feasible(values, excess.count, "hit-and-run")


def _by_rejection(
    problem: Problem, n: int, random: np.random.Generator, excess: "_Excess"
) -> np.ndarray | None:
    """Return the first ``n`` feasible proposals, or None if too few of them are."""
    space = problem.space
    if problem.n_equalities and not space.levels.any():  # no real proposal meets one
        return None
    least_rate = _LEAST_RATE_ALONE if simplices_with_cardinality(space) else _LEAST_RATE
    pilot = _PILOT * _LEAST_RATE / least_rate
    kept = []
    n_kept = n_tried = 0
    while n_kept < n:
        if n_tried >= pilot and n_kept < least_rate * n_tried:
            return None
        # A black box's calls are costly, so its batches begin small and double.
        size = min(_BATCH, n + n_tried) if problem.is_black_box else _BATCH
        values = np.hstack([_propose(part, size, random) for _, part, _ in space.parts()])
        values = values[space.contains(values, _SPACE_ROUNDING)]
        feasible = values[np.all(excess(values) <= 0, axis=1)]
        kept.append(feasible)
        n_kept += len(feasible)
        n_tried += size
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
    # Normalized exponentials are uniform on a simplex.
    floor = held * part.held_lower
    weights = held * (part.upper > part.held_lower) * random.exponential(size=held.shape)
    spare = 1 - floor.sum(axis=1, keepdims=True)
    return floor + spare * weights / np.maximum(weights.sum(axis=1, keepdims=True), _TINY)


class _Excess:
    """Evaluates rows of ``g`` and ``|h|``, and counts them."""

    def __init__(self, problem: Problem, limit: float) -> None:
        self.count = 0
        self._problem = problem
        self._limit = limit
        self._tolerance: np.ndarray | None = None  # of h, from the first rows

    def __call__(self, values: np.ndarray) -> np.ndarray:
        g, h = np.split(self.constraints(values), [self._problem.n_inequalities], axis=1)
        if not len(values):
            return np.hstack([g, h])
        if self._tolerance is None:
            sizes = np.median(np.abs(h), axis=0)
            self._tolerance = np.fmin(_EQUALITY_ROUNDING * sizes, _MOST_EQUALITY_ROUNDING)
        return np.hstack([g, np.abs(h) - self._tolerance])

    def constraints(self, values: np.ndarray) -> np.ndarray:
        """Return rows of ``g`` and ``h``."""
        problem = self._problem
        n_constraints = problem.n_inequalities + problem.n_equalities
        if not len(values) or not n_constraints:
            return np.zeros((len(values), n_constraints))
        if self.count + len(values) > self._limit:
            raise ValueError(
                f"max_evaluations={self._limit:,} is too few to draw the feasible points; raise it"
            )
        self.count += len(values)
        g = h = values[:, :0]
        if problem.is_black_box and problem.black_box.has_constraints:
            box = problem.black_box
            _, g, h = box.split(box.run(problem.space, problem.data, values, problem.draws()))
        traced_g, traced_h = traced_constraints(problem, values)
        return np.hstack([g, traced_g, h, traced_h])
