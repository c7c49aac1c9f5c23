"""Fewer objectives that keep the dominance relation (Brockhoff and Zitzler 2010).

With fewer objectives a point can seem to weakly dominate another that it does not. The delta-error
of that pair is the most by which the first is in truth worse in any objective.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmoo.front import thinning
from jaxmoo.indicators.aliases import Maximize, PointsLike
from jaxmoo.indicators.inputs import as_front, require_concrete, require_finite
from jaxmoo.model.checks import (
    as_list,
    number_array,
    objective_index,
    one_number,
    one_of,
    true_or_false,
    whole_number,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

REDUCTIONS = ("omit", "aggregate")
_MOST_POINTS = 5000  # the matrix of all pairs then takes 200 MB
_NARROWEST = 1e-9  # a narrower interval of weights is a tie that rounding has split
_SAME_SUM = 1e-12  # relative; sums of the same errors differ by this much with their order
_TERMS_SHOWN = 4  # in the name of a weighted sum


class DeltaError(NamedTuple):
    """The largest and the mean error over all ordered pairs of points."""

    maximum: float
    average: float


class GreedyStep(NamedTuple):
    """The objectives after one greedy step.

    An aggregation also names the two rows of the previous weights that it joined, and the interval
    of the first one's weight over which the error is least. Its centre was taken.
    """

    weights: np.ndarray
    error: DeltaError
    joined: tuple[int, int] | None = None
    interval: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Reduction:
    """New objectives ``f = z @ weights.T``, with ``z`` minimized and, by default, normalized.

    Attributes:
        f: The points in the new objectives.
        weights: A row for each new objective, and a column for each old one.
        names: Of the new objectives.
        omitted: The names of the old objectives that have no weight in any.
        error: The delta-error of the new objectives.
        steps: The objectives after each greedy step.
    """

    f: np.ndarray
    weights: np.ndarray
    names: tuple[str, ...]
    omitted: tuple[str, ...]
    error: DeltaError
    steps: tuple[GreedyStep, ...]

    def __repr__(self) -> str:
        return (
            f"Reduction({', '.join(self.names)}; maximum error {self.error.maximum:.3g}, "
            f"average error {self.error.average:.3g})"
        )

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the points in the new objectives, as ``Result.plot`` does; lower is better.

        Args:
            kind: One of the kinds of ``Result.plot``; by default it suits the number of objectives.
            ax: The axes to draw on; by default new ones.
            **style: Passed on to Matplotlib.
        """
        from jaxmoo.front.plots import plot_front

        return plot_front(self.f, self.names, kind, ax, style)


def delta_error(
    points: PointsLike,
    objectives: str | int | Sequence[str | int] | ArrayLike,
    *,
    maximize: Maximize = False,
    normalize: bool = True,
) -> DeltaError:
    """Return the error from judging ``points`` by some ``objectives`` alone.

    Where a point then seems to weakly dominate another, the error of that pair is the most by which
    it is worse in any objective (Brockhoff and Zitzler 2010).

    Args:
        points: An ``(n, m)`` array, a table or a ``Result``.
        objectives: Names or indices, or a matrix with a row of weights for each new objective.
        maximize: True, a flag for each objective, or names or indices. A ``Result`` brings its own.
        normalize: Whether each objective's range is first mapped onto [0, 1].

    >>> delta_error([[0, 2], [1, 0]], [0], normalize=False)
    DeltaError(maximum=2.0, average=1.0)
    """
    pairs, names = _read(points, maximize, normalize)
    if np.ndim(objectives) < 2:
        rows = [objective_index("objectives", item, names) for item in as_list(objectives)]
        return pairs.error(np.eye(len(names))[rows])
    weights = number_array("objectives", objectives)
    if weights.shape[1:] != (len(names),) or (weights < 0).any():
        raise ValueError(
            f"objectives must have rows of {len(names)} non-negative weights, got {objectives!r}"
        )
    return pairs.error(weights)


def reduce_objectives(
    points: PointsLike,
    n_objectives: int | None = None,
    *,
    tolerance: float | None = None,
    method: str = "omit",
    error: str = "maximum",
    maximize: Maximize = False,
    normalize: bool = True,
) -> Reduction:
    """Greedily find ``n_objectives`` new objectives, or few whose error is within ``tolerance``.

    With neither given the tolerance is 0, which drops only what is redundant. The algorithms are
    those of Brockhoff and Zitzler (2010), and the error is that of ``delta_error``.

    Args:
        points: An ``(n, m)`` array, a table or a ``Result``.
        n_objectives: How many objectives to end with.
        tolerance: In place of that, the largest error to allow.
        method: ``"omit"`` keeps some objectives, adding the most useful at each step.
            ``"aggregate"`` joins two into their best weighted sum at each step.
        error: Which delta-error to keep small, ``"maximum"`` or ``"average"``.
        maximize: True, a flag for each objective, or names or indices. A ``Result`` brings its own.
        normalize: Whether each objective's range is first mapped onto [0, 1].

    >>> reduce_objectives([[0, 0, 3], [1, 4, 2], [2, 5, 0]]).omitted
    ('f1',)
    """
    one_of("method", method, REDUCTIONS)
    one_of("error", error, DeltaError._fields)
    pairs, names = _read(points, maximize, normalize)
    goal = _read_goal(n_objectives, tolerance, error, len(names))
    steps = _omit(pairs, goal) if method == "omit" else _aggregate(pairs, goal)
    unreduced = GreedyStep(np.eye(len(names)), DeltaError(0.0, 0.0))
    last = steps[-1] if steps else unreduced
    is_omitted = ~last.weights.any(axis=0)
    return Reduction(
        f=pairs.z @ last.weights.T,
        weights=last.weights,
        names=tuple(_label(row, names) for row in last.weights),
        omitted=tuple(names[j] for j in np.flatnonzero(is_omitted)),
        error=last.error,
        steps=tuple(steps),
    )


