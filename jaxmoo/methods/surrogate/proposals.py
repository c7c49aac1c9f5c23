"""Putting together the next batch: each of its places gets a move, and the best new point by it."""

from typing import NamedTuple

import numpy as np

from jaxmoo.front.focus import focused_rows
from jaxmoo.methods import batches
from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.sizing import budget_of
from jaxmoo.methods.surrogate import moves, scouting
from jaxmoo.methods.surrogate.admission import is_new, prepare, with_spares
from jaxmoo.methods.surrogate.coordinates import coordinates_of
from jaxmoo.methods.surrogate.guided import Guide, draw_radii, training_size
from jaxmoo.methods.surrogate.moves import Move, log_uniform
from jaxmoo.methods.surrogate.parents import NO_END, Parents, Stock
from jaxmoo.methods.surrogate.sizes import batch_size, is_modelled, model_period
from jaxmoo.methods.surrogate.state import Batch, Knowledge

_PLAIN_ENDS, _GUIDED_ENDS = 0.06, 0.15  # the shares of places that improve one objective alone
_PLAIN_OVERHANG, _GUIDED_OVERHANG = 1.4, 3.0  # a model can tell whether the front goes on
_LEAP_SHARE = 0.3  # of the plain moves from an end, which go on in the direction of the front
_GREED = 0.5  # the share of the plain moves that start on the front, and not in the population
_N_SCREENED, _N_DESCENTS = 16, 4  # candidates for one place
_THRIFTY_SIZE = 32  # a batch or a model of this size gets half as many, which bounds the time
_WHOLE_FRONT_SHARE = 0.3  # of the models; each other one covers a sector
_STRIDES = (1, 1, 1, 3, 8)  # of which each model draws one
_NARROWEST_SECTOR = 0.05  # of the front
_FOCUS_FROM = 0.2  # of the budget; the front's ranges must be known first
_N_REFILLS = 3  # further tries of the plain moves, before random points fill a batch
_RANDOM_TRIES = 8  # for each place that only a random point can fill
_MOST_LISTED = 2**18  # points of a finite space, among which to look for those not yet evaluated


class _Candidates(NamedTuple):
    u: np.ndarray
    places: np.ndarray  # in the batch, for which they compete


def propose(task: Task, search: Search, n: int, random: np.random.Generator) -> Batch:
    """Return ``n`` points that have not been evaluated, or fewer if the space has no more."""
    batch = scouting.propose(task, search, n, random)
    if search.state.frame is not None and len(batch.u) < n:
        batch = _filled_from_front(task, search, batch, n, random)
    if len(batch.u) < n:
        batch = _add(task, batch, _anywhere(task, search, n, random), n)
    return batch


def _filled_from_front(
    task: Task, search: Search, batch: Batch, n: int, random: np.random.Generator
) -> Batch:
    """Extend a batch towards ``n`` points by moves from the front and the population."""
    stock = _stock(task, search)
    kinds = _draw_moves(task, search, n - len(batch.u), random)
    is_guided = kinds >= Move.SCREENED
    if is_guided.any():
        batch = _add(task, batch, _guided(task, search, stock, kinds[is_guided], random), n)
    kinds = np.append(kinds[~is_guided], np.full(with_spares(n) - n, Move.DIFFERENCE))
    for _ in range(1 + _N_REFILLS):
        if len(batch.u) == n:
            break
        batch = _add(task, batch, _plain(task, search, stock, kinds, random), n)
        kinds = random.choice([Move.JUMP, Move.DIFFERENCE], 2 * (n - len(batch.u)))
    return batch


def _stock(task: Task, search: Search) -> Stock:
    state: Knowledge = search.state
    frame = state.frame
    assert frame is not None
    best = search.archive if len(search.archive.f) else frame.front
    if task.focus is not None and search.n_evaluations >= _FOCUS_FROM * budget_of(task):
        frame = frame.take(focused_rows(task.focus, frame.front.f))
        best = frame.front
    population = state.population.join(state.unconstrained)
    return Stock(frame, population, state.explorers, best.take(best.f.argmin(axis=0)))


