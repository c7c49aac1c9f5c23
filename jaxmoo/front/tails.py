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

Thinning = Callable[[np.ndarray, int], np.ndarray]

_CURVE_RATE, _SURFACE_RATE = 1e-4, 1e-3  # a surface has far more outliers
SHRINKAGE = 0.5  # of a range without its outliers, below which the body is sought once more
_ULPS = 4  # by which two ways to compute one number may differ
_ROUNDING = _ULPS * float(np.finfo(np.float32).eps)  # relative; float64 often holds such values
_NOISE_RATE = 1e-6  # a point that trades at a better rate than this never owes its lead to rounding
_LONG_TAIL = 1.0  # in ranges of the body
_TAIL_SHARE = 0.08  # of the points, at most, for all tails together and beside their ends
_TAIL_SPACING = 0.1  # in ranges of the body: the least length of tail that earns another point


def worst_rate(n_objectives: int) -> float:
    """Return the worst rate of trade in the body, in units of the ranges."""
    return _SURFACE_RATE if n_objectives > 2 else _CURVE_RATE


def body_rows(f: np.ndarray) -> np.ndarray:
    """Return the rows of a front that do not survive by a negligible lead alone."""
    rows, m, span = np.arange(len(f)), f.shape[1], extent(f)[1]
    for _ in range(2):  # outliers inflate the ranges, so the test is repeated without them
        kept = nondominated(normalize(f.astype(float)) @ (np.eye(m) + worst_rate(m)))
        rows, f, before = rows[kept], f.take(kept, axis=0), span
        if np.all((span := extent(f)[1]) >= SHRINKAGE * before):
            break
    return rows


class Tails:
    """A non-dominated set ``f``, seen from its body."""

    def __init__(self, f: np.ndarray) -> None:
        self.f, self.body = f, body_rows(f)
        columns = np.ascontiguousarray(f[self.body].T, float)
        self._low, self._high = columns.min(axis=1), columns.max(axis=1)
        self.scale = np.where(self._high > self._low, self._high - self._low, spans(f))

    def loss(self, f: np.ndarray) -> np.ndarray:
        """Return how far each row lies beyond the body's worst values, in its ranges."""
        return np.maximum(greatest((f - self._high) / self.scale), 0)

    def values(self, f: np.ndarray, objective: int) -> np.ndarray:
        """Return one objective of each row, with 0 for what only rounding made negative.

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
        """Return the rows that beat the body in an objective by more than rounding."""
        best = self.values(self.f[self.body], objective).min()
        rows = np.flatnonzero(self.f[:, objective] < best - self.resolution(best))
        f = self.f[rows]
        lead, loss = best - self.values(f, objective), self.loss(f)
        # A lead may be the rounding of the point's large values, or the error of a search.
        is_real = lead > _ROUNDING * np.abs(f).max(axis=1)
        is_real |= lead > _NOISE_RATE * self.scale[objective] * loss
        if f.shape[1] == 2:  # a curve has few outliers, so it gets the benefit of the doubt
            is_real |= (f[:, objective] == 0) & (lead > _ROUNDING * self.scale[objective])
            if np.any(is_real & (loss > _LONG_TAIL)):
                is_real = lead > 0  # a tail that has gone so far is followed to its end
        return rows[is_real]

    def ends(self, objective: int) -> np.ndarray:
        """Return the rows that tie for an objective's best, and are as good as any in the rest."""
        tail = self.tail(objective)
        rows = tail if len(tail) else self.body
        values = self.values(self.f[rows], objective)
        rows = rows[values <= values.min() + self.resolution(values.min())]
        if len(tail) or self.f.shape[1] == 2:
            return rows[[self.rest(self.f[rows], objective).argmin()]]
        return rows  # an edge of a surface

    def rest(self, f: np.ndarray, objective: int) -> np.ndarray:
        """Return each row's sum of the other objectives, normalized by the body."""
        return np.delete((f - self._low) / self.scale, objective, axis=1).sum(axis=1)

    def without_outliers(self) -> np.ndarray:
        """Return all rows but those beyond the body that one of its rows beats up to rounding."""
        f, body = self.f.astype(float), self.f[self.body]
        loss = self.loss(f)[:, None]
        noise = np.minimum(
            _ROUNDING * np.abs(f).max(axis=1, keepdims=True), _NOISE_RATE * self.scale * loss
        )
        is_kept = np.ones(len(f), bool)
        for row in np.flatnonzero(loss > 0):
            is_kept[row] = not np.all(body <= f[row] + noise[row], axis=1).any()
        for objective in range(f.shape[1]):
            is_kept[self.tail(objective)] = True
        return np.flatnonzero(is_kept)


