"""Which points of the archive make the result."""

import moocore
import numpy as np

from jaxmoo.front.archive import count_covering
from jaxmoo.front.thinning import farthest_first, nearest, normalize, thin
from jaxmoo.methods.base import Task
from jaxmoo.methods.smc import aiming
from jaxmoo.methods.smc.state import Phase, State

_UNEVENNESS = 1.25  # how much worse than even targets a lattice may cover a surface
_TIE = 0.998  # so near in hypervolume, the lattice wins: it gives every seed the same points
_REFERENCE = 1.1
_VOLUME_SAMPLES = 2**14
_MANY, _THIN_SHARE, _LARGEST_SUBSET = 12, 0.5, 1000  # when to choose by hypervolume alone


def select(task: Task, state: State, f: np.ndarray, n: int) -> np.ndarray:
    """Return rows of ``f`` at the even targets, or on a lattice of rays if that dominates more."""
    z = normalize(f)
    if state.phase < Phase.FINISH:
        state = state._replace(frame=aiming.fit(state.frame, f))
    # The finish aimed at ``n_points`` targets, of which the tails may have left fewer.
    if state.phase < Phase.FINISH or len(state.particles.u) < n or n < task.n_points:
        even = thin(f, n)
    else:
        even = farthest_first(
            z, np.unique(state.layout.take(slice(n)).best_rows(state.frame, f)), n
        )
    if not aiming.suits_lattice(task, f):
        return even
    regular = np.unique(aiming.lattice(z, n).best_rows(state.frame, f))
    regular = farthest_first(z, regular, n)
    is_even = f.shape[1] > 3 or _distance(z, regular) <= _UNEVENNESS * _distance(z, even)
    chosen = regular if is_even and _dominates_more(z[regular], z[even]) else even
    if z.shape[1] >= _MANY and n <= _LARGEST_SUBSET and _share(z[chosen]) < _THIN_SHARE:
        # Far-apart points then sit at the rims of a front that they cannot begin to cover.
        from jaxmoo.indicators.subsets import best_subset

        fullest = farthest_first(z, np.asarray(best_subset(z, _REFERENCE, n)), n)
        chosen = fullest if _dominates_more(z[fullest], z[chosen]) else chosen
    return chosen


def _share(z: np.ndarray) -> float:
    """Return how much of the box is dominated, on samples that are always the same."""
    box = np.random.default_rng(0).uniform(0, _REFERENCE, (_VOLUME_SAMPLES, z.shape[1]))
    return float(np.mean(count_covering(z, box) > 0))


def _distance(z: np.ndarray, rows: np.ndarray) -> float:
    """Return the size of the larger holes between the chosen rows."""
    return np.quantile(np.linalg.norm(z - z[rows][nearest(z, z[rows])[:, 0]], axis=1), 0.9)


def _dominates_more(first: np.ndarray, second: np.ndarray) -> bool:
    """Compare two hypervolumes, in many objectives on common samples and with no compilation."""
    sets, m = (first, second), first.shape[1]
    if m <= 5:
        volumes = [moocore.hypervolume(z, _REFERENCE) for z in sets]
    else:
        volumes = [_share(z) for z in sets]
        if max(volumes) < 0.01:  # too little of the box is dominated to count in it
            volumes = [moocore.hv_approx(z, _REFERENCE, nsamples=_VOLUME_SAMPLES) for z in sets]
    return volumes[0] >= volumes[1] * (_TIE if m == 3 else 1)
