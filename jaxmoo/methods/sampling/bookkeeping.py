"""What Markov chains and groups of particles share on the host: layout, counts and errors."""

import math
from typing import Any, NoReturn

import jax
import numpy as np

from jaxmoo.front.posterior import Draws, Posterior
from jaxmoo.methods.sampling.base import Request, Run
from jaxmoo.methods.sampling.programs import IMPROPER, INVALID, Kind, Path, Target
from jaxmoo.model.checks import all_invalid
from jaxmoo.model.densities.chart import Chart
from jaxmoo.model.densities.density import Density
from jaxmoo.model.problem import Problem
from jaxmoo_kernels.metropolis import N_EVENTS, Point, Tally

_MOST_NUMBERS = 2**27  # a run holds several copies of its draws


def total_chains(request: Request) -> int:
    return math.prod(request.batch_shape) * request.n_chains


def as_target(problem: Problem, density: Density, n_chains: int) -> Target:
    """Give each member of the batch ``n_chains`` chains, side by side."""
    batch = density.scalarization.batch_shape
    scalarization = jax.tree.map(
        lambda a: np.repeat(a if batch else [a], n_chains, axis=0), density.scalarization
    )
    n = math.prod(batch) * n_chains
    temperature = jax.tree.map(lambda a: np.full(n, a, float), density.inverse_temperature)
    return Target(problem, Density(scalarization, temperature, *density[2:]))


def as_path(request: Request) -> Path:
    return Path(request.chart, as_target(request.problem, request.density, request.n_chains))


def check_move(problem: Problem, chart: Chart, kind: Kind) -> None:
    """Refuse NUTS where there is no gradient to follow."""
    if kind.name == "no_u_turn" and not (problem.differentiable and chart.n_smooth):
        cause = "this problem's functions have none in JAX"
        cause = cause if chart.n_smooth else "this space has no smooth variable"
        raise ValueError(f"NUTS needs gradients, and {cause}; use SMC() or RandomWalk()")


def check_size(request: Request, n_rows: int) -> None:
    problem = request.problem
    n_outputs = problem.n_objectives + problem.n_inequalities + problem.n_equalities
    count = total_chains(request) * n_rows * (request.chart.n_values + n_outputs)
    if count > _MOST_NUMBERS:
        raise MemoryError(
            f"the draws would hold {count:,} numbers, over the limit of {_MOST_NUMBERS:,}; lower "
            "n_draws, n_chains or the number of weights"
        )


def start_values(request: Request, n: int) -> np.ndarray:
    """Return ``n`` rows of values and weights for each chain, evenly taken from ``initial``."""
    initial, chart, weights = request.initial, request.chart, None
    if isinstance(initial, Posterior):
        initial, weights = initial.space.flatten(initial.x), initial.weights
    assert isinstance(initial, np.ndarray)
    if weights is None or not chart.n_weights:
        weights = np.ones((*initial.shape[:-1], chart.n_weights)) / max(chart.n_weights, 1)
    rows = np.concatenate([initial, weights], axis=-1).reshape(-1, chart.n_values)
    total = total_chains(request) * n
    return rows[(2 * np.arange(total) + 1) * len(rows) // (2 * total)].reshape(-1, n, rows.shape[1])


def evenly(rows: np.ndarray, n: int) -> np.ndarray:
    """Take ``n`` evenly spaced rows along the second axis."""
    return rows[:, (2 * np.arange(n) + 1) * rows.shape[1] // (2 * n)]


def first_tally(points: Point) -> Tally:
    """Count evaluations that were no move."""
    events = np.bincount(points.event.ravel(), minlength=N_EVENTS + 1)[1:]
    return Tally(0, 0, points.event.size, 0, 0, 0, events)


def count_events(tally: Tally) -> np.ndarray:
    return tally.events.reshape(-1, N_EVENTS).sum(axis=0, dtype=np.int64)


def counted(run: Run, tally: Tally) -> Run:
    """Add a chunk's counts to the run."""
    events = count_events(tally)
    if events[IMPROPER]:
        raise ValueError(
            "inverse_temperature is a Gamma prior, but the scalarization falls below minus its "
            "rate, where the density is infinite; give the scalarization an ideal_point that "
            "keeps it non-negative"
        )
    return run._replace(
        n_evaluations=run.n_evaluations + int(np.sum(tally.n_evaluations, dtype=np.int64)),
        n_gradients=run.n_gradients + int(np.sum(tally.n_gradients, dtype=np.int64)),
        n_invalid=run.n_invalid + int(events[INVALID]),
    )


def give_up(request: Request, path: Path, run: Run, points: Point, advice: str) -> NoReturn:
    """Say why some chain has no feasible point."""
    problem, violation = request.problem, points.violation.reshape(len(points.violation), -1)
    chain = violation.min(axis=1).argmax()
    outputs = points.outputs.reshape(*violation.shape, -1)[chain, violation[chain].argmin()]
    values, _, _, constraints, _ = path.split(outputs.astype(float))
    x = problem.space.unflatten(values)
    if run.n_invalid == run.n_evaluations:
        raise all_invalid(run.n_evaluations, x)
    named = zip(problem.inequality_names, constraints, strict=False)
    missed = ", ".join(f"{name} = {value:.4g}" for name, value in named if value > 0)
    missed = missed or "a bound, an equality, a prior's support or the scalarization's limits unmet"
    member = f" for member {chain // request.n_chains} of the batch" * len(request.batch_shape)
    raise ValueError(
        f"no feasible point was found{member}; the least violating, x = {x!r}, has {missed}. If "
        f"there are feasible points, {advice}"
    )


def as_draws(request: Request, outputs: np.ndarray, statistics: dict[str, Any]) -> Draws:
    """Unfold the chains of outputs shaped ``(chains, draws, ...)``, and of their statistics."""

    def unfold(array: np.ndarray) -> np.ndarray:
        return array.reshape(*request.batch_shape, request.n_chains, *array.shape[1:])

    values, weights, f, _, log_density = as_path(request).split(unfold(outputs))
    return Draws(
        values,
        f,
        log_density[..., 0],
        {"weights": weights.astype(float)} if request.chart.n_weights else {},
        {name: unfold(array) for name, array in statistics.items()},
        settings=jax.tree.leaves((request.problem.data, request.density)),
    )
