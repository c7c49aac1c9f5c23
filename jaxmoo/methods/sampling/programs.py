"""The exact samplers' compiled programs. A group of particles counts as one chain."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.compiled import map_rows, program
from jaxmoo.model.densities.chart import Chart
from jaxmoo.model.densities.density import Density
from jaxmoo.model.problem import Problem
from jaxmoo_kernels import jumps, metropolis, sequential, transport
from jaxmoo_kernels.chunking import vmap_in_chunks
from jaxmoo_kernels.metropolis import Evaluate, Fit, Level, Point, Proposal, Tally
from jaxmoo_kernels.sequential import Group, Kernel, Reweighting, Segment, Trail
from jaxmoo_kernels.transport import Transport

INVALID, IMPROPER, ESCAPED = range(3)  # the entries of ``Tally.events``
LARGEST_DENSE = 128  # beyond this many smooth entries a fit to draws has variances only
_DIFFERENCE_STEP = 2e-3  # in logits; long enough for float32, or for a simulator's tolerance


class Target(NamedTuple):
    """A density whose scalarization and inverse temperature have a row for each chain."""

    problem: Problem
    density: Density


class Path(NamedTuple):
    """From the chart's reference distribution, or from an ``earlier`` target, to a target."""

    chart: Chart
    target: Target
    earlier: Target | None = None

    def split(self, outputs: np.ndarray) -> list[np.ndarray]:
        """Cut a point's outputs into values, weights, objectives, constraints and log-density."""
        chart, m = self.chart, self.target.problem.n_objectives
        return np.split(outputs, [chart.space.size, chart.n_values, chart.n_values + m, -1], -1)


class Kind(NamedTuple):
    """Which move a program makes in the smooth entries."""

    name: str
    max_depth: int = 0


_HOLD = Kind("hold")  # leaves the smooth entries as they are


def _weigh(target: Target, values: jax.Array) -> tuple[Any, jax.Array]:
    space = target.problem.space
    values, weights = values[: space.size], values[space.size :]
    f, g, h = target.problem.evaluate_flat(values)
    return target.density.weigh(space.unflatten(values), f, g, weights), jnp.concatenate([f, g, h])


def _evaluate(path: Path, position: jax.Array) -> Point:
    space = path.chart.space
    values, base, log_volume, outside = path.chart.decode(position)
    if path.target.problem.is_black_box:  # which must see points of the space only
        inner = space.decode(np.full(space.size, 0.5))
        values = values.at[: space.size].set(jnp.where(outside > 0, inner, values[: space.size]))
    new, outputs = _weigh(path.target, values)
    violation, tilt, has_escaped = outside + new.violation, new.log_density + log_volume, False
    is_inside = violation == 0
    is_faulty = new.is_invalid | new.is_improper | ~jnp.isfinite(tilt)
    violation = jnp.where(is_inside & is_faulty, jnp.inf, violation)
    if path.earlier is not None:
        old = _weigh(path.earlier, values)[0]
        was_inside = (
            (outside + old.violation == 0) & jnp.isfinite(old.log_density) & ~old.is_invalid
        )
        base = jnp.where(was_inside, base + log_volume + old.log_density, -jnp.inf)
        tilt, has_escaped = new.log_density - old.log_density, (violation == 0) & ~was_inside
        violation = jnp.where(was_inside, violation, jnp.inf)
    events = [is_inside & new.is_invalid, is_inside & new.is_improper, has_escaped]
    return Point(
        position,
        base,
        jnp.where(violation == 0, tilt, 0),
        violation,
        jnp.concatenate([values, outputs, new.log_density[None]]),
        sum(np.int32(i + 1) * event for i, event in enumerate(events)),
    )


