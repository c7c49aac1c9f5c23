"""Sampling a posterior given one fixed set of observations: the work on the host.

Each member of a batch of scalarizations has its own chains. All chains lie along one axis here.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxmoo.front.posterior import Draws
from jaxmoo.front.thinning import spans
from jaxmoo.methods.batches import cast
from jaxmoo.methods.draws import new_keys
from jaxmoo.methods.gibbs import chains
from jaxmoo.methods.gibbs.chains import N_VARIANCES, NOISE, SLACK, Chain, Draw, Schedule, Target
from jaxmoo.methods.gibbs.observations import Observed, Supplied, observe
from jaxmoo.methods.sampling.base import Request, Run
from jaxmoo.model.aliases import PyTree
from jaxmoo.model.densities.chart import Chart, make_chart
from jaxmoo.model.densities.density import Density, refuse_noise
from jaxmoo.model.densities.priors import Gamma, as_distribution, as_prior, as_temperature
from jaxmoo.model.scalarizations import Tchebycheff, WeightedSum
from jaxmoo_kernels.frontier import Model, gamma_shapes

_SWEEPS_IN_A_STEP = 50  # they run in one compiled call
_N_STARTS = 32  # among which each chain chooses
_FIRST_STEP = 0.1  # of the random walk, before it adapts
_FIRST_VARIANCE = 0.01  # of the slacks and of the noise
_MOST_NUMBERS = 2**28  # in the chains' working arrays, or in their draws: 2 GiB of float64
_RESIDUAL_COPIES = 4  # arrays of the size of the observations that a chain works with

# The warm-up, in shares of its length; see ``_schedule``.
_COOLING_END = 0.3
_TEMPERING_START = 0.4
_TEMPERING_END = 0.7
_FIRST_COUNT = 10  # before the tempering, the observations weigh as much as this many
_LAST_GAIN = 0.05  # of the adaptation, which fades after the tempering


class State(NamedTuple):
    observed: np.ndarray  # (observations, objectives)
    chain: Chain
    draws: Draw  # shaped (chains, draws, ...)
    n_sweeps: int = 0


def begin(request: Request, model: Model, supplied: Supplied, n_observations: int) -> Run:
    """Gather the observations, and start each chain at the best of a few feasible points."""
    _check(request)
    chart = _chart(request)
    _check_memory(request, chart, max(n_observations, len(supplied.f)))
    random = request.random(0)
    observed = observe(request.problem, supplied, n_observations, random)
    starts = _choose_starts(request, chart, observed, random)

    chain = cast(request.dtype, _first_chains(model, chart, starts))
    draws = cast(request.dtype, _empty_draws(request, chart))
    n_evaluations = observed.n_evaluations + _n_chains(request) * _N_STARTS
    state = State(observed.observations, chain, draws)
    return Run(state, n_evaluations, n_invalid=observed.n_invalid)


def _check(request: Request) -> None:
    refuse_noise(request.problem)
    scalarization = request.scalarization
    if not isinstance(scalarization, Tchebycheff | WeightedSum | None):
        raise TypeError(
            "this method takes its weights from a Tchebycheff or WeightedSum scalarization, or "
            f"samples them if it is None; got {scalarization!r}"
        )
    temperature = request.inverse_temperature
    if temperature is not None and (
        scalarization is None or isinstance(as_temperature(temperature), Gamma)
    ):
        raise ValueError(
            "this method takes inverse_temperature only as a number, with a scalarization; for an "
            "unknown noise scale pass noise_scale=None to the method"
        )
    if request.initial is not None:
        raise ValueError("this method starts among its observations; give observed_x, not initial")


def _check_memory(request: Request, chart: Chart, n_observations: int) -> None:
    n_chains = _n_chains(request)
    n_objectives = request.problem.n_objectives
    for_residuals = _RESIDUAL_COPIES * n_objectives * n_observations
    for_factor = (N_VARIANCES + chart.n_smooth) ** 2
    for_draws = request.n_draws * (chart.n_values + n_objectives)
    if n_chains * max(for_residuals, for_factor, for_draws) > _MOST_NUMBERS:
        raise MemoryError(
            f"{n_chains:,} chains need over {_MOST_NUMBERS:,} numbers; lower n_chains, n_draws, "
            "n_observations or the number of weights"
        )


def _choose_starts(
    request: Request, chart: Chart, observed: Observed, random: np.random.Generator
) -> np.ndarray:
    """Return each chain's first coordinates.

    A chain draws a few of the evaluated points. Of those that its prior allows, it takes the one
    with the least weighted maximum.
    """
    n_chains = _n_chains(request)
    targets = _targets(request, observed.observations)
    rows = random.integers(len(observed.values), size=(n_chains, _N_STARTS))
    sampled_weights = np.broadcast_to(
        targets.weights[:, None, : chart.n_weights], (n_chains, _N_STARTS, chart.n_weights)
    )
    candidates = chart.encode(np.concatenate([observed.values[rows], sampled_weights], axis=-1))
    is_allowed = np.asarray(chains.violations(request.problem, chart, targets, candidates)) == 0
    if not is_allowed.any():
        raise ValueError(
            "no chain can start: the observed points lie outside the support of prior or of "
            "weight_prior; give observed_x that lie inside"
        )

    ideal_point = observed.f.min(axis=0)
    weighted = (observed.f[rows] - ideal_point) * (targets.weights / targets.scale)[:, None]
    best = np.where(is_allowed, weighted.max(axis=2), np.inf).argmin(axis=1)
    own_start = candidates[np.arange(n_chains), best]
    borrowed_start = candidates[is_allowed][0]  # for a chain that drew no allowed point
    return np.where(is_allowed.any(axis=1)[:, None], own_start, borrowed_start)


def _first_chains(model: Model, chart: Chart, starts: np.ndarray) -> Chain:
    n_chains = len(starts)
    log_variances = np.full((n_chains, N_VARIANCES), np.log(_FIRST_VARIANCE))
    factor = _FIRST_STEP * np.eye(N_VARIANCES + chart.n_smooth)
    if model.noise_variance:  # it is known, so the walk leaves it where it is
        factor[NOISE] = 0
    return Chain(np.column_stack([log_variances, starts]), np.tile(factor, (n_chains, 1, 1)))


def _empty_draws(request: Request, chart: Chart) -> Draw:
    leading = (_n_chains(request), request.n_draws)
    return Draw(
        values=np.zeros((*leading, chart.n_values)),
        f=np.zeros((*leading, request.problem.n_objectives)),
        variances=np.zeros((*leading, N_VARIANCES)),
        log_density=np.zeros(leading),
        acceptance=np.zeros(leading),
        n_invalid=np.zeros(leading),
    )


def advance(request: Request, run: Run, model: Model, n_warmup: int) -> Run:
    """Run one chunk of sweeps, and keep those that follow the warm-up."""
    state: State = run.state
    chart = _chart(request)
    n_chains = _n_chains(request)
    n_observations = len(state.observed)
    sweeps = state.n_sweeps + np.arange(_SWEEPS_IN_A_STEP)

    random = request.random(1 + state.n_sweeps)
    seeds = new_keys(random, n_chains)
    shapes = gamma_shapes(model, request.problem.n_objectives, n_observations)
    gammas = random.gamma(shapes, size=(n_chains, _SWEEPS_IN_A_STEP, N_VARIANCES))
    on_device = chains.run(
        request.problem,
        chart,
        cast(request.dtype, model),
        cast(request.dtype, state.observed.T),
        cast(request.dtype, _schedule(model, sweeps / n_warmup, n_observations)),
        _targets(request, state.observed),
        state.chain,
        seeds,
        gammas.astype(request.dtype),
    )
    chain, new_draws = jax.device_get(on_device)

    n_planned = n_warmup + request.n_draws
    is_kept = (sweeps >= n_warmup) & (sweeps < n_planned)
    draws = jax.tree.map(np.copy, state.draws)  # the earlier state must stay as it is
    for stored, new in zip(draws, new_draws, strict=True):
        stored[:, sweeps[is_kept] - n_warmup] = new[:, is_kept]

    evaluations_per_move = 1 + len(chart.jumping)
    evaluations_per_chain = 1 + _SWEEPS_IN_A_STEP * chains.N_MOVES * evaluations_per_move
    n_sweeps = state.n_sweeps + _SWEEPS_IN_A_STEP
    return run._replace(
        state=State(state.observed, chain, draws, n_sweeps),
        n_evaluations=run.n_evaluations + n_chains * evaluations_per_chain,
        n_invalid=run.n_invalid + int(new_draws.n_invalid.sum()),
        progress=min(n_sweeps / n_planned, 1.0),
    )


def finish(request: Request, run: Run, model: Model, n_warmup: int) -> Draws | None:
    """Return the draws so far, or None during the warm-up."""
    state: State = run.state
    n_draws = min(state.n_sweeps - n_warmup, request.n_draws)
    if n_draws <= 0:
        return None
    leading = (*request.batch_shape, request.n_chains, n_draws)
    draws = Draw(*(array[:, :n_draws].reshape(leading + array.shape[2:]) for array in state.draws))

    x_values, sampled_weights = np.split(draws.values, [request.problem.space.size], axis=-1)
    parameters = {"slack_scale": np.sqrt(draws.variances[..., SLACK])}
    if not model.noise_variance:
        parameters["noise_scale"] = np.sqrt(draws.variances[..., NOISE])
    if sampled_weights.size:
        parameters["weights"] = sampled_weights
    statistics = {"acceptance": draws.acceptance.mean(axis=-1)}
    return Draws(x_values, draws.f, draws.log_density, parameters, statistics)


def _n_chains(request: Request) -> int:
    return request.n_chains * math.prod(request.batch_shape)


def _chart(request: Request) -> Chart:
    samples_weights = request.scalarization is None or request.weight_prior is not None
    n_weights = request.problem.n_objectives if samples_weights else 0
    return make_chart(request.problem, n_weights)


def _targets(request: Request, observed: np.ndarray) -> Target:
    """Return the targets of all chains. Without a scale, the observations' ranges are the units."""
    problem = request.problem
    scalarization = request.scalarization or WeightedSum(1).bind(problem)
    weights = scalarization.weights / scalarization.weights.sum(axis=-1, keepdims=True)
    scale = scalarization.scale
    if scale is None:
        scale = np.broadcast_to(spans(observed), weights.shape)
    weight_prior = request.weight_prior
    if weight_prior is not None:
        weight_prior = as_distribution(weight_prior, (problem.n_objectives,), "weight_prior")
    inverse_temperature = cast(request.dtype, request.inverse_temperature or 0)

    density = Density(
        scalarization=_repeated_by_member(request, scalarization),
        inverse_temperature=_for_all_chains(request, inverse_temperature),
        prior=_for_all_chains(request, as_prior(request.prior, problem.space)),
        weight_prior=_for_all_chains(request, weight_prior),
    )
    return Target(
        density,
        weights=_repeated_by_member(request, weights),
        scale=_repeated_by_member(request, scale),
    )


