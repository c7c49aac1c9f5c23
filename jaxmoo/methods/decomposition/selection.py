"""Which points of the archive make the result."""

import moocore
import numpy as np

from jaxmoo.front.archive import count_covering
from jaxmoo.front.thinning import farthest_first, nearest, normalize, thin
from jaxmoo.methods.base import Task
from jaxmoo.methods.decomposition import rays, targets
from jaxmoo.methods.decomposition.rays import Rays
from jaxmoo.methods.decomposition.sizes import Plan, suits_lattice
from jaxmoo.methods.decomposition.state import FINISH, Population

_UNEVENNESS = 1.25  # how much worse than even targets a lattice may cover a surface
_TIE = 0.998  # so near in hypervolume, the lattice wins: it gives every seed the same points
_REFERENCE = 1.1
_VOLUME_SAMPLES = 2**14
_MANY, _THIN_SHARE, _LARGEST_SUBSET = 12, 0.5, 1000  # when to choose by hypervolume alone


def select(task: Task, plan: Plan, population: Population, f: np.ndarray, n: int) -> np.ndarray:
    """Return rows of ``f`` at the even targets, or on a lattice of rays if that dominates more."""
    z, frame = normalize(f), population.frame
    has_targets = int(population.control.phase) >= FINISH
    if not has_targets:
        frame = frame.fitted(f.min(axis=0), f.max(axis=0))
    is_varied = bool(z.max(axis=0).all())

    def best_for(aims: Rays) -> np.ndarray:
        return farthest_first(z, np.unique(aims.best_rows(frame, frame.normalize(f))), n)

    # The finish aimed at ``n_targets`` places, of which the tails may have left fewer.
    if has_targets and n == plan.n_targets and is_varied:
        assert isinstance(population.aims, Rays)
        holders = targets.first_holders(plan, len(population.particles.u))[:n]
        even = best_for(population.aims.take(holders))
    else:
        even = thin(f, n)
    if not (is_varied and suits_lattice(task, f.shape[1])):
        return even
    regular = best_for(rays.lattice(f.shape[1], n, z.sum(axis=1).mean()))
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
