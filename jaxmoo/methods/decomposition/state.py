"""What the front loop carries from round to round. All of it is arrays of fixed size."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from jaxmoo.methods.decomposition.frame import Frame, Given
from jaxmoo.methods.decomposition.rays import Rays
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.annealing import Particles
from jaxmoo_kernels.moves import Mating
from jaxmoo_kernels.noise import scramble

Memory = TypeVar("Memory")

# The phases.
EXPLORE = 0  # separate islands follow a lattice of rays while the temperature falls
SPREAD = 1  # one population re-aims at the gaps between the elites in every round
FINISH = 2  # all particles refine the points of the result
OPTIMIZE = 3  # in place of FINISH: a group of particles for each given scalarization
DONE = 4

# What a round does.
IDLE, KERNEL_MOVES, GRADIENT_MOVES = range(3)

# The independent random streams of a round.
MOVING, AIMING = range(2)


class Control(NamedTuple):
    """The loop's counters and settings; scalars, but for ``lowest``."""

    seed: Array
    round: Array
    phase: Array
    next_moves: Array
    # These count sweeps: one evaluation for each particle.
    budget: Array
    spent: Array
    least_round: Array  # with less than this left, the run is over
    patience: Array  # so many short rounds count as one in the tests of convergence
    quiet_rounds: Array
    was_hurried: Array  # the budget, and not its test, ended a phase after the exploring
    is_settled: Array  # the front stood still at the end of the spreading
    inverse_temperature: Array
    lowest: Array  # each objective, before the latest exploring round; at first NaN
    uses_gradients: Array
    gain: Array  # in the latest round of the kernel's moves
    gradient_due: Array  # the round of the next gradient moves
    gradient_pause: Array
    learning_rate: Array

    @property
    def remaining(self) -> Array:
        return self.budget - self.spent

    def stream(self, purpose: int) -> Array:
        """Return the seed of this round's random numbers for one purpose."""
        counter = (2 * self.round + purpose + 1).astype(np.uint32)
        return scramble(self.seed ^ scramble(counter))


class Population(NamedTuple):
    """The particles, with all that a kernel needs to move them."""

    particles: Particles
    aims: Rays | Given
    mating: Mating
    frame: Frame
    control: Control


class Elites(NamedTuple):
    """Feasible, non-dominated points. Any first few of them are spread over the whole front."""

    points: Particles
    count: Array  # of the rows that hold one
    is_pinned: Array  # a corner of the front, which only a better point can replace


class State(NamedTuple, Generic[Memory]):
    population: Population
    elites: Elites
    focus: Array  # reference points or the corners of a region; else None
    memory: Memory  # the kernel's own


class Counts(NamedTuple):
    n_evaluations: Array
    n_gradients: Array
    n_invalid: Array


class Moved(NamedTuple):
    """The outcome of one round's moves."""

    particles: Particles
    trail: Particles | None  # points to offer to the elites in place of the particles
    inverse_temperature: Array
    learning_rate: Array
    counts: Counts

    @property
    def offered(self) -> Particles:
        return self.particles if self.trail is None else self.trail


class Report(NamedTuple):
    """What one round has for a caller that keeps an archive."""

    offered: Particles
    is_promising: Array  # feasible, and not dominated by an elite
    counts: Counts
