"""The body of a front, its steep tails, and the end of each: an objective's best point.

The body is where the objectives trade at sensible rates. Beyond it, a point leads in some objective
by little and loses much in the others. It may lie on a steep tail, as the one design without any
violation does. Or it may be a dominance-resistant outlier, which only rounding keeps from being
dominated. All objectives are minimized here.
"""

from collections.abc import Callable

import numpy as np

from jaxmoo.front.archive import nondominated
from jaxmoo.front.thinning import extent, nearest, normalize, spans, thin
from jaxmoo_kernels.objectives import greatest

Thinning = Callable[[np.ndarray, int], np.ndarray]  # chooses so many rows of these objectives

# The worst rate of trade in the body, in units of the ranges. A surface has far more outliers.
_CURVE_RATE = 1e-4
_SURFACE_RATE = 1e-3
SHRINKAGE = 0.5  # if a range without its outliers is under this share, the body is sought again
_MOST_BODY_PASSES = 2
_ULPS = 4  # by which two ways to compute one number may differ
_ROUNDING = _ULPS * float(np.finfo(np.float32).eps)  # relative; float64 often holds such values
_NOISE_RATE = 1e-6  # a point that trades at a better rate than this never owes its lead to rounding
_LONG_TAIL = 1.0  # in ranges of the body
_TAIL_SHARE = 0.08  # of the points, at most, for all tails together and beside their ends
_TAIL_SPACING = 0.1  # in ranges of the body: the least length of tail that earns another point


def worst_rate(n_objectives: int) -> float:
    """Return the worst rate of trade in a body of ``n_objectives``, in units of the ranges."""
    return _SURFACE_RATE if n_objectives > 2 else _CURVE_RATE


def body_rows(f: np.ndarray) -> np.ndarray:
    """Return the indices of the rows that do not survive by a negligible lead alone.

    They are the rows that stay non-dominated when ``worst_rate`` times the sum of the normalized
    objectives is added to each objective. This is known as alpha-dominance.

    Args:
        f: The objectives of a non-dominated set.
    """
    m = f.shape[1]
    rows = np.arange(len(f))
    _, span = extent(f)
    for _ in range(
        _MOST_BODY_PASSES
    ):  # outliers inflate the ranges, so it is repeated without them
        mixing = np.eye(m) + worst_rate(m)
        kept = nondominated(normalize(f.astype(float)) @ mixing)
        rows = rows[kept]
        f = f.take(kept, axis=0)
        previous_span = span
        _, span = extent(f)
        if np.all(span >= SHRINKAGE * previous_span):
            break
    return rows


class Tails:
    """A non-dominated set, divided into its body and a tail for each objective.

    Attributes:
        f: The set's objectives. The methods return indices of its rows.
        body: The rows of the body.
        scale: Each objective's range in the body, or in the whole set if that is zero.
    """

    def __init__(self, f: np.ndarray) -> None:
        self.f = f
        self.body = body_rows(f)
        columns = np.ascontiguousarray(f[self.body].T, float)
        self._low = columns.min(axis=1)
        self._high = columns.max(axis=1)
        self.scale = np.where(self._high > self._low, self._high - self._low, spans(f))

    def loss(self, f: np.ndarray) -> np.ndarray:
        """Return how far each row of ``f`` lies beyond the body's worst values, in its ranges."""
        return np.maximum(greatest((f - self._high) / self.scale), 0)

    def values(self, f: np.ndarray, objective: int) -> np.ndarray:
        """Return the column ``objective`` of ``f``, with 0 for what only rounding made negative.

        In float32, ``cos(pi / 2)`` is -4e-8, so the larger its factor the better a point looks.
        """
        values = f[:, objective].astype(float)
        if not np.any(values < 0):
            return values
        noise = _ROUNDING * self.scale[objective] * (1 + self.loss(f))
        return np.where((values < 0) & (values >= -noise), 0, values)

    def resolution(self, value: float) -> float:
        """Return the difference from ``value`` within which another counts as the same."""
        return _ULPS * float(np.spacing(self.f.dtype.type(abs(value))))

    def tail(self, objective: int) -> np.ndarray:
        """Return the rows that beat the body in ``objective`` by more than rounding."""
        best = self.values(self.f[self.body], objective).min()
        rows = np.flatnonzero(self.f[:, objective] < best - self.resolution(best))
        f = self.f[rows]
        lead = best - self.values(f, objective)
        loss = self.loss(f)
        # A lead may be the rounding of the point's large values, or the error of a search.
        exceeds_rounding = lead > _ROUNDING * np.abs(f).max(axis=1)
        trades_well = lead > _NOISE_RATE * self.scale[objective] * loss
        is_real = exceeds_rounding | trades_well
        if f.shape[1] == 2:  # a curve has few outliers, so it gets the benefit of the doubt
            is_exact_zero = f[:, objective] == 0
            is_real |= is_exact_zero & (lead > _ROUNDING * self.scale[objective])
            if np.any(is_real & (loss > _LONG_TAIL)):
                is_real = lead > 0  # a tail that has gone so far is followed to its end
        return rows[is_real]

    def ends(self, objective: int) -> np.ndarray:
        """Return the rows that may stand for the best value of ``objective``.

        On a tail or a curve it is one row: of those that tie, the best in the other objectives.
        On a surface without that tail a whole edge may tie, and all of its rows are returned.
        """
        tail = self.tail(objective)
        rows = tail if len(tail) else self.body
        values = self.values(self.f[rows], objective)
        best = values.min()
        tied = rows[values <= best + self.resolution(best)]
        if len(tail) or self.f.shape[1] == 2:
            winner = self.rest(self.f[tied], objective).argmin()
            return tied[[winner]]
        return tied

    def rest(self, f: np.ndarray, objective: int) -> np.ndarray:
        """Return for each row of ``f`` the sum of all but ``objective``, normalized by the body."""
        return np.delete((f - self._low) / self.scale, objective, axis=1).sum(axis=1)

    def without_outliers(self) -> np.ndarray:
        """Return all rows but those beyond the body that one of its rows beats up to rounding."""
        f = self.f.astype(float)
        body = self.f[self.body]
        loss = self.loss(f)[:, None]
        rounding = _ROUNDING * np.abs(f).max(axis=1, keepdims=True)
        noise = np.minimum(rounding, _NOISE_RATE * self.scale * loss)
        is_kept = np.ones(len(f), bool)
        for row in np.flatnonzero(loss > 0):
            is_dominated = np.all(body <= f[row] + noise[row], axis=1).any()
            is_kept[row] = not is_dominated
        for objective in range(f.shape[1]):
            is_kept[self.tail(objective)] = True
        return np.flatnonzero(is_kept)


