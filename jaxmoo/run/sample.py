"""Exact draws from a scalarization's density."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxmoo.front.posterior import Posterior
from jaxmoo.front.storage import PathLike
from jaxmoo.methods.annealing.method import SMC
from jaxmoo.methods.sampling.base import Request, Run, Sampler
from jaxmoo.model.aliases import PyTree, Seed
from jaxmoo.model.checks import seed_words, warn, whole_number
from jaxmoo.model.problem import Function, Problem, check_problem
from jaxmoo.model.scalarizations import Scalarization, as_scalarization
from jaxmoo.model.simulators.black_box import Calls
from jaxmoo.model.spaces.base import Space, check_bounds
from jaxmoo.run.arguments import as_precision, starting_points
from jaxmoo.run.checkpoint.file import checkpointed
from jaxmoo.run.devices import Devices, as_mesh, using
from jaxmoo.run.driver import Keeper, Stopwatch, drive
from jaxmoo.run.sample_doubts import doubts
from jaxmoo.run.solve import as_caller
from jaxmoo.run.transformations import refuse_transformation


def sample(
    problem: Problem,
    scalarization: Scalarization | Function | None = None,
    method: Sampler | None = None,
    *,
    inverse_temperature: Any = None,
    prior: Any = None,
    weight_prior: Any = None,
    n_chains: int = 4,
    n_draws: int = 1000,
    seed: Seed = 0,
    initial: Posterior | PyTree = None,
    checkpoint: PathLike | None = None,
    devices: Devices | None = None,
    progress: bool | None = None,
    dtype: DTypeLike | None = None,
) -> Posterior:
    """Draw from ``exp(-inverse_temperature * scalarization(f(x))) * prior(x)`` on the feasible set.

    Args:
        problem: The objectives, with their space and constraints.
        scalarization: One or a batch. An unset ``ideal_point`` is 0 and an unset ``scale`` 1;
            ``scalarization.scaled_to(result)`` takes them from a front.
        method: ``SMC()`` by default, whose groups of particles are the chains.
        inverse_temperature: A number, or a NumPyro ``Gamma`` prior under which it is integrated
            out. Only the Gibbs models, which have densities of their own, do without it.
        prior: A NumPyro distribution, or a dict of them for a dict space; uniform by default.
        weight_prior: A NumPyro distribution such as ``Dirichlet``. The weights are then sampled on
            the simplex jointly with ``x``, in place of the scalarization's own.
        n_chains: How many independent chains to run.
        n_draws: How many draws to keep from each chain.
        seed: An int or a JAX key. It fixes the draws.
        initial: An earlier ``Posterior`` to move on from or, for Markov chains, starting points.
        checkpoint: A file that keeps the run's state; the same call resumes from it.
        devices: A count, a list of JAX devices or a mesh, which share the chains.
        progress: Whether to show a bar; by default, once a run has taken five seconds.
        dtype: ``"float32"`` or ``"float64"`` for this call; by default JAX's setting.

    Ctrl-C returns the draws so far with the status ``"stopped"``, if there are valid ones yet.

    >>> import jaxmoo as jm
    >>> problem = jm.Problem(lambda x: [x**2, (x - 2) ** 2], jm.Real(-5, 5))
    >>> posterior = sample(problem, jm.WeightedSum([1, 1]), jm.RandomWalk(), inverse_temperature=25)
    >>> posterior.x.shape, f"{posterior.mean():.1f} +- {posterior.std():.1f}"
    ((4, 1000), '1.0 +- 0.1')
    """
    refuse_transformation("sample")
    check_problem(problem)
    sampler = SMC() if method is None else method
    if not isinstance(sampler, Sampler):
        raise TypeError(f"method must be a sampler such as jaxmoo.SMC() or NUTS(), got {method!r}")
    precision = as_precision(problem, getattr(sampler, "dtype", None) if dtype is None else dtype)
    check_bounds(problem.space, precision)
    with (
        as_caller(problem),
        jax.enable_x64(precision == np.float64),
        using(as_mesh(devices, problem)),
    ):
        bound = None
        if scalarization is not None or sampler.needs_density:
            bound = as_scalarization(scalarization).bind(problem)
        request = Request(
            problem=problem,
            scalarization=bound,
            inverse_temperature=inverse_temperature,
            prior=prior,
            weight_prior=weight_prior,
            initial=_as_initial(problem.space, initial),
            n_chains=whole_number("n_chains", n_chains),
            n_draws=whole_number("n_draws", n_draws),
            seed=seed_words(seed),
            dtype=precision,
        )
        identity = {f.name: getattr(request, f.name) for f in dataclasses.fields(request)}
        as_posterior = partial(_as_posterior, request, sampler)
        posterior = checkpointed(
            checkpoint,
            "sample",
            identity | {"data": problem.data, "method": sampler},
            lambda keeper: as_posterior(_run(request, sampler, progress, keeper)),
            as_posterior,
        )
    if posterior is None:
        raise KeyboardInterrupt("sampling was stopped before it had any valid draw")
    for message in doubts(posterior, sampler, request):
        warn(message)
    return posterior


def _as_initial(space: Space, initial: Posterior | PyTree) -> Posterior | np.ndarray | None:
    if initial is None:
        return None
    points = initial.x if isinstance(initial, Posterior) else initial
    values = starting_points(space, points, in_cube=False)
    if not len(values):
        raise ValueError("initial has no points; leave it out")
    return initial if isinstance(initial, Posterior) else values


def _run(request: Request, sampler: Sampler, progress: bool | None, keeper: Keeper | None) -> Run:
    stopwatch = Stopwatch(None)
    with contextlib.ExitStack() as stack:
        calls = None
        if request.problem.is_black_box:
            box = request.problem.black_box
            calls = stack.enter_context(box.recording(lambda: stopwatch.interrupted))
        return drive(
            lambda: _whole_step(lambda: sampler.begin(request), 0, calls),
            lambda run: _whole_step(
                lambda: sampler.advance(request, run), run.n_evaluations, calls
            ),
            stopwatch,
            name=type(sampler).__name__,
            progress=progress,
            describe=lambda run: f"{run.n_evaluations:,} evaluations",
            checkpoint=keeper,
        )


def _whole_step(step: Callable[[], Run], n_evaluations: int, calls: Calls | None) -> Run:
    """Drop a step in which a black box was cut short: its moves were then not exact."""
    if calls is None:
        return step()
    calls.count = n_evaluations
    try:
        return step()._replace(n_evaluations=calls.count)
    finally:
        calls.batches.clear()
        if calls.cut_short:
            raise calls.error or KeyboardInterrupt from None


def _as_posterior(request: Request, sampler: Sampler, run: Run) -> Posterior | None:
    draws = sampler.finish(request, run)
    if draws is None:
        return None
    problem = request.problem
    space = problem.space
    return Posterior(
        x=space.unflatten(np.clip(draws.values.astype(float), space.lower, space.upper)),
        f=draws.f.astype(float) * problem.signs,
        log_density=None if draws.log_density is None else draws.log_density.astype(float),
        names=problem.names,
        maximize=problem.maximize,
        space=space,
        method=type(sampler).__name__,
        parameters=dict(draws.parameters),
        statistics=dict(draws.statistics),
        status="ok" if run.progress >= 1 else "stopped",
        n_evaluations=run.n_evaluations,
        n_gradients=run.n_gradients,
        n_invalid=run.n_invalid,
        _are_particles=draws.are_particles,
        _settings=draws.settings,
    )
