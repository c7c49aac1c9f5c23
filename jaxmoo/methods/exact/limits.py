"""Where an epsilon-constraint front puts its next limits.

A row of limits bounds the objectives from above; NaN marks the one to minimize.
"""

from typing import NamedTuple

import numpy as np

from jaxmoo.front.thinning import spans

# On a curve, a step is the least amount by which a limit undercuts a known point.
_WHOLE_STEP = 0.5  # for an objective that moves in whole steps: midway to its next value
_RESOLUTION = 1e-5  # for any other, as a share of its range
_FINEST_STEP = 3e-14  # of its value, since a limit is met only up to the rounding of a sum

# These four are counted in steps.
_HAIR = 0.9  # a limit that is nearer below a gap's upper point has cleared nothing of that gap
_LEAST_GAP = 2.5  # between two points that may have a third between them
_LEAST_UNTRIED, _LEAST_UNTRIED_IF_WHOLE = 2, 1.2  # of a gap that is still open

_FEW_VALUES = 3  # a narrower gap in a whole objective holds at most one more value

# A curve is bisected until it has a third of its points and a few more. The rest are then planned.
_BISECTED_DIVISOR, _SPARE_BISECTIONS = 3, 9
_CURVE_TRIALS_PER_POINT, _SPARE_CURVE_TRIALS = 5, 40  # at most

# For each point of the result, a surface gets at most so many points to thin, and so many trials.
_SURFACE_POINTS_PER_POINT, _SURFACE_TRIALS_PER_POINT = 2, 6
_N_CANDIDATES = 256  # random rows of limits, of which the farthest is tried
_UNLIMITED_SHARE = 0.15  # of their entries, which set no limit


class Trials(NamedTuple):
    """The limits tried so far, what each reached (infinite if nothing), and those planned."""

    limits: np.ndarray
    reached: np.ndarray
    planned: np.ndarray | None = None  # on a curve's second objective; None until they are planned

    def record(self, limits: np.ndarray, reached: np.ndarray) -> "Trials":
        return self._replace(
            limits=np.vstack([self.limits, limits]), reached=np.vstack([self.reached, reached])
        )


class _Gaps(NamedTuple):
    """The stretches between neighbouring points of a curve, in its second objective."""

    low: np.ndarray
    high: np.ndarray
    cleared: np.ndarray  # the front has no other point from ``low`` up to here
    is_open: np.ndarray  # whether there is room for one between here and ``high``
    lengths: np.ndarray  # the arc length of that room, in ranges of the front
    step: float


def along_curve(
    f: np.ndarray, trials: Trials, n_points: int, is_discrete: bool, is_whole: bool
) -> tuple[np.ndarray | None, Trials]:
    """Bisect the gaps of two objectives, then step at even arc length, then fill what is left.

    Args:
        f: The front so far, of at least two points.
        trials: What has been tried.
        n_points: How many points the result should have.
        is_discrete: Whether all variables are.
        is_whole: Whether the second objective, which gets the limit, moves in whole steps.

    Returns:
        The next row of limits, or None if the front is done; and ``trials`` with the latest plan.
    """
    gaps = _gaps_of(f, trials, is_whole)
    most_trials = _CURVE_TRIALS_PER_POINT * n_points + _SPARE_CURVE_TRIALS
    if not gaps.is_open.any() or len(trials.limits) >= most_trials or n_points <= 2:
        return None, trials
    if trials.planned is None and len(f) >= n_points // _BISECTED_DIVISOR + _SPARE_BISECTIONS:
        trials = trials._replace(planned=_even_limits(gaps, n_points))
    if trials.planned is not None:
        for position, limit in enumerate(trials.planned):
            is_inside = (gaps.cleared + gaps.step < limit) & (limit < gaps.high - gaps.step)
            if np.any(gaps.is_open & is_inside):
                remaining = trials.planned[position + 1 :]
                return np.array([np.nan, limit]), trials._replace(planned=remaining)
        if len(f) >= n_points:
            return None, trials
    return np.array([np.nan, _limit_in_longest(gaps, is_discrete, is_whole)]), trials


