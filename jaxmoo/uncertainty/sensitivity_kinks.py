"""The Lagrangian's derivative in the data, also at a kink that moves with the data.

At an optimum on a kink, such as ``x = demand`` in ``abs(x - demand)``, automatic differentiation
gives the slope of one side. The envelope theorem needs the mixture of the sides whose slope in
``x`` is zero. So gradients are sampled close around the point, and combined with the weights that
make their part in ``x`` vanish, as in gradient sampling (Burke, Lewis and Overton 2005).
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Space
from jaxmoo.model.spaces.simplex import Simplex
from jaxmoo.model.structure.reading import read_structure
from jaxmoo_kernels.chunking import vmap_in_chunks
from jaxmoo_kernels.lapack import serial_lapack

T = TypeVar("T")
Slopes = list[T | None]  # an array for each leaf of the data, or None where that is no float

_RADIUS = 1e-5  # of a variable's size: beyond the error of Newton steps, and short of other kinks
_RADIUS_AROUND_NORMS = 5e-3  # beyond the rounded tip in which the finish leaves a vanishing norm
_N_CROSSINGS = 3  # random lines through a point, along which a jump of the slopes is sought
_LEAST_JUMP = 1e-4  # of a leaf's largest slope
_JUMP_RATIO = 0.75  # of the changes over one and two radii: 1 for a jump, and 1/2 if smooth
_SPARE_SAMPLES = 16  # beyond two for each variable
_RANK_CUTOFF = 1e-6  # of the largest singular value of the sampled gradients
_LARGEST_RESIDUAL = 1e-2  # of their spread; beyond it no mixture is stationary


def lagrangian_slopes(
    problem: Problem, values: np.ndarray, factors: np.ndarray
) -> tuple[Slopes[np.ndarray], np.ndarray]:
    """Return each point's derivatives in the data, and whether they could be found.

    Args:
        problem: With float data wherever a derivative is wanted.
        values: A row of variables for each stationary point.
        factors: A row for each point, on the objectives and then the constraints.
    """
    random, space = np.random.default_rng(0), problem.space
    radius = _radius(problem, values)
    is_free = (values - space.lower > 2 * radius) & (space.upper - values > 2 * radius)
    radii = np.where(is_free & (space.levels == 0), radius, 0)

    lines = radii[:, None] * random.uniform(-1, 1, (_N_CROSSINGS, space.size))
    slopes, is_kink = jax.tree.map(np.array, _slopes_and_jumps(problem, values, factors, lines))
    is_found = np.ones(len(values), bool)
    for row in np.flatnonzero(is_kink):
        moves = random.uniform(-1, 1, (2 * space.size + _SPARE_SAMPLES, space.size))
        samples = values[row] + radii[row] * moves
        gradients = np.asarray(_slopes_in_x(problem, samples, factors[row]))
        weights = _stationary_weights(_free_part(space, gradients, radii[row]))
        if weights is None:
            is_found[row] = False
            continue
        mixed = _mixed_slopes(problem, samples, factors[row], weights)
        for rows, slope in zip(jax.tree.leaves(slopes), jax.tree.leaves(mixed), strict=True):
            rows[row] = slope
    return slopes, is_found


def _radius(problem: Problem, values: np.ndarray) -> np.ndarray:
    """Return how far each variable is moved, from its largest size on the front or its range."""
    ranges = problem.space.upper - problem.space.lower
    sizes = np.abs(values).max(axis=0)
    sizes = np.minimum(np.where(sizes > 0, sizes, 1), ranges)
    if not read_structure(problem).lifting.has_norms:
        return _RADIUS * sizes
    # A variable inside a vanishing norm has no size of its own, and borrows that of the others.
    is_moving = (ranges > 0) & np.isfinite(ranges)
    share = np.max(sizes[is_moving] / ranges[is_moving], initial=0)
    return _RADIUS_AROUND_NORMS * np.where(is_moving, share * ranges, sizes)


def _free_part(space: Space, gradients: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Scale rows of gradients, and take out what the bounds and each simplex's sum hold."""
    gradients, is_free = gradients.astype(float), radii > 0
    for _, part, where in space.parts():
        if isinstance(part, Simplex) and is_free[where].any():
            shares = gradients[:, where]
            shares -= shares[:, is_free[where]].mean(axis=1, keepdims=True)
    return (gradients * radii)[:, is_free]


