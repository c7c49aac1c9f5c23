"""Tabu search on a program's coefficients, which may pass through infeasible points.

Where several rows are tight at once, as in packing or covering, every single change breaks one, and
branching takes long to meet them all. Here a broken row only costs a penalty. Its weight starts
near the row's multiplier in the relaxation, rises while the row is broken, and falls while it
holds (strategic oscillation). A batch of walkers searches a core of the variables, those of least
reduced cost, each for its own place on the front.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmoo.methods.discrete.integers import IntegerProgram
from jaxmoo.methods.discrete.programs import Relaxation
from jaxmoo.methods.exact.work import Meter

N_WALKERS = 12
_N_ITERATIONS = 150
_N_CORE = 100  # variables
_MOST_ROWS = 400  # that the core touches; an iteration tests every change on each of them
_MOST_REALS = 4  # that only bound a maximum; each is held at a guess
_LONGEST_TENURE = 5  # iterations for which a variable that has changed must stay
# The rise of a broken row's weight in one iteration. Covering wants a slow one and packing a fast
# one, so each walker draws its own between these.
_SLOWEST_RISE = 0.01
_FASTEST_RISE = 0.2
# The fall of the other weights, as a multiple of that rise.
_FEASIBLE_FALL = 2.0  # at a feasible point
_INFEASIBLE_FALL = 0.2
_FIRST_WEIGHT = 1.2  # times the row's multiplier
_LEAST_WEIGHT = 0.3  # times the row's first weight
# A walker's caps lie above its place by a lift and a random margin, both in ranges of the front.
_MOST_LIFT = 0.1
_MOST_MARGIN = 0.04
_PRICE_NOISE = 0.3  # sigma of a lognormal factor on the reduced costs, so that cores differ
_TOLERANCE = 1e-7
_SINGLE_PRECISION = 1e-5  # by which a record must be beaten, as trials are scored in float32
_WORK_PER_ITERATION = 6e-4
_WORK_PER_NUMBER = 4e-9


class _Core(NamedTuple):
    """The variables that may change. The arrays have one more row, which stands for no variable."""

    effects: np.ndarray  # of a unit step of each, on each row and last on the cost
    lower: np.ndarray
    upper: np.ndarray
    groups: np.ndarray  # the one-of-many group of each, or -1
    must_stay_set: np.ndarray  # until another of its group displaces it


def applies(program: IntegerProgram) -> bool:
    """Tell whether a program's real variables are few enough to be guessed."""
    return program.applies and np.sum(~program.feasible.integer) <= _MOST_REALS


def search(
    program: IntegerProgram,
    relaxation: Relaxation,
    known: np.ndarray,
    objectives: np.ndarray,
    unit: float,
    random: np.random.Generator,
    meter: Meter,
) -> np.ndarray:
    """Return the feasible rows of variables that the walkers met and that are not dominated.

    Args:
        program: The constraints.
        relaxation: Solved at the place that is aimed at; its last rows are the objectives'.
        known: For each walker, the variables of a point of the front near that place.
        objectives: Their slopes, in which one range of the front is ``unit``.
    """
    feasible = program.feasible
    m, n = objectives.shape
    relaxed = relaxation.v[:n]
    reduced_costs = np.abs(relaxation.reduced_costs[:n])
    starts, caps = _starts(program, relaxed, known, objectives, unit, random)
    columns = _core_columns(program, starts, reduced_costs, random)

    # An equality is two rows, and each objective's cap is one more.
    rows = sparse.vstack(
        [feasible.inequalities, feasible.equalities, -feasible.equalities, objectives], "csc"
    )
    limits = np.concatenate([feasible.limits, feasible.targets, -feasible.targets])
    walker_limits = np.hstack([np.tile(limits, (len(starts), 1)), caps])
    excess = starts @ rows.T - walker_limits - _TOLERANCE
    multipliers = np.zeros(rows.shape[0])
    multipliers[: len(feasible.limits)] = relaxation.multipliers[: len(feasible.limits)]
    multipliers[-m:] = relaxation.multipliers[-m:]
    slopes = rows[:, columns].toarray().T
    is_touched = _is_touched(program, columns, slopes)
    if not 0 < is_touched.sum() <= _MOST_ROWS:
        return starts[:0]

    costs = multipliers[-m:] @ objectives[:, columns]
    effects = np.column_stack([slopes[:, is_touched], costs])
    core = _Core(
        effects=np.pad(effects, [(0, 1), (0, 0)]),
        lower=feasible.lower[columns],
        upper=feasible.upper[columns],
        groups=program.group_of[columns],
        must_stay_set=program.must_stay_set[columns],
    )
    weights = _first_weights(slopes[:, is_touched], multipliers[is_touched], reduced_costs[columns])
    n_constraints = int(is_touched[:-m].sum())
    owners, met = _walk(
        core, starts[:, columns], excess[:, is_touched], weights, n_constraints, random
    )
    iteration_work = _WORK_PER_ITERATION + _WORK_PER_NUMBER * len(starts) * effects.size
    meter.work += _N_ITERATIONS * iteration_work
    found = starts[owners]
    found[:, columns] = met
    return program.best(found, objectives)


