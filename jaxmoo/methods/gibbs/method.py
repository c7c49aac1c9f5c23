"""The methods of Tsionas's *Multi-Objective Optimization using Statistical Models*."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.posterior import Draws
from jaxmoo.methods import ends, standstill
from jaxmoo.methods.base import Method, Search, Task, Verdict
from jaxmoo.methods.choice import front_rows
from jaxmoo.methods.gibbs import sampling, tracing
from jaxmoo.methods.gibbs.observations import read_observations
from jaxmoo.methods.sampling.base import Request, Run, Sampler
from jaxmoo.model.checks import one_number, whole_fields
from jaxmoo_kernels.frontier import Model

_SHARED_OBSERVATIONS, _OWN_OBSERVATIONS = 1000, 16  # the defaults of sample and of solve


@dataclass(frozen=True, kw_only=True)
class _Frontier(Method, Sampler):
    """What the two models share: their options, and their ways into ``solve`` and ``sample``."""

    needs_density: ClassVar[bool] = False
    # The log-density is of order n_observations / noise_scale**2: float32 rounds its changes away.
    dtype: ClassVar[str | None] = "float64"

    noise_scale: float | None = 1e-3
    n_observations: int | None = None
    observed_x: Any = field(default=None, repr=False)
    observed_f: Any = field(default=None, repr=False)
    n_warmup: int = 500

    def __post_init__(self) -> None:
        if self.noise_scale is not None:
            try:
                scale = one_number("noise_scale", self.noise_scale, 1e-7)
            except ValueError as error:
                raise ValueError(f"{error}; None makes it unknown") from None
            object.__setattr__(self, "noise_scale", scale)
        whole_fields(self, n_observations=2, n_warmup=1)

    @abstractmethod
    def _alpha(self) -> float | None:
        """Return GDEA's ``alpha``, or None for goal attainment."""

    @property
    def _model(self) -> Model:
        return Model(self._alpha(), (self.noise_scale or 0) ** 2)

    def init(self, task: Task) -> Search:
        supplied = read_observations(task.problem, self.observed_x, self.observed_f)
        return tracing.init(task, supplied, self.n_observations or _OWN_OBSERVATIONS)

    def step(self, task: Task, search: Search) -> Search:
        after = tracing.step(task, search, self._model)
        return ends.after_step(task, search, after, search.state.budget)

    def candidates(self, task: Task, search: Search) -> Points:
        observations = search.state.observations
        return search.archive.join(search.feasible(task, observations))

    def estimates(self, task: Task, search: Search) -> tuple[np.ndarray, np.ndarray]:
        state = search.state
        return state.frame[:2] if state.is_narrowed else super().estimates(task, search)

    def select(self, task: Task, search: Search) -> np.ndarray:
        return front_rows(task, search.archive.f)

    def verdict(self, task: Task, search: Search) -> Verdict:
        if tracing.has_settled(search):
            return Verdict(True, "the chains stopped gaining")
        return standstill.verdict(task, self, search)

    def begin(self, request: Request) -> Run:
        supplied = read_observations(request.problem, self.observed_x, self.observed_f)
        if self.n_observations and (len(supplied.values) or len(supplied.f)):
            raise ValueError("sample uses all supplied observations; leave out n_observations")
        count = self.n_observations or _SHARED_OBSERVATIONS
        return sampling.begin(request, self._model, supplied, count)

    def advance(self, request: Request, run: Run) -> Run:
        return sampling.advance(request, run, self._model, self.n_warmup)

    def finish(self, request: Request, run: Run) -> Draws | None:
        return sampling.finish(request, run, self._model, self.n_warmup)


@dataclass(frozen=True, kw_only=True)
class GDEA(_Frontier):
    """Generalized data envelopment analysis as a posterior, for ``solve`` and ``sample``.

    With ``gap = weights * (observation - f(x)) / scale``, each observation has
    ``max(gap) + alpha * sum(gap) = slack + noise``, a half-normal plus a normal term.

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

    For each observation, ``weights * (observation - f(x)) / scale = slack + noise``, with one
    half-normal slack and a normal term for each objective. The options are those of ``GDEA``,
    without ``alpha``.

    >>> import jaxmoo as jm
    >>> jm.solve(jm.problems.yun(), GoalAttainmentGibbs()).f.shape
    (100, 2)
    """

    def _alpha(self) -> None:
        return None
