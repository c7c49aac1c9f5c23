"""What the front loop asks of a way to move particles."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic

import numpy as np

from jaxmoo.front.archive import Points, as_points
from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.decomposition.state import Memory, Moved, Population
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.annealing import Particles


class Kernel(ABC, Generic[Memory]):
    """A frozen, hashable configuration. Its numbers that change are in its memory.

    The loop never reads a particle's coordinates, so a kernel may choose its own. By default they
    are the unit cube's.
    """

    # Whether a small violation counts as none until the kernel has cooled.
    crosses_constraints: ClassVar[bool] = False

    @property
    @abstractmethod
    def trail_length(self) -> int:
        """The rows of a round's trail for each particle; 0 for none."""

    @property
    @abstractmethod
    def least_round(self) -> int:
        """The evaluations for each particle without which no round can be made."""

    @abstractmethod
    def first_memory(self, problem: Problem, particles: Particles) -> Memory:
        """Return the memory to start with. ``particles`` may be NumPy's or traced."""

    @abstractmethod
    def memory_of(self, memory: Memory, rows: np.ndarray) -> Memory:
        """Return the memory for a new population, whose members inherit from those in ``rows``."""

    @abstractmethod
    def move(
        self, problem: Problem, population: Population, memory: Memory
    ) -> tuple[Moved, Memory]:
        """Make one round of moves on the device, within ``control.remaining``."""

    def most_rounds(self, n_sweeps: int, in_a_round: int) -> int:
        """Return the rounds that spend ``n_sweeps`` at the latest; the last may be a short one."""
        return n_sweeps // in_a_round + 1

    def scatter(self, problem: Problem, uniforms: Array) -> Array:
        """Turn rows of traced uniform numbers into the coordinates of starting points."""
        return problem.space.scatter(uniforms)

    def values(self, problem: Problem, coordinates: Array) -> Array:
        """Return the space's values at rows of coordinates."""
        return problem.space.decode(coordinates)

    def as_particles(self, problem: Problem, points: Points) -> Particles:
        """Take over points of the unit cube, on the host."""
        return Particles(points.u, np.hstack([points.f, points.c]))

    def as_points(self, task: Task, particles: Particles) -> Points:
        """Return particles as points of the unit cube, on the host."""
        return as_points(task.problem.n_objectives, *particles)

    def candidates(self, task: Task, particles: Particles) -> Points:
        """Return those of the particles that may be in a result as they are."""
        return self.as_points(task, particles)

    def archive(self, task: Task, search: Search, particles: Particles, left: int) -> Search:
        """Offer particles to the search's archive, within the evaluations that are ``left``."""
        return search.keep(task, self.as_points(task, particles))
