"""Sampling a posterior given one fixed set of observations."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmoo.front.posterior import Draws
from jaxmoo.front.thinning import spans
from jaxmoo.methods.batches import cast
from jaxmoo.methods.draws import new_keys
from jaxmoo.methods.gibbs import chains
from jaxmoo.methods.gibbs.chains import Chain, Draw, Schedule, Target
from jaxmoo.methods.gibbs.observations import Supplied, observe
from jaxmoo.methods.sampling.base import Request, Run
from jaxmoo.model.densities.chart import Chart, make_chart
from jaxmoo.model.densities.density import Density, refuse_noise
from jaxmoo.model.densities.priors import Gamma, as_distribution, as_prior, as_temperature
from jaxmoo.model.scalarizations import Tchebycheff, WeightedSum
from jaxmoo_kernels.frontier import Model, gamma_shapes

_CHUNK = 50  # sweeps
_N_STARTS = 32  # among which each chain chooses
_FIRST_STEP = 0.1
_FIRST_NOISE_VARIANCE = 0.01
_FIRST_COUNT = 10  # as how many the observations count at first
_MOST_NUMBERS = 2**28


class State(NamedTuple):
    observed: np.ndarray
    chain: Chain
    draws: Draw  # shaped (chains, draws, ...)
    n_sweeps: int = 0


def begin(request: Request, model: Model, supplied: Supplied, n_observations: int) -> Run:
    """Gather the observations, and start each chain at the best of a few feasible points."""
    _check(request)
    problem, random, chart = request.problem, request.random(0), _chart(request)
    n, m, d = _n_chains(request), problem.n_objectives, chart.n_smooth + 2
    size = n * max(4 * m * max(n_observations, len(supplied.f)), d * d)
    if max(size, n * request.n_draws * (chart.n_values + m)) > _MOST_NUMBERS:
        raise MemoryError(
            f"{n:,} chains need over {_MOST_NUMBERS:,} numbers; lower n_chains, n_draws, "
            "n_observations or the number of weights"
        )
    seen = observe(problem, supplied, n_observations, random)
    targets = _targets(request, seen.observed)
    rows = random.integers(len(seen.values), size=(n, _N_STARTS))
    weights = np.broadcast_to(
        targets.weights[:, None, : chart.n_weights], (*rows.shape, chart.n_weights)
    )
    starts = chart.encode(np.concatenate([seen.values[rows], weights], axis=-1))
    is_allowed = np.asarray(chains.violations(problem, chart, targets, starts)) == 0
    if not is_allowed.any():
        raise ValueError(
            "no chain can start: the observed points lie outside the support of prior or of "
            "weight_prior; give observed_x that lie inside"
        )
    z = (seen.f[rows] - seen.f.min(axis=0)) * (targets.weights / targets.scale)[:, None]
    best = np.where(is_allowed, z.max(axis=2), np.inf).argmin(axis=1)
    start = np.where(
        is_allowed.any(axis=1)[:, None], starts[np.arange(n), best], starts[is_allowed][0]
    )
    position = np.column_stack([np.full((n, 2), np.log(_FIRST_NOISE_VARIANCE)), start])
    factor = np.tile(_FIRST_STEP * np.eye(d), (n, 1, 1))
    factor[:, 1] *= not model.noise_variance  # a known variance stays where it is
    shapes = [(chart.n_values,), (m,), (2,), (), (), ()]
    draws = Draw(*(np.zeros((n, request.n_draws, *shape)) for shape in shapes))
    state = State(seen.observed, *cast(request.dtype, (Chain(position, factor), draws)))
    return Run(state, seen.n_evaluations + rows.size, n_invalid=seen.n_invalid)


def advance(request: Request, run: Run, model: Model, n_warmup: int) -> Run:
    """Run one chunk of sweeps, and keep those that follow the warm-up."""
    state, problem, chart, n = run.state, request.problem, _chart(request), _n_chains(request)
    sweeps = state.n_sweeps + np.arange(_CHUNK)
    random = request.random(1 + state.n_sweeps)
    shapes = gamma_shapes(model, problem.n_objectives, len(state.observed))
    chain, new = jax.device_get(
        chains.run(
            problem,
            chart,
            *cast(
                request.dtype,
                (model, state.observed.T, _schedule(model, sweeps / n_warmup, len(state.observed))),
            ),
            _targets(request, state.observed),
            state.chain,
            new_keys(random, n),
            random.gamma(shapes, size=(n, _CHUNK, 2)).astype(request.dtype),
        )
    )
    total = n_warmup + request.n_draws
    is_kept, draws = (sweeps >= n_warmup) & (sweeps < total), jax.tree.map(np.copy, state.draws)
    for stored, part in zip(draws, new, strict=True):
        stored[:, sweeps[is_kept] - n_warmup] = part[:, is_kept]
    n_calls = 1 + _CHUNK * chains.N_MOVES * (1 + len(chart.jumping))
    return run._replace(
        state=State(state.observed, chain, draws, state.n_sweeps + _CHUNK),
        n_evaluations=run.n_evaluations + n * n_calls,
        n_invalid=run.n_invalid + int(new.n_invalid.sum()),
        progress=min((state.n_sweeps + _CHUNK) / total, 1.0),
    )


def finish(request: Request, run: Run, model: Model, n_warmup: int) -> Draws | None:
    """Return the draws so far, or None during the warm-up."""
    n_draws, size = min(run.state.n_sweeps - n_warmup, request.n_draws), request.problem.space.size
    if n_draws <= 0:
        return None
    leading = (*request.batch_shape, request.n_chains, n_draws)
    draws = Draw(*(a[:, :n_draws].reshape(leading + a.shape[2:]) for a in run.state.draws))
    parameters = {"slack_scale": np.sqrt(draws.variances[..., 0])}
    if not model.noise_variance:
        parameters["noise_scale"] = np.sqrt(draws.variances[..., 1])
    if draws.values.shape[-1] > size:
        parameters["weights"] = draws.values[..., size:]
    statistics = {"acceptance": draws.acceptance.mean(axis=-1)}
    return Draws(draws.values[..., :size], draws.f, draws.log_density, parameters, statistics)


def _check(request: Request) -> None:
    refuse_noise(request.problem)
    scalarization, temperature = request.scalarization, request.inverse_temperature
    if not isinstance(scalarization, Tchebycheff | WeightedSum | None):
        raise TypeError(
            "this method takes its weights from a Tchebycheff or WeightedSum scalarization, or "
            f"samples them if it is None; got {scalarization!r}"
        )
    if temperature is not None and (
        scalarization is None or isinstance(as_temperature(temperature), Gamma)
    ):
        raise ValueError(
            "this method takes inverse_temperature only as a number, with a scalarization; for an "
            "unknown noise scale pass noise_scale=None to the method"
        )
    if request.initial is not None:
        raise ValueError("this method starts among its observations; give observed_x, not initial")


def _n_chains(request: Request) -> int:
    return request.n_chains * int(np.prod(request.batch_shape))


def _chart(request: Request) -> Chart:
    is_joint = request.scalarization is None or request.weight_prior is not None
    return make_chart(request.problem, request.problem.n_objectives * is_joint)


def _targets(request: Request, observed: np.ndarray) -> Target:
    """Return each chain's numbers. Without a scale, the observations' ranges are the units."""
    problem, temperature = request.problem, request.inverse_temperature
    given = request.scalarization or WeightedSum(1).bind(problem)
    weights = given.weights / given.weights.sum(axis=-1, keepdims=True)
    scale = np.broadcast_to(spans(observed), weights.shape) if given.scale is None else given.scale
    own = jax.tree.map(
        lambda a: np.repeat(a if request.batch_shape else [a], request.n_chains, axis=0),
        cast(request.dtype, (given, weights, scale)),
    )
    weight_prior = request.weight_prior
    if weight_prior is not None:
        weight_prior = as_distribution(weight_prior, (problem.n_objectives,), "weight_prior")
    shared = jax.tree.map(
        lambda a: np.broadcast_to(a, (_n_chains(request), *np.shape(a))),
        (
            cast(request.dtype, temperature or 0),
            as_prior(request.prior, problem.space),
            weight_prior,
        ),
    )
    return Target(Density(own[0], *shared), *own[1:])


def _schedule(model: Model, share: np.ndarray, n_observations: int) -> Schedule:
    """Plan the sweeps at these shares of the warm-up.

    The posterior is too narrow for a chain to travel in. So a known noise scale first falls from a
    large one while the observations count as few, and only then do they come to count in full.
    """
    known, cooled = model.noise_variance, np.minimum(share / 0.3, 1)
    first = max(_FIRST_NOISE_VARIANCE, known) if known else 0
    power = min(_FIRST_COUNT / n_observations, 1) ** np.interp(share, [0.4, 0.7], [1, 0])
    gain = np.where(share < 1, np.interp(share, [0.7, 1], [1, 0.05]), 0)
    return Schedule(gain, power, first ** (1 - cooled) * known**cooled)