def thin_with_ends(f: np.ndarray, n: int, thin_body: Thinning = thin) -> np.ndarray:
    """Return the sorted rows of at most ``n`` points that stand for a non-dominated set.

    Each objective's best point is among them, if ``n`` allows, and a long tail gets a few more.
    ``thin_body(f, n)`` chooses the rest from the body. No outlier is returned.

    >>> x = np.geomspace(1e-3, 1e3, 601)
    >>> x[thin_with_ends(np.column_stack([x, 1 / x]), 50)][[0, -1]].tolist()
    [0.001, 1000.0]
    """
    if len(f) < 2:
        return np.arange(len(f))
    tails, m = Tails(f), f.shape[1]
    if len(f) <= n:
        return tails.without_outliers()
    body = tails.body
    ends = [tails.ends(objective) for objective in range(m)] if n >= m else []
    far = _far_rows(tails, ends, n)
    room = n - len(far)
    if len(body) > room > 0:
        body = body[thin_body(f[body], room)]
    return np.sort(_with_ends(tails, np.append(far, body[:room]), ends, n))


def _far_rows(tails: Tails, ends: list[np.ndarray], n: int) -> np.ndarray:
    """Return the ends that lie well beyond the body, and a few rows on the way to each."""
    f = tails.f
    lengths = [tails.loss(f[rows[:1]])[0] for rows in ends]
    far = [objective for objective, length in enumerate(lengths) if length > _TAIL_SPACING]
    n_spare = max(int(_TAIL_SHARE * n), n - len(tails.body) - len(far))
    n_spare = min(n_spare, max(n - len(ends), 0))
    chosen = [ends[objective][0] for objective in far]
    for objective in far:
        rows = tails.tail(objective)
        loss, length = tails.loss(f[rows]), lengths[objective]
        count = min(n_spare // len(far), int(length / _TAIL_SPACING) - 1)
        # Steps grow along the tail, as the lead shrinks: geometric ones suit a power law.
        for limit in np.geomspace(1, 1 + length, count + 2)[1:-1] - 1:
            within = rows[(loss > _TAIL_SPACING / 2) & (loss <= limit)]
            if len(within):
                chosen.append(within[f[within, objective].argmin()])
    return np.unique(np.array(chosen, int))


def _with_ends(tails: Tails, chosen: np.ndarray, ends: list[np.ndarray], n: int) -> np.ndarray:
    """Add each missing end; where there is no room, it takes the place of the nearest row."""
    z = (tails.f - tails.f[tails.body[0]]) / tails.scale
    is_fixed = np.zeros(len(z), bool)
    missing = []
    for rows in ends:
        present = np.intersect1d(rows, chosen)
        is_fixed[present[:1]] = True
        if not len(present):
            missing.append(rows)
    for rows in missing:
        if len(present := np.intersect1d(rows, chosen)):  # it is another objective's end too
            is_fixed[present[0]] = True
            continue
        if len(chosen) < n:
            end, chosen = rows[0], np.append(chosen, rows[0])
        else:
            free = np.flatnonzero(~is_fixed[chosen])
            beside = free[nearest(z[rows], z[chosen[free]])[:, 0]]
            pair = np.linalg.norm(z[rows] - z[chosen[beside]], axis=1).argmin()
            end = chosen[beside[pair]] = rows[pair]
        is_fixed[end] = True
    return chosen
