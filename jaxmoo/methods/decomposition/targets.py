"""The places on the front that the result will hold, at which the last phase aims."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmoo.methods.decomposition import rays
from jaxmoo.methods.decomposition.backend import backend_of
from jaxmoo.methods.decomposition.elites import Front
from jaxmoo.methods.decomposition.frame import Frame
from jaxmoo.methods.decomposition.rays import Rays
from jaxmoo.methods.decomposition.sizes import Plan
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.moves import take

_MOST_MISSES = 0.25  # of a lattice's rays, beyond which it does not suit a surface
_COARSEST_LATTICE = 100  # a ray misses by the spacing of at least so many


class Assignment(NamedTuple):
    """A row for each particle."""

    aims: Rays
    rows: Array  # of the front, at which it starts
    places: Array  # by which it finds its neighbours


def slots(plan: Plan, n: int) -> np.ndarray:
    """Return which of the aims each of ``n`` particles has.

    The even targets come first. Where a lattice may be used, as many rays of it follow.
    """
    kinds = 2 if plan.may_use_lattice else 1
    target, kind = np.divmod(np.arange(n) * kinds * plan.n_targets // n, kinds)
    return (target + kind * plan.n_targets).astype(np.int32)


def first_holders(plan: Plan, n: int) -> np.ndarray:
    """Return for each of the aims the first particle that has it."""
    return np.unique(slots(plan, n), return_index=True)[1]


def assign(plan: Plan, frame: Frame, front: Front, z: Array, n: int) -> Assignment:
    """Share out ``n`` particles among the even targets and, where it suits, a lattice too."""
    xp = frame.namespace
    aims = rays.through(backend_of(z).even_places(z, front.count, plan.n_targets))
    uses_lattice = xp.zeros((), bool)
    if plan.may_use_lattice:
        mean_sum = xp.where(front.is_present, z.sum(axis=1), 0).sum() / front.count
        regular = rays.lattice(z.shape[1], plan.n_targets, mean_sum)
        is_dense = (front.count >= 2 * plan.n_targets) & xp.all(z.max(axis=0) > 0)
        uses_lattice = is_dense & _meets(regular, z)

        def after(even: Array, lattice: Array) -> Array:
            return xp.concatenate([even, xp.where(uses_lattice, lattice, even)])

        aims = jax.tree.map(after, aims, regular)
    rows = aims.best_rows(frame, z)
    places = xp.where(uses_lattice, take(z, rows), aims.anchors)
    which = slots(plan, n)
    return jax.tree.map(lambda a: take(a, which), Assignment(aims, rows, places))


def _meets(regular: Rays, z: Array) -> Array | bool:
    """Tell whether most rays of a lattice meet a surface; more objectives are too sparse."""
    if z.shape[1] > 3:
        return True
    headings = z / ((z * z).sum(axis=1, keepdims=True) ** 0.5 + 1e-30)
    squared_misses = backend_of(z).squared_distance(regular.headings, headings)
    squared_spacing = 1 / max(len(squared_misses), _COARSEST_LATTICE)
    return (squared_misses > squared_spacing).mean() < _MOST_MISSES
