"""The test that particles have settled: further moves of the same density must not shift them.

The groups share one tempering path, and so its bias, which R-hat cannot see. Every move leaves the
density invariant, so a shift of the particles' distribution proves that it was wrong.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which spares every solve their time

from jaxmoo.front.diagnostics import normal_scores

_FORGOTTEN = 0.2  # a correlation at which the particles count as having left their places


class Comparison(NamedTuple):
    """Of each member's particles with themselves earlier; the arrays are ``(members, columns)``."""

    score: np.ndarray  # the shift of the location or of the spread, in standard errors
    shift: np.ndarray  # the same in standard deviations
    has_mixed: bool

    def significant_shift(self, false_alarms: float) -> np.ndarray:
        """Return the shifts, with zero for those that chance explains at this rate in all."""
        n_tails = 4 * self.score.size
        return np.where(self.score > -scipy.special.ndtri(false_alarms / n_tails), self.shift, 0)


def compare(before: np.ndarray, after: np.ndarray) -> Comparison:
    """Make paired tests of ranks, for arrays shaped ``(members, particles, columns)``."""
    n = before.shape[1]
    scores = normal_scores(np.stack([before, after]).transpose(0, 2, 1, 3))
    features = np.stack([scores, np.abs(scores)])  # (2, 2 times, particles, members, columns)
    change = features[:, 1] - features[:, 0]
    shift, square = np.abs(change.mean(axis=1)), np.mean(change**2, axis=1)
    variance = features.var(axis=(1, 2))
    tiny = 1e-12  # a constant column has neither shift nor correlation
    correlation = np.where(variance > tiny, 1 - square / (2 * variance + tiny), 0)
    return Comparison(
        score=np.max(shift / np.sqrt(square / n + tiny), axis=0),
        shift=np.max(shift / np.sqrt(variance + tiny), axis=0),
        has_mixed=bool(correlation.max() < _FORGOTTEN + 2 / np.sqrt(n)),
    )


def slowest_correlation(before: np.ndarray, after: np.ndarray) -> float:
    """Return the highest correlation of a column over the moves, as a mean over a member's groups.

    The arrays are shaped ``(members, groups, particles, columns)``.
    """
    before, after = (a.astype(float) - a[:, :, :1] for a in (before, after))
    before, after = (a - a.mean(axis=2, keepdims=True) for a in (before, after))
    product, first, second = (
        np.einsum("mgnc,mgnc->mgc", a, b)
        for a, b in ((before, after), (before, before), (after, after))
    )
    correlation = product / np.maximum(np.sqrt(first * second), np.finfo(float).tiny)
    return float(correlation.mean(axis=1).max())
