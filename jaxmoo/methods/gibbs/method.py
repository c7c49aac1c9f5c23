"""The methods of Tsionas's *Multi-Objective Optimization using Statistical Models*."""

import dataclasses
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from jaxmoo.front.posterior import Draws
from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.decomposition.method import Decomposition
from jaxmoo.methods.decomposition.sizes import Sizes, plan_sizes
from jaxmoo.methods.gibbs import sampling
from jaxmoo.methods.gibbs.kernel import Gibbs, with_measurements, worth_evaluating
from jaxmoo.methods.gibbs.observations import read_observations
from jaxmoo.methods.sampling.base import Request, Run, Sampler
from jaxmoo.methods.sizing import check_memory
from jaxmoo.model.aliases import ObjectiveValues, PyTree
from jaxmoo.model.checks import one_number, whole_fields
from jaxmoo_kernels.frontier import Model

_SHARED_OBSERVATIONS = 1000  # by default in ``sample``, where all chains have the same ones
_OWN_OBSERVATIONS = 16  # by default in ``solve``, where each chain has its own
_LEAST_NOISE_SCALE = 1e-7  # the log-density grows with its inverse square
# The memory check allows for many copies of each particle. Observations and proposals are copied
# less often, so this many of them count as one particle.
_OBSERVATIONS_PER_PARTICLE = 4


@dataclass(frozen=True, kw_only=True)
class _Frontier(Decomposition, Sampler):
    """What the two models share: their options, and their ways into ``solve`` and ``sample``."""

    needs_density: ClassVar[bool] = False
    # The log-density is of order n_observations / noise_scale**2: float32 rounds its changes away.
    dtype: ClassVar[str | None] = "float64"

    noise_scale: float | None = 1e-3
    n_observations: int | None = None
    observed_x: PyTree = field(default=None, repr=False)
    observed_f: ObjectiveValues | None = field(default=None, repr=False)
    n_warmup: int = 500

    def __post_init__(self) -> None:
        if self.noise_scale is not None:
            try:
                scale = one_number("noise_scale", self.noise_scale, _LEAST_NOISE_SCALE)
            except ValueError as error:
                raise ValueError(f"{error}; None makes it unknown") from None
            object.__setattr__(self, "noise_scale", scale)
        whole_fields(self, n_observations=2, n_warmup=1)

    @abstractmethod
    def _alpha(self) -> float | None:
        """Return GDEA's ``alpha``, or None for goal attainment."""

    @property
    def _model(self) -> Model:
        noise_variance = 0 if self.noise_scale is None else self.noise_scale**2  # 0 is unknown
        return Model(self._alpha(), noise_variance)

    def sizes(self, task: Task) -> Sizes:
        sizes = plan_sizes(task, None, anneals=False)
        numbers_per_point = task.problem.space.size + task.problem.n_objectives
        points_per_chain = self._n_own_observations + sizes.n_sweeps
        numbers_per_chain = numbers_per_point * points_per_chain // _OBSERVATIONS_PER_PARTICLE
        check_memory(sizes.n_particles, numbers_per_chain, task, "n_observations or n_points")
        return sizes

    @property
    def _n_own_observations(self) -> int:
        return self.n_observations or _OWN_OBSERVATIONS

    def kernel(self, task: Task, sizes: Sizes) -> Gibbs:
        return Gibbs(
            n_moves=sizes.n_sweeps,
            n_stages=sizes.n_stages,
            style=sizes.style,
            n_observations=self._n_own_observations,
            model=self._model,
        )

    def init(self, task: Task) -> Search:
        """Start from the supplied points too, and condition first on the supplied measurements."""
        supplied = read_observations(task.problem, self.observed_x, self.observed_f)
        sizes = self.sizes(task)
        has_measurements = len(supplied.f) > 0
        values = supplied.values
        if has_measurements and len(values) > sizes.n_particles:
            values = values[worth_evaluating(supplied.f, sizes.n_particles)]
        given = np.concatenate([task.initial, task.problem.space.encode(values)])
        if len(given) > sizes.budget:
            raise ValueError(
                f"initial and observed_x have {len(given):,} points; raise max_evaluations to that"
            )
        search = super().init(dataclasses.replace(task, initial=given))
        if not has_measurements:
            return search
        loop = search.state.loop
        loop = loop._replace(memory=with_measurements(loop.population, loop.memory, supplied.f))
        return search._replace(state=search.state._replace(loop=loop))

    def begin(self, request: Request) -> Run:
        supplied = read_observations(request.problem, self.observed_x, self.observed_f)
        has_supplied = len(supplied.values) > 0 or len(supplied.f) > 0
        if has_supplied and self.n_observations is not None:
            raise ValueError("sample uses all supplied observations; leave out n_observations")
        n_observations = self.n_observations or _SHARED_OBSERVATIONS
        return sampling.begin(request, self._model, supplied, n_observations)

    def advance(self, request: Request, run: Run) -> Run:
        return sampling.advance(request, run, self._model, self.n_warmup)

    def finish(self, request: Request, run: Run) -> Draws | None:
        return sampling.finish(request, run, self._model, self.n_warmup)


@dataclass(frozen=True, kw_only=True)
class GDEA(_Frontier):
    """Generalized data envelopment analysis as a posterior, for ``solve`` and ``sample``.

    From Tsionas, *Multi-Objective Optimization using Statistical Models*. Feasible points are taken
    as observations that lie behind the front by a random slack, and a point ``x`` of the front is
    the unknown. With ``gap = weights * (observation - f(x)) / scale``, each observation has
    ``max(gap) + alpha * sum(gap) = slack + noise``. The slack is half-normal, and the noise normal.

    Args:
        noise_scale: The noise's standard deviation (Model I), or None if unknown (Model II).
        n_observations: How many each chain conditions on: 1,000 shared ones are drawn in
            ``sample``, and 16 of its own are refreshed in each round of ``solve``.
        observed_x: Feasible points to observe, shaped like ``Result.x``.
        observed_f: Measured objectives, a row for each observation; they may be noisy.
        n_warmup: The draws that ``sample`` spends on adapting, and discards.
        alpha: Small values follow a non-convex front, and large ones its convex hull.

    >>> import jaxmoo as jm
    >>> jm.solve(jm.problems.yun(), GDEA()).f.shape
    (100, 2)
    """

    alpha: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "alpha", one_number("alpha", self.alpha, 0))

    def _alpha(self) -> float:
        return self.alpha


@dataclass(frozen=True, kw_only=True)
class GoalAttainmentGibbs(_Frontier):
    """Goal attainment as a posterior, for ``solve`` and ``sample``.

    From Tsionas, *Multi-Objective Optimization using Statistical Models*, with the sign reversed
    for minimization. Each observation has one half-normal slack, and normal noise in each
    objective: ``weights * (observation - f(x)) / scale = slack + noise``.

    Args:
        noise_scale: The noise's standard deviation (Model I), or None if unknown (Model II).
        n_observations: How many each chain conditions on, as in ``GDEA``.
        observed_x: Feasible points to observe, shaped like ``Result.x``.
        observed_f: Measured objectives, a row for each observation; they may be noisy.
        n_warmup: The draws that ``sample`` spends on adapting, and discards.

    >>> import jaxmoo as jm
    >>> jm.solve(jm.problems.yun(), GoalAttainmentGibbs()).f.shape
    (100, 2)
    """

    def _alpha(self) -> None:
        return None
