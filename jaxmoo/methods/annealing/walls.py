"""Linear models of the constraints, which the moves have before the search starts.

Affine inequalities are read exactly from the traced function. Equalities without gradients are
fitted to the first particles.
"""

import numpy as np

from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Space
from jaxmoo.model.spaces.permutation import Permutation
from jaxmoo.model.spaces.simplex import Simplex
from jaxmoo_kernels.annealing import Particles
from jaxmoo_kernels.projection import Secants, Walls

_MOST_ENTRIES = 2**18  # of the matrix of normals; a larger one would cost more than it saves
_MOST_OPERATIONS = 2000  # to follow in the search for affine outputs


def affine_walls(problem: Problem) -> Walls | None:
    """Return the inequalities that are proved affine in the unit cube, or None if none is of use.

    Args:
        problem: Its data must be concrete, since the coefficients are read from their values.
    """
    space = problem.space
    is_too_large = problem.n_inequalities * space.size > _MOST_ENTRIES
    if "inequalities" not in problem.traced or is_too_large or space.levels.all():
        return None
    from jaxmoo.model.structure.affine import affine_form

    if problem.n_equalities:  # a shortened step ends on a chord, which leaves a curved equality
        equalities = affine_form(problem, "equalities", _MOST_OPERATIONS)
        if not equalities.is_affine.all():
            return None

    # Turn coefficients of the variables' values into those of the unit cube's coordinates.
    is_affine, sparse, offsets = affine_form(problem, "inequalities", _MOST_OPERATIONS)
    coefficients = sparse.toarray()
    base, slope = _linear_decoding(space)
    reads_nonlinear_variable = np.any((coefficients != 0) & np.isnan(slope), axis=1)
    normals = coefficients * np.nan_to_num(slope)
    offsets = offsets + coefficients @ base

    for _, part, where in space.parts():
        if isinstance(part, Simplex):  # a step along a normal must keep the sum of the shares
            mean = normals[:, where].mean(axis=1)
            normals[:, where] -= mean[:, None]
            offsets += mean * (1 - part.held_lower.sum())

    is_continuous = space.levels == 0
    norms = np.linalg.norm(normals * is_continuous, axis=1)
    rows = np.flatnonzero(is_affine & ~reads_nonlinear_variable & (norms > 0))
    if not len(rows):
        return None
    return Walls(normals[rows] / norms[rows, None], offsets[rows] / norms[rows])


def _linear_decoding(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Return ``values = base + slope * u`` for a settled ``u``; NaN slopes where that is false."""
    is_discrete = space.levels > 0
    base = space.lower - np.where(is_discrete, 0.5, 0)  # a level settles in the middle of its cell
    slope = np.where(is_discrete, space.levels, space.upper - space.lower)
    for _, part, where in space.parts():
        if isinstance(part, Simplex):
            slope[where] = 1 if part.cardinality is None else np.nan
        elif isinstance(part, Permutation) or getattr(part, "log", False):
            slope[where] = np.nan
    return base, slope


def first_secants(problem: Problem, particles: Particles) -> Secants | None:
    """Return the first Broyden models of equalities without gradients, or None if none is needed.

    Args:
        problem: The problem that is being solved.
        particles: The first ones. All start from the one plane that fits them by least squares.
    """
    traced = problem.traced.get("equalities")
    n_differentiable = len(traced.names) if traced is not None and traced.differentiable else 0
    if n_differentiable == problem.n_equalities or problem.space.levels.all():
        return None
    u = particles.u
    h = particles.y[:, problem.n_objectives + problem.n_inequalities :]
    xp = h.__array_namespace__()
    is_valid = xp.isfinite(h).all(axis=1, keepdims=True)
    features = xp.concatenate([u, xp.ones_like(u[:, :1])], axis=1)
    # An invalid particle becomes a row of zeros, which does not affect the fit.
    coefficients, *_ = xp.linalg.lstsq(features * is_valid, xp.where(is_valid, h, 0))
    jacobian = coefficients[:-1].T  # without the intercept
    return Secants(
        jacobian=xp.tile(jacobian, (len(u), 1, 1)),
        u=xp.zeros_like(u),
        residual=xp.zeros_like(h),
        corrections=xp.zeros_like(h[:, 0]),
    )
