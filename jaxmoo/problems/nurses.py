"""Tamiz and Yaghoobi's nurse schedule, from Jones, Tamiz and Ries (eds.), 2010."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.bounded import Binary, Real

Roster = dict[str, jax.Array]  # arrays by name; most are nurses by days

_N_NURSES = 19
_N_DAYS = 30
_N_SENIOR = 10  # they come first
_NEEDED = {"day": 4, "evening": 3, "night": 4}
_SENIORS_NEEDED = {"day": 1, "evening": 1, "night": 2}

# The source numbers nurses and days from 1, and so do these two.
_WORKS_NIGHTS = np.arange(1, _N_NURSES + 1) != 15
_IS_HOLIDAY = np.isin(np.arange(1, _N_DAYS + 1), [3, 4, 5, 11, 12, 18, 19, 25, 26, 27])

_ON_LEAVE = np.zeros((_N_NURSES, _N_DAYS), bool)
_ON_LEAVE[2, [27, 28]] = True
_ON_LEAVE[5, [1, 2]] = True

# Each nurse's limits for the month.
_FEWEST_DAYS = 3
_FEWEST_EVENINGS = 3
_FEWEST_NIGHTS = 6
_MOST_NIGHTS = 7
_MOST_NIGHTS_RUNNING = 3  # each followed by its day of rest
_MOST_DAYS_OFF = 9


def _rest_and_off(x: Roster) -> tuple[jax.Array, jax.Array]:
    """The day after a night is for rest; any other day without a shift is a day off."""
    rest = jnp.hstack([x["rests_first"][:, None], x["night"][:, :-1]])
    off = 1 - x["day"] - x["evening"] - x["night"] - rest
    return rest, off


def _objectives(x: Roster) -> Roster:
    _, off = _rest_and_off(x)
    return {
        "days_off": off.sum(axis=1),
        "days_over_evenings": (x["day"] - x["evening"]).sum(axis=1),
        "quick_returns": x["quick_return"].sum(axis=1),
    }


def _window_sums(table: jax.Array, offsets: range) -> jax.Array:
    """Return ``sum(table[nurse, day + offset])`` over the offsets, for each day where it fits."""
    n_windows = _N_DAYS - offsets[-1]
    shifted = [table[:, offset : offset + n_windows] for offset in offsets]
    return jnp.stack(shifted).sum(axis=0)


def _inequalities(x: Roster) -> Roster:
    rest, off = _rest_and_off(x)
    nights = x["night"].sum(axis=1)
    seniors = [need - x[shift][:_N_SENIOR].sum(axis=0) for shift, need in _SENIORS_NEEDED.items()]
    return {
        "one_duty": _ON_LEAVE - off,  # at most one shift or rest a day, and none on leave
        "break_in_six_days": 1 - _window_sums(rest + off, range(6)),
        "nights_running": _window_sums(x["night"], range(0, 7, 2)) - _MOST_NIGHTS_RUNNING,
        "holiday_off": 1 - jnp.sum(off * (_IS_HOLIDAY & ~_ON_LEAVE), axis=1),
        "fewest_days": _FEWEST_DAYS - x["day"].sum(axis=1),
        "fewest_evenings": _FEWEST_EVENINGS - x["evening"].sum(axis=1),
        "fewest_nights": _FEWEST_NIGHTS * _WORKS_NIGHTS - nights,
        "most_nights": nights - _MOST_NIGHTS * _WORKS_NIGHTS,
        "most_off": off.sum(axis=1) - _MOST_DAYS_OFF,
        "seniors": jnp.stack(seniors),
        # An evening shift and the next day's day shift force that quick return up to 1.
        "counted": x["evening"][:, :-1] + x["day"][:, 1:] - 1 - x["quick_return"],
    }


def _equalities(x: Roster) -> Roster:
    cover = {shift: x[shift].sum(axis=0) - need for shift, need in _NEEDED.items()}
    # Those who worked the last night of the month before rest on the first day.
    return {**cover, "resting": x["rests_first"].sum() - _NEEDED["night"]}


@cache
def nurse_schedule() -> Problem:
    """A month of day, evening and night shifts for the 19 nurses of a maternity ward.

    Each objective is a vector over the nurses, meant for goals: the days off, the day shifts less
    the evening ones, and the quick returns from an evening to the next day shift.

    The source is Tamiz and Yaghoobi, in Jones, Tamiz and Ries (eds.), 2010. Its two kinds of day
    off, at most six assigned and three chosen, are one kind here; that allows the same rosters.
    """
    shifts = {shift: Binary((_N_NURSES, _N_DAYS)) for shift in _NEEDED}
    space = {
        **shifts,
        "rests_first": Binary(_N_NURSES),
        "quick_return": Real(0, 1, (_N_NURSES, _N_DAYS - 1)),
    }
    return Problem(_objectives, space, inequalities=_inequalities, equalities=_equalities)
