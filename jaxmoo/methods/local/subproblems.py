"""The scalar problems that the finish solves, in batches.

Each has the form of Pascoletti and Serafini (1984), with a small tie-break against weakly dominated
points::

    minimize    level + tie_break @ f
    subject to  caps @ f - offsets <= level * rates,  and the problem's own constraints

A cap with a rate of zero is a hard limit.
"""

from typing import NamedTuple, TypeVar

import numpy as np

Rows = TypeVar("Rows", bound=tuple)

# The weight of the other objectives. It makes trade-offs beyond 10,000 to 1, in the subproblem's
# units, count as weak dominance.
TIE_BREAK = 1e-4
TOLERANCE = 1e-7  # on the level; three digits of the tie-break are resolved


class Subproblems(NamedTuple):
    caps: np.ndarray  # (batch, caps, objectives)
    offsets: np.ndarray  # (batch, caps)
    rates: np.ndarray  # (batch, caps)
    tie_break: np.ndarray  # (batch, objectives)

    def levels(self, f: np.ndarray) -> np.ndarray:
        """Return the least level of each subproblem (rows) at each of its points (columns).

        ``f`` has the shape ``(batch or 1, points, objectives)``. Hard limits are left out.
        """
        return self._levels(self._excess(f))

    def values(self, f: np.ndarray) -> np.ndarray:
        """Like ``levels``, with the tie-break, and infinite past a hard limit."""
        excess = self._excess(f)
        is_past = np.any((excess > 0) & (self.rates == 0)[:, :, None], axis=1)
        values = self._levels(excess) + (self.tie_break[:, None] @ f.mT)[:, 0]
        return np.where(is_past | np.isnan(values), np.inf, values)

    def _excess(self, f: np.ndarray) -> np.ndarray:
        """The points come last, since NumPy reduces a short last axis slowly."""
        return self.caps @ f.mT - self.offsets[:, :, None]

    def _levels(self, excess: np.ndarray) -> np.ndarray:
        rates = self.rates[:, :, None]
        return np.where(rates > 0, excess / np.where(rates > 0, rates, 1), -np.inf).max(axis=1)


def along_rays(anchors: np.ndarray, units: np.ndarray) -> Subproblems:
    """Move from each anchor to the front, by the same number of ``units`` in each objective."""
    units = np.broadcast_to(units, anchors.shape)
    caps = np.eye(anchors.shape[1]) / units[:, None]
    return Subproblems(caps, anchors / units, np.ones(anchors.shape), TIE_BREAK / units)


def take(batch: Rows, rows: np.ndarray | slice | int) -> Rows:
    """Return some rows of a named tuple of arrays, which may be nested."""
    parts = [take(part, rows) if isinstance(part, tuple) else part[rows] for part in batch]
    return type(batch)(*parts)


def join(first: Rows, second: Rows) -> Rows:
    """Return the rows of two named tuples of arrays as one."""
    pairs = zip(first, second, strict=True)
    parts = (join(a, b) if isinstance(a, tuple) else np.concatenate([a, b]) for a, b in pairs)
    return type(first)(*parts)


def put(batch: Rows, rows: np.ndarray, new: Rows) -> Rows:
    """Return a copy of a named tuple of arrays with some rows replaced."""

    def replaced(array: np.ndarray, entries: np.ndarray) -> np.ndarray:
        array = array.copy()
        array[rows] = entries
        return array

    pairs = zip(batch, new, strict=True)
    return type(batch)(
        *(put(a, rows, b) if isinstance(a, tuple) else replaced(a, b) for a, b in pairs)
    )