class _Goal(NamedTuple):
    """Where the greedy steps end: at a number of objectives, or else at a tolerance."""

    size: int | None
    tolerance: float
    kind: str  # of error: "maximum" or "average"

    def key(self, error: DeltaError) -> tuple[float, float]:
        """Return what errors are sorted by; the other kind breaks a tie."""
        if self.kind == "maximum":
            return error.maximum, error.average
        return error.average, error.maximum

    def allows(self, error: DeltaError) -> bool:
        return getattr(error, self.kind) <= self.tolerance


def _read_goal(n_objectives: int | None, tolerance: float | None, kind: str, n_given: int) -> _Goal:
    if n_objectives is None:
        allowed = 0 if tolerance is None else one_number("tolerance", tolerance, 0)
        return _Goal(size=None, tolerance=allowed, kind=kind)
    if tolerance is not None:
        raise ValueError("give n_objectives or tolerance, not both")
    size = whole_number("n_objectives", n_objectives)
    if size > n_given:
        raise ValueError(f"n_objectives must be at most {n_given}, got {n_objectives!r}")
    return _Goal(size=size, tolerance=np.inf, kind=kind)


class _Pairs:
    """The ordered pairs of points whose first is worse than their second in some objective."""

    def __init__(self, z: np.ndarray) -> None:
        excess = np.zeros((len(z), len(z)))
        for column in z.T:
            np.maximum(excess, column[:, None] - column, out=excess)
        self.z = z
        self.excess = excess  # the most by which the first is worse in any objective, or 0

    def n_worse(self, y: np.ndarray) -> np.ndarray:
        """Count the columns of ``y`` in which a pair's first point is the worse."""
        counts = np.zeros(self.excess.shape, np.uint16)
        for column in y.T:
            counts += column[:, None] > column
        return counts

    def summary(self, errors: np.ndarray) -> DeltaError:
        """Sum up the errors of the misjudged pairs; all others have none."""
        n_pairs = max(len(self.z) * (len(self.z) - 1), 1)
        return DeltaError(float(errors.max(initial=0)), float(errors.sum() / n_pairs))

    def error(self, weights: np.ndarray) -> DeltaError:
        """Return the error of the objectives that these rows of weights make."""
        seems_to_dominate = self.n_worse(self.z @ weights.T) == 0
        return self.summary(self.excess[seems_to_dominate])


def _read(
    points: PointsLike, maximize: Maximize, normalize: bool
) -> tuple[_Pairs, tuple[str, ...]]:
    require_concrete("objective reduction", points)
    front = as_front(points, maximize)
    require_finite("points", front)
    if not 0 < len(front.f) <= _MOST_POINTS:
        raise ValueError(
            f"points must have 1 to {_MOST_POINTS:,} rows, since all pairs are compared, got "
            f"{len(front.f):,}; pass a sample of a larger set"
        )
    z = thinning.normalize(front.f) if true_or_false("normalize", normalize) else front.f
    return _Pairs(z), front.names


def _omit(pairs: _Pairs, goal: _Goal) -> list[GreedyStep]:
    """Keep one more objective at a time: the one that leaves the least error."""
    z = pairs.z
    units = np.eye(z.shape[1])
    steps = []
    kept: list[int] = []
    first, second = np.nonzero(pairs.excess)  # the pairs that are still misjudged
    while len(kept) < (goal.size or len(units)):
        errors = pairs.excess[first, second]
        options = {
            j: pairs.summary(errors[column[first] <= column[second]])
            for j, column in enumerate(z.T)
            if j not in kept
        }
        best = min(options, key=lambda j: goal.key(options[j]))
        kept = sorted([*kept, best])
        steps.append(GreedyStep(units[kept], options[best]))
        if goal.size is None and goal.allows(options[best]):
            break
        is_wrong = z[first, best] <= z[second, best]
        first, second = first[is_wrong], second[is_wrong]
    if goal.size is not None:
        return steps
    for j in tuple(kept):  # later choices may have made one needless
        rest = [i for i in kept if i != j]
        if not rest:
            continue
        error = pairs.error(units[rest])
        if goal.allows(error):
            kept = rest
            steps.append(GreedyStep(units[kept], error))
    return steps


