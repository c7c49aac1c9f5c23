"""What each stage trains, and what it keeps of that."""

import numpy as np

from jaxmoo.front.archive import Points, nondominated
from jaxmoo.front.focus import focused_rows
from jaxmoo.front.thinning import farthest_first
from jaxmoo.methods import optimum
from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.descent import batches, gaps, plan
from jaxmoo.methods.descent.state import Descent, Members, Round, Stage, Wave

SETTLED = 0.005  # of the ranges: the mean gain of a polish under which the front has converged

_SCOUT_RATES = np.geomspace(3e-5, 0.5, plan.N_SCOUT_RATES)
_SCOUT_SHORTFALL = 0.02  # of the best scout's gain
_LEAST_COMPONENT = 0.1  # of a direction, over its largest
_LEAST_WEIGHT = 0.01  # with which an objective joins a run
_RACED_FACTORS = np.array([1, 1 / 3, 3, 1 / 9])  # on the best rate so far
_FILL_RATE = 0.3  # of the rate of the centre, at most
_FILL_REACH = 0.3  # the rate that fills a gap, over the root mean square distance across it
_NEGLIGIBLE = 1e-5  # of an objective's fall from the start: a range under this is no conflict
_ROUNDING = 100  # units in the last place; nor is a range under this


def violation(task: Task, search: Search, members: Members) -> np.ndarray:
    return search.violation(task, Points(members.z, members.f, members.c))


