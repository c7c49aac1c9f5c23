"""What each point adds to the hypervolume."""

from typing import Any, NamedTuple

import moocore
import numpy as np

from jaxmoo.indicators.inputs import array_module, seed_array
from jaxmoo.indicators.region import Bounded, bound, without_gradient
from jaxmoo.indicators.volume import METHODS, wants_exact
from jaxmoo.model.checks import one_of, whole_number
from jaxmoo_kernels.jit import is_traced
from jaxmoo_kernels.rays import estimate_fitness, loss_shares
from jaxmoo_kernels.replicates import REPLICATES

# By the number of objectives, the most points whose exact contributions take a moment.
_EXACT_POINTS = {1: np.inf, 2: np.inf, 3: np.inf, 4: 400, 5: 120, 6: 50}
_FEW_POINTS = 10
_TABLE_SIZE = 2**19


class Contributions(NamedTuple):
    """A volume and its standard error for each point."""

    value: Any
    stderr: Any


def contributions(
    points: Any,
    ref: Any,
    *,
    maximize: Any = False,
    method: str = "auto",
    n_samples: int = 65536,
    seed: Any = 0,
    mask: Any = None,
) -> Contributions:
    """Return the hypervolume that is lost when each point alone is removed.

    The arguments are those of ``hypervolume``. Equal points contribute nothing, and a dominated
    point lowers the contribution of the one that dominates it.

    >>> contributions([[1, 3], [2, 1]], [4, 4]).value.tolist()
    [1.0, 4.0]
    """
    one_of("method", method, METHODS)
    bounded, n_samples = bound(points, ref, maximize, mask), whole_number("n_samples", n_samples)
    if wants_exact(method, bounded, _EXACT_POINTS.get(bounded.front.f.shape[1], _FEW_POINTS)):
        return _exact(bounded)
    return _sampled(bounded, 1, n_samples, seed)


def hype_fitness(
    points: Any,
    ref: Any,
    k: Any = None,
    *,
    maximize: Any = False,
    n_samples: int = 65536,
    seed: Any = 0,
    mask: Any = None,
) -> Contributions:
    """Return each point's share of the expected loss when it and ``k - 1`` random others go.

    A region that ``i`` of the ``n`` points dominate gives each of them ``alpha[i] / i`` of its
    volume, with ``alpha[i] = prod((k - j) / (n - j) for j in range(1, i))`` (Bader and Zitzler
    2010). ``k=1`` gives the contributions. The default, ``k=n``, shares out the whole hypervolume.

    >>> hype_fitness([[1, 3], [2, 1]], [4, 4]).value.round(1).tolist()
    [2.0, 5.0]
    """
    bounded = bound(points, ref, maximize, mask)
    n = bounded.front.mask.sum()
    if k is not None and not is_traced(k):
        k, most = whole_number("k", k), len(bounded.front.f) if is_traced(n) else n
        if k > most:
            raise ValueError(f"k must be at most the number of points, {most}, got {k}")
    k = n if k is None else array_module(k, n).clip(k, 1, n)
    return _sampled(bounded, k, whole_number("n_samples", n_samples), seed)


def _sampled(bounded: Bounded, k: Any, n_samples: int, seed: Any) -> Contributions:
    (region, log_cube), n = bounded.scaled(), len(bounded.front.f)
    region = without_gradient("a point's part in the hypervolume", region)
    widest = min(n_samples // REPLICATES, _TABLE_SIZE // len(region.gains))
    size = 1 << max(widest, 16).bit_length() - 1
    shares = loss_shares(k, bounded.front.mask.sum(), len(region.gains))
    count = max(-(-n_samples // size), REPLICATES)
    found = estimate_fitness(region, shares, seed_array(seed), size, count)
    xp = array_module(found, log_cube)
    value, stderr, log_unit = found if xp is not np else (np.asarray(a, float) for a in found)
    unit = xp.exp(log_unit + log_cube)
    return Contributions(value[:n] * unit, stderr[:n] * unit)


def _exact(bounded: Bounded) -> Contributions:
    value, f = np.zeros(len(bounded.inside)), bounded.front.f[bounded.inside]
    reference = bounded.references[0]
    if f.shape[1] == 1:  # moocore wants two objectives
        f, reference = np.column_stack([f, 0 * f]), np.append(reference, 1)
    if len(f):
        value[bounded.inside] = moocore.hv_contributions(f, reference, ignore_dominated=False)
    return Contributions(value, np.zeros(len(value)))
