"""Uniform draws of the designs that are nearly as good as a front."""

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxmoo.front.posterior import Posterior
from jaxmoo.front.result import Result
from jaxmoo.front.storage import PathLike
from jaxmoo.methods.annealing.method import SMC
from jaxmoo.model.aliases import ObjectiveValues, Seed
from jaxmoo.model.checks import by_name, number_array
from jaxmoo.model.problem import Problem, check_problem
from jaxmoo.model.scalarizations import Scalarization
from jaxmoo.run.devices import Devices
from jaxmoo.run.sample import sample

_EFFECTIVE_SHARE = 0.4  # a stage only drops particles, so it can take longer strides than usual
_ROUNDING = 1e-6  # of an objective's values, which are compared in the run's precision


class NearFront(Scalarization):
    """Zero where the objectives are at or below some row of ``limits``; elsewhere infeasible."""

    def __init__(self, limits: np.ndarray, units: np.ndarray) -> None:
        self.limits, self.units = limits, units

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def bind(self, problem: Problem) -> "NearFront":
        return self

    def terms(self, f: jax.Array) -> jax.Array:
        return 0 * f[:1]

    def excess(self, f: jax.Array) -> jax.Array:
        # An objective at a time, since a short last axis is slow.
        gaps = [(f[i] - self.limits[:, i]) / self.units[i] for i in range(len(f))]
        return jax.tree.reduce(jax.lax.max, gaps).min(keepdims=True)


def near_optimal(
    problem: Problem,
    result: Result,
    *,
    within: ObjectiveValues,
    n_chains: int = 4,
    n_draws: int = 1000,
    method: SMC | None = None,
    seed: Seed = 0,
    checkpoint: PathLike | None = None,
    devices: Devices | None = None,
    progress: bool | None = None,
    dtype: DTypeLike | None = None,
) -> Posterior:
    """Draw uniformly from the feasible designs that are nearly as good as a point of the front.

    A design counts if, for some point of ``result``, it is worse in every objective by at most
    ``within`` times the front's range in that objective. ``free_ranges`` and ``plot_free_ranges``
    of the posterior show how far each variable can move, and its ``log_normalizer`` is the log of
    the volume of these designs.

    Args:
        problem: The objectives, with their space and constraints.
        result: A front of ``problem``, from ``solve``.
        within: A share such as 0.02, or one for each objective, as a vector or a dict by name.
        n_chains: How many independent groups of particles to run.
        n_draws: How many draws to keep from each group.
        method: An ``SMC`` with settings of your own.

    ``seed``, ``checkpoint``, ``devices``, ``progress`` and ``dtype`` are as for ``sample``.
    """
    check_problem(problem)
    front = _as_front(problem, result)
    ranges = np.ptp(front, axis=0)
    shares = _as_shares(within, problem)
    if not np.any(shares * ranges > 0):
        raise ValueError(
            "within allows no loss, since it is a share of the front's ranges, which are "
            f"{ranges.tolist()}; pass a positive share and a front of several points"
        )
    if method is not None and not isinstance(method, SMC):
        raise TypeError(f"method must be an SMC, which weighs separate regions, got {method!r}")
    is_constant = ranges == 0
    limits = front + shares * ranges + is_constant * _ROUNDING * np.abs(front)
    return sample(
        problem,
        NearFront(limits, np.where(is_constant, 1, ranges)),
        method or SMC(effective_share=_EFFECTIVE_SHARE, gradients=False),  # the density is flat
        inverse_temperature=0,
        n_chains=n_chains,
        n_draws=n_draws,
        seed=seed,
        checkpoint=checkpoint,
        devices=devices,
        progress=progress,
        dtype=dtype,
    )


def _as_front(problem: Problem, result: object) -> np.ndarray:
    """Return the objectives of the result's points, with the maximized ones negated."""
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result of solve, got {type(result).__name__}")
    if (result.names, result.maximize) != (problem.names, problem.maximize):
        raise ValueError(
            f"result is of another problem: it has the objectives {result.names} with maximize "
            f"{result.maximize}, and the problem {problem.names} with {problem.maximize}"
        )
    if not len(result):
        raise ValueError(f"result has no points to be near to: {result.message}")
    return np.asarray(result.f, float) * problem.signs


def _as_shares(within: ObjectiveValues, problem: Problem) -> np.ndarray:
    shares = number_array("within", by_name("within", within, problem.names))
    if shares.shape not in ((), (problem.n_objectives,)) or np.any(shares < 0):
        raise ValueError(
            f"within must be a share that is not negative, or one for each of the "
            f"{problem.n_objectives} objectives, got {within!r}"
        )
    return shares
