"""What the moves know of the constraints beforehand."""

import numpy as np

from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Space
from jaxmoo.model.spaces.permutation import Permutation
from jaxmoo.model.spaces.simplex import Simplex
from jaxmoo_kernels.annealing import Particles
from jaxmoo_kernels.projection import Secants, Walls

_MOST_ENTRIES = 2**18  # of the walls' matrix; beyond it they would cost more than they save
_MOST_OPERATIONS = 2000  # to follow in the search for affine outputs


def affine_walls(problem: Problem) -> Walls | None:
    """Return the inequalities that are proved affine in the unit cube and can be slid along."""
    space, n = problem.space, problem.n_inequalities
    if "inequalities" not in problem.traced or n * space.size > _MOST_ENTRIES or space.levels.all():
        return None
    from jaxmoo.model.structure.affine import affine_form

    if problem.n_equalities:  # a chord between two points leaves a curved equality
        equalities = affine_form(problem, "equalities", _MOST_OPERATIONS)
        if not equalities.is_affine.all():
            return None
    is_affine, sparse, offsets = affine_form(problem, "inequalities", _MOST_OPERATIONS)
    matrix, (base, slope) = sparse.toarray(), _linear_decoding(space)
    is_usable = is_affine & ~np.any((matrix != 0) & np.isnan(slope), axis=1)
    matrix, offsets = matrix * np.nan_to_num(slope), offsets + matrix @ base
    for _, part, where in space.parts():
        if isinstance(part, Simplex):  # sliding must keep the sum of the shares
            mean = matrix[:, where].mean(axis=1)
            matrix[:, where] -= mean[:, None]
            offsets += mean * (1 - part.held_lower.sum())
    norms = np.linalg.norm(matrix * (space.levels == 0), axis=1)
    rows = np.flatnonzero(is_usable & (norms > 0))
    return (
        Walls(matrix[rows] / norms[rows, None], offsets[rows] / norms[rows]) if len(rows) else None
    )


def _linear_decoding(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Return ``values = base + slope * u`` for a settled ``u``; NaN slopes where that is false."""
    base = space.lower - 0.5 * (space.levels > 0)
    slope = np.where(space.levels > 0, space.levels, space.upper - space.lower)
    for _, part, where in space.parts():
        if isinstance(part, Simplex):
            slope[where] = 1 if part.cardinality is None else np.nan
        elif isinstance(part, Permutation) or getattr(part, "log", False):
            slope[where] = np.nan
    return base, slope


def first_secants(problem: Problem, particles: Particles) -> Secants | None:
    """Fit one plane to equalities without gradients, for all particles to start from."""
    traced = problem.traced.get("equalities")
    n_smooth = len(traced.names) if traced is not None and traced.differentiable else 0
    if n_smooth == problem.n_equalities or problem.space.levels.all():
        return None
    u, h = particles.u, particles.y[:, problem.n_objectives + problem.n_inequalities :]
    xp = h.__array_namespace__()
    is_valid = xp.isfinite(h).all(axis=1, keepdims=True)
    features = xp.concatenate([u, xp.ones_like(u[:, :1])], axis=1)
    plane = xp.linalg.lstsq(features * is_valid, xp.where(is_valid, h, 0))[0][:-1].T
    jacobians = xp.tile(plane, (len(u), 1, 1))
    return Secants(jacobians, xp.zeros_like(u), xp.zeros_like(h), xp.zeros_like(h[:, 0]))
