"""The moves of ``SMC`` in ``solve``: stages of tempering, resampling and Metropolis sweeps."""

import dataclasses
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.annealing.walls import affine_walls, first_secants
from jaxmoo.methods.batches import cast
from jaxmoo.methods.compiled import map_rows
from jaxmoo.methods.decomposition.evaluation import outputs_of, repair
from jaxmoo.methods.decomposition.frame import Frame, score_rows
from jaxmoo.methods.decomposition.kernel import Kernel
from jaxmoo.methods.decomposition.state import MOVING, Control, Counts, Moved, Population
from jaxmoo.methods.decomposition.styles import AMPLE, COLD, FROZEN, Style
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Array
from jaxmoo.model.spaces.geometry import geometry
from jaxmoo_kernels.annealing import Particles, Schedule, anneal
from jaxmoo_kernels.jit import is_traced, straight_line
from jaxmoo_kernels.moves import usable_shares
from jaxmoo_kernels.projection import Secants, Walls, secant_trial, shorten, slide

_COLDEST = 1e9  # the inverse temperature past which it no longer has to rise
_FASTEST_GROWTH = 2.0  # of the inverse temperature in a stage, unless the budget needs more
_THOUSANDFOLD = 1e3
# A combinatorial search cools a thousandfold in so many sweeps for each variable, and at its
# slowest so often in a budget.
_SWEEPS_PER_VARIABLE, _COMBINATORIAL_COOLING = 15, 1.2


class Tuning(NamedTuple):
    shares: Array  # of the kinds of move
    walls: Walls | None
    secants: Secants | None  # a row for each particle


@dataclasses.dataclass(frozen=True)
class Annealing(Kernel[Tuning]):
    crosses_constraints: ClassVar[bool] = True

    n_sweeps: int
    n_stages: int
    style: Style
    is_unrolled: bool

    @property
    def trail_length(self) -> int:
        return self.n_sweeps if self.style.keeps_trail else 0

    @property
    def least_round(self) -> int:
        return self.n_sweeps

    def first_memory(self, problem: Problem, particles: Particles) -> Tuning:
        # The walls are read from the values of the data, which traced data does not have.
        walls = None if is_traced(problem.data) else affine_walls(problem)
        shares, walls = cast(particles.y.dtype, (self._base_shares(problem), walls))
        return Tuning(shares, walls, first_secants(problem, particles))

    def memory_of(self, memory: Tuning, rows: np.ndarray) -> Tuning:
        return memory._replace(secants=jax.tree.map(lambda a: a[rows], memory.secants))

    def move(
        self, problem: Problem, population: Population, memory: Tuning
    ) -> tuple[Moved, Tuning]:
        particles, aims, mating, frame, control = population
        schedule = self._schedule(problem, control, memory.shares)
        may_clip = mating.may_clip & (not self.style.is_scarce)
        done = anneal(
            evaluate=map_rows(partial(_try_out, problem, frame, memory.walls)),
            score=partial(score_rows, problem.n_inequalities, frame, aims),
            geometry=geometry(problem.space),
            particles=particles,
            memory=memory.secants,
            mating=mating._replace(may_clip=may_clip | (control.inverse_temperature >= COLD)),
            schedule=schedule,
            n_sweeps=self.n_sweeps,
            keeps_trail=self.style.keeps_trail,
            is_unrolled=self.is_unrolled,
        )
        n_evaluations = len(particles.u) * self.n_sweeps * schedule.n_stages
        moved = Moved(
            particles=done.particles,
            trail=done.trail,
            inverse_temperature=done.inverse_temperature,
            learning_rate=control.learning_rate,
            counts=Counts(n_evaluations, 0, done.n_invalid),
        )
        shares = self._favoured(problem, memory.shares, done.credit)
        return moved, Tuning(shares, memory.walls, done.memory)

    def _base_shares(self, problem: Problem) -> np.ndarray:
        return usable_shares(self.style.mix, geometry(problem.space)).astype(np.float32)

    @straight_line
    def _favoured(self, problem: Problem, shares: jax.Array, credit: jax.Array) -> jax.Array:
        """Move the shares halfway towards the kinds of move that gained most for their share."""
        base, fixed = self._base_shares(problem), self.style.fixed_share
        merit = (credit / jnp.maximum(shares, 1e-9) + 1e-12 * base) ** 2
        return (shares + fixed * base + (1 - fixed) * merit / merit.sum()) / 2

    @straight_line
    def _schedule(self, problem: Problem, control: Control, shares: jax.Array) -> Schedule:
        beta, seed = control.inverse_temperature, control.stream(MOVING)
        budget_share = (self.n_sweeps / control.budget).astype(beta.dtype)
        needed = _THOUSANDFOLD ** (self.style.cooling * budget_share)
        least, most = jnp.where(beta >= _COLDEST, 1, needed), jnp.maximum(needed, _FASTEST_GROWTH)
        if self.style.is_combinatorial:
            pace = self.n_sweeps / (_SWEEPS_PER_VARIABLE * problem.space.size)
            steady = min(_THOUSANDFOLD**pace, _FASTEST_GROWTH)
            steady = jnp.maximum(_THOUSANDFOLD ** (_COMBINATORIAL_COOLING * budget_share), steady)
            least, most = (jnp.where(beta < FROZEN, steady, bound) for bound in (least, most))

        decades = _any_of(self.style.decades, seed)
        if problem.n_objectives == 1:  # a front can do with coarse steps, but an optimum cannot
            decades = jnp.where(beta > FROZEN, _any_of(AMPLE.decades, seed), decades)
        return Schedule(
            seed=seed,
            n_stages=jnp.minimum(control.remaining // self.n_sweeps, self.n_stages),
            inverse_temperature=jnp.minimum(beta, _COLDEST),
            least_growth=least,
            most_growth=most,
            shares=shares,
            decades=decades,
        )


def _any_of(options: tuple[float, ...], seed: jax.Array) -> jax.Array:
    return jnp.asarray(options, np.float32)[seed % np.uint32(len(options))]


def _try_out(
    problem: Problem,
    frame: Frame,
    walls: Walls | None,
    current: Particles,
    proposal: jax.Array,
    secants: Secants | None,
) -> tuple[Particles, Secants | None]:
    """Repair and evaluate one particle's proposal."""
    movable = problem.space.levels == 0

    def trial(u: jax.Array) -> Particles:
        if walls is None:
            u = repair(problem, frame, u)
        else:
            u = repair(problem, frame, slide(walls, problem.space.settle(u), movable))
            u = shorten(walls, jnp.where(movable, current.u, u), u)
        return Particles(u, outputs_of(problem, u))

    if secants is None:
        return trial(proposal), None
    tolerance = frame.tolerance[problem.n_inequalities :]
    u, y, secants = secant_trial(trial, tolerance, movable, current, proposal, secants)
    return Particles(u, y), secants