def _draw_moves(task: Task, search: Search, n: int, random: np.random.Generator) -> np.ndarray:
    """Give each move its share of the places, by systematic sampling."""
    shares = search.state.record.shares(
        budget_of(task), task.problem.n_inequalities, task.problem.n_equalities
    )
    shares[Move.SCREENED :] *= model_period(task) if is_modelled(task, search.n_evaluations) else 0
    positions = (np.arange(n) + random.random()) / n * shares.sum()
    return np.searchsorted(np.cumsum(shares)[:-1], positions, side="right")


def _draw_ends(task: Task, n: int, share: float, random: np.random.Generator) -> np.ndarray:
    objectives = random.integers(task.problem.n_objectives, size=n)
    return np.where(random.random(n) < share, objectives, NO_END)


def _plain(
    task: Task, search: Search, stock: Stock, kinds: np.ndarray, random: np.random.Generator
) -> Batch:
    """Make a point by each of the moves that need no model."""
    coordinates, n = coordinates_of(task.problem.space), len(kinds)
    ends = _draw_ends(task, n, _PLAIN_ENDS, random)
    u, partners, _ = stock.parents(stock.anchors(n, _PLAIN_OVERHANG, random), ends, _GREED, random)
    by_move = [
        moves.jump(u, coordinates, random),
        moves.nudge(u, stock.donors(partners, random), coordinates, random),
        moves.crossover(u, stock.donors(partners, random), random),
        moves.difference(u, partners, random),
    ]
    moved = np.stack(by_move)[kinds, np.arange(n)]
    others = stock.population.u[random.integers(len(stock.population.u), size=n)]
    leaps = (ends != NO_END) & (random.random(n) < _LEAP_SHARE)
    moved[leaps] = moves.extrapolate(u[leaps], others[leaps], random)
    moved, is_promising = prepare(task, search, moves.stop_short(u, moved, coordinates, random))
    return Batch(moved[is_promising], kinds[is_promising])