def _stationary_weights(gradients: np.ndarray) -> np.ndarray | None:
    """Return weights on the rows that sum to one and combine them to zero, if there are any."""
    if not np.isfinite(gradients).all():
        return None
    mean = gradients.mean(axis=0)
    spread = gradients - mean
    weights = 1 / len(gradients) - np.linalg.lstsq(spread.T, mean, rcond=_RANK_CUTOFF)[0]
    residual = np.abs(weights @ gradients).max()
    return weights if residual <= _LARGEST_RESIDUAL * np.abs(spread).max() else None


def _lagrangian(problem: Problem, x: jax.Array, factor: jax.Array) -> jax.Array:
    f, g, h = problem.evaluate_flat(x)
    return factor @ jnp.concatenate([f * problem.signs, g, h])


def _gradient(function: Callable[[T], jax.Array], at: T) -> T:
    try:
        return jax.grad(function)(at)
    except ValueError:  # a while_loop has a derivative in forward mode only
        return jax.jacfwd(function)(at)


def _slopes_in_data(problem: Problem, x: jax.Array, factor: jax.Array) -> Slopes[jax.Array]:
    leaves, structure = jax.tree.flatten(problem.data)
    floats = [leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else None for leaf in leaves]

    def of_data(floats: Slopes[jax.Array]) -> jax.Array:
        merged = (leaf if new is None else new for leaf, new in zip(leaves, floats, strict=True))
        return _lagrangian(problem.with_data(jax.tree.unflatten(structure, merged)), x, factor)

    return _gradient(of_data, floats)


@serial_lapack()
@jax.jit
def _slopes_and_jumps(
    problem: Problem, values: jax.Array, factors: jax.Array, lines: jax.Array
) -> tuple[Slopes[jax.Array], jax.Array]:
    """Return the slopes in the data at each point, and whether they jump along its ``lines``."""

    def has_jump(slopes: jax.Array) -> jax.Array:
        ahead, behind, far_ahead, far_behind = slopes[1:].reshape(4, _N_CROSSINGS, -1)
        change = jnp.abs(ahead - behind)
        is_large = change > _LEAST_JUMP * jnp.abs(slopes).max(initial=0)
        return jnp.any(is_large & (change > _JUMP_RATIO * jnp.abs(far_ahead - far_behind)))

    def one(
        x: jax.Array, factor: jax.Array, lines: jax.Array
    ) -> tuple[Slopes[jax.Array], jax.Array]:
        samples = jnp.vstack([x, x + lines, x - lines, x + 2 * lines, x - 2 * lines])
        slopes = jax.lax.map(partial(_slopes_in_data, problem, factor=factor), samples)
        jumps = jnp.array([has_jump(leaf) for leaf in jax.tree.leaves(slopes)], bool)
        return jax.tree.map(lambda leaf: leaf[0], slopes), jumps.any()

    return vmap_in_chunks(one)(values, factors, lines)


@serial_lapack()
@jax.jit
def _slopes_in_x(problem: Problem, samples: jax.Array, factor: jax.Array) -> jax.Array:
    lagrangian = partial(_lagrangian, problem, factor=factor)
    return vmap_in_chunks(partial(_gradient, lagrangian))(samples)


@serial_lapack()
@jax.jit
def _mixed_slopes(
    problem: Problem, samples: jax.Array, factor: jax.Array, weights: jax.Array
) -> Slopes[jax.Array]:
    """Return the weighted sum of the samples' slopes in the data."""

    def add(
        total: Slopes[jax.Array], sample: tuple[jax.Array, jax.Array]
    ) -> tuple[Slopes[jax.Array], None]:
        x, weight = sample
        return jax.tree.map(jnp.add, total, _slopes_in_data(problem, x, weight * factor)), None

    shapes = jax.eval_shape(_slopes_in_data, problem, samples[0], factor)
    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), (samples, weights))[0]
