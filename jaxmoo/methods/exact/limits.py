"""Where an epsilon-constraint front puts its next limits.

A row of limits bounds the objectives from above; NaN marks the one to minimize.
"""

from typing import NamedTuple

import numpy as np

from jaxmoo.front.thinning import spans

_RESOLUTION = 1e-5  # of an objective's range, unless it moves in whole steps
_FINEST_STEP = 3e-14  # of its value, since a limit is met only up to the rounding of a sum
_N_CANDIDATES = 256
_UNLIMITED_SHARE = 0.15


class Trials(NamedTuple):
    """The limits tried so far, what each reached (infinite if nothing), and those planned."""

    limits: np.ndarray
    reached: np.ndarray
    planned: np.ndarray | None = None

    def record(self, limits: np.ndarray, reached: np.ndarray) -> "Trials":
        return self._replace(
            limits=np.vstack([self.limits, limits]), reached=np.vstack([self.reached, reached])
        )


def along_curve(
    f: np.ndarray, trials: Trials, n_points: int, is_discrete: bool, is_whole: bool
) -> tuple[np.ndarray | None, Trials]:
    """Bisect the gaps of two objectives, then step at even arc length, then fill what is left.

    A limit that was tried proves the front empty from there down to the next known point.
    """
    f = f[np.argsort(f[:, 1])]
    low, high, tried = f[:-1, 1], f[1:, 1], np.sort(np.append(trials.limits[:, 1], -np.inf))
    step = 0.5 if is_whole else _RESOLUTION * np.ptp(f[:, 1])
    step = max(step, _FINEST_STEP * np.abs(f[:, 1]).max())
    # A point may lie a hair above the limit that found it, which then clears nothing below it.
    cleared = np.maximum(low, tried[np.searchsorted(tried, high - 0.9 * step) - 1])
    is_open = high - cleared > (1.2 if is_whole else 2) * step
    is_open &= high - low > 2.5 * step
    lengths = (
        np.hypot(*(np.diff(f, axis=0) / spans(f)).T) * is_open * (high - cleared) / (high - low)
    )
    if not is_open.any() or len(trials.limits) >= 5 * n_points + 40 or n_points <= 2:
        return None, trials
    if trials.planned is None and len(f) >= n_points // 3 + 9:
        ends = np.append(0, np.cumsum(lengths))
        places = np.linspace(0, ends[-1], n_points)[1:-1]
        gaps = np.searchsorted(ends, places) - 1
        shares = (places - ends[gaps]) / lengths[gaps]
        trials = trials._replace(planned=cleared[gaps] + shares * (high - cleared)[gaps])
    for i, limit in enumerate(() if trials.planned is None else trials.planned):
        if np.any(is_open & (cleared + step < limit) & (limit < high - step)):
            assert trials.planned is not None
            return np.array([np.nan, limit]), trials._replace(planned=trials.planned[i + 1 :])
    if len(f) >= n_points and trials.planned is not None:
        return None, trials
    gap = lengths.argmax()
    # After a miss, a discrete front is asked for the very next point: halving would take longer.
    asks_next = is_discrete and (cleared[gap] > low[gap] or (is_whole and high[gap] - low[gap] < 3))
    limit = high[gap] - step if asks_next else (cleared[gap] + high[gap]) / 2
    return np.array([np.nan, min(limit, high[gap] - step)]), trials


def over_surface(
    f: np.ndarray, trials: Trials, n_points: int, random: np.random.Generator
) -> np.ndarray | None:
    """Minimize each objective in turn, under the untried limits farthest from all that is known."""
    m, count = f.shape[1], len(trials.limits)
    if len(f) >= 2 * n_points or count >= 6 * n_points:
        return None
    least, span = f.min(axis=0), spans(f)
    for objective in (count + np.arange(m)) % m:
        others = np.arange(m) != objective
        places = random.random((_N_CANDIDATES, m))
        is_unlimited = random.random(places.shape) < _UNLIMITED_SHARE
        limits = np.where(is_unlimited, np.inf, least + places * np.ptp(f, axis=0))[:, None, others]
        alike = np.isnan(trials.limits[:, objective])
        tried, reached = trials.limits[alike][:, others], trials.reached[alike][:, others]
        repeats = (limits <= tried) & ((limits >= reached) | np.isinf(reached))
        limits = limits[~repeats.all(axis=2).any(axis=1)]
        if len(limits):
            known = np.vstack([f[:, others], tried])
            z, known = (np.minimum((a - least[others]) / span[others], 1) for a in (limits, known))
            farthest = np.sum((z - known) ** 2, axis=2).min(axis=1).argmax()
            return np.insert(limits[farthest, 0], objective, np.nan)
    return None