def _guided(
    task: Task, search: Search, stock: Stock, kinds: np.ndarray, random: np.random.Generator
) -> Batch:
    """Make several candidates for each place, and take those that the model expects most of."""
    hopeful = _hopeful(task, search)[: np.sum(kinds == Move.RESTORE)]
    kinds = kinds.copy()  # in ascending order
    unused = np.flatnonzero(kinds == Move.RESTORE)[len(hopeful) :]
    kinds[unused] = random.choice([Move.SHORT_DESCENT, Move.LONG_DESCENT], len(unused))
    n_features = coordinates_of(task.problem.space).n_features
    thrift = 1 + batch_size(task) // _THRIFTY_SIZE + n_features // _THRIFTY_SIZE
    counts = np.maximum(np.where(kinds == Move.SCREENED, _N_SCREENED, _N_DESCENTS) // thrift, 1)
    places = np.repeat(np.arange(len(kinds)), np.where(kinds == Move.RESTORE, 1, counts))

    width = _sector_width(task, search, random)
    anchors = stock.anchors(len(places) + 1, _GUIDED_OVERHANG, random)
    anchors = anchors[0] + width * (anchors[1:] - anchors[0])
    ends = _draw_ends(task, len(kinds), _GUIDED_ENDS * (width == 1), random)
    parents = stock.parents(anchors, ends[places], 1, random)
    parents.u[kinds[places] == Move.RESTORE] = hopeful
    centres = parents.u[np.unique(places, return_index=True)[1]]
    guide = Guide(task, search, centres, random.choice(_STRIDES))

    u = moves.gaussian(parents.u, parents.partners, random)
    if len(rows := np.flatnonzero(kinds[places] != Move.SCREENED)):
        at, starts = places[rows], Parents(*(part[rows] for part in parents))
        u[rows] = guide.descend(starts, kinds[at], ends[at], draw_radii(kinds, random)[at], random)
    u, is_promising = prepare(task, search, u)
    candidates = _Candidates(u[is_promising], places[is_promising])
    chosen = _choose(task, search, guide, candidates, ends)
    return Batch(candidates.u[chosen], kinds[candidates.places[chosen]])


def _sector_width(task: Task, search: Search, random: np.random.Generator) -> float:
    """Draw the share of the front for this batch's model; a narrow one is more accurate."""
    narrowest = max(2 * training_size(task) / search.n_evaluations, _NARROWEST_SECTOR)
    if narrowest >= 1 or random.random() < _WHOLE_FRONT_SHARE:
        return 1.0
    return float(log_uniform(random, (narrowest, 1), 1)[0])


def _hopeful(task: Task, search: Search) -> np.ndarray:
    """Return the last batch's infeasible points that the front does not dominate, best first."""
    state: Knowledge = search.state
    latest = state.recent.take(slice(-batch_size(task), None))
    violation = search.violation(task, latest)
    rows = np.flatnonzero(np.isfinite(violation) & (violation > 0))
    promise = -violation[rows]
    if len(rows) and len(search.archive.f) and state.frame is not None:
        gain = state.frame.gains(state.frame.normalize(latest.f[rows]))[0]
        rows, promise = rows[gain > 0], (gain + promise)[gain > 0]
    return latest.u[rows[np.argsort(-promise)]]


def _choose(
    task: Task, search: Search, guide: Guide, candidates: _Candidates, ends: np.ndarray
) -> np.ndarray:
    """Fill the places in turn, each with the candidate that adds most beside those chosen."""
    if not len(candidates.u):
        return np.empty(0, int)
    frame = search.state.frame
    hashes = coordinates_of(task.problem.space).hashes(candidates.u)
    f, violation = guide.predict(candidates.u)
    z = frame.normalize(np.nan_to_num(f))
    gain = frame.gains(z)[0]
    is_open, chosen = np.ones(len(z), bool), []
    for place in np.unique(candidates.places)[::-1]:  # the boldest moves choose first
        rows = np.flatnonzero((candidates.places == place) & is_open)
        if not len(rows):
            continue
        merit = gain[rows] if ends[place] == NO_END else -f[rows, ends[place]]
        best = rows[np.lexsort([-merit, violation[rows]])[0]]
        chosen.append(best)
        is_open &= hashes != hashes[best]
        if not violation[best]:
            np.minimum(gain, np.max(z[best] - z, axis=1), out=gain)
    return np.array(chosen, int)


def _anywhere(task: Task, search: Search, n: int, random: np.random.Generator) -> Batch:
    """Return random points or, once half of a finite space is known, the rest of it."""
    space, state = task.problem.space, search.state
    coordinates = coordinates_of(space)
    if coordinates.n_points <= min(2 * len(state.seen) + _RANDOM_TRIES * n, _MOST_LISTED):
        u = coordinates.points(random.permutation(int(coordinates.n_points)))
    else:
        u = coordinates.standard(space.scatter(random.random((_RANDOM_TRIES * n, space.size))))
        u = batches.repaired(task, u, search, inside=True)
    u = u[is_new(task, state, u)]
    u = u[np.argsort(~batches.meets_traced_constraints(task, u, search), kind="stable")]
    return Batch(u, np.full(len(u), Move.JUMP))


def _add(task: Task, batch: Batch, more: Batch, n: int) -> Batch:
    """Extend a batch to at most ``n`` distinct points."""
    u, kinds = np.vstack([batch.u, more.u]), np.concatenate([batch.moves, more.moves])
    rows = coordinates_of(task.problem.space).distinct(u)[:n]
    return batch._replace(u=u[rows], moves=kinds[rows[batch.n_scouting :] - batch.n_scouting])
