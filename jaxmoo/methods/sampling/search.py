"""The search for modes by descents from many starts, and the test of chains against them.

Tempering starves a narrow mode while the density is hot, and a chain never leaves the mode that it
is in. A descent needs only to start in a mode's basin. It follows the slopes in the smooth entries,
which are gradients or central differences. The other entries make Metropolis moves in between.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
import scipy  # its submodules load on first use, which spares every solve their time

from jaxmoo.methods.draws import new_keys
from jaxmoo.methods.sampling import bookkeeping, halves, modes, programs
from jaxmoo.methods.sampling.base import Request, Run
from jaxmoo.methods.sampling.descent import (
    DESCENT_STEPS,
    Normals,
    Slopes,
    descend,
    fit_normals,
    screen,
)
from jaxmoo.methods.sampling.fitting import fit_transport
from jaxmoo.methods.sampling.marginals import Marginals, count_fitted
from jaxmoo.methods.sampling.modes import Modes
from jaxmoo.methods.sampling.programs import Path
from jaxmoo.methods.sampling.slices import Slices, fit_slices
from jaxmoo.model.densities.chart import Chart

_ROUNDS = 2  # of fits in ``find_modes``; the second is for ends that the first does not explain
_ENOUGH_STARTS, _MOST_STARTS = 256, 8192  # in a batch: for one member, and for all together
_MOST_BATCHES = 4  # of starts; basins shrink with the dimension, so there is one for three entries
_MOST_NUMBERS = 2**21  # in the starts of all batches together, unless one batch needs more
_SCREENINGS = 8  # batches of starts that are only screened, for each batch after the first
_MOST_SCREENED = 2**19  # numbers in those starts; in many variables a few more starts gain nothing
_HOPPING_COST = 4  # in gradient descents, of a start that has Metropolis moves alone to follow
_FITTING_CALLS = 40  # of the slopes after the descents, roughly
_LARGEST_DENSE_MODE = 256  # smooth entries; a covariance costs their cube in each step of a fit
_LARGEST_SLICED = 1024  # likewise, to find the entries that set the others' scales
_FEW_POINTS = 64  # fit variances, or the marginals of whole numbers
_LEAST_HOPS, _HOPS_FOR_AN_ENTRY, _MOST_HOPS = 20, 5, 400  # Metropolis sweeps in a descent
_LONGER_HOPS = 3  # times as many make the copies of a candidate independent
_LARGEST_MISFIT = 1.5  # of a mode that counts as normal
_ROUGH_MISFIT = 0.3  # from which a fit may be a mere slice of a mode
_SEGMENT_POINTS = 7  # between two fits, at which a valley is looked for
_VALLEY = 1.0  # its least depth, in the log-density
_TEST_JUMPS = 6  # of each draw, in the test for missed mass
# Chance cannot multiply a mode's draws by this factor, and add that share and so many draws.
_MISSED_FACTOR, _MISSED_SHARE, _MISSED_DRAWS = 3, 0.02, 8


class Plan(NamedTuple):
    """The size of a search, for each member of the batch of weights."""

    n_starts: int  # in a batch of starts; an even number
    n_batches: int
    uses_gradients: bool
    n_screenings: int = 0  # further batches, whose descents stop early unless they meet a new mode


def plan_search(
    request: Request, *, allows_gradients: bool, affordable: int, budget: float
) -> Plan | None:
    """Size a search, or return None if there is nothing to search or the budget is too small.

    Args:
        allows_gradients: False asks for differences even where there are gradients.
        affordable: The most starts in a batch, if each step costs one gradient.
        budget: The most evaluations for each member, if there are no gradients.
    """
    chart, n_members = request.chart, math.prod(request.batch_shape)
    if not count_fitted(chart):
        return None
    uses_gradients = allows_gradients and request.problem.differentiable
    slope_cost = 1 if uses_gradients else 2 * chart.n_smooth + 1
    affordable //= slope_cost if chart.n_smooth else _HOPPING_COST
    useful = max(64 * chart.size**2, _ENOUGH_STARTS)  # basins are large in few dimensions
    shared = max(_MOST_STARTS // n_members, _ENOUGH_STARTS // 2)
    room = _MOST_NUMBERS // chart.size
    n_starts = 2 * max(min(affordable, useful, shared, room) // 2, _fewest_points(chart))
    n_batches = max(min(chart.size // 3, _MOST_BATCHES, room // n_starts), 1)
    if uses_gradients:
        in_a_batch = n_members * n_starts * chart.n_smooth
        most_screenings = _MOST_SCREENED // in_a_batch if in_a_batch else 0
        n_screenings = min(_SCREENINGS * (n_batches - 1), most_screenings)
        return Plan(n_starts, n_batches, uses_gradients, n_screenings)
    hop_cost = _count_hops(chart) * len(chart.jumping)
    descent_cost = slope_cost * DESCENT_STEPS * (2 if chart.jumping else 1) + hop_cost
    fitting_cost = slope_cost * _FITTING_CALLS + _ROUNDS * _LONGER_HOPS * hop_cost
    n_batches = min(n_batches, int((budget / n_starts - fitting_cost) // descent_cost))
    return Plan(n_starts, n_batches, uses_gradients) if n_batches > 0 else None


def _fewest_points(chart: Chart, largest_dense: int = _LARGEST_DENSE_MODE) -> int:
    """Return the points that it takes to fit one mode."""
    if chart.n_smooth > largest_dense:
        return _FEW_POINTS
    return max(2 * chart.n_smooth + 16, _FEW_POINTS if chart.jumping else 0)


def _count_hops(chart: Chart) -> int:
    return min(_LEAST_HOPS + _HOPS_FOR_AN_ENTRY * (chart.size - chart.n_smooth), _MOST_HOPS)


class Search:
    """Evaluates a batch of positions for each member at a time, and counts the evaluations."""

    def __init__(self, request: Request, plan: Plan, random: np.random.Generator) -> None:
        self._chart, self._dtype = request.chart, request.dtype
        self._plan, self._random = plan, random
        self._path = Path(request.chart, bookkeeping.as_target(request.problem, request.density, 1))
        self._n_evaluations = self._n_gradients = 0

    def counted(self, run: Run) -> Run:
        """Add the evaluations so far to a run."""
        return run._replace(
            n_evaluations=run.n_evaluations + self._n_evaluations,
            n_gradients=run.n_gradients + self._n_gradients,
        )

    def find_modes(self, feasible: np.ndarray) -> Modes:
        """Descend from uniform starts, of which the infeasible give way to rows of ``feasible``."""
        chart = self._chart
        feasible = bookkeeping.evenly(feasible, self._plan.n_starts)
        descents = [self._descend(self._starts(feasible)) for _ in range(self._plan.n_batches)]
        ends, heights = (np.concatenate(arrays, axis=1) for arrays in zip(*descents, strict=True))
        first_fits = self._fit_some(ends, heights)
        normals = modes.distinct(first_fits)
        found = Modes.of(normals)

        new_ends, new_heights = self._descend_beyond(found, feasible)
        ends, heights = np.hstack([ends, new_ends]), np.hstack([heights, new_heights])
        peak = self._peak(found, heights.max(axis=1, keepdims=True))
        is_open = np.isfinite(heights) & ~found.explain(chart, ends, heights, peak)
        if is_open.any():
            second_fits = self._fit_some(ends, np.where(is_open, heights, -np.inf))
            fits = jax.tree.map(lambda *a: np.concatenate(a, axis=1), first_fits, second_fits)
            normals = modes.distinct(fits)
            peak = self._peak(Modes.of(normals), peak)

        normals = self._one_for_each_basin(normals)
        found = Modes.of(normals)
        is_normal = (normals.misfit < _LARGEST_MISFIT) | np.isneginf(normals.log_mass)
        # The tails must be normal too, or a wide mode could lie around a narrow one.
        are_complete = bool(
            not chart.jumping
            and is_normal.all()
            and np.all(found.explain(chart, ends, heights, peak) | np.isneginf(heights))
            and found.explain(chart, feasible, self._heights(feasible), peak).all()
        )
        return found._replace(are_complete=are_complete)

    def find_slices(self, draws: np.ndarray) -> list[Slices]:
        """Slice across the entries that set others' scales, with the whole numbers of one draw."""
        chart = self._chart
        if not 1 < chart.n_smooth <= _LARGEST_SLICED:
            return []
        smooth, others = np.split(draws, [chart.n_smooth], axis=-1)
        distances = np.abs(others - np.median(others, axis=1, keepdims=True)).sum(axis=-1)
        typical = others[np.arange(len(draws)), distances.argmin(axis=1), None]
        n_points = _fewest_points(chart, programs.LARGEST_DENSE)
        slopes, is_dense = self._slopes_given(typical), programs.is_dense(chart)
        return fit_slices(slopes, smooth, n_points, self._random, is_dense=is_dense)

    def missed_mass(self, draws: np.ndarray) -> np.ndarray:
        """Return for each member the share of the mass in a mode where few of the ``draws`` are."""
        found = self.find_modes(draws)
        carried = self._carried_by_jumps(found, bookkeeping.evenly(draws, self._plan.n_starts))
        return np.where(carried > 0, carried, found.unvisited(self._chart, draws).max(axis=1))

    def _carried_by_jumps(self, found: Modes, draws: np.ndarray) -> np.ndarray:
        """Return for each member the largest share of the draws that jumps add to a mode.

        Jumps leave the density invariant, so draws that are right give zero. The share is a lower
        bound on the mass that is missed.
        """
        chart, (n_members, n, _) = self._chart, draws.shape
        start = halves.split(draws)
        smooth = halves.swapped(start)[..., : chart.n_smooth]
        own = fit_transport(smooth, np.ones_like(smooth[:, 0]), is_dense=programs.is_dense(chart))
        mixture = found.join(chart, halves.as_mixture(chart, draws, own), np.ones(len(start)))

        def heights(z: np.ndarray) -> np.ndarray:
            return self._heights(z.reshape(draws.shape)).reshape(start.shape[:2])

        def shares(z: np.ndarray) -> np.ndarray:
            in_modes = mixture.weigh(z, chart.n_smooth)[1][1:]
            return in_modes.reshape(-1, n_members, n).mean(axis=2)

        z, height = start, heights(start)
        for proposal in _TEST_JUMPS * halves.proposals(chart, mixture):
            trial, log_ratio = proposal.propose(z, self._random, chart.n_smooth)
            new_height = heights(trial)
            with np.errstate(invalid="ignore"):
                gain = new_height - height + log_ratio
            is_taken = gain > -self._random.standard_exponential(gain.shape)
            z = np.where(is_taken[..., None], trial, z)
            height = np.where(is_taken, new_height, height)
        before, after = shares(start), shares(z)
        is_missed = after > _MISSED_FACTOR * before + _MISSED_SHARE + _MISSED_DRAWS / n
        return np.where(is_missed, after - before, 0).max(axis=0)

    def _starts(self, feasible: np.ndarray) -> np.ndarray:
        starts = self._chart.draw(self._random, math.prod(feasible.shape[:2]))
        starts = starts.reshape(feasible.shape)
        return np.where(np.isfinite(self._heights(starts))[..., None], starts, feasible)

    def _descend(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends and their log-densities.

        The smooth entries go first. While they are far from a narrow mode, the whole numbers that
        lead to it look worse than any others.
        """
        chart = self._chart
        if not chart.jumping:
            return self._descend_smooth(starts)
        if not chart.n_smooth:
            return self._hop(starts, _count_hops(chart))
        ends, _ = self._descend_smooth(starts)
        ends, _ = self._hop(ends, _count_hops(chart))
        return self._descend_smooth(ends)

    def _descend_beyond(self, found: Modes, feasible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Screen further starts, and descend from the batch of them with the deepest valleys.

        Return the ends and their log-densities: none, if no valley parts a start from ``found``.
        """
        d = self._chart.n_smooth
        centres = found.positions()[..., :d]
        centres = np.where(np.isfinite(found.log_mass)[..., None], centres, centres[:, :1])
        positions, falls = feasible[:, :0], np.empty((len(feasible), 0))
        for _ in range(self._plan.n_screenings):
            smooth, others = np.split(self._starts(feasible), [d], axis=-1)
            smooth, fall = screen(self._slopes_given(others), smooth, centres, self._random)
            positions = np.hstack([positions, np.concatenate([smooth, others], axis=-1)])
            falls = np.hstack([falls, fall])
        if not np.any(falls > _VALLEY):
            return positions[:, :0], falls[:, :0]
        deepest = np.argsort(-falls, axis=1)[:, : self._plan.n_starts]
        return self._descend(np.take_along_axis(positions, deepest[..., None], axis=1))

    def _descend_smooth(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        smooth, others = np.split(starts, [self._chart.n_smooth], axis=-1)
        ends, heights = descend(self._slopes_given(others), smooth, self._random)
        return np.concatenate([ends, others], axis=-1), heights

    def _peak(self, found: Modes, highest: np.ndarray) -> np.ndarray:
        """Raise ``highest`` to the modes' centres; along a narrow ridge, all ends are far lower."""
        return np.maximum(highest, self._heights(found.positions()).max(axis=1, keepdims=True))

    def _fit_some(self, ends: np.ndarray, heights: np.ndarray) -> Normals:
        """Fit around as many high and distant ends as one batch of evaluations can serve."""
        chart, n_starts = self._chart, self._plan.n_starts
        n_candidates = min(n_starts // _fewest_points(chart), modes.MOST_MODES)
        candidates = modes.spread_out(ends, heights, n_candidates, chart.n_smooth)
        return self._fit(candidates, n_starts // n_candidates)

    @np.errstate(all="ignore")
    def _fit(self, candidates: np.ndarray, n_points: int) -> Normals:
        """Fit the smooth entries given the others, and then draw the others at that centre."""
        chart, (n_members, count, size) = self._chart, candidates.shape
        smooth, others = np.split(candidates, [chart.n_smooth], axis=-1)
        is_dense = chart.n_smooth <= _LARGEST_DENSE_MODE
        slopes = self._slopes_given(others)
        normals = fit_normals(slopes, smooth, n_points, self._random, is_dense=is_dense)
        if not chart.jumping:
            return normals

        centres = np.concatenate([normals.centres(), others], axis=-1)
        copies = np.repeat(centres, n_points, axis=1)
        copies, heights = self._hop(copies, _LONGER_HOPS * _count_hops(chart))
        rows = copies.reshape(n_members * count, n_points, size)[..., chart.n_smooth :]
        # The mass of all values of the others, over that of those held (Gelfand and Dey 1994).
        rise = heights.reshape(n_members, count, n_points) - self._heights(centres)[..., None]
        log_ratios = Marginals(chart, rows).log_density(rows).reshape(rise.shape) - rise
        log_gain = np.log(n_points) - scipy.special.logsumexp(log_ratios, axis=2)
        return normals._replace(
            log_mass=np.where(np.isfinite(log_gain), normals.log_mass + log_gain, -np.inf),
            jumping=rows.reshape(n_members, count, n_points, -1),
        )

    def _one_for_each_basin(self, normals: Normals) -> Normals:
        """Drop rough fits that no valley parts from a heavier one, like the slices of a funnel."""
        n_members, count = normals.log_mass.shape
        is_rough = normals.misfit > _ROUGH_MISFIT
        if count == 1 or not is_rough.any():
            return normals
        positions, d = Modes.of(normals).positions(), self._chart.n_smooth
        lighter, heavier = np.tril_indices(count, -1)
        segments = np.repeat(positions[:, lighter, None], _SEGMENT_POINTS, axis=2)
        shares = np.linspace(0, 1, _SEGMENT_POINTS)[:, None]
        segments[..., :d] += shares * (positions[:, heavier, None, :d] - segments[..., :d])
        heights = self._heights(segments.reshape(n_members, -1, self._chart.size))
        heights = heights.reshape(segments.shape[:-1])
        lower_end = np.minimum(heights[..., 0], heights[..., -1])
        is_joined = np.zeros((n_members, count, count), bool)
        is_joined[:, lighter, heavier] = heights.min(axis=-1) > lower_end - _VALLEY
        is_joined &= modes.agree_in_jumping_entries(normals)
        return modes.without(normals, is_joined.any(axis=2) & is_rough)

    def _slopes_given(self, others: np.ndarray) -> Slopes:
        """Hold the entries that are not smooth; each row of them serves equally many positions."""
        if not self._chart.jumping:
            return self._slopes

        def slopes(smooth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            held = np.repeat(others, smooth.shape[1] // others.shape[1], axis=1)
            return self._slopes(np.concatenate([smooth, held], axis=-1))

        return slopes

    def _heights(self, positions: np.ndarray) -> np.ndarray:
        return self._slopes(positions)[0]

    def _slopes(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return log-densities, and their slopes in the smooth entries."""
        count, n, d = positions.shape[1], self._plan.n_starts, self._chart.n_smooth
        by_differences = not (self._plan.uses_gradients and d)
        batches = (self._padded(positions[:, first : first + n]) for first in range(0, count, n))
        outputs = [
            jax.device_get(programs.slopes(self._path, batch, by_differences)) for batch in batches
        ]
        heights, slopes = (np.hstack(arrays, dtype=float) for arrays in zip(*outputs, strict=True))
        self._n_evaluations += heights.size * (2 * d + 1 if by_differences else 1)
        self._n_gradients += 0 if by_differences else heights.size
        return heights[:, :count], slopes[:, :count]

    def _hop(self, positions: np.ndarray, n_sweeps: int) -> tuple[np.ndarray, np.ndarray]:
        """Move the entries that are not smooth; return the positions and their log-densities."""
        count, keys = positions.shape[1], new_keys(self._random, len(positions))
        moved = programs.hop(self._path, self._padded(positions), keys, np.int32(n_sweeps))
        ends, heights = jax.device_get(moved)
        self._n_evaluations += heights.size * (1 + n_sweeps * len(self._chart.jumping))
        return ends[:, :count].astype(float), heights[:, :count].astype(float)

    def _padded(self, positions: np.ndarray) -> np.ndarray:
        """Repeat the first row up to the size of a batch, so that a program compiles only once."""
        n_members, count, size = positions.shape
        padded = np.empty((n_members, self._plan.n_starts, size), self._dtype)
        padded[:, :count], padded[:, count:] = positions, positions[:, :1]
        return padded