def _kernel(path: Path, kind: Kind, acceptance: Any) -> Kernel:
    """A sweep is one move of the smooth entries, then one of each block of the others."""
    chart, evaluate = path.chart, partial(_evaluate, path)
    moves_smooth = chart.n_smooth > 0 and kind != _HOLD
    n_smooth_bits = metropolis.N_BITS + chart.n_smooth if moves_smooth else 0

    def sweep(level: Level, proposal: Proposal, bits: jax.Array, point: Point) -> tuple:
        total = metropolis.no_tally(point.position.dtype)
        if moves_smooth:
            point, total = _move(kind)(evaluate, level, proposal, bits[:n_smooth_bits], point)
        rest = bits[n_smooth_bits:].reshape(-1, jumps.N_BITS + 1)
        for i, (block, at) in enumerate(chart.jumping):
            jump = block.jump(rest[i, 1:], point.position[at])
            point, tally = metropolis.accept(
                evaluate, level, point, point.position.at[at].set(jump.vector), jump.log_ratio,
                rest[i, 0], is_tuned=not chart.n_smooth, is_gibbs=jump.is_gibbs,
            )  # fmt: skip
            total = jax.tree.map(jnp.add, total, tally)
        return point, total

    n_bits = n_smooth_bits + (jumps.N_BITS + 1) * len(chart.jumping)
    return Kernel(sweep, n_bits, acceptance, 1.0 if kind.name == "blend" else 1e3)


def _move(
    kind: Kind,
) -> Callable[[Evaluate, Level, Proposal, jax.Array, Point], tuple[Point, Tally]]:
    if kind.name == "blend":
        return transport.blend
    if kind.name != "no_u_turn":
        return getattr(metropolis, kind.name)
    from jaxmoo_kernels.nuts import no_u_turn

    return partial(no_u_turn, max_depth=kind.max_depth)


def _over_chains(function: Callable[..., Any], path: Path, *rows: Any) -> Any:
    """Map ``function(path, *row)`` over the chains, which share problem, priors and chart."""
    targets = [target for target in path[1:] if target is not None]

    def one(own: list[tuple], *row: Any) -> Any:
        mine = [
            Target(target.problem, Density._make(numbers + target.density[2:]))
            for target, numbers in zip(targets, own, strict=True)
        ]
        return function(Path(path.chart, *mine), *row)

    return map_rows(one)([target.density[:2] for target in targets], *rows)