def _gaps_of(f: np.ndarray, trials: Trials, is_whole: bool) -> _Gaps:
    """A limit that was tried proves the front empty from there down to the next known point."""
    f = f[np.argsort(f[:, 1])]
    low, high = f[:-1, 1], f[1:, 1]
    step = _WHOLE_STEP if is_whole else _RESOLUTION * np.ptp(f[:, 1])
    step = max(step, _FINEST_STEP * np.abs(f[:, 1]).max())

    # A point may lie a hair above the limit that found it, which then clears nothing below it.
    tried = np.sort(np.append(trials.limits[:, 1], -np.inf))
    highest_tried = tried[np.searchsorted(tried, high - _HAIR * step) - 1]
    cleared = np.maximum(low, highest_tried)
    untried = high - cleared
    least_untried = _LEAST_UNTRIED_IF_WHOLE if is_whole else _LEAST_UNTRIED
    is_open = (untried > least_untried * step) & (high - low > _LEAST_GAP * step)

    sides = np.diff(f, axis=0) / spans(f)
    chords = np.hypot(sides[:, 0], sides[:, 1])
    lengths = chords * is_open * untried / (high - low)
    return _Gaps(low, high, cleared, is_open, lengths, step)


def _even_limits(gaps: _Gaps, n_points: int) -> np.ndarray:
    """Return a limit for each point but the two ends, at even arc length over the open gaps."""
    starts = np.append(0, np.cumsum(gaps.lengths))
    places = np.linspace(0, starts[-1], n_points)[1:-1]
    rows = np.searchsorted(starts, places) - 1
    shares = (places - starts[rows]) / gaps.lengths[rows]
    return gaps.cleared[rows] + shares * (gaps.high - gaps.cleared)[rows]


def _limit_in_longest(gaps: _Gaps, is_discrete: bool, is_whole: bool) -> float:
    """Return the limit that halves the longest open gap, or that asks for its highest point."""
    row = gaps.lengths.argmax()
    low, high, cleared = gaps.low[row], gaps.high[row], gaps.cleared[row]
    just_below = high - gaps.step
    # After a miss, a discrete front is asked for the very next point: halving would take longer.
    has_missed = cleared > low
    is_narrow = is_whole and high - low < _FEW_VALUES
    if is_discrete and (has_missed or is_narrow):
        return just_below
    return min((cleared + high) / 2, just_below)


def over_surface(
    f: np.ndarray, trials: Trials, n_points: int, random: np.random.Generator
) -> np.ndarray | None:
    """Minimize each objective in turn, under the untried limits farthest from all that is known.

    Returns:
        The next row of limits, or None if the front is done.
    """
    n_objectives, n_trials = f.shape[1], len(trials.limits)
    has_enough_points = len(f) >= _SURFACE_POINTS_PER_POINT * n_points
    if has_enough_points or n_trials >= _SURFACE_TRIALS_PER_POINT * n_points:
        return None
    for turn in range(n_trials, n_trials + n_objectives):
        objective = turn % n_objectives
        limits = _farthest_untried(f, trials, objective, random)
        if limits is not None:
            return np.insert(limits, objective, np.nan)
    return None


def _farthest_untried(
    f: np.ndarray, trials: Trials, objective: int, random: np.random.Generator
) -> np.ndarray | None:
    """Return limits on the other objectives; None if every candidate has a known outcome."""
    others = np.arange(f.shape[1]) != objective
    least, span = f.min(axis=0), spans(f)
    places = random.random((_N_CANDIDATES, f.shape[1]))
    is_unlimited = random.random(places.shape) < _UNLIMITED_SHARE
    candidates = np.where(is_unlimited, np.inf, least + places * np.ptp(f, axis=0))
    candidates = candidates[:, None, others]  # by candidate, trial and objective

    # Tighter limits than a trial's give its outcome again if they admit its point, or it had none.
    has_same_objective = np.isnan(trials.limits[:, objective])
    tried = trials.limits[has_same_objective][:, others]
    reached = trials.reached[has_same_objective][:, others]
    repeats = (candidates <= tried) & ((candidates >= reached) | np.isinf(reached))
    candidates = candidates[~repeats.all(axis=2).any(axis=1)]
    if not len(candidates):
        return None

    def normalized(rows: np.ndarray) -> np.ndarray:
        return np.minimum((rows - least[others]) / span[others], 1)

    known = np.vstack([f[:, others], tried])
    distances = np.sum((normalized(candidates) - normalized(known)) ** 2, axis=2)
    return candidates[distances.min(axis=1).argmax(), 0]
