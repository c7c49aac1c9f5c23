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
_SMALLEST_BATCH = 8
_LARGEST_BATCH = 1024
_NUMBERS_IN_A_BATCH = 2**17  # at most, so that long rows come in smaller batches
_EXPLORING_SHARE = 0.5  # of the budget, at most
_SWEEPS = 12  # of its neighbourhood, that an exploring walker should be able to make
_MOST_EXPLORERS = 32
_MOST_SWEEPS = 200
# The temperature is a quantile of the recent rises of the score. It falls from the first to the
# second while exploring, if there are enough sweeps to cool in.
_HOT = 0.05
_COLD = 0.001
_GREEDY = 4 * _COLD  # a walker that starts no hotter is taken to be greedy
_SWEEPS_TO_COOL = 100
_REHEATED = 0.03  # at most, at the start of a short walk
_END_SHARE = 0.12  # of the short walks
_SITE_SHARE = 0.5  # of them start at sites, so that neither sparse nor crowded parts are left out
_N_PARTNERS = 12
_N_FAR_PARTNERS = 2  # of a short walk, from anywhere on the front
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
        self._constraints = constraints
        self._moves = moves
        width = max(constraints.space.size, len(constraints.tolerance))
        largest = np.clip(_NUMBERS_IN_A_BATCH // width, _SMALLEST_BATCH, _LARGEST_BATCH)
        size = np.clip(budget // _ITERATIONS_IN_A_RUN, _SMALLEST_BATCH, largest)
        self._batch = 2 ** int(np.log2(size))  # as are the chunks of an evaluation
        sweep = moves.n_neighbours
        exploring_budget = budget * _EXPLORING_SHARE
        n_affordable = exploring_budget / (_SWEEPS * sweep)
        fewest = 2 * constraints.model.n_objectives - 1
        most = min(_MOST_EXPLORERS, self._batch)
        self.n_explorers = int(min(max(n_affordable, fewest), most))
        # The evaluations of the exploring.
        self.exploring = min(exploring_budget, _MOST_SWEEPS * sweep * self.n_explorers)
        n_sweeps = self.exploring / (sweep * self.n_explorers)
        self._hot = max(_HOT * min(n_sweeps / _SWEEPS_TO_COOL, 1), _COLD)

    def first(self, starts: Points) -> Walkers:
        rows = np.arange(self.n_explorers) % len(starts.f)
        return Walkers(starts.take(rows), np.ones(len(self._moves.kinds)))

    def explore(self, work: Workspace, walkers: Walkers, progress: float) -> tuple[Walkers, Points]:
        """Go on with the long walks. Return them, and a sample of what was evaluated."""
        points = walkers.points
        n, m = points.f.shape
        pool = points.join(work.best)
        frame = Frame.around(pool.f)
        weights = directions(m, n) + END_TIE_BREAK
        aims = Aims(anchors=np.zeros((n, m)), weights=weights, blends=np.zeros(n))
        if self._hot <= _GREEDY and len(work.archive.f):
            # A greedy walker loses nothing by a jump to the archive's best point for its weights.
            sums = frame.normalize(work.archive.f) @ aims.weights.T
            own = np.sum(frame.normalize(points.f) * aims.weights, axis=1)
            is_kept = (own <= sums.min(axis=0)) & (work.violation(points) == 0)
            points = pool.take(np.where(is_kept, np.arange(n), n + sums.argmin(axis=0)))
        partners = work.random.integers(n, size=(n, _N_PARTNERS))
        quantile = self._hot * (_COLD / self._hot) ** progress
        plan = _Round(
            starts=points,
            score=_by_aims(aims, frame),
            pool=pool.u,
            partners=partners,
            quantile=quantile,
            heat=np.ones((_ITERATIONS, n)),
        )
        return self._walk(work, walkers, plan)

    def refine(self, work: Workspace, walkers: Walkers) -> tuple[Walkers, Points]:
        """Take short walks from the front. Return them, and a sample of what was evaluated."""
        random = work.random
        outline = Outline(work)
        n = max(int(2 * np.sqrt(self._batch)), 1)
        m = outline.z.shape[1]
        is_site = random.random(n) < _SITE_SHARE
        site_rows = random.choice(outline.sites, n)
        focus_rows = random.choice(outline.in_focus, n)
        rows = np.where(is_site, site_rows, focus_rows)
        objectives = random.integers(m, size=n)
        is_end = random.random(n) < _END_SHARE
        rows = np.where(is_end, outline.z.argmin(axis=0)[objectives], rows)
        starts = outline.points.take(rows)
        if len(work.optima.f) and random.random() < _OPTIMUM_SHARE:
            members = random.integers(len(work.optima.f), size=n)
            starts = work.optima.take(members)
            score = _by_scalarization(work, members)
        else:
            z = outline.z[rows]
            beside = outline.z[random.permuted(outline.around(z), axis=1)[:, 0]]
            aims = Aims(
                anchors=z + random.random((n, 1)) * (beside - z),
                weights=np.where(is_end[:, None], end_weights(objectives, m), outline.normals(z)),
                blends=~is_end * random.random(n) ** 2,
            )
            score = _by_aims(aims, outline.frame)

        z = outline.frame.normalize(starts.f)
        near = nearest(z, outline.z, min(_N_PARTNERS, len(outline.z)))
        far = random.choice(outline.sites, (n, _N_FAR_PARTNERS))
        cooling = np.linspace(1, 0, _ITERATIONS) ** 2
        first_heat = random.random(n) ** 2
        plan = _Round(
            starts=starts,
            score=score,
            pool=outline.points.u,
            partners=np.hstack([near, outline.around(z), far]),
            quantile=_REHEATED,
            heat=np.outer(cooling, first_heat),
        )
        return self._walk(work, walkers, plan)

    def _walk(self, work: Workspace, walkers: Walkers, plan: _Round) -> tuple[Walkers, Points]:
        """In an iteration, a walker takes its best proposal that passes Metropolis's test."""
        random, constraints = work.random, self._constraints
        points = Points(*(array.copy() for array in plan.starts))
        n = len(points.f)
        n_kinds = len(self._moves.kinds)
        violation, energy = _assess(work, plan.score, points, np.arange(n))
        shares = (1 - _LEAST_SHARE) * walkers.success / walkers.success.sum()
        shares += _LEAST_SHARE / n_kinds
        tried = np.zeros(n_kinds)
        improved = np.zeros(n_kinds)
        rises = np.zeros(0)
        samples = points.take(slice(0))
        for heat in plan.heat:
            # Propose, and evaluate what has changed and breaks the known rows no more than before.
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
            # Compare each proposal with its walker, by violation first.
            rows = rows[: len(new.f)]
            owners = owners[rows]
            new_violation, new_energy = _assess(work, plan.score, new, owners)
            rise = new_energy - energy[owners]
            is_level = new_violation == violation[owners]
            is_nearer = new_violation < violation[owners]
            is_better = is_nearer | (is_level & (rise < 0))
            kinds = np.repeat(np.arange(n_kinds), counts)[rows]
            improved += np.bincount(kinds, weights=is_better, minlength=n_kinds)

            # Metropolis's test: a rise passes if it is within temperature * Exponential(1).
            rises = np.append(rises, rise[is_level & (rise > 0)])
            rank = int(plan.quantile * len(rises))
            temperature = np.partition(rises, rank)[rank] if rank else 0.0
            margin = rise - temperature * heat[owners] * random.exponential(size=len(rows))
            passed = np.flatnonzero(is_nearer | (is_level & (margin <= 0)))

            # Each walker takes the best of its proposals that passed.
            passed = passed[np.lexsort((margin[passed], new_violation[passed]))]
            movers, first = np.unique(owners[passed], return_index=True)
            taken = passed[first]
            for array, source in zip(points, new, strict=True):
                array[movers] = source[taken]
            violation[movers] = new_violation[taken]
            energy[movers] = new_energy[taken]
            sampled = random.permutation(len(rows))[:_SMALLEST_BATCH]
            samples = samples.join(new.take(sampled))

        success = _updated_success(walkers.success, improved, tried)
        return Walkers(points, success, walkers.n_proposals + int(tried.sum())), samples


def _updated_success(success: np.ndarray, improved: np.ndarray, tried: np.ndarray) -> np.ndarray:
    """Blend each kind's share of the earlier success with its share in this round."""
    rates = (improved + _PRIOR_SUCCESS) / (tried + 1)
    remembered = _MEMORY * success / success.sum()
    return remembered + (1 - _MEMORY) * rates / rates.sum()


def _assess(
    work: Workspace, score: Score, points: Points, owners: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the violation and the score; the score of an invalid point is 0."""
    is_finite = np.isfinite(points.f).all(axis=1)
    excess, energy = score(np.where(is_finite[:, None], points.f, 0), owners)
    is_valid = is_finite & np.isfinite(energy)
    violation = np.where(is_valid, work.violation(points) + excess, np.inf)
    return violation, np.where(is_valid, energy, 0)


def _by_aims(aims: Aims, frame: Frame) -> Score:
    def score(f: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(len(f)), aims.scores(frame.normalize(f), owners)

    return score


def _by_scalarization(work: Workspace, members: np.ndarray) -> Score:
    def score(f: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, excess = work.scores(f)
        own = members[owners], np.arange(len(f))
        return excess[own], value[own]

    return score
