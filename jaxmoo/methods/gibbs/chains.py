"""The compiled parts of ``sample``: exact Gibbs sweeps given one set of observations.

A position holds the logarithms of the two variances, and then the chart's coordinates of ``x`` and
of any sampled weights.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.compiled import map_rows, program
from jaxmoo.model.densities.chart import Chart
from jaxmoo.model.densities.density import Density
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels import frontier, jumps, metropolis
from jaxmoo_kernels.chunking import vmap_in_chunks
from jaxmoo_kernels.frontier import Model, Variances
from jaxmoo_kernels.metropolis import Level, Point
from jaxmoo_kernels.shaping import reshape

N_MOVES = 8  # of the position, between two draws of the slacks and the variances
_LONGEST_LEAP = 15.0  # in the logarithm of a variance


class Target(NamedTuple):
    """One chain's posterior, less the observations that all chains share."""

    density: Density  # the prior of x and the weights
    weights: Array  # unless they are sampled
    scale: Array


class Chain(NamedTuple):
    position: Array
    factor: Array  # turns normal noise into a step of the random walk


class Schedule(NamedTuple):
    """A row for each sweep."""

    gain: Array  # of the adaptation; 0 after the warm-up
    power: Array  # of the likelihood; rises to 1 during the warm-up
    noise_variance: Array  # falls to the model's own during the warm-up


class Kept(NamedTuple):
    values: Array
    f: Array
    log_prior: Array
    log_jacobian: Array


class Draw(NamedTuple):
    """What a sweep records."""

    values: Array  # of x, then of any sampled weights
    f: Array
    variances: Array
    log_density: Array
    acceptance: Array
    n_invalid: Array


def _place(problem: Problem, chart: Chart, target: Target, coordinates: jax.Array) -> Point:
    """Evaluate the problem and the prior; the likelihood is left for ``_weigh``."""
    decoded, size = chart.decode(coordinates), problem.space.size
    x, (f, g, _) = decoded.values[:size], problem.evaluate_flat(decoded.values[:size])
    prior = target.density.weigh(problem.space.unflatten(x), f, g, decoded.values[size:])
    kept = Kept(decoded.values, f, prior.log_density, decoded.log_reference + decoded.log_volume)
    violation = jnp.where(prior.is_invalid, jnp.inf, prior.violation + decoded.outside)
    return Point(coordinates, 0.0, 0.0, violation, kept, prior.is_invalid.astype(np.int32))


@program
def violations(problem: Problem, chart: Chart, targets: Target, starts: jax.Array) -> jax.Array:
    """Return how far each chain's rows of coordinates are from its posterior's support."""

    def one(target: Target, rows: jax.Array) -> jax.Array:
        return vmap_in_chunks(lambda row: _place(problem, chart, target, row).violation)(rows)

    return map_rows(one)(targets, starts)