def _starts(
    program: IntegerProgram,
    relaxed: np.ndarray,
    known: np.ndarray,
    objectives: np.ndarray,
    unit: float,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each walker's first variables, and its caps on the objectives.

    Its place lies between the relaxation and its known point, and it starts from the nearer.
    """
    is_real = ~program.feasible.integer
    known = program.with_tight_reals(known)
    shares = random.random((len(known), 1))
    places = relaxed + shares * (known - relaxed)
    is_nearer_relaxation = shares < 0.5
    starts = np.where(is_nearer_relaxation, program.rounded(relaxed, random), known)
    # A maximum of whole numbers is whole.
    is_whole = np.all(np.abs(known - known.round()) < _TOLERANCE, axis=0)
    starts[:, is_real] = np.where(is_whole, np.ceil(places - _TOLERANCE), places)[:, is_real]

    # The front lies above the relaxation by at most as much as the nearest known point does.
    lift = np.min(np.max((known - relaxed) @ objectives.T, axis=1))
    lifts = (1 - shares) * np.clip(lift, 0, _MOST_LIFT * unit)
    margins = _MOST_MARGIN * unit * random.random((len(known), len(objectives)))
    return starts, places @ objectives.T + lifts + margins


def _core_columns(
    program: IntegerProgram,
    starts: np.ndarray,
    reduced_costs: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """Return the variables in which the starts differ or that are cheap, and what they displace."""
    is_set_member = (program.group_of >= 0) & starts.any(axis=0)
    candidates = np.flatnonzero(program.is_free & ~is_set_member)
    prices = reduced_costs * random.lognormal(0, _PRICE_NOISE, len(reduced_costs))
    is_moved = np.ptp(starts, axis=0) > 0
    prices[is_moved] = 0
    order = np.lexsort((random.random(len(candidates)), prices[candidates]))
    columns = candidates[order[:_N_CORE]]
    groups = np.append(program.group_of[columns], program.group_of[is_moved][:_N_CORE])
    return np.append(columns, np.flatnonzero(is_set_member & np.isin(program.group_of, groups)))


def _is_touched(program: IntegerProgram, columns: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Tell which rows the core can change; a move keeps the sum of a group that must be set."""
    _, first, places = np.unique(program.group_of[columns], return_index=True, return_inverse=True)
    displaced = slopes[first[places]] * program.must_stay_set[columns, None]
    return np.any(slopes != displaced, axis=0)


def _first_weights(
    slopes: np.ndarray, multipliers: np.ndarray, reduced_costs: np.ndarray
) -> np.ndarray:
    """Return more than each multiplier, by what makes a typical step cost a typical price."""
    typical_steps = np.abs(slopes).sum(axis=0) / np.count_nonzero(slopes, axis=0)
    prices = reduced_costs[reduced_costs > _TOLERANCE]
    typical_price = np.median(prices) if len(prices) else 1.0
    return _FIRST_WEIGHT * multipliers + typical_price / typical_steps / 2


def _walk(
    core: _Core,
    x: np.ndarray,
    excess: np.ndarray,
    first_weights: np.ndarray,
    n_constraints: int,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Move each row of ``x`` by the best change that is not tabu, over and over.

    Return the points that met the first ``n_constraints`` rows, and before them their walkers.
    """
    n_walkers, n = x.shape
    walkers = np.arange(n_walkers)
    is_member = core.groups >= 0
    is_same_group = (core.groups[:, None] == core.groups) & is_member
    # For each walker and variable, the set member of its group; n if there is none.
    is_set_beside = is_same_group & (x[:, None] > 0)
    displaced = np.where(is_set_beside.any(axis=2), is_set_beside.argmax(axis=2), n)

    # Single precision is enough to choose a change, and twice as fast.
    rough_effects = np.ascontiguousarray(core.effects.T, np.float32)
    x = np.pad(x, [(0, 0), (0, 1)])
    levels = np.pad(excess, [(0, 0), (0, 1)])  # of the rows, and last the cost
    weights = np.tile(first_weights, (n_walkers, 1))
    slowest, fastest = np.log([_SLOWEST_RISE, _FASTEST_RISE])
    rises = np.exp(random.uniform(slowest, fastest, (n_walkers, 1)))
    free_from = np.zeros(x.shape)
    records = np.full(n_walkers, np.inf)
    owners = []
    met = []
    for iteration in range(_N_ITERATIONS):
        now = x[:, :n]
        prefers_up = random.random(now.shape) < 0.5
        is_up = (now <= core.lower) | ((now < core.upper) & prefers_up)
        signs = np.where(is_up, np.float32(1), np.float32(-1))
        leavers = np.where(is_up, displaced, n)
        trials = signs[:, None] * rough_effects[:, :n]  # by walker, row and variable
        trials += levels[:, :, None].astype(np.float32)
        if is_member.any():
            trials -= rough_effects.take(leavers, axis=1).swapaxes(0, 1)
        costs = trials[:, -1]
        violations = np.maximum(trials[:, :-1], 0)
        penalties = (weights[:, None].astype(np.float32) @ violations)[:, 0]

        # A feasible point that is the walker's best so far is taken even if it is tabu.
        is_allowed = is_up | ~core.must_stay_set
        is_record = is_allowed & (penalties == 0) & (costs < records[:, None])
        is_open = np.where(
            is_record.any(axis=1, keepdims=True),
            is_record,
            is_allowed & (free_from[:, :n] <= iteration),
        )
        chosen = np.argmin(np.where(is_open, costs + penalties, np.inf), axis=1)
        is_moving = is_open[walkers, chosen]
        movers = walkers[is_moving]
        chosen = chosen[is_moving]
        left = leavers[movers, chosen]

        steps = signs[movers, chosen]
        levels[movers] += steps[:, None] * core.effects[chosen] - core.effects[left]
        x[movers, chosen] += steps
        x[movers, left] = 0
        tenures = random.integers(1, _LONGEST_TENURE + 1, len(movers))
        free_from[movers, chosen] = free_from[movers, left] = iteration + 1 + tenures
        now_set = np.where(is_up[movers, chosen], chosen, n)[:, None]
        displaced[movers] = np.where(is_same_group[chosen], now_set, displaced[movers])

        is_broken = levels[:, :-1] > 0
        is_feasible = ~is_broken.any(axis=1)
        to_beat = levels[:, -1] - _SINGLE_PRECISION * (1 + np.abs(levels[:, -1]))
        records = np.where(is_feasible, np.minimum(records, to_beat), records)
        falls = np.where(is_feasible, _FEASIBLE_FALL, _INFEASIBLE_FALL)[:, None]
        weights *= 1 + rises * np.where(is_broken, 1, -falls)
        weights = np.maximum(weights, _LEAST_WEIGHT * first_weights)
        meets_constraints = ~is_broken[:, :n_constraints].any(axis=1)
        owners.append(walkers[meets_constraints])
        met.append(x[meets_constraints, :n])
    return np.concatenate(owners), np.concatenate(met)
