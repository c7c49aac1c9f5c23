"""The engine's three compiled programs. Every number in them is traced."""

from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.compiled import map_rows, program
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import Scalarization
from jaxmoo.model.spaces.base import Array, Space
from jaxmoo.model.spaces.bounded import Integer
from jaxmoo.model.spaces.simplex import Simplex
from jaxmoo_kernels.annealing import Annealed, Schedule, anneal
from jaxmoo_kernels.descent import Descended, Model, descend
from jaxmoo_kernels.moves import Geometry
from jaxmoo_kernels.projection import Secants, Walls, restore, secant_trial, shorten, slide
from jaxmoo_kernels.violation import total_violation


class Aims(NamedTuple):
    """What each particle minimizes; every leaf has the particles as its first axis."""

    scalarization: Scalarization
    unit: Array  # the scalarization's typical range


class Frame(NamedTuple):
    """The scales that all particles share."""

    ideal_point: Array
    scale: Array
    tie_break: Array  # the weight of the normalized objectives' sum
    tolerance: Array
    constraint_scale: Array
    relaxation: Array  # a total violation up to this counts as none
    penalties: Array = None  # on each constraint, for a search that crosses them
    walls: Walls | None = None


def saturate(z: Array) -> Array:
    """Bound the tie-break: it must not hold a front that has shrunk to a point from growing."""
    return z / (1 + 0.1 * abs(z))


@lru_cache(maxsize=8)
def geometry(space: Space) -> Geometry:
    """Let the entries of a simplex, or of one discrete array, exchange their values."""
    start, size = np.arange(space.size, dtype=np.int32), np.ones(space.size, np.int32)
    for _, part, where in space.parts():
        if isinstance(part, Simplex | Integer):
            start[where], size[where] = where.start, part.size
    return Geometry(space.levels, start, size)


def outputs_of(problem: Problem, u: jax.Array) -> jax.Array:
    return jnp.concatenate(problem.evaluate_flat(problem.space.decode(u)))


def repair(problem: Problem, frame: Frame, u: jax.Array) -> jax.Array:
    """Give a proposal its standard form, and move it onto the equalities that JAX can follow."""
    space, equalities = problem.space, problem.traced.get("equalities")
    u = space.settle(u)
    if equalities is None or not equalities.names or not equalities.differentiable:
        return u
    tolerance = frame.tolerance[-len(equalities.names) :]
    movable = space.levels == 0
    return restore(lambda u: problem.call("equalities", space.decode(u)) / tolerance, u, movable)


def _confine(problem: Problem, frame: Frame, start: jax.Array, u: jax.Array) -> jax.Array:
    """Repair a move from ``start``, and keep it inside the walls."""
    if frame.walls is None:
        return repair(problem, frame, u)
    movable = problem.space.levels == 0
    u = repair(problem, frame, slide(frame.walls, problem.space.settle(u), movable))
    return shorten(frame.walls, jnp.where(movable, start, u), u)


def assess(
    problem: Problem, frame: Frame, aim: Aims, y: jax.Array
) -> tuple[Model, tuple[jax.Array, jax.Array]]:
    m, split = problem.n_objectives, problem.n_inequalities
    f, c = y[:m], y[m:]
    tie_break = frame.tie_break * saturate((f - frame.ideal_point) / frame.scale).sum()
    terms = aim.scalarization.terms(f) / aim.unit + tie_break
    limits = aim.scalarization.excess(f) / aim.scalarization.excess_unit(frame.scale)
    scaled = c / frame.constraint_scale
    total = jnp.maximum(limits, 0).sum() if limits.size else 0
    if c.size:
        total += total_violation(c, split, frame.tolerance, frame.constraint_scale)
    energy = terms.max()
    if frame.penalties is not None:
        # An inequality presses from one unit inside, so that its slope is even across the border.
        pressure = jnp.concatenate([jnp.maximum(scaled[:split] + 1, 0), scaled[split:]])
        energy += jnp.sum(frame.penalties * pressure**2) / 2
    is_valid = jnp.isfinite(y.sum() + 0 * energy)
    violation = jnp.where(is_valid, jnp.maximum(total - frame.relaxation, 0), jnp.inf)
    model = Model(terms, jnp.concatenate([scaled[:split], limits]), scaled[split:])
    return model, (violation, jnp.where(is_valid, energy, 0))


@program
def evaluate(problem: Problem, u: jax.Array) -> jax.Array:
    """Return a row of objectives and constraints for each row of ``u``."""
    return map_rows(partial(outputs_of, problem))(u)


@partial(program, static_argnames=("n_sweeps", "keep_trail"))
def explore(
    problem: Problem,
    frame: Frame,
    aims: Aims,
    u: jax.Array,
    y: jax.Array,
    secants: Secants | None,
    schedule: Schedule,
    *,
    n_sweeps: int,
    keep_trail: bool,
) -> Annealed:
    """Run stages of tempering, resampling and gradient-free moves."""

    def propose(current: tuple, proposal: jax.Array, secants: Secants | None) -> tuple:
        def trial(u: jax.Array) -> tuple[jax.Array, jax.Array]:
            u = _confine(problem, frame, current[0], u)
            return u, outputs_of(problem, u)

        if secants is None:
            return *trial(proposal), None
        tolerance, movable = frame.tolerance[problem.n_inequalities :], problem.space.levels == 0
        return secant_trial(trial, tolerance, movable, current, proposal, secants)

    def score(y: jax.Array) -> tuple:
        return jax.vmap(partial(assess, problem, frame))(aims, y)[1]

    layout = geometry(problem.space)
    return anneal(map_rows(propose), score, layout, u, y, secants, schedule, n_sweeps, keep_trail)


@program
def polish(
    problem: Problem,
    frame: Frame,
    aims: Aims,
    u: jax.Array,
    y: jax.Array,
    learning_rates: jax.Array,
    n_steps: jax.Array,
    probes: jax.Array,
) -> Descended:
    """Run gradient steps on every particle, or with ``probes`` differentiate its outputs."""

    def one(
        aim: Aims, u: jax.Array, y: jax.Array, learning_rate: jax.Array, probe: jax.Array
    ) -> Descended:
        def measure(u: jax.Array) -> tuple:
            y = outputs_of(problem, u)
            model, score = assess(problem, frame, aim, y)
            return model, (y, *score)

        model, score = assess(problem, frame, aim, y)
        project = partial(repair, problem, frame)
        return descend(measure, project, u, (model, (y, *score)), learning_rate, n_steps, probe)

    return map_rows(one)(aims, u, y, learning_rates, probes)