def _repeated_by_member(request: Request, tree: PyTree) -> PyTree:
    """Repeat the numbers of each member of the batch for its chains, in the run's precision."""

    def repeat(array: np.ndarray) -> np.ndarray:
        members = array if request.batch_shape else array[None]
        return np.repeat(members, request.n_chains, axis=0)

    return jax.tree.map(repeat, cast(request.dtype, tree))


def _for_all_chains(request: Request, tree: PyTree) -> PyTree:
    """Give numbers that all chains share a leading axis of chains."""
    n_chains = _n_chains(request)
    return jax.tree.map(lambda array: np.broadcast_to(array, (n_chains, *np.shape(array))), tree)


def _schedule(model: Model, share: np.ndarray, n_observations: int) -> Schedule:
    """Plan the sweeps at these shares of the warm-up.

    The posterior is too narrow for a chain to travel in. So a known noise variance first cools
    geometrically from a large one, while the observations count as few. The likelihood's power then
    rises geometrically until they count in full. Last, the adaptation of the walk fades out.
    """
    known = model.noise_variance  # 0 if it is unknown, and then stays so
    first_variance = max(_FIRST_VARIANCE, known) if known else 0
    cooled = np.minimum(share / _COOLING_END, 1)
    noise_variance = first_variance ** (1 - cooled) * known**cooled

    first_power = min(_FIRST_COUNT / n_observations, 1)
    power = first_power ** np.interp(share, [_TEMPERING_START, _TEMPERING_END], [1, 0])

    fading_gain = np.interp(share, [_TEMPERING_END, 1], [1, _LAST_GAIN])
    gain = np.where(share < 1, fading_gain, 0)
    return Schedule(gain, power, noise_variance)
