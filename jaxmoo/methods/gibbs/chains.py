"""The compiled parts of ``sample``: exact Gibbs sweeps given one set of observations.

A position holds the logarithms of the slack variance and of the noise variance, and then the
chart's coordinates of ``x`` and of any sampled weights. A sweep has three parts:

1. A long Metropolis leap of one variance.
2. Gibbs draws of the slacks, and of the variances given these.
3. Metropolis moves of the whole position, with the slacks integrated out.
"""

from functools import partial
from typing import NamedTuple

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

SLACK = 0  # the places of the two variances, in a position and in a draw
NOISE = 1
N_VARIANCES = 2
N_MOVES = 8  # of the position, between two draws of the slacks and the variances

_LONGEST_LEAP = 15.0  # in the logarithm of a variance
# The random uint32 words that a step takes.
_WORDS_PER_LEAP = 3  # which variance, how far, and whether to accept
_WORDS_PER_JUMP = 1 + jumps.N_BITS  # whether to accept, and the jump's own


class Target(NamedTuple):
    """One chain's posterior, less the observations that all chains share."""

    density: Density  # the prior of x and the weights
    weights: Array  # unless they are sampled
    scale: Array  # of the objectives


class Chain(NamedTuple):
    """What a chain keeps from one call of ``run`` to the next."""

    position: Array
    factor: Array  # turns normal noise into a step of the random walk


class Schedule(NamedTuple):
    """A row for each sweep."""

    gain: Array  # of the adaptation; 0 after the warm-up
    power: Array  # of the likelihood; rises to 1 during the warm-up
    noise_variance: Array  # falls to the model's own during the warm-up


class Draw(NamedTuple):
    """What a sweep records."""

    values: Array  # of x, then of any sampled weights
    f: Array
    variances: Array
    log_density: Array
    acceptance: Array
    n_invalid: Array


class _Evaluation(NamedTuple):
    """The ``outputs`` of a point: all that does not change with the variances."""

    values: Array
    f: Array
    log_prior: Array
    log_jacobian: Array


class _Walker(NamedTuple):
    """A chain whose position has been evaluated."""

    point: Point
    factor: Array


class _MoveRecord(NamedTuple):
    acceptance: jax.Array  # the probability of accepting the step of the random walk
    n_invalid: jax.Array  # evaluations, in that step and in the jumps


def _evaluate_prior(
    problem: Problem, chart: Chart, target: Target, coordinates: jax.Array
) -> Point:
    """Evaluate the problem and the prior; the log-density is left for ``_Sweeper.weigh``."""
    decoded = chart.decode(coordinates)
    x_values = decoded.values[: problem.space.size]
    f, g, _ = problem.evaluate_flat(x_values)
    x = problem.space.unflatten(x_values)
    weights = decoded.values[problem.space.size :]
    prior = target.density.weigh(x, f, g, weights)
    log_jacobian = decoded.log_reference + decoded.log_volume
    return Point(
        position=coordinates,
        base=0.0,
        tilt=0.0,
        violation=jnp.where(prior.is_invalid, jnp.inf, prior.violation + decoded.outside),
        outputs=_Evaluation(decoded.values, f, prior.log_density, log_jacobian),
        event=prior.is_invalid.astype(np.int32),  # so the first event counts invalid evaluations
    )


@program
def violations(problem: Problem, chart: Chart, targets: Target, starts: jax.Array) -> jax.Array:
    """Return how far each chain's rows of coordinates are from its posterior's support."""

    def of_one_chain(target: Target, rows: jax.Array) -> jax.Array:
        def of_one_start(row: jax.Array) -> jax.Array:
            return _evaluate_prior(problem, chart, target, row).violation

        return vmap_in_chunks(of_one_start)(rows)

    return map_rows(of_one_chain)(targets, starts)


