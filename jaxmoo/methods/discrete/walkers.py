"""Annealed walks on the host, each with an aim of its own. All that they try may enter the front.

While exploring, a few walkers cool slowly under weighted sums. After that, many walkers start from
points of the archive in each round and take short walks: a Pareto local search.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.thinning import nearest
from jaxmoo.methods.discrete.aims import END_TIE_BREAK, Aims, Outline, end_weights
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.moves import Batch, Moves
from jaxmoo.methods.discrete.stage import Frame, Workspace
from jaxmoo.model.directions import directions

_ITERATIONS = 16  # in a round
_ITERATIONS_IN_A_RUN = 300  # at least, which limits the batch
_SMALLEST_BATCH, _LARGEST_BATCH, _NUMBERS_IN_A_BATCH = 8, 1024, 2**17
_SWEEPS = 12  # of its neighbourhood, that an exploring walker should be able to make
_MOST_EXPLORERS = 32
_MOST_SWEEPS = 200
# The temperature is a quantile of the recent rises of the score. It falls from the first to the
# second while exploring, if there are enough sweeps to cool in.
_HOT, _COLD = 0.05, 0.001
_SWEEPS_TO_COOL = 100
_REHEATED = 0.03  # at most, at the start of a short walk
_END_SHARE = 0.12  # of the short walks
_N_PARTNERS = 12
_LEAST_SHARE = 0.3  # of the proposals are spread evenly over the kinds of move
_MEMORY = 0.7  # of the kinds' success, from round to round
_PRIOR_SUCCESS = 0.1  # of a kind that was not tried, so that none dies out
_OPTIMUM_SHARE = 2 / 3  # of the rounds go to the scalarizations' optima; the rest widen the front

# From rows of objectives and the walkers that own them, to an excess over limits and a score.
Score = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Walkers(NamedTuple):
    points: Points
    success: np.ndarray  # the recent share of each kind's proposals that were improvements
    n_proposals: int = 0


class _Round(NamedTuple):
    starts: Points
    score: Score
    pool: np.ndarray  # rows of values
    partners: np.ndarray  # for each walker, rows of the pool
    quantile: float  # of the temperature
    heat: np.ndarray  # a factor on it, by iteration and walker


class Walking:
    """The walks of one run, which may propose about ``budget`` points."""

    def __init__(self, constraints: Constraints, moves: Moves, budget: int) -> None:
        self._constraints, self._moves = constraints, moves
        width = max(constraints.space.size, len(constraints.tolerance))
        largest = np.clip(_NUMBERS_IN_A_BATCH // width, _SMALLEST_BATCH, _LARGEST_BATCH)
        size = np.clip(budget // _ITERATIONS_IN_A_RUN, _SMALLEST_BATCH, largest)
        self._batch = 2 ** int(np.log2(size))  # as are the chunks of an evaluation
        m, sweep = constraints.model.n_objectives, moves.n_neighbours
        most = min(_MOST_EXPLORERS, self._batch)
        self.n_explorers = int(min(max(budget / 2 / (_SWEEPS * sweep), 2 * m - 1), most))
        # The evaluations of the exploring.
        self.exploring = min(budget / 2, _MOST_SWEEPS * sweep * self.n_explorers)
        n_sweeps = self.exploring / (sweep * self.n_explorers)
        self._hot = max(_HOT * min(n_sweeps / _SWEEPS_TO_COOL, 1), _COLD)

    def first(self, starts: Points) -> Walkers:
        rows = np.arange(self.n_explorers) % len(starts.f)
        return Walkers(starts.take(rows), np.ones(len(self._moves.kinds)))

    def explore(self, work: Workspace, walkers: Walkers, progress: float) -> tuple[Walkers, Points]:
        """Go on with the long walks. Return them, and a sample of what was evaluated."""
        points, n = walkers.points, len(walkers.points.f)
        pool = points.join(work.best)
        frame, m = Frame.around(pool.f), points.f.shape[1]
        aims = Aims(np.zeros((n, m)), directions(m, n) + END_TIE_BREAK, np.zeros(n))
        if self._hot <= 4 * _COLD and len(work.archive.f):  # a greedy walker loses nothing by it
            sums = frame.normalize(work.archive.f) @ aims.weights.T
            own = np.sum(frame.normalize(points.f) * aims.weights, axis=1)
            is_kept = (own <= sums.min(axis=0)) & (work.violation(points) == 0)
            points = pool.take(np.where(is_kept, np.arange(n), n + sums.argmin(axis=0)))
        partners = work.random.integers(n, size=(n, _N_PARTNERS))
        quantile = self._hot * (_COLD / self._hot) ** progress
        heat = np.ones((_ITERATIONS, n))
        return self._walk(
            work, walkers, _Round(points, _by(aims, frame), pool.u, partners, quantile, heat)
        )

    def refine(self, work: Workspace, walkers: Walkers) -> tuple[Walkers, Points]:
        """Take short walks from the front. Return them, and a sample of what was evaluated."""
        random, outline = work.random, Outline(work)
        n, m = max(int(2 * np.sqrt(self._batch)), 1), outline.z.shape[1]
        is_site = random.random(n) < 0.5  # so that neither sparse nor crowded parts are left out
        rows = np.where(
            is_site, random.choice(outline.sites, n), random.choice(outline.in_focus, n)
        )
        objectives, is_end = random.integers(m, size=n), random.random(n) < _END_SHARE
        rows = np.where(is_end, outline.z.argmin(axis=0)[objectives], rows)
        starts = outline.points.take(rows)
        if len(work.optima.f) and random.random() < _OPTIMUM_SHARE:
            members = random.integers(len(work.optima.f), size=n)
            starts, score = work.optima.take(members), _by_scalarization(work, members)
        else:
            z = outline.z[rows]
            beside = outline.z[random.permuted(outline.around(z), axis=1)[:, 0]]
            aims = Aims(
                anchors=z + random.random((n, 1)) * (beside - z),
                weights=np.where(is_end[:, None], end_weights(objectives, m), outline.normals(z)),
                blends=~is_end * random.random(n) ** 2,
            )
            score = _by(aims, outline.frame)
        z = outline.frame.normalize(starts.f)
        near = nearest(z, outline.z, min(_N_PARTNERS, len(outline.z)))
        far = random.choice(outline.sites, (n, 2))
        partners = np.hstack([near, outline.around(z), far])
        heat = np.outer(np.linspace(1, 0, _ITERATIONS) ** 2, random.random(n) ** 2)
        return self._walk(
            work, walkers, _Round(starts, score, outline.points.u, partners, _REHEATED, heat)
        )

    def _walk(self, work: Workspace, walkers: Walkers, plan: _Round) -> tuple[Walkers, Points]:
        """In an iteration, a walker takes its best proposal that passes Metropolis's test."""
        random, constraints = work.random, self._constraints
        points = Points(*(array.copy() for array in plan.starts))
        n, n_kinds = len(points.f), len(self._moves.kinds)
        violation, energy = _assess(work, plan.score, points, np.arange(n))
        shares = (1 - _LEAST_SHARE) * walkers.success / walkers.success.sum()
        shares += _LEAST_SHARE / n_kinds
        tried, improved = np.zeros((2, n_kinds))
        rises, samples = np.zeros(0), points.take(slice(0))
        for heat in plan.heat:
            owners = random.permutation(self._batch) % n
            counts = random.multinomial(self._batch, shares)
            picks = random.integers(plan.partners.shape[1], size=(2, self._batch))
            partners, others = (plan.pool[plan.partners[owners, pick]] for pick in picks)
            parents = points.u[owners]
            values = self._moves.propose(Batch(parents, partners, others), counts, random)
            allowed = constraints.violation(points.u)[owners] if violation.any() else 0
            is_allowed = constraints.violation(values) <= allowed
            rows = np.flatnonzero(is_allowed & np.any(values != parents, axis=1))
            new = work.evaluate(values[rows])
            tried += counts
            if not len(new.f):
                continue
            rows = rows[: len(new.f)]
            owners = owners[rows]
            new_violation, new_energy = _assess(work, plan.score, new, owners)
            rise, is_level = new_energy - energy[owners], new_violation == violation[owners]
            is_nearer = new_violation < violation[owners]
            kinds = np.repeat(np.arange(n_kinds), counts)[rows]
            improved += np.bincount(kinds, is_nearer | (is_level & (rise < 0)), n_kinds)
            rises = np.append(rises, rise[is_level & (rise > 0)])
            rank = int(plan.quantile * len(rises))
            temperature = np.partition(rises, rank)[rank] if rank else 0.0
            margin = rise - temperature * heat[owners] * random.exponential(size=len(rows))
            passed = np.flatnonzero(is_nearer | (is_level & (margin <= 0)))
            passed = passed[np.lexsort((margin[passed], new_violation[passed]))]
            movers, first = np.unique(owners[passed], return_index=True)
            taken = passed[first]
            for array, source in zip(points, new, strict=True):
                array[movers] = source[taken]
            violation[movers], energy[movers] = new_violation[taken], new_energy[taken]
            samples = samples.join(new.take(random.permutation(len(rows))[:_SMALLEST_BATCH]))
        rates = (improved + _PRIOR_SUCCESS) / (tried + 1)
        remembered = _MEMORY * walkers.success / walkers.success.sum()
        success = remembered + (1 - _MEMORY) * rates / rates.sum()
        return Walkers(points, success, walkers.n_proposals + int(tried.sum())), samples


def _assess(
    work: Workspace, score: Score, points: Points, owners: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the violation and the score; the score of an invalid point is 0."""
    is_finite = np.isfinite(points.f).all(axis=1)
    excess, energy = score(np.where(is_finite[:, None], points.f, 0), owners)
    is_valid = is_finite & np.isfinite(energy)
    violation = np.where(is_valid, work.violation(points) + excess, np.inf)
    return violation, np.where(is_valid, energy, 0)


def _by(aims: Aims, frame: Frame) -> Score:
    return lambda f, owners: (np.zeros(len(f)), aims.scores(frame.normalize(f), owners))


def _by_scalarization(work: Workspace, members: np.ndarray) -> Score:
    def score(f: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, excess = work.scores(f)
        own = members[owners], np.arange(len(f))
        return excess[own], value[own]

    return score