def _key(words: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def is_dense(chart: Chart) -> bool:
    """Tell whether a fit has a whole covariance matrix."""
    return 0 < chart.n_smooth <= LARGEST_DENSE


def first_step(kind: Kind, n_smooth: int) -> float:
    """Return the step size that suits a normal target with an exact fit."""
    d = max(n_smooth, 1)
    return {"blend": 1.0, "no_u_turn": d**-0.25}.get(kind.name, 2.38 / math.sqrt(d))


@program
def evaluate(path: Path, positions: jax.Array) -> Point:
    """Evaluate positions shaped ``(chains, n, size)``."""

    def chain(own: Path, rows: jax.Array) -> Point:
        return vmap_in_chunks(partial(_evaluate, own))(rows)

    return _over_chains(chain, path, positions)


@partial(program, static_argnames="kind")
def walk(
    path: Path,
    points: Point,
    proposals: Proposal,
    keys: Any,
    segment: Segment,
    acceptance: Any,
    kind: Kind,
) -> Trail:
    """Run one segment of every chain."""

    def one(own: Path, point: Point, proposal: Proposal, words: jax.Array) -> Trail:
        return sequential.walk(
            _kernel(own, kind, acceptance), point, proposal, _key(words), segment
        )

    return _over_chains(one, path, points, proposals, keys)


def _height(point: Point) -> jax.Array:
    """Return the log-density at the last level; minus infinity where the point is infeasible."""
    height = point.base + point.tilt
    return jnp.where((point.violation == 0) & jnp.isfinite(height), height, -jnp.inf)


def _central_differences(
    function: Callable[[jax.Array], jax.Array], z: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the value and the slopes; a slope is one-sided where the other side is infeasible."""
    d = z.size
    rows = jnp.arange(2 * d + 1)[:, None]
    signs = (rows == jnp.arange(d)).astype(z.dtype) - (rows == d + jnp.arange(d))
    values = jax.vmap(function)(z + _DIFFERENCE_STEP * signs)
    value, sides = values[-1], values[:-1].reshape(2, d)
    is_feasible = jnp.isfinite(sides)
    above, below = jnp.where(is_feasible, sides, value)
    return value, (above - below) / (_DIFFERENCE_STEP * is_feasible.sum(axis=0, dtype=z.dtype))


@partial(program, static_argnames="by_differences")
def slopes(path: Path, positions: jax.Array, by_differences: bool) -> tuple[jax.Array, jax.Array]:
    """Return the log-densities of positions shaped ``(chains, n, size)``, and their slopes.

    The slopes are in the smooth entries. Where a position is infeasible they are zero, and the
    log-density is minus infinity.
    """

    def one(own: Path, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        def log_density(z: jax.Array) -> jax.Array:
            return _height(_evaluate(own, metropolis.with_smooth(position, z)))

        smooth = position[: own.chart.n_smooth]
        if by_differences:
            height, slope = _central_differences(log_density, smooth)
        else:
            height, slope = jax.value_and_grad(log_density)(smooth)
        return height, jnp.where(jnp.isfinite(height) & jnp.isfinite(slope), slope, 0)

    return _over_chains(lambda own, rows: vmap_in_chunks(partial(one, own))(rows), path, positions)


@program
def hop(
    path: Path, positions: jax.Array, keys: jax.Array, n_sweeps: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Make Metropolis moves at the last level, with the smooth entries held.

    The positions are shaped ``(chains, n, size)``. Return their ends, and the log-densities there.
    """

    def one(own: Path, rows: jax.Array, words: jax.Array) -> tuple[jax.Array, jax.Array]:
        kernel, n = _kernel(own, _HOLD, acceptance=None), len(rows)
        unused = Proposal(Fit(None, None, None), step=None)
        sweep = vmap_in_chunks(partial(kernel.sweep, Level(power=1, threshold=0), unused))

        def body(i: jax.Array, points: Point) -> Point:
            key = jax.random.fold_in(_key(words), i)
            bits = jax.random.bits(key, (n * kernel.n_bits,), "uint32")
            return sweep(bits.reshape(n, kernel.n_bits), points)[0]

        starts = vmap_in_chunks(partial(_evaluate, own))(rows)
        ends = jax.lax.fori_loop(0, n_sweeps, body, starts)
        return ends.position, _height(ends)

    return _over_chains(one, path, positions, keys)


@program
def reweight(
    tilt: Any, violation: Any, levels: Level, keys: Any, share: Any, scheme: Any
) -> Reweighting:
    """Take every group of particles to its next level. All problems share this program."""

    def one(tilt: jax.Array, violation: jax.Array, level: Level, words: jax.Array) -> Reweighting:
        points = Point(None, None, tilt, violation, None, None)
        return sequential.reweight(points, level, _key(words), share, scheme)

    return map_rows(one)(tilt, violation, levels, keys)


@partial(program, static_argnames="kind")
def temper(
    path: Path,
    groups: Group,
    fits: Transport,
    keys: Any,
    n_sweeps: Any,
    acceptance: Any,
    kind: Kind,
) -> tuple[Group, Tally]:
    """Move every group of particles under its tempered density; each half has one of ``fits``."""

    def one(own: Path, group: Group, fit: Transport, words: jax.Array) -> tuple[Group, Tally]:
        smooth = group.points.position[:, : own.chart.n_smooth]
        others = smooth.reshape(2, len(smooth) // 2, own.chart.n_smooth)[::-1]
        matrices = (a if is_dense(own.chart) else a[:, 0] for a in (fit.factor, fit.inverse))
        proposals = Proposal(
            fit=Fit(fit.mean[:, 0], *matrices),
            step=None,
            independent_share=jnp.ones(2, smooth.dtype),
            pool=transport.warp(fit.side, others)[0],
            transport=fit,
        )
        kernel = _kernel(own, kind, acceptance)
        return sequential.move_halves(kernel, group, proposals, _key(words), n_sweeps)

    return _over_chains(one, path, groups, fits, keys)
