"""Fewer objectives that keep the dominance relation (Brockhoff and Zitzler 2010).

With fewer objectives a point can seem to weakly dominate another that it does not. The delta-error
of that pair is the most by which the first is in truth worse in any objective.
"""

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmoo.front import thinning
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
_MOST_POINTS = 5000
_NARROWEST = 1e-9  # a narrower interval of weights is a tie that rounding has split
_TERMS_SHOWN = 4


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
    """New objectives ``f = z @ weights.T``, with ``z`` minimized and, by default, normalized."""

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
        """Draw the points in the new objectives, as ``Result.plot`` does; lower is better."""
        from jaxmoo.front.plots import plot_front

        return plot_front(self.f, self.names, kind, ax, style)


def delta_error(
    points: Any, objectives: Any, *, maximize: Any = False, normalize: bool = True
) -> DeltaError:
    """Return the error from judging ``points`` by some ``objectives`` alone.

    Where a point then seems to weakly dominate another, the error of that pair is the most by which
    it is worse in any objective (Brockhoff and Zitzler 2010).

    ``objectives`` are names or indices, or a matrix with a row of weights for each new objective.
    With ``normalize``, each objective's range is first mapped onto [0, 1].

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
    points: Any,
    n_objectives: int | None = None,
    *,
    tolerance: float | None = None,
    method: str = "omit",
    error: str = "maximum",
    maximize: Any = False,
    normalize: bool = True,
) -> Reduction:
    """Greedily find ``n_objectives`` new objectives, or few whose error is within ``tolerance``.

    With neither given the tolerance is 0, which drops only what is redundant. The algorithms are
    those of Brockhoff and Zitzler (2010), and the error is that of ``delta_error``.

    Args:
        method: ``"omit"`` keeps some objectives, adding the most useful at each step.
            ``"aggregate"`` joins two into their best weighted sum at each step.
        error: Which delta-error to keep small, ``"maximum"`` or ``"average"``.

    >>> reduce_objectives([[0, 0, 3], [1, 4, 2], [2, 5, 0]]).omitted
    ('f1',)
    """
    one_of("method", method, REDUCTIONS)
    one_of("error", error, DeltaError._fields)
    pairs, names = _read(points, maximize, normalize)
    if n_objectives is None:
        goal = _Goal(None, 0 if tolerance is None else one_number("tolerance", tolerance, 0), error)
    elif tolerance is not None:
        raise ValueError("give n_objectives or tolerance, not both")
    elif (count := whole_number("n_objectives", n_objectives)) > len(names):
        raise ValueError(f"n_objectives must be at most {len(names)}, got {n_objectives!r}")
    else:
        goal = _Goal(count, np.inf, error)
    steps = (_omit if method == "omit" else _aggregate)(pairs, goal)
    weights, found = steps[-1][:2] if steps else (np.eye(len(names)), DeltaError(0.0, 0.0))
    omitted = tuple(names[j] for j in np.flatnonzero(~weights.any(axis=0)))
    labels = tuple(_label(row, names) for row in weights)
    return Reduction(pairs.z @ weights.T, weights, labels, omitted, found, tuple(steps))


class _Goal(NamedTuple):
    size: int | None
    tolerance: float
    kind: str

    def key(self, error: DeltaError) -> tuple[float, ...]:
        """The other kind of error breaks a tie."""
        return tuple(error if self.kind == "maximum" else error[::-1])

    def allows(self, error: DeltaError) -> bool:
        return self.key(error)[0] <= self.tolerance


class _Pairs:
    """The ordered pairs of points whose first is worse than their second in some objective."""

    def __init__(self, z: np.ndarray) -> None:
        excess = np.zeros((len(z), len(z)))
        for column in z.T:
            np.maximum(excess, column[:, None] - column, out=excess)
        self.z, self.excess = z, excess

    def n_worse(self, y: np.ndarray) -> np.ndarray:
        """Count the columns of ``y`` in which a pair's first point is the worse."""
        counts = np.zeros(self.excess.shape, np.uint16)
        for column in y.T:
            counts += column[:, None] > column
        return counts

    def summary(self, errors: np.ndarray) -> DeltaError:
        n_pairs = max(len(self.z) * (len(self.z) - 1), 1)
        return DeltaError(float(errors.max(initial=0)), float(errors.sum() / n_pairs))

    def error(self, weights: np.ndarray) -> DeltaError:
        return self.summary(self.excess[self.n_worse(self.z @ weights.T) == 0])


