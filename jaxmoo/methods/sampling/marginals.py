"""Simple distributions of whole numbers and of sparse shares, fitted to rows of them on the host.

They let a jump between modes propose these entries too. Rows are shaped ``(sets, n, entries)``,
and each set has a fit of its own. A draw that is outside the space is NaN.
"""

import numpy as np
import scipy  # its submodules load on first use, which spares every solve their time

from jaxmoo.model.densities.chart import Chart
from jaxmoo.model.densities.coordinates import Holdings, Whole

_MOST_BINS = 16
_PSEUDO_COUNT = 0.25  # in each bin, so that a gap between the rows is not taken for a wall
_LEAST_SHAPE = 0.5  # of a Dirichlet distribution; smaller ones draw shares that round to zero
_MOST_CONCENTRATION = 1e7  # rows that are all equal would give an infinite one


def _stray_share(rows: np.ndarray) -> float:
    """Return how often an entry ignores the fit: in under a tenth of the draws for all together."""
    _, n_rows, n_entries = rows.shape
    return 1 / (n_rows + 10 * n_entries)


class _Histograms:
    """Independent whole numbers, each with a histogram over the range of its rows."""

    def __init__(self, block: Whole, rows: np.ndarray) -> None:
        self._lower, self._levels = block.lattice.lower, block.lattice.levels
        self._stray = _stray_share(rows)
        self._start = rows.min(axis=1, keepdims=True)
        span = rows.max(axis=1, keepdims=True) - self._start + 1
        self._width = np.ceil(span / _MOST_BINS)
        n_bins, bins = np.ceil(span / self._width), self._bins(rows)
        counts = [
            np.sum(bins == index, axis=1, keepdims=True) + _PSEUDO_COUNT * (index < n_bins)
            for index in range(int(n_bins.max()))
        ]
        self._masses = np.stack(counts) / sum(counts)  # (bins, sets, 1, entries)

    def _bins(self, rows: np.ndarray) -> np.ndarray:
        return np.floor((rows - self._start) / self._width)

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        bins = self._bins(rows)
        mass = sum(masses * (bins == index) for index, masses in enumerate(self._masses))
        probability = (1 - self._stray) * mass / self._width + self._stray / self._levels
        return np.log(probability).sum(axis=-1)

    def draw(self, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        quantile, within, kind = random.random((3, *shape))
        bins = sum(edge <= quantile for edge in self._masses.cumsum(axis=0)[:-1])
        fitted = self._start + bins * self._width + np.floor(within * self._width)
        anywhere = self._lower + np.floor(within * self._levels)
        rows = np.where(kind < self._stray, anywhere, fitted)
        return np.where(rows < self._lower + self._levels, rows, np.nan)


class _SparseDirichlet:
    """Each share is held or not independently, and those held have a Dirichlet distribution."""

    def __init__(self, block: Holdings, rows: np.ndarray) -> None:
        self._counts = block.counts
        is_held, stray = rows > 0, _stray_share(rows)
        self._chance = (1 - stray) * is_held.mean(axis=1, keepdims=True) + stray / 2

        usual_count = self._chance.sum(axis=2, keepdims=True)
        n_held = is_held.sum(axis=1, keepdims=True)
        mean = rows.sum(axis=1, keepdims=True) / np.maximum(n_held, 1)
        mean = np.where(n_held > 0, mean, 1 / usual_count)
        # A share with the mean m has the variance m * (1 - m) / (concentration + 1).
        widest = np.sum(n_held * mean * (1 - mean), axis=2, keepdims=True)
        squares = np.sum(is_held * (rows - mean) ** 2, axis=(1, 2), keepdims=True)
        concentration = widest / np.maximum(squares, 1e-30) - 1
        concentration = concentration.clip(usual_count, _MOST_CONCENTRATION)
        self._shapes = np.maximum(concentration * mean, _LEAST_SHAPE)

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        is_held = rows > 0
        if_held = (self._shapes - 1) * np.log(np.where(is_held, rows, 1))
        if_held += np.log(self._chance) - scipy.special.gammaln(self._shapes)
        terms = np.where(is_held, if_held, np.log1p(-self._chance))
        total_shape = np.sum(is_held * self._shapes, axis=-1)
        # Rounding leaves the sum of the shares off 1, which a high concentration would magnify.
        return (
            terms.sum(axis=-1)
            + scipy.special.gammaln(total_shape)
            - total_shape * np.log(rows.sum(axis=-1))
        )

    def draw(self, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        is_held = random.random(shape) < self._chance
        amounts = np.zeros(shape)
        amounts[is_held] = random.standard_gamma(np.broadcast_to(self._shapes, shape)[is_held])
        count, (fewest, most) = is_held.sum(axis=-1, keepdims=True), self._counts
        is_allowed = (count >= fewest) & (count <= most)
        return amounts / np.where(is_allowed, amounts.sum(axis=-1, keepdims=True), np.nan)


class Marginals:
    """A fit to the entries of positions that follow the smooth ones. It leaves out permutations."""

    def __init__(self, chart: Chart, rows: np.ndarray) -> None:
        rows = rows.astype(float)
        self._fits: list[tuple[_Histograms | _SparseDirichlet, slice]] = []
        for block, entries in chart.jumping:
            at = slice(entries.start - chart.n_smooth, entries.stop - chart.n_smooth)
            if isinstance(block, Whole):
                self._fits.append((_Histograms(block, rows[..., at]), at))
            elif isinstance(block, Holdings):
                self._fits.append((_SparseDirichlet(block, rows[..., at]), at))

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        """Return the log-density of each row, by count and by the volume of a simplex's face."""
        logs = (fit.log_density(rows[..., at]) for fit, at in self._fits)
        return sum(logs, np.zeros(rows.shape[:-1]))

    def redraw(self, rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Return independent draws, with the permutations of ``rows``."""
        rows = rows.copy()
        for fit, at in self._fits:
            rows[..., at] = fit.draw(rows[..., at].shape, random)
        return rows


def count_fitted(chart: Chart) -> int:
    """Return how many entries of a position have a fit: all but those of permutations."""
    blocks = [block for block, _ in chart.jumping if isinstance(block, Whole | Holdings)]
    return chart.n_smooth + sum(block.size for block in blocks)
