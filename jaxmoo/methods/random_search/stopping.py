"""The two stopping rules, each a function of a statistic's value in every generation so far.

The statistic of the ``"smoother"`` rule is ``share_ahead``, and that of the ``"logistic"`` rule is
the model's discrepancy. Both follow Martín, Bielza and Ríos Insua (2005).
"""

import numpy as np

from jaxmoo.front.local_regression import Smoother
from jaxmoo.front.thinning import decimate, spans
from jaxmoo.methods.random_search import dominance

TOLERANCES = {"smoother": 0.005, "logistic": 0.02}  # the defaults
_PASSES_IN_A_ROW = 2  # generations within the tolerance that end the search

_LEAST_ADVANCE = 1e-3  # as a share of the front's range; a point that gains less is not ahead
# At the tolerance, a generation is expected to have ``tolerance * size`` points ahead.
_FEWEST_EXPECTED = 3  # a generation with fewer proves nothing
_ENOUGH_EXPECTED = 15  # of a generation with more, only a part is tested
_MOST_FITTED = 500  # points of the front in the smoother

# A discrepancy has stalled if it has not fallen by this share in this many generations.
_LEAST_FALL = 0.02
_PATIENCE = 7


def share_ahead(
    front: np.ndarray,
    f: np.ndarray,
    tolerance: float,
    relation: dominance.Relation | None,
    signs: np.ndarray,
) -> float:
    """Return the share of a generation that is ahead of the smoothed front, or NaN if it is small.

    Args:
        front: The minimized objectives of the archive, before the generation.
        f: Those of the generation's feasible points, in random order.
        tolerance: The share at which the search would stop, which decides how many points it takes.
        relation: The user's own dominance, under which a point must be unbeaten too.
        signs: Those of the problem, for ``relation``.
    """
    n_expected = len(f) * tolerance
    if not len(front) or n_expected < _FEWEST_EXPECTED:
        return np.nan
    stride = max(int(n_expected / _ENOUGH_EXPECTED), 1)
    tested = f[::stride]

    low = front.min(axis=0)
    scale = spans(front)
    front_z = (front - low) / scale
    z = (tested - low) / scale + _LEAST_ADVANCE

    z = z[dominance.passes_nadir_test(front_z, z)]
    n_points, n_objectives = front.shape
    if n_points > 1 and n_objectives > 1 and len(z):
        smoother = Smoother(front_z[decimate(front_z, _MOST_FITTED)])
        is_ahead = z.mean(axis=1) < smoother.height(z)
        extends_front = np.any(z < 0, axis=1)
        z = z[is_ahead | extends_front]
    if relation is not None:
        in_user_units = ((low + z * scale) * signs).astype(front.dtype)
        z = z[~dominance.is_beaten(relation, in_user_units, front * signs)]
    # In a gap the smoother means nothing, so a point must be non-dominated as well.
    n_dominated = sum(bool(np.all(front_z <= row, axis=1).any()) for row in z)
    return (len(z) - n_dominated) / len(tested)


def is_met(rule: str, values: tuple[float, ...], tolerance: float) -> bool:
    """Tell whether the last two values are within the tolerance, or a discrepancy has stalled.

    A NaN, from a generation that proved nothing, is skipped.
    """
    known = [value for value in values if not np.isnan(value)]
    if len(known) >= _PASSES_IN_A_ROW and max(known[-_PASSES_IN_A_ROW:]) <= tolerance:
        return True
    if rule != "logistic" or len(known) <= _PATIENCE:
        return False
    best_lately = min(known[-_PATIENCE:])
    best_before = min(known[:-_PATIENCE])
    return best_lately > (1 - _LEAST_FALL) * best_before