def _read(points: Any, maximize: Any, normalize: bool) -> tuple[_Pairs, tuple[str, ...]]:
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
    z, units, steps = pairs.z, np.eye(pairs.z.shape[1]), list[GreedyStep]()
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
    for j in list(kept) if goal.size is None else ():  # later choices may have made one needless
        rest = [i for i in kept if i != j]
        if rest and goal.allows(error := pairs.error(units[rest])):
            kept = rest
            steps.append(GreedyStep(units[kept], error))
    return steps


def _aggregate(pairs: _Pairs, goal: _Goal) -> list[GreedyStep]:
    weights, steps = np.eye(pairs.z.shape[1]), []
    while len(weights) > (goal.size or 1):
        step = _best_join(pairs, weights, goal)
        if not goal.allows(step.error):
            break
        weights = step.weights
        steps.append(step)
    return steps


def _best_join(pairs: _Pairs, weights: np.ndarray, goal: _Goal) -> GreedyStep:
    """Only a pair that is worse in just one objective can be newly misjudged, if that is joined."""
    y = pairs.z @ weights.T
    n_worse = pairs.n_worse(y)
    base = pairs.summary(pairs.excess[n_worse == 0])
    first, second = np.nonzero((n_worse == 1) & (pairs.excess > 0))
    gaps, errors = y[first] - y[second], pairs.excess[first, second]
    owner = gaps.argmax(axis=1)
    at_risk = [np.flatnonzero(owner == j) for j in range(len(weights))]
    centred = y - y.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), np.finfo(float).tiny)
    correlation, options = centred.T @ centred, []
    for q, r in itertools.combinations(range(len(weights)), 2):
        rows = np.concatenate([at_risk[q], at_risk[r]])
        crossing = gaps[rows, r] / (gaps[rows, r] - gaps[rows, q])
        is_below = owner[rows] == q  # misjudged at weights up to the crossing, not from it on
        low, high = _best_interval(crossing, is_below, errors[rows], base.maximum, goal.kind)
        added = pairs.summary(errors[rows][is_below == ((low + high) / 2 < crossing)])
        error = DeltaError(max(base.maximum, added.maximum), base.average + added.average)
        # While many objectives remain most joins cost nothing: join the two that agree most.
        options.append((goal.key(error), -correlation[q, r], q, r, low, high))
    _, _, q, r, low, high = min(options)
    joined = weights.copy()
    joined[q] = weights[r] + (low + high) / 2 * (weights[q] - weights[r])
    joined = np.delete(joined, r, axis=0)
    return GreedyStep(joined, pairs.error(joined), (q, r), (low, high))


def _best_interval(
    crossing: np.ndarray, is_below: np.ndarray, errors: np.ndarray, floor: float, kind: str
) -> tuple[float, float]:
    """Return the widest open interval of weights with the least error, which is a step function."""
    order = np.argsort(crossing)
    edges = np.concatenate([[0], crossing[order], [1]])
    below, above = (np.where(side, errors, 0)[order] for side in (is_below, ~is_below))
    combine = np.maximum if kind == "maximum" else np.add
    level = combine(
        np.append(combine.accumulate(below[::-1])[::-1], 0), np.append(0, combine.accumulate(above))
    )
    widths = np.diff(edges)
    level = np.where(widths > _NARROWEST, level, np.inf)
    if kind == "maximum":  # it falls and then rises, so its least values are adjacent
        best = np.flatnonzero(level <= max(level.min(), floor))
        return float(edges[best[0]]), float(edges[best[-1] + 1])
    widest = np.argmax(np.where(level <= level.min() * (1 + 1e-12), widths, 0))
    return float(edges[widest]), float(edges[widest + 1])


def _label(row: np.ndarray, names: tuple[str, ...]) -> str:
    used = np.argsort(-row, kind="stable")[: np.count_nonzero(row)]
    if len(used) == 1:
        return names[used[0]]
    terms = [f"{row[j]:.2g} {names[j]}" for j in used[:_TERMS_SHOWN]]
    return " + ".join(terms + [f"{len(used) - _TERMS_SHOWN} more"] * (len(used) > _TERMS_SHOWN))
