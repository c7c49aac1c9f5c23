"""HypE's one compiled program: mating, variation, local moves and survival, many times over.

A point is a row ``u`` of the unit cube with its outputs ``y``: the minimized objectives, and then
the constraints. The population has ``n`` points, ``d`` variables and ``m`` objectives.
"""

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

_NEIGHBOURS = 8  # the nearest parents, from which a local move takes its partners
_AUGMENTATION = 0.05  # the weight of a local move's summed change, beside its worst change
# The powers of ten over which the steps of a random walk spread. A variation should travel, and a
# local move must also be able to refine.
_VARIATION_DECADES = np.float32(2)
_LOCAL_DECADES = np.float32(4)


class Settings(NamedTuple):
    """The traced numbers of one call of ``evolve``."""

    seed: Array  # two uint32 words
    n_generations: Array
    n_moves: Array  # of each child, its variation included
    is_tournament: Array
    reference: Array  # (m,), or NaN where it follows the population
    margin: Array  # of a reference that follows, beyond the population, as a share of its range
    ceiling: Array  # (m,), a little beyond the worst values known
    ceiling_pull: Array  # from 0 to 1: how far a reference that follows is drawn out to the ceiling
    is_probe: Array  # the children seek the worst value of one objective each
    weights: Array  # (k, m) of reduced objectives, or None
    shares: Array  # of the kinds of move
    tolerance: Array
    constraint_scale: Array
    units: dict[str, Array]  # of the constraints onto which a move is repaired


class Evolved(NamedTuple):
    """The population after some generations, and all the children that were bred on the way."""

    u: jax.Array  # the fittest first
    y: jax.Array
    n_invalid: jax.Array
    trail_u: jax.Array  # (generations, n, d), the children of each generation
    trail_y: jax.Array


class _Frame(NamedTuple):
    """The origin and the unit of each objective in one generation, and the reference point."""

    ideal_point: jax.Array
    scale: jax.Array
    reference: jax.Array


class _Children(NamedTuple):
    u: jax.Array
    y: jax.Array
    anchor: jax.Array  # (n, m), the objectives on which each child's local moves must improve
    n_invalid: Array


@partial(program, static_argnames=("n_rays", "trail_length"))
def evolve(
    problem: Problem, settings: Settings, u: jax.Array, y: jax.Array, n_rays: int, trail_length: int
) -> Evolved:
    """Run ``settings.n_generations``, at most ``trail_length``, on the population ``u``, ``y``."""
    n = len(u)

    def generation(number: jax.Array, state: Evolved) -> Evolved:
        seeds = random_shift(settings.seed, number, 3)
        frame = _frame(problem, settings, state.y)
        parents = _mate(settings, seeds[0], n)
        children = _breed(
            problem, settings, state.u[parents], state.y[parents], frame.scale, seeds[1]
        )
        all_u = jnp.concatenate([state.u, children.u])
        all_y = jnp.concatenate([state.y, children.y])
        survivors = _select(problem, settings, frame, all_y, seeds[1:], n_rays, n)
        trail_u = state.trail_u.at[number].set(children.u)
        trail_y = state.trail_y.at[number].set(children.y)
        return Evolved(
            u=all_u[survivors],
            y=all_y[survivors],
            n_invalid=state.n_invalid + children.n_invalid,
            trail_u=trail_u,
            trail_y=trail_y,
        )

    start = Evolved(
        u=u,
        y=y,
        n_invalid=jnp.zeros((), np.int32),
        trail_u=jnp.zeros((trail_length, *u.shape), u.dtype),
        trail_y=jnp.zeros((trail_length, *y.shape), y.dtype),
    )
    return jax.lax.fori_loop(0, settings.n_generations, generation, start)


def _violation(problem: Problem, settings: Settings, y: jax.Array) -> jax.Array:
    """Return each row's scaled total violation; infinite if it has an output that is not finite."""
    constraints = y[:, problem.n_objectives :]
    total = total_violation(
        constraints, problem.n_inequalities, settings.tolerance, settings.constraint_scale
    )
    return jnp.where(jnp.isfinite(y).all(axis=1), total, np.inf)


