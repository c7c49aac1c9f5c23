"""A wave: subproblems that do not depend on each other, solved in batches.

One that fails, or that ends behind a point already known, is tried once more from the best such
point. So a wave never leaves a subproblem worse off than the search had it.
"""

from typing import NamedTuple

import numpy as np

from jaxmoo.methods.local import direct, interior_point, iterates
from jaxmoo.methods.local.banded_system import band_of
from jaxmoo.methods.local.iterates import Evaluator, Guesses, Iterates
from jaxmoo.methods.local.model import Model
from jaxmoo.methods.local.proposals import DirectSolver
from jaxmoo.methods.local.solutions import Solutions
from jaxmoo.methods.local.subproblems import Subproblems, join, put, take

# How far a start is thought to be from its solution, in the subproblem's level.
FROM_NOWHERE = 1.0
FROM_A_SEED = 1e-3
_CLOSE = 1e-6  # for a second try from a start that the first one's barrier led astray

_BATCH_ENTRIES = 2**20  # of all the matrices of a batch, so that they stay near the cache
_VECTORS = 16  # as long as the variables, that a step holds besides
_LARGEST_BATCH = 128
_EVALUATIONS_EACH = 10  # that are kept for a subproblem, so that a small budget finishes some
_LEAD = 10.0  # tolerances by which a known point must be better to count as better
_PAIRS = 2**20  # of subproblems and known points that are compared at once


class Requests(NamedTuple):
    """The subproblems of a wave, and where each starts."""

    subproblems: Subproblems
    tolerance: np.ndarray
    guesses: Guesses
    distance: np.ndarray


class Known(NamedTuple):
    """The feasible points that the search has, or else the least violating one."""

    values: np.ndarray
    f: np.ndarray  # with a handicap where it may be flattered by rounding


class Wave(NamedTuple):
    requests: Requests
    waiting: np.ndarray  # the tickets, which are the rows of ``requests``, not yet started
    under_way: Iterates | None = None
    ended: Solutions | None = None
    is_retrying: bool = False
    n_offered: int = 0  # the tickets under this have been offered to the direct solver

    @property
    def is_over(self) -> bool:
        return not len(self.waiting) and self.under_way is None


def begin(requests: Requests) -> Wave:
    """Queue the requests in their order."""
    return Wave(requests, np.arange(len(requests.distance)))


def advance(evaluate: Evaluator, wave: Wave) -> Wave:
    """Give a batch to the direct solver while it has not seen all; after that, to Newton steps."""
    solver = direct.solver_of(evaluate.model)
    if solver is not None and np.any(wave.waiting >= wave.n_offered):
        return _solve_directly(evaluate, solver, wave)
    return _take_newton_step(evaluate, wave)


def _solve_directly(evaluate: Evaluator, solver: DirectSolver, wave: Wave) -> Wave:
    size = min(_LARGEST_BATCH, solver.largest_batch, _affordable(evaluate, solver.n_passes))
    tickets = wave.waiting[wave.waiting >= wave.n_offered][:size]
    subproblems, tolerance, guesses, _ = take(wave.requests, tickets)
    ended = direct.solve(evaluate, solver, tickets, subproblems, tolerance, guesses)
    waiting = wave.waiting if ended is None else np.setdiff1d(wave.waiting, ended.tickets)
    return _with_ended(wave, ended)._replace(waiting=waiting, n_offered=int(tickets[-1]) + 1)


def _take_newton_step(evaluate: Evaluator, wave: Wave) -> Wave:
    """Fill the batch if it has room, and take one step in it."""
    batch, waiting = wave.under_way, wave.waiting
    size = 0 if batch is None else len(batch.tickets)
    room = min(_batch_size(evaluate.model), _affordable(evaluate, _EVALUATIONS_EACH)) - size
    if len(waiting) and room >= max(size, 1):
        tickets, waiting = waiting[:room], waiting[room:]
        started = iterates.start(evaluate, tickets, *take(wave.requests, tickets))
        batch = started if batch is None else join(batch, started)
    assert batch is not None
    batch, ended = interior_point.step(evaluate, batch)
    under_way = batch if len(batch.tickets) else None
    return _with_ended(wave, ended)._replace(waiting=waiting, under_way=under_way)


def _affordable(evaluate: Evaluator, evaluations_each: int) -> int:
    """Return how many subproblems the budget has room for, and at least one."""
    return max((evaluate.budget - evaluate.n_evaluations) // evaluations_each, 1)


def _with_ended(wave: Wave, ended: Solutions | None) -> Wave:
    if ended is None:
        return wave
    return wave._replace(ended=ended if wave.ended is None else join(wave.ended, ended))


def _batch_size(model: Model) -> int:
    if (band := band_of(model)) is not None:
        entries = (band.width + len(band.long) + _VECTORS) * model.n_variables
    elif model.is_hessian_free:
        entries = (len(model.curved) + 4 * _VECTORS) * model.n_variables
    else:
        n_rows = model.n_constraints - model.n_equalities + len(model.curved)
        entries = (n_rows + model.n_variables) * model.n_dense
    return int(np.clip(_BATCH_ENTRIES // entries, 1, _LARGEST_BATCH))


def retry(model: Model, wave: Wave, known: Known) -> Wave:
    """Queue again what failed or fell behind, to start from its best known point."""
    if wave.is_retrying or not len(known.f):
        return wave
    requests = wave.requests
    ended, is_best = outcomes(wave, known)
    starts = known.values[best_known(requests.subproblems, known.f)[0]]
    starts[is_best] = ended.guess.values[is_best]
    tickets = np.flatnonzero(~(ended.is_solved & is_best))
    # The same start is worth another try only with another barrier.
    is_same = np.all(starts == requests.guesses.values, axis=1)[tickets]
    other = np.where(ended.is_solved[tickets], _CLOSE, FROM_NOWHERE)
    again = take(requests, tickets)._replace(
        guesses=iterates.without_multipliers(model, starts[tickets]),
        distance=np.where(is_same, other, FROM_A_SEED),
    )
    return wave._replace(requests=put(requests, tickets, again), waiting=tickets, is_retrying=True)


def outcomes(wave: Wave, known: Known) -> tuple[Solutions, np.ndarray]:
    """Return the better try of each subproblem that ended, and whether no known point beats it."""
    assert wave.ended is not None
    ended, requests = wave.ended, take(wave.requests, wave.ended.tickets)
    values = np.where(
        ended.is_feasible, requests.subproblems.values(ended.f[:, None])[:, 0], np.inf
    )
    lead = _LEAD * requests.tolerance + 8 * np.spacing(np.abs(values))
    order = np.lexsort((values - lead * ended.is_solved, ended.tickets))
    rows = order[np.unique(ended.tickets[order], return_index=True)[1]]
    best = best_known(take(requests.subproblems, rows), known.f)[1]
    return take(ended, rows), ended.is_feasible[rows] & (values[rows] <= best + lead[rows])


def best_known(subproblems: Subproblems, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return for each subproblem the best row of ``f``, and its value there."""
    size = len(subproblems.rates)
    rows, best = np.zeros(size, int), np.full(size, np.inf)
    block = max(_PAIRS // max(len(f) * subproblems.rates.shape[1], 1), 1)
    for start in range(0, size if len(f) else 0, block):
        part = slice(start, start + block)
        values = take(subproblems, part).values(f[None])
        rows[part], best[part] = values.argmin(axis=1), values.min(axis=1)
    return rows, best
