"""What each point adds to the hypervolume."""

import math
from typing import NamedTuple

import jax
import moocore
import numpy as np
from numpy.typing import ArrayLike

from jaxmoo.indicators.aliases import Maximize, PointsLike, Reference, Vector
from jaxmoo.indicators.inputs import array_module, seed_array
from jaxmoo.indicators.region import Bounded, bound, without_gradient
from jaxmoo.indicators.volume import METHODS, wants_exact
from jaxmoo.model.aliases import Seed
from jaxmoo.model.checks import one_of, whole_number
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.jit import is_traced
from jaxmoo_kernels.rays import estimate_fitness, loss_shares
from jaxmoo_kernels.replicates import REPLICATES

# By the number of objectives, the most points whose exact contributions take a moment.
_EXACT_POINTS = {1: np.inf, 2: np.inf, 3: np.inf, 4: 400, 5: 120, 6: 50}
_FEW_POINTS = 10  # the same, for more objectives
_TABLE_SIZE = 2**19  # rays times points in one replicate, which bounds the memory
_FEWEST_RAYS = 16  # in one replicate


class Contributions(NamedTuple):
    """A volume and its standard error for each point."""

    value: Vector
    stderr: Vector


def contributions(
    points: PointsLike,
    ref: Reference,
    *,
    maximize: Maximize = False,
    method: str = "auto",
    n_samples: int = 65536,
    seed: Seed = 0,
    mask: ArrayLike | None = None,
) -> Contributions:
    """Return the hypervolume that is lost when each point alone is removed.

    Equal points contribute nothing, and a dominated point lowers the contribution of the one that
    dominates it. Sampled, it is HypE's fitness for ``k=1`` (Bader and Zitzler 2010).

    Args:
        points: An ``(n, m)`` array, a table or a ``Result``.
        ref: A number for every objective, a point, or an ``(r, m)`` reference set.
        maximize: True, a flag for each objective, or names or indices. A ``Result`` brings its own.
        method: ``"exact"`` calls moocore, and ``"monte_carlo"`` samples. ``"auto"`` is exact where
            that takes only a moment.
        n_samples: How many rays to cast, rounded up.
        seed: An int or a JAX key.
        mask: True for the rows of ``points`` that count. The others may hold anything.

    >>> contributions([[1, 3], [2, 1]], [4, 4]).value.tolist()
    [1.0, 4.0]
    """
    one_of("method", method, METHODS)
    bounded = bound(points, ref, maximize, mask)
    n_samples = whole_number("n_samples", n_samples)
    n_objectives = bounded.front.f.shape[1]
    if wants_exact(method, bounded, _EXACT_POINTS.get(n_objectives, _FEW_POINTS)):
        return _exact(bounded)
    return _sampled(bounded, 1, n_samples, seed)


def hype_fitness(
    points: PointsLike,
    ref: Reference,
    k: int | jax.Array | None = None,
    *,
    maximize: Maximize = False,
    n_samples: int = 65536,
    seed: Seed = 0,
    mask: ArrayLike | None = None,
) -> Contributions:
    """Return each point's share of the expected loss when it and ``k - 1`` random others go.

    A region that ``i`` of the ``n`` points dominate gives each of them ``alpha[i] / i`` of its
    volume, with ``alpha[i] = prod((k - j) / (n - j) for j in range(1, i))`` (Bader and Zitzler
    2010).

    Args:
        points: An ``(n, m)`` array, a table or a ``Result``.
        ref: A number for every objective, a point, or an ``(r, m)`` reference set.
        k: How many points go. 1 gives the contributions. The default, all of them, shares out the
            whole hypervolume.
        maximize: True, a flag for each objective, or names or indices. A ``Result`` brings its own.
        n_samples: How many rays to cast, rounded up.
        seed: An int or a JAX key.
        mask: True for the rows of ``points`` that count. The others may hold anything.

    >>> hype_fitness([[1, 3], [2, 1]], [4, 4]).value.round(1).tolist()
    [2.0, 5.0]
    """
    bounded = bound(points, ref, maximize, mask)
    n_removed = _n_removed(k, bounded.front.mask)
    return _sampled(bounded, n_removed, whole_number("n_samples", n_samples), seed)


def _n_removed(k: int | jax.Array | None, mask: Array) -> Array:
    """Check ``k`` as far as it is known, and clip what is traced to the number of points."""
    n_points = mask.sum()
    if k is None:
        return n_points
    if not is_traced(k):
        k = whole_number("k", k)
        most = len(mask) if is_traced(mask) else n_points
        if k > most:
            raise ValueError(f"k must be at most the number of points, {most}, got {k}")
    return array_module(k, n_points).clip(k, 1, n_points)


def _sampled(bounded: Bounded, k: Array, n_samples: int, seed: Seed) -> Contributions:
    region, log_cube = bounded.scaled()
    region = without_gradient("a point's part in the hypervolume", region)
    n_padded = len(region.gains)
    most_rays = max(min(n_samples // REPLICATES, _TABLE_SIZE // n_padded), _FEWEST_RAYS)
    n_rays = 2 ** int(math.log2(most_rays))
    n_replicates = max(math.ceil(n_samples / n_rays), REPLICATES)
    shares = loss_shares(k, bounded.front.mask.sum(), n_padded)
    value, stderr, log_unit = estimate_fitness(
        region, shares, seed_array(seed), n_rays, n_replicates
    )
    xp = array_module(value, log_cube)
    if xp is np:  # in float64, the unit has room
        value, stderr, log_unit = (np.asarray(array, float) for array in (value, stderr, log_unit))
    unit = xp.exp(log_unit + log_cube)
    n = len(bounded.front.f)
    return Contributions(value[:n] * unit, stderr[:n] * unit)


def _exact(bounded: Bounded) -> Contributions:
    f = bounded.front.f[bounded.inside]
    reference = bounded.references[0]
    if f.shape[1] == 1:  # moocore wants two objectives, so each box gets a side of length 1
        f = np.column_stack([f, np.zeros(len(f))])
        reference = np.append(reference, 1)
    value = np.zeros(len(bounded.inside))
    if len(f):
        value[bounded.inside] = moocore.hv_contributions(f, reference, ignore_dominated=False)
    return Contributions(value, stderr=np.zeros(len(value)))