def _aggregate(pairs: _Pairs, goal: _Goal) -> list[GreedyStep]:
    """Join two objectives at a time into a weighted sum."""
    weights = np.eye(pairs.z.shape[1])
    steps = []
    while len(weights) > (goal.size or 1):
        step = _best_join(pairs, weights, goal)
        if not goal.allows(step.error):
            break
        weights = step.weights
        steps.append(step)
    return steps


class _Join(NamedTuple):
    """A way to join objectives ``q`` and ``r``. The best way sorts first."""

    error_key: tuple[float, float]
    # While many objectives remain most joins cost nothing: then the two that agree most are joined.
    negated_correlation: float
    q: int
    r: int
    low: float  # of the weight of ``q``
    high: float


def _best_join(pairs: _Pairs, weights: np.ndarray, goal: _Goal) -> GreedyStep:
    """Try every two of the present objectives, each two at their best weights.

    Only a pair of points that is worse in just one objective can be newly misjudged, and only if
    that objective is joined.
    """
    y = pairs.z @ weights.T
    n_worse = pairs.n_worse(y)
    base = pairs.summary(pairs.excess[n_worse == 0])
    first, second = np.nonzero((n_worse == 1) & (pairs.excess > 0))
    gaps = y[first] - y[second]
    errors = pairs.excess[first, second]
    worse_in = gaps.argmax(axis=1)
    at_risk = [np.flatnonzero(worse_in == j) for j in range(len(weights))]
    correlations = _correlations(y)

    joins = []
    for q, r in itertools.combinations(range(len(weights)), 2):
        rows = np.concatenate([at_risk[q], at_risk[r]])
        crossing = gaps[rows, r] / (gaps[rows, r] - gaps[rows, q])  # the weight that ties a pair
        is_below = worse_in[rows] == q  # misjudged at weights up to the crossing, not from it on
        low, high = _best_interval(crossing, is_below, errors[rows], base.maximum, goal.kind)
        is_misjudged = is_below == ((low + high) / 2 < crossing)
        added = pairs.summary(errors[rows][is_misjudged])
        error = DeltaError(max(base.maximum, added.maximum), base.average + added.average)
        joins.append(_Join(goal.key(error), -correlations[q, r], q, r, low, high))

    best = min(joins)
    share = (best.low + best.high) / 2
    joined = weights.copy()
    joined[best.q] = weights[best.r] + share * (weights[best.q] - weights[best.r])
    joined = np.delete(joined, best.r, axis=0)
    return GreedyStep(joined, pairs.error(joined), (best.q, best.r), (best.low, best.high))


def _correlations(y: np.ndarray) -> np.ndarray:
    """Return the correlations between the columns; a constant column has none."""
    centred = y - y.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), np.finfo(float).tiny)
    return centred.T @ centred


def _best_interval(
    crossing: np.ndarray, is_below: np.ndarray, errors: np.ndarray, floor: float, kind: str
) -> tuple[float, float]:
    """Return the widest open interval of weights with the least error, which is a step function.

    Args:
        crossing: For each pair, the weight at which it turns between right and misjudged.
        is_below: Whether it is misjudged below that weight, or else above it.
        errors: Its error where it is misjudged.
        floor: The maximum error of the pairs that are misjudged at any weight.
        kind: Which error to keep small.
    """
    order = np.argsort(crossing)
    edges = np.concatenate([[0], crossing[order], [1]])
    errors_below = np.where(is_below, errors, 0)[order]
    errors_above = np.where(is_below, 0, errors)[order]
    combine = np.maximum if kind == "maximum" else np.add
    from_later_crossings = np.append(combine.accumulate(errors_below[::-1])[::-1], 0)
    from_earlier_crossings = np.append(0, combine.accumulate(errors_above))
    level = combine(from_later_crossings, from_earlier_crossings)  # between each two edges
    widths = np.diff(edges)
    level = np.where(widths > _NARROWEST, level, np.inf)
    if kind == "maximum":  # it falls and then rises, so its least values are adjacent
        best = np.flatnonzero(level <= max(level.min(), floor))
        return float(edges[best[0]]), float(edges[best[-1] + 1])
    is_least = level <= level.min() * (1 + _SAME_SUM)
    widest = np.argmax(np.where(is_least, widths, 0))
    return float(edges[widest]), float(edges[widest + 1])


def _label(row: np.ndarray, names: tuple[str, ...]) -> str:
    """Name a weighted sum by its largest terms."""
    used = np.argsort(-row, kind="stable")[: np.count_nonzero(row)]
    if len(used) == 1:
        return names[used[0]]
    terms = [f"{row[j]:.2g} {names[j]}" for j in used[:_TERMS_SHOWN]]
    if len(used) > _TERMS_SHOWN:
        terms.append(f"{len(used) - _TERMS_SHOWN} more")
    return " + ".join(terms)