def begin(task: Task, search: Search, n_runs: int, races_rates: bool) -> tuple[Search, Wave]:
    """Return the wave of the plan's first round."""
    state: Descent = search.state
    stage = state.plan[0].stage
    if stage.fills_gaps:
        return _between_neighbours(task, search, n_runs, races_rates)
    rates = state.rate * (_RACED_FACTORS if races_rates else np.ones(1))
    if stage == Stage.CENTRE:
        return search, _centre(task, search, rates)
    if stage == Stage.ENDS:
        return search, _ends(task, search, rates)
    if stage == Stage.SCOUT:
        starts, rates = _alone(task, search, state.given), _SCOUT_RATES if races_rates else rates
    elif stage == Stage.POLISH:
        starts = _spread(task, search, n_runs)
        rates = rates[: n_runs // len(starts.f)]
    else:
        starts, rates = _nearest_optima(task, search), rates[:1]
        rates = rates if state.optima is None else _FILL_RATE * rates
    return search, _raced(state, starts, starts.f, rates)


def _wave(
    state: Descent, starts: Members, anchors: np.ndarray, rates: np.ndarray, groups: np.ndarray
) -> Wave:
    """Aim the runs along the objectives' ranges or, on a surface, away from the ideal point.

    Parallel rays would not reach the rim of a concave surface, where an objective is at its best.
    """
    stage, _, n_steps = state.plan[0]
    directions = np.tile(state.scale, (len(anchors), 1))
    if len(state.scale) > 2 and stage > Stage.ENDS:
        z = (anchors - state.members.f.min(axis=0)) / state.scale + np.finfo(np.float32).tiny
        directions *= np.clip(z / z.max(axis=1, keepdims=True), _LEAST_COMPONENT, 1)
    return Wave(starts, anchors, directions, rates, groups, n_steps)


def _raced(state: Descent, starts: Members, anchors: np.ndarray, rates: np.ndarray) -> Wave:
    """Train each start at each rate."""
    groups = np.repeat(np.arange(len(anchors)), len(rates))
    return _wave(state, starts.take(groups), anchors[groups], np.resize(rates, len(groups)), groups)


def _ends(task: Task, search: Search, rates: np.ndarray) -> Wave:
    """Train each end from the centre, and once from its scout: the centre may be on a saddle."""
    state: Descent = search.state
    m, centre = len(state.scale), state.members.take([0])
    scouts = _alone(task, search, state.members.take(slice(-m, None)))
    from_centre = np.repeat(np.arange(m), max(len(rates) - 1, 1))
    starts = _alone(task, search, centre).take(from_centre).join(scouts)
    groups = np.append(from_centre, np.arange(m))
    rates = np.append(np.resize(rates[: max(len(rates) - 1, 1)], len(from_centre)), [rates[0]] * m)
    if m > 2:  # the corners of a concave surface, or points on the rim of a convex one
        for start in (centre, state.given):
            corners = start.take([0] * m)._replace(weights=(1 - np.eye(m)) / state.scale)
            starts, groups = starts.join(corners), np.append(groups, m + np.arange(m))
            rates = np.append(rates, [rates[0]] * m)
    anchors = np.tile(state.members.f.min(axis=0), (len(groups), 1))
    return _wave(state, starts, anchors, rates, groups)


def _alone(task: Task, search: Search, members: Members) -> Members:
    """Return the best member in each objective, with weight on that objective alone."""
    missed = violation(task, search, members)
    rows = [np.lexsort((column, missed))[0] for column in members.f.T]
    return members.take(rows)._replace(weights=np.diag(1 / search.state.scale))


def _balanced(state: Descent, members: Members) -> Members:
    """Weigh the scaled objectives equally."""
    weights = 1 / state.scale / len(state.scale)
    return members._replace(weights=np.tile(weights, (len(members.f), 1)))


def _centre(task: Task, search: Search, rates: np.ndarray) -> Wave:
    """Go on from the centre so far, or from the most balanced start; the scouts may be extreme."""
    state: Descent = search.state
    is_first = state.plan[1].stage == Stage.CENTRE
    known = _balanced(state, state.given if is_first else state.members.take([0]))
    anchor = np.min(state.members.f, axis=0, keepdims=True)
    merit = _merit(state, _raced(state, known, anchor.repeat(len(known.f), 0), rates[:1]), known)
    start = known.take(np.lexsort((merit, violation(task, search, known)))[:1])
    return _raced(state, start, anchor, rates)


def _spread(task: Task, search: Search, count: int) -> Members:
    """Return the ends, and other members far apart."""
    state: Descent = search.state
    members = state.members
    if len(members.f) == 1:
        return _balanced(state, members)
    ends = np.unique(members.f.argmin(axis=0))
    z = (members.f - members.f.min(axis=0)) / state.scale
    inner = farthest_first(z, ends, count - len(state.scale) + len(ends))[len(ends) :]
    return _alone(task, search, members).join(_with_all_objectives(state, members.take(inner)))


def _with_all_objectives(state: Descent, members: Members) -> Members:
    """Let each objective that varies take part: without one, a point can slide along a rim."""
    is_missing = (members.weights == 0) & state.members.weights.any(axis=0)
    least = _LEAST_WEIGHT * (members.weights @ state.scale)[:, None] / state.scale
    return members._replace(weights=np.where(is_missing, least, members.weights))


def _nearest_optima(task: Task, search: Search) -> Members:
    state: Descent = search.state
    known = state.members if state.optima is None else state.members.join(state.optima)
    return known.take(best_for_scalarizations(task, search, known))


def best_for_scalarizations(task: Task, search: Search, members: Members) -> np.ndarray:
    missed = violation(task, search, members)
    rows = np.flatnonzero(missed == missed.min())
    given = batches.given_scalarizations(task, search.state)
    scores = optimum.scores(given, members.f[rows], task.archive_capacity)
    return rows[optimum.best_rows(*scores, members.f[rows])]


def n_missing(task: Task, state: Descent) -> int:
    """Return how many points a round that fills gaps has to add."""
    stage, size, _ = state.plan[0]
    if len(state.members.f) < 2:
        return 0
    focus = None if stage == Stage.COARSE else task.focus
    missing = max(size - len(focused_rows(focus, state.members.f)), 0)
    if stage == Stage.TOP_UP and missing:  # some of the new points will be dominated again
        return min(2 * missing + 2, size)
    return missing


def _between_neighbours(
    task: Task, search: Search, count: int, races_rates: bool
) -> tuple[Search, Wave]:
    """Start each run between two members, or at one of them if the way between leads uphill."""
    state: Descent = search.state
    members, is_coarse = state.members, state.plan[0].stage == Stage.COARSE
    places = gaps.widest_gaps(members.f, state.scale, count, None if is_coarse else task.focus)
    starts = _with_all_objectives(state, Members(*map(places.interpolate, members)))
    anchors, groups = starts.f, np.arange(len(starts.f))
    rates = np.full(len(groups), state.rate * (1 if is_coarse else _FILL_RATE))
    if not len(groups):
        return search, _wave(state, starts, anchors, rates, groups)

    search, outputs, _ = batches.measure(task, search, starts.z)
    starts = batches.with_outputs(task, starts, starts.z, outputs.copy())
    rise = np.max((starts.f - anchors) / state.scale, axis=1)
    is_uphill = ~(rise <= _longest_step(state, places)) | ~np.isfinite(outputs).all(axis=1)
    nearer = members.take(np.where(places.share <= 0.5, places.first, places.second)[is_uphill])
    starts.z[is_uphill], starts.f[is_uphill], starts.c[is_uphill] = nearer.z, nearer.f, nearer.c
    if races_rates:
        across = (members.z[places.first] - members.z[places.second]) / _nonzero(state.box.unit)
        distances = np.sqrt(np.einsum("ij,ij->i", across, across) / across.shape[1])
        rates = np.minimum(rates, _FILL_REACH * distances)
    return search, _wave(state, starts, anchors, rates, groups)


def _nonzero(units: np.ndarray) -> np.ndarray:
    return np.where(units > 0, units, 1)


def _longest_step(state: Descent, places: gaps.Places) -> np.ndarray:
    """Return the width of each gap, in the objective in which it is widest."""
    f = state.members.f / state.scale
    return np.abs(f[places.first] - f[places.second]).max(axis=1)


def _merit(state: Descent, wave: Wave, members: Members) -> np.ndarray:
    """Return what each run of the wave minimizes, at its member; infinite where undefined."""
    z, smoothing = (members.f - wave.anchors) / wave.directions, batches.smoothing(state)
    prior = batches.priors(wave.starts, wave.directions)
    with np.errstate(all="ignore"):
        largest = smoothing * np.logaddexp.reduce(np.log(prior) + z / smoothing, axis=1)
        merit = largest + batches.tie_break(state) * z.sum(axis=1)
    return np.where(np.isfinite(merit), merit, np.inf)


def conclude(task: Task, search: Search) -> Descent:
    """Keep the best of each group of the finished wave, and go on to the next round."""
    state: Descent = search.state
    wave, stage = state.wave, state.plan[0].stage
    assert wave is not None
    found = wave.finished[0].join(*wave.finished[1:])
    after = state._replace(plan=state.plan[1:], wave=None, n_waves=state.n_waves + 1)
    if stage == Stage.OPTIMA:
        known = wave.starts.join(found)
        return after._replace(optima=known.take(best_for_scalarizations(task, search, known)))

    winners, rates, gains = _winners(task, search, wave, found)
    if stage == Stage.SCOUT:
        scale = _ranges(np.vstack([winners.f, wave.starts.f]), state.scale, 0)
        return after._replace(members=winners, rate=float(rates.max()), scale=scale)
    if stage == Stage.CENTRE:
        is_first = after.plan[0].stage == Stage.CENTRE
        rate = float(rates[0]) if is_first else state.rate
        return after._replace(members=winners.join(state.members), rate=rate)

    known = state.members
    if stage == Stage.ENDS or len(state.scale) == 1:  # the scouts have served
        known = known.take([0]).join(_balanced(state, state.given))
    elif stage == Stage.POLISH:
        is_retrained = (known.f[:, None] == wave.starts.f).all(axis=2).any(axis=1)
        known = known.take(~is_retrained)
    after = after._replace(members=_front(task, search, winners.join(known)))
    floor = _least_range(after)
    after = after._replace(
        members=_without_constants(after, floor),
        scale=_ranges(after.members.f, state.scale, floor),
    )
    if stage == Stage.POLISH:
        ranges = np.maximum(np.ptp(after.members.f, axis=0), floor / SETTLED)
        # The weights turn a gain in merit into a distance, in shares of the ranges.
        gain = np.mean(gains / (winners.weights @ ranges))
        after = after._replace(gain=float(gain))
        after = after._replace(plan=_longer_polish(task, search, after) + after.plan)
    return after


def _winners(
    task: Task, search: Search, wave: Wave, found: Members
) -> tuple[Members, np.ndarray, np.ndarray]:
    """Return the best point of each group, which may be a start; its rate; and its gain."""
    state: Descent = search.state
    merit, start_merit = (_merit(state, wave, members) for members in (found, wave.starts))
    missed, start_missed = (violation(task, search, members) for members in (found, wave.starts))
    is_worse = (missed > start_missed) | ((missed == start_missed) & (merit > start_merit))
    for name in ("z", "f", "c"):
        getattr(found, name)[is_worse] = getattr(wave.starts, name)[is_worse]
    merit, missed = np.where(is_worse, start_merit, merit), np.minimum(missed, start_missed)
    gains = np.where(missed < start_missed, 1, start_merit - merit)

    best = []
    for group in np.unique(wave.groups):
        rows = np.flatnonzero(wave.groups == group)
        rows = rows[missed[rows] == missed[rows].min()]
        # The scout with the lowest rate that suffices has done least harm to the other objectives.
        allowed = 0.0
        if state.plan[0].stage == Stage.SCOUT:
            allowed = _SCOUT_SHORTFALL * abs(start_merit[rows[0]] - merit[rows].min())
        best.append(rows[np.argmax(merit[rows] <= merit[rows].min() + allowed)])
    return found.take(best), wave.rates[best], gains[best]


def _without_constants(state: Descent, floor: np.ndarray) -> Members:
    """Take the weight off an objective that does not vary, which would hold up any maximum."""
    members = state.members
    varies = np.ptp(members.f, axis=0) > floor
    if not varies.any():
        return members
    weights = members.weights * varies
    weights[~weights.any(axis=1)] = varies / state.scale
    return members._replace(weights=weights)


def _front(task: Task, search: Search, members: Members) -> Members:
    """Return the feasible members that none dominates, or else the least violating one."""
    missed = violation(task, search, members)
    if missed.min() > 0:
        return members.take([int(missed.argmin())])
    rows = np.flatnonzero(missed == 0)
    return members.take(rows[nondominated(members.f[rows])])


def _least_range(state: Descent) -> np.ndarray:
    """Return for each objective the difference that is too small to matter."""
    f = state.members.f
    fall = np.nan_to_num(np.abs(state.given.f - f.min(axis=0)), posinf=0).max(axis=0)
    return np.maximum(_NEGLIGIBLE * fall, _ROUNDING * np.spacing(np.abs(f).max(axis=0)))


def _ranges(f: np.ndarray, otherwise: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    f = f[np.isfinite(f).all(axis=1)].astype(float)
    ranges = np.ptp(f, axis=0) if len(f) else np.zeros(f.shape[1])
    return np.where(ranges > floor, ranges, otherwise)


def _longer_polish(task: Task, search: Search, after: Descent) -> tuple[Round, ...]:
    """Return another round of polishing, if the last one gained and the budget has room."""
    assert after.gain is not None
    last: Round = search.state.plan[0]
    rest = plan.cost(task, after.plan, len(after.members.f)) + plan.wave_overhead(task)
    room = (after.budget - search.n_evaluations - rest) // last.size - plan.run_cost(task, 0)
    if after.gain <= SETTLED or room < last.n_steps:
        return ()
    return (last._replace(n_steps=min(2 * last.n_steps, room)),)
