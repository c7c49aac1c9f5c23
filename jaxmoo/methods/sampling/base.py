"""What ``sample`` and a sampler say to each other."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxmoo.front.posterior import Draws, Posterior
from jaxmoo.model.densities.chart import Chart, make_chart
from jaxmoo.model.densities.density import Density, refuse_noise
from jaxmoo.model.densities.priors import as_distribution, as_prior, as_temperature
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import Scalarization


@dataclass(frozen=True)
class Request:
    """The checked arguments of one ``sample``."""

    problem: Problem
    scalarization: Scalarization | None  # bound to the problem
    inverse_temperature: Any  # a number, a NumPyro ``Gamma`` or None
    prior: Any
    weight_prior: Any
    initial: Posterior | np.ndarray | None  # an earlier posterior, or rows of values
    n_chains: int
    n_draws: int
    seed: tuple[int, ...]
    dtype: np.dtype

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return () if self.scalarization is None else self.scalarization.batch_shape

    @cached_property
    def density(self) -> Density:
        """The arguments that state the density, checked against the problem."""
        assert self.scalarization is not None
        problem, weight_prior = self.problem, self.weight_prior
        refuse_noise(problem)
        if weight_prior is not None:
            weight_prior = as_distribution(weight_prior, (problem.n_objectives,), "weight_prior")
            if not hasattr(self.scalarization, "weights"):
                raise ValueError(
                    "weight_prior needs a scalarization with weights, such as WeightedSum, got "
                    f"{self.scalarization!r}"
                )
        temperature = as_temperature(self.inverse_temperature)
        prior = as_prior(self.prior, problem.space)
        return Density(self.scalarization, temperature, prior, weight_prior)

    @cached_property
    def chart(self) -> Chart:
        is_joint = self.density.weight_prior is not None
        return make_chart(self.problem, self.problem.n_objectives * is_joint)

    def random(self, step: int) -> np.random.Generator:
        """Return the random stream of one step, so that a run need not carry one."""
        return np.random.default_rng([*self.seed, step])


class Run(NamedTuple):
    """Everything about a sampler between two steps."""

    state: Any  # the sampler's own: named tuples of NumPy arrays and numbers
    n_evaluations: int = 0
    n_gradients: int = 0
    n_invalid: int = 0  # evaluations with a NaN or an infinite output
    progress: float = 0.0  # 1 when done


class Sampler(ABC):
    """A frozen configuration with pure ``begin`` and ``advance``; each step is one short chunk."""

    # False for a statistical model of its own, to which ``sample`` may pass no scalarization and
    # no inverse temperature.
    needs_density: ClassVar[bool] = True

    @abstractmethod
    def begin(self, request: Request) -> Run:
        """Evaluate the first points."""

    @abstractmethod
    def advance(self, request: Request, run: Run) -> Run:
        """Run one chunk."""

    @abstractmethod
    def finish(self, request: Request, run: Run) -> Draws | None:
        """Return the draws so far, or None if a stopped run has no valid one yet."""