class _Sweeper(NamedTuple):
    """One chain's moves."""

    problem: Problem
    chart: Chart
    model: Model
    observed: jax.Array  # (objectives, observations)
    target: Target

    def residuals(self, evaluation: _Evaluation) -> jax.Array:
        """Return how far the observations lie behind the point."""
        n_sampled = self.chart.n_weights
        weights = evaluation.values[-n_sampled:] if n_sampled else self.target.weights
        scaled_weights = weights / self.target.scale
        return frontier.residuals(self.model, self.observed, evaluation.f, scaled_weights)

    def variances(self, position: jax.Array) -> Variances:
        """Return those of a position; a known noise variance overrides the position's own."""
        slack, noise = jnp.exp(position[:N_VARIANCES])
        known = self.model.noise_variance
        return Variances(slack, jnp.where(known > 0, known, noise))

    def weigh(self, position: jax.Array, point: Point) -> Point:
        """Give an evaluated point the log-density at ``position``, which has the same ``x``.

        The slacks are integrated out. The prior is the point's ``base``, and the likelihood its
        ``tilt``, which the warm-up tempers.
        """
        evaluation = point.outputs
        variances = self.variances(position)
        slack_prior = frontier.log_variance_prior(variances.slack)
        noise_prior = frontier.log_variance_prior(variances.noise)
        log_prior = evaluation.log_prior + slack_prior
        log_prior += jnp.where(self.model.noise_variance > 0, 0, noise_prior)
        log_likelihood = frontier.log_likelihood(self.residuals(evaluation), variances)
        return point._replace(
            position=position, base=log_prior + evaluation.log_jacobian, tilt=log_likelihood
        )

    def evaluate(self, position: jax.Array) -> Point:
        """Return the point at a position, at the cost of one evaluation of the problem."""
        point = _evaluate_prior(self.problem, self.chart, self.target, position[N_VARIANCES:])
        return self.weigh(position, point)

    def leap(self, point: Point, words: jax.Array) -> Point:
        """Propose a far other value of one variance, whose posterior may have a long, flat tail."""
        which, how_far = metropolis.uniform(words[:2], point.position.dtype)
        moves_noise = (which < 0.5) & (self.model.noise_variance == 0)
        index = jnp.where(moves_noise, np.int32(NOISE), np.int32(SLACK))
        position = point.position.at[index].add(_LONGEST_LEAP * (2 * how_far - 1))
        weigh = partial(self.weigh, point=point)  # x stays, so nothing is evaluated
        level = Level(power=1, threshold=0)
        point, _ = metropolis.accept(weigh, level, point, position, log_ratio=0, word=words[2])
        return point

    def redraw(self, point: Point, uniform: jax.Array, gammas: jax.Array) -> Point:
        """Take the Gibbs steps of the slacks and the variances."""
        residuals = self.residuals(point.outputs)
        old = self.variances(point.position)
        new = frontier.update_variances(self.model, uniform, gammas, residuals, old)
        position = point.position.at[:N_VARIANCES].set(jnp.log(jnp.stack(new)))
        return self.weigh(position, point)

    def move(
        self, schedule: Schedule, walker: _Walker, words: jax.Array
    ) -> tuple[_Walker, _MoveRecord]:
        """Take a step of the random walk, and then a jump of each discrete block."""
        accept = partial(metropolis.accept, self.evaluate, Level(schedule.power, threshold=0))
        point, factor = walker
        n_smooth = len(factor)
        noise = metropolis.normal(words[:n_smooth], factor.dtype)
        position = point.position.at[:n_smooth].add(metropolis.times(factor, noise))
        point, step_tally = accept(point, position, log_ratio=0, word=words[n_smooth])
        n_invalid = step_tally.events[0]

        words_by_block = words[n_smooth + 1 :].reshape(-1, _WORDS_PER_JUMP)
        for (block, in_chart), own_words in zip(self.chart.jumping, words_by_block, strict=True):
            where = slice(N_VARIANCES + in_chart.start, N_VARIANCES + in_chart.stop)
            jump = block.jump(own_words[1:], point.position[where])
            position = point.position.at[where].set(jump.vector)
            point, jump_tally = accept(
                point, position, jump.log_ratio, own_words[0], is_gibbs=jump.is_gibbs
            )
            n_invalid += jump_tally.events[0]

        factor = reshape(factor, noise, step_tally.acceptance, schedule.gain)
        return _Walker(point, factor), _MoveRecord(step_tally.acceptance, n_invalid)

    def sweep(
        self, walker: _Walker, schedule: Schedule, key: jax.Array, gammas: jax.Array
    ) -> tuple[_Walker, Draw]:
        """Make one sweep, and record where it ends."""
        point, factor = walker
        n_slacks = self.observed.shape[1]
        words_per_move = len(factor) + 1 + len(self.chart.jumping) * _WORDS_PER_JUMP
        n_words = _WORDS_PER_LEAP + n_slacks + N_MOVES * words_per_move
        words = jax.random.bits(key, (n_words,), np.uint32)

        point = self.leap(point, words[:_WORDS_PER_LEAP])
        words = words[_WORDS_PER_LEAP:]
        point = self.redraw(point, metropolis.uniform(words[:n_slacks], factor.dtype), gammas)
        words_by_move = words[n_slacks:].reshape(N_MOVES, words_per_move)
        move = partial(self.move, schedule)
        walker, records = jax.lax.scan(move, _Walker(point, factor), words_by_move)

        point = walker.point
        evaluation = point.outputs
        draw = Draw(
            values=evaluation.values,
            f=evaluation.f,
            variances=jnp.stack(self.variances(point.position)),
            log_density=point.base + point.tilt - evaluation.log_jacobian,
            acceptance=records.acceptance.mean(),
            n_invalid=records.n_invalid.sum(),
        )
        return walker, draw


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
    """Run each chain for the sweeps of ``schedule``.

    ``observed`` is shaped ``(objectives, observations)``. The last four arguments have a row for
    each chain, and ``gammas`` holds in it the two gamma variates of each sweep.
    """

    def run_one(
        target: Target, chain: Chain, seed: jax.Array, gammas: jax.Array
    ) -> tuple[Chain, Draw]:
        sweeper = _Sweeper(problem, chart, model, observed, target)

        def sweep(
            walker: _Walker, inputs: tuple[Schedule, jax.Array, jax.Array]
        ) -> tuple[_Walker, Draw]:
            scheduled, key, own_gammas = inputs
            present_model = model._replace(noise_variance=scheduled.noise_variance)
            return sweeper._replace(model=present_model).sweep(walker, scheduled, key, own_gammas)

        chain_key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        keys = jax.random.split(chain_key, len(gammas))
        start = _Walker(sweeper.evaluate(chain.position), chain.factor)
        walker, draws = jax.lax.scan(sweep, start, (schedule, keys, gammas))
        return Chain(walker.point.position, walker.factor), draws

    return map_rows(run_one)(targets, chains, seeds, gammas)
