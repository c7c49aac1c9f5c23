"""The compiled parts of a round of ``solve``: every chain's Gibbs sweeps, and ranking points."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.compiled import map_rows, program
from jaxmoo.methods.smc import programs
from jaxmoo.methods.smc.programs import Aims, Frame
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels import frontier, moves
from jaxmoo_kernels.frontier import Model
from jaxmoo_kernels.noise import scramble, uniforms

MOVES_IN_A_SWEEP = 4  # of x, between two draws of the slacks and the variances
_DECADES = 4.0  # over which the steps of the random walk spread


class Chains(NamedTuple):
    """What each chain conditions on, and where it starts. The chains are the first axis."""

    u: Array
    y: Array  # objectives, then constraints
    weights: Array
    observed: Array  # (chains, objectives, observations), normalized
    mask: Array  # which observations are feasible
    gammas: Array  # (chains, sweeps, 2), for the variances
    neighbours: Array


class Trail(NamedTuple):
    """Every proposal of a round, shaped ``(moves, chains, ...)``, and which were accepted."""

    u: Array
    y: Array
    is_accepted: Array


class _Walk(NamedTuple):
    u: Array
    y: Array
    violation: Array
    density: Array
    variances: frontier.Variances


@program
def score(problem: Problem, frame: Frame, aims: Aims, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the violation and the energy of each chain's rows of outputs, under its own aim."""

    def one(aim: Aims, y: jax.Array) -> tuple:
        return programs.assess(problem, frame, aim, y)[1]

    return map_rows(jax.vmap(one, (None, 0)))(aims, y)


@partial(program, static_argnames="n_moves")
def sweep(
    problem: Problem,
    model: Model,
    frame: Frame,
    aims: Aims,
    chains: Chains,
    thresholds: jax.Array,
    seed: jax.Array,
    *,
    n_moves: int,
) -> Trail:
    """Move each chain's point with the slacks integrated out, and draw its variances in between.

    The proposals are the optimizer's, which copy and clip. Less violation always wins.
    """
    (n, d), m = chains.u.shape, problem.n_objectives
    noise = uniforms(seed, (moves.N_UNIFORMS + 1, n_moves, n))
    planned = moves.plan(
        noise[1:], thresholds, chains.neighbours, jnp.int32(n), jnp.float32(_DECADES), d
    )
    masks = moves.mask_table(uniforms(~seed, (moves.N_MASKS, d)))

    def residuals(chain: Chains) -> jax.Array:
        z = (chain.y[:m] - frame.ideal_point) / frame.scale
        return frontier.residuals(model, chain.observed, z, chain.weights)

    def begin(aim: Aims, chain: Chains) -> _Walk:
        variances = frontier.rough_variances(model, residuals(chain), chain.mask)
        violation = programs.assess(problem, frame, aim, chain.y)[1][0]
        return _Walk(chain.u, chain.y, violation, 0 * variances.slack, variances)

    def redraw(chain: Chains, walk: _Walk, uniform: jax.Array, gammas: jax.Array) -> _Walk:
        now = residuals(chain._replace(y=walk.y))
        new = frontier.update_variances(model, uniform, gammas, now, walk.variances, chain.mask)
        return walk._replace(density=frontier.log_likelihood(now, new, chain.mask), variances=new)

    def decide(aim: Aims, chain: Chains, old: _Walk, u: jax.Array, uniform: jax.Array) -> tuple:
        u = programs.repair(problem, frame, u)
        y = programs.outputs_of(problem, u)
        density = frontier.log_likelihood(residuals(chain._replace(y=y)), old.variances, chain.mask)
        new = _Walk(u, y, programs.assess(problem, frame, aim, y)[1][0], density, old.variances)
        is_likely = ~(new.density - old.density < jnp.log(uniform))
        accept = jnp.where(new.violation == old.violation, is_likely, new.violation < old.violation)
        return jax.tree.map(partial(jnp.where, accept), new, old), Trail(u, y, accept)

    def move(walks: _Walk, inputs: tuple) -> tuple[_Walk, Trail]:
        i, planned, uniform = inputs

        def redraw_all() -> _Walk:
            for_slacks = uniforms(scramble(seed + i + 1), chains.mask.shape).astype(chains.y.dtype)
            gammas = chains.gammas[:, i // MOVES_IN_A_SWEEP]
            return map_rows(redraw)(chains, walks, for_slacks, gammas)

        walks = jax.lax.cond(i % MOVES_IN_A_SWEEP == 0, redraw_all, lambda: walks)
        proposals = moves.propose(walks.u, planned, masks, programs.geometry(problem.space))
        return map_rows(decide)(aims, chains, walks, proposals, uniform)

    inputs = (jnp.arange(n_moves, dtype=np.uint32), planned, noise[0])
    return jax.lax.scan(move, map_rows(begin)(aims, chains), inputs)[1]
