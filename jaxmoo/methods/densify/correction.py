"""Improving predictions: the optimizer's moves, and slides that carry a gain to a nearby target.

Each target is an *anchor*, a point of the normalized objective space. Its *ray* is the line through
it along ``(1, ..., 1)``, and it wants the point that lies farthest down that ray.
"""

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

UNASSIGNED = -1  # in place of a row, for an anchor that got none

_NEIGHBOURS = 8  # the points near a ray that compete for it, and the partners of a move
# The weight of a point's distance from the ray, beside its achievement function. At a steep end of
# the front that function alone is nearly flat.
_DISTANCE_WEIGHT = 0.1
_DECADES = np.float32(3)  # the powers of ten over which the steps of a random walk spread
_MOVE_WEIGHTS = {
    "walk": 4,
    "copy": 2,
    "jump": 1,
    "crossover": 1.5,
    "local difference": 1.5,
    "global difference": 0.5,
    "exchange": 3,
}

# The damping of a slide's least squares is the sum of three parts. The first keeps a short secant,
# which is mostly noise, from being stretched far. The other two keep the system regular.
_DAMPING_PER_SQUARED_STEP = 0.01
_LEAST_DAMPING = 1e-18
_DAMPING_PER_SQUARED_SECANT = 1e-9


def ranked(fit: Fit, archive: Points, anchors: np.ndarray) -> np.ndarray:
    """Return for each anchor the few rows of the archive nearest its ray, the best first.

    The best has the least ``max(z - anchor)``, with a small penalty on its distance from the ray.
    """
    z = fit.normalize(archive.f)
    tree = KDTree(on_plane(z), balanced_tree=False, compact_nodes=False)  # quicker to build
    n_neighbours = min(_NEIGHBOURS, len(z))
    distance, rows = tree.query(on_plane(anchors), range(1, n_neighbours + 1))
    achievement = np.max(z[rows] - anchors[:, None], axis=2)
    order = np.argsort(achievement + _DISTANCE_WEIGHT * distance, axis=1)
    return np.take_along_axis(rows, order, axis=1)


def assign(fit: Fit, archive: Points, anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each anchor a row of the archive that no other has.

    All anchors ask for their best row, those that got none then for their second best, and so on.
    Of several that ask for one row, the nearest gets it.

    Returns:
        Each anchor's row or ``UNASSIGNED``, and the distance from its ray to that row or, without
        one, to its best row.
    """
    preferences = ranked(fit, archive, anchors)
    places = on_plane(fit.normalize(archive.f))
    distances = np.linalg.norm(places[preferences] - on_plane(anchors)[:, None], axis=2)

    assigned = np.full(len(anchors), UNASSIGNED)
    assigned_distance = distances[:, 0].copy()
    is_taken = np.zeros(len(places), bool)
    for wanted, distance in zip(preferences.T, distances.T, strict=True):
        asking = np.flatnonzero((assigned == UNASSIGNED) & ~is_taken[wanted])
        nearest_first = asking[np.argsort(distance[asking])]
        _, first_to_ask = np.unique(wanted[nearest_first], return_index=True)
        winners = nearest_first[first_to_ask]
        assigned[winners] = wanted[winners]
        assigned_distance[winners] = distance[winners]
        is_taken[wanted[winners]] = True
    return assigned, assigned_distance


def near_rays(z: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """Return the rows of ``z`` that lie among the anchors' rays, within half their spacing."""
    if len(anchors) == 1:
        return np.arange(0)
    tree = KDTree(on_plane(anchors))
    to_two_nearest, _ = tree.query(tree.data, 2)  # the nearest is the anchor itself
    reach = 0.5 * np.median(to_two_nearest[:, 1])
    to_nearest_ray, _ = tree.query(on_plane(z), distance_upper_bound=reach)
    return np.flatnonzero(to_nearest_ray <= reach)


def slide(
    fit: Fit, archive: Points, anchors: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Move each anchor's best point onto its ray, along the secants to some of its neighbours.

    Damped least squares finds the combination of secants that reaches the ray on the plane. The
    same combination of the designs' differences gives the new row of ``u``.
    """
    rows = ranked(fit, archive, anchors)
    best = rows[:, 0]
    n_plane_dimensions = anchors.shape[1] - 1
    partners = random.permuted(rows[:, 1:], axis=1)[:, :n_plane_dimensions]

    places = on_plane(fit.normalize(archive.f))
    secants = places[partners] - places[best, None]  # (anchors, partners, objectives)
    step = on_plane(anchors) - places[best]
    gram = secants @ secants.transpose(0, 2, 1)
    damping = _DAMPING_PER_SQUARED_STEP * np.sum(step**2, axis=1) + _LEAST_DAMPING
    damping = damping[:, None, None] + _DAMPING_PER_SQUARED_SECANT * gram
    damped_gram = gram + damping * np.eye(partners.shape[1])
    coefficients = np.linalg.solve(damped_gram, secants @ step[..., None])

    differences = archive.u[partners] - archive.u[best, None]
    return archive.u[best] + np.sum(coefficients * differences, axis=1)


def move(fit: Fit, archive: Points, anchors: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Make one of the optimizer's moves from each anchor's best point; return rows of ``u``."""
    space = fit.problem.space
    # The given points join as further anchors. Their best points are the partners of the moves, so
    # that even a single target has some.
    all_anchors = np.vstack([anchors, fit.z])
    u = archive.u[ranked(fit, archive, all_anchors)[:, 0]]
    _, nearest_given = KDTree(fit.z).query(all_anchors, min(_NEIGHBOURS, len(fit.z)))
    partners = len(anchors) + nearest_given.reshape(len(u), -1).astype(np.int32)

    shares = moves.usable_shares([_MOVE_WEIGHTS[kind] for kind in moves.MOVES], geometry(space))
    seed = random.integers(2**32, dtype=np.uint32)
    proposals = np.asarray(moved(space, u, partners, shares, seed))
    return proposals[: len(anchors)]


@partial(program, static_argnames="space")
def moved(
    space: Space, u: jax.Array, neighbours: jax.Array, shares: jax.Array, seed: jax.Array
) -> jax.Array:
    """Return a proposal for each row of ``u``."""
    masks = moves.mask_table(~seed, space.size)
    return moves.once(seed, u, masks, geometry(space), shares, _DECADES, neighbours)