def _frame(problem: Problem, settings: Settings, y: jax.Array) -> _Frame:
    """Fit a frame to the feasible points of the population."""
    f = y[:, : problem.n_objectives]
    is_feasible = (_violation(problem, settings, y) == 0)[:, None]
    best = jnp.where(is_feasible, f, np.inf).min(axis=0)
    worst = jnp.where(is_feasible, f, -np.inf).max(axis=0)
    best = jnp.where(is_feasible.any(), best, 0)

    ranges = worst - best
    to_ceiling = settings.ceiling - best
    has_range = ranges > 0
    ranges = jnp.where(has_range, ranges, jnp.where(to_ceiling > 0, to_ceiling, 1))

    # The distance to a reference that follows is a geometric mean of the two, weighted by the pull.
    to_reference = (1 + settings.margin) * ranges
    to_reference *= jnp.maximum(to_ceiling / to_reference, 1) ** settings.ceiling_pull
    reference = jnp.where(jnp.isnan(settings.reference), best + to_reference, settings.reference)
    return _Frame(best, jnp.maximum(ranges, reference - best), reference)


def _mate(settings: Settings, seed: jax.Array, n: int) -> jax.Array:
    """Return the row of each child's parent."""
    contestants = (uniforms(seed, (2, n)) * n).astype(np.int32).clip(0, n - 1)
    winners = contestants.min(axis=0)  # the population is sorted, with the fittest first
    return jnp.where(settings.is_tournament, winners, contestants[0])


def _select(
    problem: Problem,
    settings: Settings,
    frame: _Frame,
    y: jax.Array,
    seed: jax.Array,
    n_rays: int,
    n_kept: int,
) -> jax.Array:
    """Return the rows of the survivors, the fittest first."""
    z = (y[:, : problem.n_objectives] - frame.ideal_point) / frame.scale
    reference = (frame.reference - frame.ideal_point) / frame.scale
    if settings.weights is not None:
        z = z @ settings.weights.T
        reference = settings.weights @ reference
    n_uniforms = z.shape[1] + 2  # that ``survive`` takes for each ray
    rays = unit_interval(lattice_words(random_shift(seed, 0, n_uniforms), n_rays))
    return survive(z, _violation(problem, settings, y), reference, rays, n_kept)


def _nearest_neighbours(z: jax.Array) -> jax.Array:
    """Return the rows nearest to each row, by the largest difference in an objective."""
    excess = excess_matrix(jnp.nan_to_num(z).astype(np.float32))
    distance = jnp.maximum(excess, excess.T)
    _, neighbours = jax.lax.top_k(-distance, min(_NEIGHBOURS, len(z)))
    return neighbours


def _breed(
    problem: Problem,
    settings: Settings,
    u: jax.Array,
    y: jax.Array,
    scale: jax.Array,
    seed: jax.Array,
) -> _Children:
    """Vary the parents, then move each child towards the front from where it has landed."""
    n, d = u.shape
    m = problem.n_objectives
    layout = geometry(problem.space)
    masks = moves.mask_table(seed, d)
    neighbours = _nearest_neighbours(y[:, :m] / scale)
    # Every other child is varied: it takes its first move even for the worse. The rest only refine
    # their parents, unless there are no local moves.
    is_varied = (np.arange(n) % 2 == 0) | (settings.n_moves == 1)

    def energy(y: jax.Array, anchor: jax.Array) -> jax.Array:
        """Return what a local move lowers: the achievement function around the anchor."""
        change = (y[:, :m] - anchor) / scale
        achievement = change.max(axis=1) + _AUGMENTATION * change.sum(axis=1)
        probed_objective = y[np.arange(n), np.arange(n) % m]
        return jnp.where(settings.is_probe, -probed_objective, achievement)

    def move(number: jax.Array, children: _Children) -> _Children:
        is_variation = is_varied & (number == 0)
        decades = jnp.where(is_variation, _VARIATION_DECADES, _LOCAL_DECADES)
        move_seed = scramble(seed + number.astype(np.uint32) + 1)
        proposal = moves.once(
            move_seed, children.u, masks, layout, settings.shares, decades, neighbours
        )
        new_u, new_y = batches.outputs(problem, proposal, settings.units)

        old_violation = _violation(problem, settings, children.y)
        new_violation = _violation(problem, settings, new_y)
        old_score = Score(old_violation, energy(children.y, children.anchor))
        new_score = Score(new_violation, energy(new_y, children.anchor))
        is_taken = (is_variation | is_accepted(old_score, new_score))[:, None]
        u = jnp.where(is_taken, new_u, children.u)
        y = jnp.where(is_taken, new_y, children.y)

        # After a move that was taken whatever its objectives, the child goes on from there.
        has_new_anchor = is_variation | (new_violation < old_violation)
        anchor = jnp.where(has_new_anchor[:, None], new_y[:, :m], children.anchor)
        n_invalid = children.n_invalid + jnp.isinf(new_violation).sum(dtype=np.int32)
        return _Children(u, y, anchor, n_invalid)

    start = _Children(u, y, anchor=y[:, :m], n_invalid=np.int32(0))
    return jax.lax.fori_loop(0, settings.n_moves, move, start)
