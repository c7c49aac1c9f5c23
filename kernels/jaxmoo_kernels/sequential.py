"""The exact steps of sequential Monte Carlo on one group of particles, and of one chain."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.chunking import vmap_in_chunks
from jaxmoo_kernels.metropolis import Level, Point, Proposal, Tally, no_tally
from jaxmoo_kernels.tempering import effective_share, temperature_step

RESAMPLING = ("systematic", "residual", "multinomial")


class Kernel(NamedTuple):
    """A sweep ``(level, proposal, bits, point) -> (point, tally)``, and its aim in acceptance."""

    sweep: Callable[[Level, Proposal, jax.Array, Point], tuple[Point, Tally]]
    n_bits: int
    acceptance: Any
    largest_step: float


class Group(NamedTuple):
    """Equally weighted particles at one level."""

    points: Point
    level: Level
    log_normalizer: Any
    variance: Any  # of the smooth entries
    step: Any


class Reweighting(NamedTuple):
    """The step of a group to its next level."""

    level: Level
    ancestors: Any  # sorted, so that relatives are neighbours
    log_increment: Any  # of the normalizing constant
    effective_share: Any


def resample(log_weights: jax.Array, uniforms: jax.Array, scheme: Any) -> jax.Array:
    """Return sorted ancestors, by the scheme of that index in ``RESAMPLING``.

    ``uniforms`` has one more entry than there are weights.
    """
    n = len(log_weights)
    index, expected = jnp.arange(n), n * jax.nn.softmax(log_weights)
    sure = jnp.floor(expected + 1e-5) * (scheme == 1)
    n_left = n - sure.sum().astype(int)
    # Sums of exponential gaps are sorted uniform numbers, without a sort.
    gaps = jnp.cumsum(-jnp.log1p(-uniforms))
    spots = jnp.where(scheme == 0, (index + uniforms[0]) / n, gaps[:n] / gaps[n_left])
    edges = jnp.cumsum(jnp.maximum(expected - sure, 0))
    drawn = jnp.searchsorted(jnp.where(index < n_left, spots, 2), edges / edges[-1])
    ends = jnp.cumsum(sure).astype(int) + jnp.minimum(drawn, n_left)
    ancestors = jnp.zeros(n, int).at[ends].add(1, mode="drop").cumsum()
    # Rounding in the sums must not revive a particle without weight.
    is_alive = jnp.take(expected, ancestors, mode="fill", fill_value=0) > 0
    return jnp.where(is_alive, ancestors, expected.argmax())


def next_level(points: Point, level: Level, share: Any) -> tuple[Level, jax.Array]:
    """Tighten the threshold to zero, then raise the power to one; return the log-weights too.

    Either keeps ``share`` of the effective sample size, unless equal violations forbid it.
    """
    violation = points.violation
    quantile = jnp.sort(violation)[(share * len(violation)).astype(int)]
    below = jnp.where(violation < level.threshold, violation, -1).max()
    threshold = jnp.where(below < 0, level.threshold, jnp.minimum(quantile, below))
    inside = violation <= threshold
    peak = jnp.where(inside, points.tilt, -jnp.inf).max()
    energy, rest = jnp.where(inside, peak - points.tilt, jnp.inf), 1 - level.power
    is_last = (rest == 0) | (effective_share(-rest * energy) >= share)
    rise = jnp.where(is_last, rest, temperature_step(energy, share, rest)) * (threshold == 0)
    power = jnp.where(is_last & (threshold == 0), 1, level.power + rise)
    return Level(power, threshold), jnp.where(inside, rise * points.tilt, -jnp.inf)


def reweight(points: Point, level: Level, key: jax.Array, share: Any, scheme: Any) -> Reweighting:
    """Choose the next level, and resample by the scheme of that index in ``RESAMPLING``."""
    n = len(points.tilt)
    new_level, log_weights = next_level(points, level, share)
    uniforms = jax.random.uniform(key, (n + 1,), points.tilt.dtype)
    is_same = (new_level.power == level.power) & jnp.isfinite(log_weights).all()
    ancestors = jnp.where(is_same, np.arange(n), resample(log_weights, uniforms, scheme))
    log_increment = jax.nn.logsumexp(log_weights) - jnp.log(n)
    return Reweighting(new_level, ancestors, log_increment, effective_share(log_weights))


def move_halves(
    kernel: Kernel, group: Group, proposals: Proposal, key: jax.Array, n_sweeps: Any
) -> tuple[Group, Tally]:
    """Move an even number of particles; ``proposals`` has a row for each half of them.

    The group's step size takes the place of the proposals', and follows the acceptance rate.
    """
    n, dtype = len(group.points.tilt), group.points.tilt.dtype
    start = jax.tree.map(lambda a: a.reshape(2, n // 2, *a.shape[1:]), group.points)

    def body(i: jax.Array, carry: tuple) -> tuple:
        points, step, total = carry

        def sweep(half: tuple[Proposal, jax.Array, Point]) -> tuple[Point, Tally]:
            proposal = half[0]._replace(step=step)
            return vmap_in_chunks(partial(kernel.sweep, group.level, proposal))(*half[1:])

        # Drawn flat: over short trailing axes LLVM unrolls the generator, and compiles for ages.
        bits = jax.random.bits(jax.random.fold_in(key, i), (n * kernel.n_bits,), "uint32")
        bits = bits.reshape(2, n // 2, kernel.n_bits)
        # Likewise, the halves take turns rather than add an axis.
        points, tally = jax.lax.map(sweep, (proposals, bits, points))
        tally = jax.tree.map(lambda a: a.sum(axis=(0, 1), dtype=a.dtype), tally)
        return points, _retune(kernel, step, tally, 1.0), _add(total, tally)

    end, step, tally = jax.lax.fori_loop(0, n_sweeps, body, (start, group.step, no_tally(dtype)))
    end = jax.tree.map(lambda a: a.reshape(n, *a.shape[2:]), end)
    return group._replace(points=end, step=step), tally


def _retune(kernel: Kernel, step: jax.Array, tally: Tally, gain: Any) -> jax.Array:
    surplus = (tally.acceptance - kernel.acceptance * tally.n_tuned) / jnp.maximum(tally.n_tuned, 1)
    return jnp.clip(step * jnp.exp(gain * surplus), 1e-12, kernel.largest_step).astype(step.dtype)


def _add(total: Tally, tally: Tally) -> Tally:
    return jax.tree.map(jnp.add, total, tally)


class Segment(NamedTuple):
    """A stretch of a chain."""

    powers: Any  # one for each draw that there is room for
    n_draws: Any
    thin: Any  # sweeps for each draw
    gain: Any  # how fast the step size adapts; 0 keeps the chain exact


class Trail(NamedTuple):
    """A row for each draw of a segment."""

    points: Point
    step: Any
    tally: Tally


def walk(
    kernel: Kernel, point: Point, proposal: Proposal, key: jax.Array, segment: Segment
) -> Trail:
    """Run one chain. While it is infeasible it is not tilted, and its violation never grows."""
    empty = Trail(point, proposal.step, no_tally(point.tilt.dtype))

    def draw(i: jax.Array, carry: tuple[Trail, Trail]) -> tuple[Trail, Trail]:
        def sweep(j: jax.Array, now: Trail) -> Trail:
            bits = jax.random.bits(
                jax.random.fold_in(key, i * segment.thin + j), (kernel.n_bits,), "uint32"
            )
            violation = now.points.violation
            level = Level(segment.powers[i] * (violation == 0), violation)
            new, tally = kernel.sweep(level, proposal._replace(step=now.step), bits, now.points)
            return Trail(
                new, _retune(kernel, now.step, tally, segment.gain), _add(now.tally, tally)
            )

        now = jax.lax.fori_loop(0, segment.thin, sweep, carry[0]._replace(tally=empty.tally))
        return now, jax.tree.map(lambda rows, row: rows.at[i].set(row), carry[1], now)

    room = jax.tree.map(lambda a: jnp.zeros((len(segment.powers), *a.shape), a.dtype), empty)
    return jax.lax.fori_loop(0, segment.n_draws, draw, (empty, room))[1]
