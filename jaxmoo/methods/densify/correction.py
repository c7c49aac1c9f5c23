"""Improving predictions: the engine's moves, and slides that carry a gain to a nearby target."""

from functools import partial

import jax
import numpy as np
from scipy.spatial import KDTree

from jaxmoo.front.archive import Points
from jaxmoo.front.pieces import on_plane
from jaxmoo.methods.compiled import program
from jaxmoo.methods.densify.inverse import Fit
from jaxmoo.model.spaces.base import Space
from jaxmoo.model.spaces.geometry import geometry
from jaxmoo_kernels import moves

_NEIGHBOURS = 8
_PULL = 0.1  # towards the ray: at a steep end of the front, the maximum alone is nearly flat
_DECADES = 3.0  # over which the steps of a random walk spread
_SHARES = {
    "walk": 4,
    "copy": 2,
    "jump": 1,
    "crossover": 1.5,
    "local difference": 1.5,
    "global difference": 0.5,
    "exchange": 3,
}


def ranked(fit: Fit, archive: Points, anchors: np.ndarray) -> np.ndarray:
    """Return the few rows of the archive nearest each anchor's ray, the best first.

    The ray runs along ``(1, ..., 1)``, and the best point has the least ``max(z - anchor)``.
    """
    z = fit.normalize(archive.f)
    tree = KDTree(on_plane(z), balanced_tree=False, compact_nodes=False)
    distance, rows = tree.query(on_plane(anchors), range(1, min(_NEIGHBOURS, len(z)) + 1))
    energy = np.max(z[rows] - anchors[:, None], axis=2) + _PULL * distance
    return np.take_along_axis(rows, np.argsort(energy, axis=1), axis=1)


def assign(fit: Fit, archive: Points, anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each anchor its own row of the archive, or -1; the nearer of two rivals wins a row.

    Also returns the distance from each anchor's ray to its row or, without one, to its best row.
    """
    choices, plane = ranked(fit, archive, anchors), on_plane(fit.normalize(archive.f))
    distances = np.linalg.norm(plane[choices] - on_plane(anchors)[:, None], axis=2)
    chosen, missed = np.full(len(anchors), -1), distances[:, 0].copy()
    is_taken = np.zeros(len(plane), bool)
    for rows, distance in zip(choices.T, distances.T, strict=True):
        waiting = np.flatnonzero((chosen < 0) & ~is_taken[rows])
        waiting = waiting[np.argsort(distance[waiting])]
        winners = waiting[np.unique(rows[waiting], return_index=True)[1]]
        chosen[winners], missed[winners] = rows[winners], distance[winners]
        is_taken[rows[winners]] = True
    return chosen, missed


def near_rays(z: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """Return the rows of ``z`` that lie among the anchors' rays, within half their spacing."""
    if len(anchors) == 1:
        return np.arange(0)
    tree = KDTree(on_plane(anchors))
    reach = 0.5 * np.median(tree.query(tree.data, 2)[0][:, 1])
    return np.flatnonzero(tree.query(on_plane(z), distance_upper_bound=reach)[0] <= reach)


def slide(
    fit: Fit, archive: Points, anchors: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Move each anchor's best point onto its ray, along the secants to some of its neighbours."""
    rows = ranked(fit, archive, anchors)
    best, m = rows[:, 0], anchors.shape[1]
    others = random.permuted(rows[:, 1:], axis=1)[:, : m - 1]
    plane = on_plane(fit.normalize(archive.f))
    secants, wanted = plane[others] - plane[best, None], on_plane(anchors) - plane[best]
    gram = secants @ secants.transpose(0, 2, 1)
    # The damping keeps a short secant, which is mostly noise, from being stretched far.
    damping = (0.01 * np.sum(wanted**2, axis=1) + 1e-18)[:, None, None] + 1e-9 * gram
    shares = np.linalg.solve(gram + damping * np.eye(others.shape[1]), secants @ wanted[..., None])
    return archive.u[best] + np.sum(shares * (archive.u[others] - archive.u[best, None]), axis=1)


def move(fit: Fit, archive: Points, anchors: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Make one of the engine's moves from each anchor's best point."""
    space, n, n_given = fit.problem.space, len(anchors), len(fit.u)
    # The best points near the given ones are the partners, so a single target has some too.
    everywhere = np.vstack([anchors, fit.z])
    u = archive.u[ranked(fit, archive, everywhere)[:, 0]]
    near = KDTree(fit.z).query(everywhere, min(_NEIGHBOURS, n_given))[1].reshape(len(u), -1)
    shares = moves.usable_shares([_SHARES[kind] for kind in moves.MOVES], geometry(space))
    seed = random.integers(2**32, dtype=np.uint32)
    return np.asarray(moved(space, u, n + near.astype(np.int32), shares, seed))[:n]


@partial(program, static_argnames="space")
def moved(
    space: Space, u: jax.Array, neighbours: jax.Array, shares: jax.Array, seed: jax.Array
) -> jax.Array:
    """Return a proposal for each row of ``u``."""
    masks = moves.mask_table(~seed, space.size)
    return moves.once(seed, u, masks, geometry(space), shares, np.float32(_DECADES), neighbours)
