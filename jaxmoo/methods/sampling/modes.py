"""The modes of a density: choosing them among fits, and the mixture that jumps between them.

A mode is a normal distribution of the smooth entries and, independently of those, ``Marginals`` of
the others. ``search`` finds them.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy  # its submodules load on first use, which spares every solve their time

from jaxmoo.methods.sampling.descent import Normals
from jaxmoo.methods.sampling.fitting import normal_transport
from jaxmoo.methods.sampling.marginals import Marginals
from jaxmoo.methods.sampling.mixture import Mapped, Mixture, Part
from jaxmoo.model.densities.chart import Chart
from jaxmoo_kernels.transport import log_density

MOST_MODES = 12
_LEAST_MASS = 1e-5  # of a mode, as a share of the heaviest; generous, as masses are lower bounds
_MODES_WEIGHT = 2 / 3  # in a mixture with a fit to the draws themselves
_APART = 1 / 5  # of the largest distance to the ends chosen so far
_UNEXPLAINED = 3.0  # an excess of the log-density over all fits, near the top peak
_SLACK = 1 / 4  # a further excess, for each unit of log-density below that peak
# A mode is unvisited if it has this share of the modes' mass, and that part of its due of draws.
# The part is small, since the mass of a mode that is far from normal is underestimated.
_NOTABLE_SHARE, _NEGLIGIBLE_PART = 0.05, 0.01
_FEWEST_DUE = 20  # draws; chance does not take away so many


class Modes(NamedTuple):
    """Approximations along the axes ``(members, modes)``, the heaviest first."""

    side: np.ndarray
    mean: np.ndarray
    factor: np.ndarray
    log_mass: np.ndarray  # minus infinity where a member has fewer modes
    are_complete: bool  # all are nearly normal, and explain the density at the starts and the ends
    jumping: np.ndarray | None = None  # as in ``Normals``

    @classmethod
    def of(cls, normals: Normals) -> "Modes":
        """Keep the fields of fits that a mixture needs."""
        side, mean, factor, log_mass, _, jumping = normals
        return cls(side, mean, factor, log_mass, are_complete=False, jumping=jumping)

    def join(self, chart: Chart, mixture: Mixture, power: np.ndarray) -> Mixture:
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
        by_mass = scipy.special.softmax(tempered, axis=0)
        even = 1 / np.maximum(is_present.sum(axis=0), 1)
        weights = _MODES_WEIGHT * is_present * (by_mass + even) / 2
        parts: list[Part] = [Mapped(transport) for transport in transports]
        return mixture.joined(parts, weights, self._marginals(chart, n_sets))

    def _marginals(self, chart: Chart, n_sets: int) -> tuple[Marginals, ...]:
        if self.jumping is None:
            return ()
        by_mode = np.repeat(self.jumping, n_sets, axis=0).swapaxes(0, 1)
        return tuple(Marginals(chart, rows) for rows in by_mode)

    def _weigh(self, chart: Chart, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log of the density that the modes add up to, and each one's share of it."""
        by_mode = (a.swapaxes(0, 1) for a in (self.side, self.mean, self.factor))
        parts: list[Part] = [Mapped(transport) for transport in map(normal_transport, *by_mode)]
        mixture = Mixture(parts, self.log_mass.T[..., None], self._marginals(chart, 1))
        return mixture.weigh(z, chart.n_smooth)[:2]

    @np.errstate(all="ignore")
    def explain(
        self, chart: Chart, z: np.ndarray, heights: np.ndarray, peak: np.ndarray
    ) -> np.ndarray:
        """Tell where the modes account for the log-density, with more slack far below the peak."""
        excess = heights - self._weigh(chart, z)[0]
        return excess < _UNEXPLAINED + _SLACK * (peak - heights)

    @np.errstate(all="ignore")
    def unvisited(self, chart: Chart, draws: np.ndarray) -> np.ndarray:
        """Return the share of the modes' mass in each that has next to none of the draws.

        This does not rely on jumps, which are all refused where the fits are poor. The draws are
        shaped ``(members, n, size)``, and the result ``(members, modes)``.
        """
        if self.log_mass.shape[1] == 1:
            return np.zeros_like(self.log_mass)
        due = scipy.special.softmax(self.log_mass, axis=1)
        drawn = self._weigh(chart, draws)[1].mean(axis=2).T
        is_notable = due > max(_NOTABLE_SHARE, _FEWEST_DUE / draws.shape[1])
        return np.where(is_notable & (drawn < _NEGLIGIBLE_PART * due), due, 0)

    def positions(self) -> np.ndarray:
        """Return a position in each mode, shaped ``(members, modes, size)``."""
        centres = Normals(self.side, self.mean, self.factor, self.log_mass, self.log_mass).centres()
        if self.jumping is None:
            return centres
        return np.concatenate([centres, self.jumping[:, :, 0]], axis=-1)