class _Sweeper(NamedTuple):
    """One chain's moves."""

    problem: Problem
    chart: Chart
    model: Model
    observed: jax.Array  # (objectives, observations)
    target: Target

    def residuals(self, kept: Kept) -> jax.Array:
        is_joint = self.chart.n_weights > 0
        weights = kept.values[-self.chart.n_weights :] if is_joint else self.target.weights
        return frontier.residuals(self.model, self.observed, kept.f, weights / self.target.scale)

    def variances(self, position: jax.Array) -> Variances:
        (slack, noise), known = jnp.exp(position[:2]), self.model.noise_variance
        return Variances(slack, jnp.where(known > 0, known, noise))

    def weigh(self, position: jax.Array, point: Point) -> Point:
        """Give an evaluated point its log-density, with the slacks integrated out."""
        variances, kept = self.variances(position), point.outputs
        slack, noise = map(frontier.log_variance_prior, variances)
        base = kept.log_prior + slack + jnp.where(self.model.noise_variance > 0, 0, noise)
        likelihood = frontier.log_likelihood(self.residuals(kept), variances)
        return point._replace(position=position, base=base + kept.log_jacobian, tilt=likelihood)

    def evaluate(self, position: jax.Array) -> Point:
        return self.weigh(position, _place(self.problem, self.chart, self.target, position[2:]))

    def redraw(self, point: Point, uniform: jax.Array, gammas: jax.Array) -> Point:
        """Take the Gibbs steps of the slacks and the variances."""
        now = self.residuals(point.outputs), self.variances(point.position)
        variances = frontier.update_variances(self.model, uniform, gammas, *now)
        return self.weigh(point.position.at[:2].set(jnp.log(jnp.stack(variances))), point)

    def leap(self, point: Point, bits: jax.Array) -> Point:
        """Propose a far other value of one variance, whose posterior may have a long, flat tail."""
        which, size = metropolis.uniform(bits[:2], point.position.dtype)
        index = ((which < 0.5) & (self.model.noise_variance == 0)).astype(np.int32)
        position = point.position.at[index].add(_LONGEST_LEAP * (2 * size - 1))
        weigh = partial(self.weigh, point=point)
        return metropolis.accept(weigh, Level(1, 0), point, position, 0, bits[2])[0]

    def move(self, schedule: Schedule, carry: tuple, bits: jax.Array) -> tuple[tuple, tuple]:
        """Take a step of the random walk, and then a jump of each discrete block."""
        accept = partial(metropolis.accept, self.evaluate, Level(schedule.power, 0))
        (point, factor), n_smooth = carry, len(carry[1])
        noise = metropolis.normal(bits[:n_smooth], factor.dtype)
        position = point.position.at[:n_smooth].add(metropolis.times(factor, noise))
        point, tally = accept(point, position, 0, bits[n_smooth])
        n_invalid, words = tally.events[0], bits[n_smooth + 1 :].reshape(-1, jumps.N_BITS + 1)
        for (block, at), word in zip(self.chart.jumping, words, strict=True):
            where = slice(at.start + 2, at.stop + 2)
            jump = block.jump(word[1:], point.position[where])
            position = point.position.at[where].set(jump.vector)
            point, counts = accept(point, position, jump.log_ratio, word[0], is_gibbs=jump.is_gibbs)
            n_invalid += counts.events[0]
        factor = reshape(factor, noise, tally.acceptance, schedule.gain)
        return (point, factor), (tally.acceptance, n_invalid)

    def sweep(self, carry: tuple, inputs: tuple) -> tuple[tuple, Draw]:
        (point, factor), (schedule, key, gammas) = carry, inputs
        self = self._replace(model=self.model._replace(noise_variance=schedule.noise_variance))
        n = self.observed.shape[1]
        width = len(factor) + 1 + len(self.chart.jumping) * (jumps.N_BITS + 1)
        bits = jax.random.bits(key, (3 + n + N_MOVES * width,), np.uint32)
        point, bits = self.leap(point, bits[:3]), bits[3:]
        point = self.redraw(point, metropolis.uniform(bits[:n], factor.dtype), gammas)
        (point, factor), (chances, n_invalid) = jax.lax.scan(
            partial(self.move, schedule), (point, factor), bits[n:].reshape(N_MOVES, width)
        )
        kept, variances = point.outputs, jnp.stack(self.variances(point.position))
        density = point.base + point.tilt - kept.log_jacobian
        draw = Draw(kept.values, kept.f, variances, density, chances.mean(), n_invalid.sum())
        return (point, factor), draw


@program
def run(
    problem: Problem,
    chart: Chart,
    model: Model,
    observed: jax.Array,
    schedule: Schedule,
    targets: Target,
    chains: Chain,
    seeds: jax.Array,
    gammas: jax.Array,
) -> tuple[Chain, Draw]:
    """Run each chain for the sweeps of ``schedule``; the last four arguments have a row a chain."""

    def one(target: Target, chain: Chain, seed: jax.Array, gammas: jax.Array) -> Any:
        sweeper = _Sweeper(problem, chart, model, observed, target)
        keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), len(gammas))
        start = sweeper.evaluate(chain.position), chain.factor
        (point, factor), draws = jax.lax.scan(sweeper.sweep, start, (schedule, keys, gammas))
        return Chain(point.position, factor), draws

    return map_rows(one)(targets, chains, seeds, gammas)