def thin_with_ends(f: np.ndarray, n: int, thin_body: Thinning = thin) -> np.ndarray:
    """Return the sorted indices of the points that stand for a non-dominated set.

    Each objective's best point is among them, if ``n`` allows, and a long tail gets a few more.
    No outlier is returned.

    Args:
        f: The set's objectives.
        n: The most rows that are returned.
        thin_body: ``thin_body(f, n)`` chooses the remaining rows from the body.

    >>> x = np.geomspace(1e-3, 1e3, 601)
    >>> x[thin_with_ends(np.column_stack([x, 1 / x]), 50)][[0, -1]].tolist()
    [0.001, 1000.0]
    """
    if len(f) < 2:
        return np.arange(len(f))
    tails = Tails(f)
    if len(f) <= n:
        return tails.without_outliers()
    m = f.shape[1]
    ends = [tails.ends(objective) for objective in range(m)] if n >= m else []
    on_tails = _tail_rows(tails, ends, n)
    room = n - len(on_tails)
    body = tails.body
    if len(body) > room > 0:
        body = body[thin_body(f[body], room)]
    chosen = np.append(on_tails, body[:room])
    return np.sort(_with_ends(tails, chosen, ends, n))


def _tail_rows(tails: Tails, ends: list[np.ndarray], n: int) -> np.ndarray:
    """Return the ends that lie well beyond the body, and a few rows on the way to each."""
    lengths = [tails.loss(tails.f[rows[:1]])[0] for rows in ends]
    with_tail = [objective for objective, length in enumerate(lengths) if length > _TAIL_SPACING]
    # The tails get their share of the points, or all that the body cannot use.
    n_unused = n - len(tails.body) - len(with_tail)
    n_spare = max(int(_TAIL_SHARE * n), n_unused)
    n_spare = min(n_spare, max(n - len(ends), 0))
    chosen = [ends[objective][0] for objective in with_tail]
    for objective in with_tail:
        length = lengths[objective]
        count = min(n_spare // len(with_tail), int(length / _TAIL_SPACING) - 1)
        chosen += _along_tail(tails, objective, length, count)
    return np.unique(np.array(chosen, int))


def _along_tail(tails: Tails, objective: int, length: float, count: int) -> list[int]:
    """Return up to ``count`` rows between the body and the end of a tail of this ``length``."""
    rows = tails.tail(objective)
    loss = tails.loss(tails.f[rows])
    # Steps grow along the tail, as the lead shrinks: geometric ones suit a power law.
    limits = np.geomspace(1, 1 + length, count + 2)[1:-1] - 1
    chosen = []
    for limit in limits:
        within = rows[(loss > _TAIL_SPACING / 2) & (loss <= limit)]
        if len(within):
            chosen.append(within[tails.f[within, objective].argmin()])
    return chosen


def _with_ends(tails: Tails, chosen: np.ndarray, ends: list[np.ndarray], n: int) -> np.ndarray:
    """Add each missing end; where there is no room, it takes the place of the nearest row."""
    z = (tails.f - tails.f[tails.body[0]]) / tails.scale
    is_fixed = np.zeros(len(z), bool)  # the rows that stand for an end, and may not be replaced
    missing = []
    for candidates in ends:
        present = np.intersect1d(candidates, chosen)
        if len(present):
            is_fixed[present[0]] = True
        else:
            missing.append(candidates)
    for candidates in missing:
        present = np.intersect1d(candidates, chosen)
        if len(present):  # it has just been added as another objective's end
            end = present[0]
        elif len(chosen) < n:
            end = candidates[0]
            chosen = np.append(chosen, end)
        else:
            free_places = np.flatnonzero(~is_fixed[chosen])
            nearest_places = free_places[nearest(z[candidates], z[chosen[free_places]])[:, 0]]
            distances = np.linalg.norm(z[candidates] - z[chosen[nearest_places]], axis=1)
            closest = distances.argmin()
            end = candidates[closest]
            chosen[nearest_places[closest]] = end
        is_fixed[end] = True
    return chosen