def spread_out(ends: np.ndarray, heights: np.ndarray, count: int, n_smooth: int) -> np.ndarray:
    """Choose in turn the highest end that is apart from those chosen, and the farthest."""
    smooth, others = np.split(ends, [n_smooth], axis=-1)
    span = np.ptp(others, axis=1, keepdims=True)
    shares = np.concatenate([scipy.special.expit(smooth), others / (span + (span == 0))], axis=-1)
    members = np.arange(len(ends))
    distances = np.where(np.isfinite(heights), np.inf, -1.0)  # squared
    chosen = []
    for turn in range(count):
        is_apart = distances >= _APART**2 * distances.max(axis=1, keepdims=True)
        scores = distances if turn % 2 else np.where(is_apart, heights, -np.inf)
        chosen.append(scores.argmax(axis=1))
        gaps = shares - shares[members, chosen[-1], None]
        distances = np.minimum(distances, np.einsum("mnd,mnd->mn", gaps, gaps))
    return ends[members[:, None], np.stack(chosen, axis=1)]


@np.errstate(all="ignore")
def distinct(normals: Normals) -> Normals:
    """Keep the heaviest of the fits that agree, and drop those without mass."""
    normals = _heaviest_first(normals)
    transport = normal_transport(normals.side, normals.mean, normals.factor)
    centres = normals.centres()[:, None]
    d, log_volume = centres.shape[-1], transport.log_determinant
    distances = np.sum(log_density(transport, centres)[1] ** 2, axis=-1)  # squared, Mahalanobis
    is_near = np.maximum(distances, distances.mT) < d + 3
    is_as_wide = np.abs(log_volume - log_volume.mT) < 1 + d / 4  # a quarter in each entry
    is_alike = is_near & is_as_wide & agree_in_jumping_entries(normals)
    is_repeated = np.tril(is_alike, -1).any(axis=2)
    is_light = ~(normals.log_mass > normals.log_mass[:, :1] + np.log(_LEAST_MASS))
    return without(normals, is_repeated | is_light)


def agree_in_jumping_entries(normals: Normals) -> np.ndarray:
    """Tell for each pair of fits whether those entries' means differ by less than their spreads."""
    if normals.jumping is None:
        return np.array(True)
    mean, variance = normals.jumping.mean(axis=2), normals.jumping.var(axis=2)
    squares = (mean[:, :, None] - mean[:, None]) ** 2
    return np.all(squares <= variance[:, :, None] + variance[:, None], axis=-1)


def without(normals: Normals, is_dropped: np.ndarray) -> Normals:
    """Drop fits, and keep as many places as the member with the most modes needs."""
    log_mass = np.where(is_dropped, -np.inf, normals.log_mass)
    count = np.clip(np.isfinite(log_mass).sum(axis=1).max(), 1, MOST_MODES)
    normals = _heaviest_first(normals._replace(log_mass=log_mass))
    return jax.tree.map(lambda a: a[:, :count], normals)


def _heaviest_first(normals: Normals) -> Normals:
    order = np.argsort(-normals.log_mass, axis=1, kind="stable")
    return jax.tree.map(lambda a: a[np.arange(len(order))[:, None], order], normals)
