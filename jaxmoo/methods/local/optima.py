"""The subproblems of given scalarizations.

Each is replaced by its tangents at the points found so far: Kelley's cutting planes (1960), in the
space of the objectives. For the usual ones, which are maxima of affine terms, the first are exact.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.compiled import map_rows, program
from jaxmoo.methods.local import iterates, pool, waves
from jaxmoo.methods.local.model import Model
from jaxmoo.methods.local.solutions import Solutions
from jaxmoo.methods.local.state import Cuts, State
from jaxmoo.methods.local.subproblems import Subproblems, take
from jaxmoo.methods.local.waves import Requests
from jaxmoo.methods.optimum import best_rows, scores
from jaxmoo.model.scalarizations import Scalarization

MOST_WAVES = 30
_TIE_BREAK = 1e-6  # small, since a scalarization's own optimum is asked for
_TOLERANCE = 1e-9
_RESOLUTION = 1e-3  # of the least weighted objective's share, if that is finer
_ROUNDING = 1e-13  # a share that rounding would swallow
_EXACT = 1e-7  # tangents that miss the scalarization by less, in its range, have found its optimum
_ACCEPTABLE = 1e-4  # the same, once the waves are used up
_LIMIT_MARGIN = 1e-9  # of the range, kept from a hard limit


@program
def _tangents(scalarizations: Scalarization, f: jax.Array) -> tuple[jax.Array, ...]:
    """Return each scalarization's terms, then its excesses, with their slopes at its row of f."""

    def one(scalarization: Scalarization, f: jax.Array) -> tuple[jax.Array, ...]:
        def rows(f: jax.Array) -> jax.Array:
            return jnp.concatenate([scalarization.terms(f), scalarization.excess(f)])

        values = rows(f)
        is_term = jnp.arange(len(values)) < len(scalarization.terms(f))
        return values, jax.jacfwd(rows)(f), is_term

    return map_rows(one)(scalarizations, f)


def _complete(task: Task, ideal_point: np.ndarray, scale: np.ndarray) -> Scalarization:
    assert task.scalarization is not None
    return task.scalarization.with_estimates(ideal_point, scale)


def _cuts_at(task: Task, ideal_point: np.ndarray, scale: np.ndarray, f: np.ndarray) -> Cuts:
    """Return each scalarization's tangents at its row of ``f``, in its own units."""
    whole = _complete(task, ideal_point, scale)
    batch = jax.tree.map(lambda a: np.array(a if whole.batch_shape else [a], float), whole)
    values, slopes, is_term = map(np.asarray, _tangents(batch, f))
    is_used = np.isfinite(values) & np.isfinite(slopes).all(axis=2)
    is_used &= is_term | slopes.any(axis=2)
    slopes = np.where(is_used[:, :, None], slopes, 0)
    offsets = np.where(is_used, (slopes @ f[:, :, None])[..., 0] - values, 1)
    flags = np.zeros(len(f), bool)
    return Cuts(ideal_point, scale, slopes, offsets, 1.0 * (is_used & is_term), flags, ~flags)


def first_cuts(task: Task, state: State) -> Cuts:
    """Cut at each scalarization's best known point."""
    f = pool.archive(state).join(state.preferred).f
    estimates = f.min(axis=0), state.units
    rows = best_rows(*scores(_complete(task, *estimates), f, task.archive_capacity), f)
    cuts = _cuts_at(task, *estimates, f[rows])
    return cuts._replace(is_open=np.count_nonzero(cuts.rates, axis=1) > 0)


def _subproblems(cuts: Cuts) -> tuple[Subproblems, np.ndarray]:
    """Scale the cuts so that the level and each limit vary by about 1; also return its unit."""
    ranges, is_soft = np.abs(cuts.slopes) @ cuts.scale, cuts.rates > 0
    unit = np.max(ranges * is_soft, axis=1, keepdims=True)
    unit = np.where(unit > 0, unit, 1)
    divisors = np.where(is_soft, unit, np.where(ranges > 0, ranges, 1))
    offsets = cuts.offsets / divisors
    offsets -= ~is_soft * (_LIMIT_MARGIN + _ROUNDING * np.abs(offsets))
    caps = cuts.slopes / divisors[:, :, None]
    tie_break = _TIE_BREAK * _shares(caps, cuts) / cuts.scale
    return Subproblems(caps, offsets, cuts.rates, tie_break), unit[:, 0]


def _shares(caps: np.ndarray, cuts: Cuts) -> np.ndarray:
    """Return how much of the level's range each objective makes, or 1 if it has no weight.

    A weight may be tiny and still decide the optimum, if the front has a steep tail.
    """
    shares = np.max(np.abs(caps) * cuts.rates[:, :, None], axis=1) * cuts.scale
    return np.where(shares > _ROUNDING, shares, 1)


def requests(task: Task, model: Model, search: Search) -> tuple[np.ndarray, Requests]:
    """Minimize the cuts of each open scalarization, from its best known point."""
    state: State = search.state
    assert state.cuts is not None
    open_rows, known = np.flatnonzero(state.cuts.is_open), pool.known(task, search)
    subproblems = take(_subproblems(state.cuts)[0], open_rows)
    rows = waves.best_known(subproblems, known.f)[0]
    least_share = np.min(subproblems.tie_break * state.cuts.scale, axis=1) / _TIE_BREAK
    tolerance = np.minimum(_TOLERANCE, _RESOLUTION * least_share)
    guesses = iterates.without_multipliers(model, known.values[rows])
    return open_rows, Requests(
        subproblems,
        tolerance,
        guesses,
        np.full(len(rows), waves.FROM_A_SEED),
    )


def learn(
    task: Task, state: State, rows: np.ndarray, ended: Solutions, is_found: np.ndarray
) -> State:
    """Close the scalarizations whose cuts were exact at the solution, and cut the others there."""
    cuts = state.cuts
    assert cuts is not None
    subproblems, unit = _subproblems(cuts)
    f = np.tile(cuts.ideal_point + cuts.scale, (len(unit), 1))
    f[rows[is_found]] = ended.f[is_found]
    new = _cuts_at(task, cuts.ideal_point, cuts.scale, f)

    excess = (new.slopes @ f[:, :, None])[..., 0] - new.offsets
    value = np.where(new.rates > 0, excess, -np.inf).max(axis=1)
    error = np.abs(value / unit - subproblems.levels(f[:, None])[:, 0])
    error[np.any((new.rates == 0) & (excess > 0), axis=1)] = np.inf
    is_solved, is_open = cuts.is_solved.copy(), cuts.is_open.copy()
    is_solved[rows] = is_found & (error[rows] <= _ACCEPTABLE)
    is_open[rows] = is_found & (error[rows] > _EXACT)
    cuts = cuts._replace(
        slopes=np.hstack([cuts.slopes, new.slopes]),
        offsets=np.hstack([cuts.offsets, new.offsets]),
        rates=np.hstack([cuts.rates, new.rates]),
        is_solved=is_solved,
        is_open=is_open,
    )
    # The pool would drop a dominated point, which a function of the user's own may prefer.
    preferred = state.preferred.join(pool.as_points(take(ended, ended.is_feasible)))
    return state._replace(cuts=cuts, preferred=preferred)
