"""HypE's one compiled program: mating, variation, local moves and survival, many times over."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods import batches
from jaxmoo.methods.compiled import program
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Array
from jaxmoo.model.spaces.geometry import geometry
from jaxmoo_kernels import moves
from jaxmoo_kernels.acceptance import Score, is_accepted
from jaxmoo_kernels.lattice import lattice_words, random_shift, unit_interval
from jaxmoo_kernels.noise import scramble, uniforms
from jaxmoo_kernels.survival import excess_matrix, survive
from jaxmoo_kernels.violation import total_violation

_NEIGHBOURS = 8
_TIE_BREAK = 0.05  # the weight of the summed change of a local move, beside its worst


class Settings(NamedTuple):
    """The traced numbers of one call of ``evolve``."""

    seed: Array  # two uint32 words
    n_generations: Array
    n_moves: Array  # of each child, its variation included
    is_tournament: Array
    reference: Array  # (m,), or NaN where it follows the population
    margin: Array  # of such a reference beyond the population, as a share of its range
    ceiling: Array  # (m,), the worst values known, to which such a reference is drawn
    caution: Array  # how far it is drawn, from 0 to 1
    is_probe: Array  # the children seek the worst value of one objective each
    weights: Array  # (k, m) of reduced objectives, or None
    shares: Array  # of the kinds of move
    tolerance: Array
    constraint_scale: Array
    units: dict[str, Array]  # of the constraints onto which a move is repaired


class Evolved(NamedTuple):
    u: jax.Array  # the fittest first
    y: jax.Array
    n_invalid: jax.Array
    trail_u: jax.Array  # (generations, n, d), the children of each generation
    trail_y: jax.Array


@partial(program, static_argnames=("n_rays", "trail_length"))
def evolve(
    problem: Problem, settings: Settings, u: jax.Array, y: jax.Array, n_rays: int, trail_length: int
) -> Evolved:
    """Run up to ``trail_length`` generations on the population ``u`` with outputs ``y``."""
    n, m = len(u), problem.n_objectives

    def generation(number: jax.Array, state: Evolved) -> Evolved:
        seed = random_shift(settings.seed, number, 3)
        low, span, reference = _frame(problem, settings, state.y)
        draws = (uniforms(seed[0], (2, n)) * n).astype(np.int32).clip(0, n - 1)
        mates = jnp.where(settings.is_tournament, draws.min(axis=0), draws[0])
        children = _breed(problem, settings, state.u[mates], state.y[mates], span, seed[1])
        u, y = jnp.concatenate([state.u, children[0]]), jnp.concatenate([state.y, children[1]])
        z, reference = (y[:, :m] - low) / span, (reference - low) / span
        if settings.weights is not None:
            z, reference = z @ settings.weights.T, settings.weights @ reference
        rays = unit_interval(lattice_words(random_shift(seed[1:], 0, z.shape[1] + 2), n_rays))
        rows = survive(z, _violation(problem, settings, y), reference, rays, n)
        trail = state.trail_u.at[number].set(children[0]), state.trail_y.at[number].set(children[1])
        return Evolved(u[rows], y[rows], state.n_invalid + children[2], *trail)

    trail = (jnp.zeros((trail_length, *a.shape), a.dtype) for a in (u, y))
    start = Evolved(u, y, jnp.zeros((), np.int32), *trail)
    return jax.lax.fori_loop(0, settings.n_generations, generation, start)


def _violation(problem: Problem, settings: Settings, y: jax.Array) -> jax.Array:
    c, split = y[:, problem.n_objectives :], problem.n_inequalities
    total = total_violation(c, split, settings.tolerance, settings.constraint_scale)
    return jnp.where(jnp.isfinite(y).all(axis=1), total, np.inf)


def _frame(problem: Problem, settings: Settings, y: jax.Array) -> tuple[jax.Array, ...]:
    """Return each objective's least feasible value, a unit for it, and the reference."""
    f, counts = y[:, : problem.n_objectives], (_violation(problem, settings, y) == 0)[:, None]
    low, high = jnp.where(counts, f, np.inf).min(axis=0), jnp.where(counts, f, -np.inf).max(axis=0)
    low = jnp.where(counts.any(), low, 0)
    span, widest = high - low, settings.ceiling - low
    span = jnp.where(span > 0, span, jnp.where(widest > 0, widest, 1))
    reach = (1 + settings.margin) * span
    reach *= jnp.maximum(widest / reach, 1) ** settings.caution
    reference = jnp.where(jnp.isnan(settings.reference), low + reach, settings.reference)
    return low, jnp.maximum(span, reference - low), reference


def _breed(
    problem: Problem,
    settings: Settings,
    u: jax.Array,
    y: jax.Array,
    span: jax.Array,
    seed: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Vary the parents, then move each child towards the front from where it has landed."""
    (n, d), m, layout = u.shape, problem.n_objectives, geometry(problem.space)
    masks = moves.mask_table(seed, d)
    excess = excess_matrix(jnp.nan_to_num(y[:, :m] / span).astype(np.float32))
    neighbours = jax.lax.top_k(-jnp.maximum(excess, excess.T), min(_NEIGHBOURS, n))[1]
    # These children take their first move even for the worse; the others only refine a parent.
    is_varied = (np.arange(n) % 2 == 0) | (settings.n_moves == 1)

    def energy(y: jax.Array, anchor: jax.Array) -> jax.Array:
        change = (y[:, :m] - anchor) / span
        shortfall = change.max(axis=1) + _TIE_BREAK * change.sum(axis=1)
        return jnp.where(settings.is_probe, -y[np.arange(n), np.arange(n) % m], shortfall)

    def move(number: jax.Array, state: tuple) -> tuple:
        u, y, anchor, n_invalid = state
        is_free = is_varied & (number == 0)
        decades = jnp.where(is_free, np.float32(2), np.float32(4))
        move_seed = scramble(seed + number.astype(np.uint32) + 1)
        proposal = moves.once(move_seed, u, masks, layout, settings.shares, decades, neighbours)
        new_u, new_y = batches.outputs(problem, proposal, settings.units)
        old, new = _violation(problem, settings, y), _violation(problem, settings, new_y)
        is_better = is_accepted(Score(old, energy(y, anchor)), Score(new, energy(new_y, anchor)))
        is_taken = (is_free | is_better)[:, None]
        return (
            jnp.where(is_taken, new_u, u),
            jnp.where(is_taken, new_y, y),
            jnp.where((is_free | (new < old))[:, None], new_y[:, :m], anchor),
            n_invalid + jnp.isinf(new).sum(dtype=np.int32),
        )

    u, y, _, n_invalid = jax.lax.fori_loop(0, settings.n_moves, move, (u, y, y[:, :m], np.int32(0)))
    return u, y, n_invalid
