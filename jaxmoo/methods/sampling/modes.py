"""The modes that descents from many starts find, and the jumps to them.

Tempering starves a narrow mode while the density is hot, and a chain never leaves the mode that it
is in. A descent needs only to start in a mode's basin.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
import scipy  # its submodules load on first use, which spares every solve their time

from jaxmoo.methods.sampling import bookkeeping, programs
from jaxmoo.methods.sampling.base import Request, Run
from jaxmoo.methods.sampling.descent import Normals, descend, fit_normals
from jaxmoo.methods.sampling.fitting import fit_transport, normal_transport
from jaxmoo.methods.sampling.mixture import Mapped, Mixture
from jaxmoo.methods.sampling.programs import Path
from jaxmoo_kernels.transport import log_density

_MOST_MODES = 12  # and candidates in a round
_ROUNDS = 2  # of candidates; the second are ends of descents that the first do not explain
_ENOUGH_STARTS, _MOST_STARTS = 256, 8192
_MOST_BATCHES = 4  # of starts; basins shrink with the dimension, so there is one for three entries
_LEAST_MASS = 1e-5  # of a mode, as a share of the heaviest; generous, as masses are lower bounds
_LARGEST_MISFIT = 1.5  # of a mode that counts as normal
_ROUGH_MISFIT = 0.3  # from which a fit may be a mere slice of a mode
_SEGMENT_POINTS = 7  # between two fits, at which a valley is looked for
_VALLEY = 1.0  # its least depth, in the log-density
_MODES_WEIGHT = 2 / 3  # in a mixture with a fit to the draws themselves
_TEST_JUMPS = 6


class Modes(NamedTuple):
    """Normal approximations along the axes ``(members, modes)``, the heaviest first."""

    side: np.ndarray
    mean: np.ndarray
    factor: np.ndarray
    log_mass: np.ndarray  # minus infinity where a member has fewer modes
    are_complete: bool  # all are nearly normal, and explain the density at the starts and the ends

    def join(self, mixture: Mixture, power: np.ndarray) -> Mixture:
        """Add the modes to a mixture, as wide as they are at each set's ``power``.

        Each member has equally many sets. Half of the modes' weight goes by their tempered masses,
        and half evenly.
        """
        n_sets = len(power) // len(self.log_mass)
        side, mean, factor, log_mass = (np.repeat(a, n_sets, 0).swapaxes(0, 1) for a in self[:4])
        factor = factor / np.sqrt(power)[:, None, None]
        transports = list(map(normal_transport, side, mean, factor))
        is_present = np.isfinite(log_mass)
        log_volume = np.stack([transport.log_determinant[:, 0] for transport in transports])
        tempered = np.where(is_present, power * log_mass + (1 - power) * log_volume, -1e300)
        weights = is_present * (
            scipy.special.softmax(tempered, axis=0) + 1 / np.maximum(is_present.sum(0), 1)
        )
        return mixture.joined(list(map(Mapped, transports)), _MODES_WEIGHT * weights / 2)


def can_search(request: Request) -> bool:
    """Tell whether the density has gradients in all of its entries, and few enough of them."""
    chart = request.chart
    return request.problem.differentiable and programs.is_dense(chart) and not chart.jumping


def fewest_points(request: Request) -> int:
    """Return the points that it takes to fit one mode."""
    return 2 * request.chart.size + 16


def count_starts(request: Request, affordable: int) -> int:
    """Return an even number of starts for each member, of which it can afford so many.

    Basins are large in few dimensions, and the members of a batch share a budget.
    """
    useful = max(64 * request.chart.size**2, _ENOUGH_STARTS)
    shared = max(_MOST_STARTS // math.prod(request.batch_shape), _ENOUGH_STARTS // 2)
    return 2 * max(min(affordable, useful, shared) // 2, fewest_points(request))


def evenly(rows: np.ndarray, n: int) -> np.ndarray:
    """Take ``n`` evenly spaced rows along the second axis."""
    return rows[:, (2 * np.arange(n) + 1) * rows.shape[1] // (2 * n)]


class Search:
    """Evaluates ``n`` positions for each member of the batch at a time, and counts them."""

    def __init__(self, request: Request, n: int, random: np.random.Generator) -> None:
        self._request, self._n, self._random = request, n, random
        self._path = Path(request.chart, bookkeeping.as_target(request.problem, request.density, 1))
        self._n_gradients = 0

    def counted(self, run: Run) -> Run:
        """Add the evaluations so far to a run."""
        return run._replace(
            n_evaluations=run.n_evaluations + self._n_gradients,
            n_gradients=run.n_gradients + self._n_gradients,
        )

    def slopes(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return log-densities and their gradients; fewer rows are padded, to compile only once."""
        count = z.shape[1]
        if count > self._n:
            first, rest = self.slopes(z[:, : self._n]), self.slopes(z[:, self._n :])
            return np.hstack([first[0], rest[0]]), np.hstack([first[1], rest[1]])
        padded = np.zeros((len(z), self._n, z.shape[2]), self._request.dtype)
        padded[:, :count] = z
        height, gradient = jax.device_get(programs.slopes(self._path, padded))
        self._n_gradients += height.size
        return height[:, :count].astype(float), gradient[:, :count].astype(float)

    def find_modes(self, feasible: np.ndarray) -> Modes:
        """Descend from uniform starts, of which the infeasible give way to rows of ``feasible``."""
        chart, random = self._request.chart, self._random
        descents = []
        for _ in range(min(max(chart.size // 3, 1), _MOST_BATCHES)):
            starts = chart.draw(random, math.prod(feasible.shape[:2])).reshape(feasible.shape)
            is_feasible = np.isfinite(self.slopes(starts)[0])
            starts = np.where(is_feasible[..., None], starts, feasible)
            descents.append(descend(self.slopes, starts, random))
        ends, heights = (np.concatenate(arrays, axis=1) for arrays in zip(*descents, strict=True))

        n_candidates = min(self._n // fewest_points(self._request), _MOST_MODES)
        is_open, fits = np.isfinite(heights), []
        for _ in range(_ROUNDS):
            centres = _spread_out(ends, np.where(is_open, heights, -np.inf), n_candidates)
            fits.append(fit_normals(self.slopes, centres, self._n // n_candidates, random))
            normals = _distinct(jax.tree.map(lambda *a: np.concatenate(a, axis=1), *fits))
            is_open &= ~_is_explained(normals, ends, heights, heights)
            if not is_open.any():
                break
        is_normal = (normals.misfit < _LARGEST_MISFIT) | np.isneginf(normals.log_mass)
        # The tails must be normal too, or a wide mode could lie around a narrow one.
        has_normal_tails = _is_explained(normals, feasible, self.slopes(feasible)[0], heights)
        are_complete = bool(is_normal.all() and has_normal_tails.all() and not is_open.any())
        return Modes(*self._one_for_each_basin(normals)[:4], are_complete=are_complete)

    def _one_for_each_basin(self, normals: Normals) -> Normals:
        """Drop rough fits that no valley parts from a heavier one, like the slices of a funnel."""
        centres = normals.centres()
        n_members, count, d = centres.shape
        if count == 1:
            return normals
        lighter, heavier = np.tril_indices(count, -1)
        shares = np.linspace(0, 1, _SEGMENT_POINTS)[:, None]
        segments = shares * centres[:, lighter, None] + (1 - shares) * centres[:, heavier, None]
        heights = self.slopes(segments.reshape(n_members, -1, d))[0].reshape(segments.shape[:-1])
        is_joined = np.zeros((n_members, count, count), bool)
        lower_end = np.minimum(heights[..., 0], heights[..., -1])
        is_joined[:, lighter, heavier] = heights.min(axis=-1) > lower_end - _VALLEY
        return _without(normals, is_joined.any(axis=2) & (normals.misfit > _ROUGH_MISFIT))

    def missed_mass(self, draws: np.ndarray) -> np.ndarray:
        """Return for each member the share that jumps carry to a mode where few ``draws`` are.

        Jumps leave the density invariant, so draws that are right give zero. The share is a lower
        bound on the mass that is missed.
        """
        modes, (n_members, n, d) = self.find_modes(draws), draws.shape
        halves = draws.reshape(2 * n_members, n // 2, d)
        others = other_halves(halves)
        own = fit_transport(others, np.ones((len(others), d)), is_dense=True)
        mixture = modes.join(Mixture.of(own), np.ones(len(halves)))

        def heights(z: np.ndarray) -> np.ndarray:
            return self.slopes(z.reshape(draws.shape))[0].reshape(halves.shape[:2])

        def shares(z: np.ndarray) -> np.ndarray:
            return mixture.weigh(z)[1][1:].reshape(-1, n_members, n).mean(axis=2)

        z, height = halves, heights(halves)
        for _ in range(_TEST_JUMPS):
            trial, log_ratio = mixture.propose(z, self._random)
            new_height = heights(trial)
            with np.errstate(invalid="ignore"):
                gain = new_height - height + log_ratio
            is_taken = gain > -self._random.standard_exponential(gain.shape)
            z = np.where(is_taken[..., None], trial, z)
            height = np.where(is_taken, new_height, height)
        before, after = shares(halves), shares(z)
        is_missed = after > 3 * before + 0.02 + 8 / n  # far beyond what chance moves
        return np.where(is_missed, after - before, 0).max(axis=0)


def other_halves(halves: np.ndarray) -> np.ndarray:
    """Swap each pair of neighbours along the first axis."""
    return halves[np.arange(len(halves)) ^ 1]


def _spread_out(ends: np.ndarray, heights: np.ndarray, count: int) -> np.ndarray:
    """Choose in turn the highest end that is apart from those chosen, and the farthest."""
    members, shares = np.arange(len(ends)), scipy.special.expit(ends)
    distances = np.where(np.isfinite(heights), np.inf, -1.0)  # squared
    chosen = []
    for turn in range(count):
        is_apart = distances >= distances.max(axis=1, keepdims=True) / 25
        scores = distances if turn % 2 else np.where(is_apart, heights, -np.inf)
        chosen.append(scores.argmax(axis=1))
        gaps = shares - shares[members, chosen[-1], None]
        distances = np.minimum(distances, np.einsum("mnd,mnd->mn", gaps, gaps))
    return ends[members[:, None], np.stack(chosen, axis=1)]


@np.errstate(all="ignore")
def _distinct(normals: Normals) -> Normals:
    """Keep the heaviest of the fits that agree, and drop those without mass."""
    normals = _heaviest_first(normals)
    transport = normal_transport(*normals[:3])
    centres = normals.centres()[:, None]
    d, log_volume = centres.shape[-1], transport.log_determinant
    distances = np.sum(log_density(transport, centres)[1] ** 2, axis=-1)  # squared, Mahalanobis
    is_near = np.maximum(distances, distances.mT) < d + 3
    is_alike = is_near & (np.abs(log_volume - log_volume.mT) < 1 + d / 4)
    is_repeated = np.tril(is_alike, -1).any(axis=2)
    is_light = ~(normals.log_mass > normals.log_mass[:, :1] + np.log(_LEAST_MASS))
    return _without(normals, is_repeated | is_light)


def _without(normals: Normals, is_dropped: np.ndarray) -> Normals:
    log_mass = np.where(is_dropped, -np.inf, normals.log_mass)
    count = np.clip(np.isfinite(log_mass).sum(axis=1).max(), 1, _MOST_MODES)
    normals = _heaviest_first(normals._replace(log_mass=log_mass))
    return jax.tree.map(lambda a: a[:, :count], normals)


def _heaviest_first(normals: Normals) -> Normals:
    order = np.argsort(-normals.log_mass, axis=1, kind="stable")
    return jax.tree.map(lambda a: a[np.arange(len(order))[:, None], order], normals)


@np.errstate(all="ignore")
def _is_explained(
    normals: Normals, z: np.ndarray, heights: np.ndarray, peaks: np.ndarray
) -> np.ndarray:
    """Tell where some fit accounts for the log-density, with more slack far below the top peak."""
    fitted = np.full(heights.shape, -np.inf)
    for k in range(normals.log_mass.shape[1]):
        part = normal_transport(*(a[:, k] for a in normals[:3]))
        fitted = np.fmax(fitted, log_density(part, z)[0] + normals.log_mass[:, k, None])
    depth = peaks.max(axis=1, keepdims=True) - heights
    return heights - fitted < 3 + depth / 4
