"""Tamiz and Yaghoobi's nurse schedule, from Jones, Tamiz and Ries (eds.), 2010."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.bounded import Binary, Real

Roster = dict[str, jax.Array]

_N_NURSES, _N_DAYS = 19, 30
_N_SENIOR = 10  # they come first
_NEEDED = {"day": 4, "evening": 3, "night": 4}
_SENIORS_NEEDED = {"day": 1, "evening": 1, "night": 2}
_WORKS_NIGHTS = np.arange(1, _N_NURSES + 1) != 15
_IS_HOLIDAY = np.isin(np.arange(1, _N_DAYS + 1), [3, 4, 5, 11, 12, 18, 19, 25, 26, 27])
_ON_LEAVE = np.zeros((_N_NURSES, _N_DAYS), bool)
_ON_LEAVE[2, [27, 28]] = _ON_LEAVE[5, [1, 2]] = True


def _rest_and_off(x: Roster) -> tuple[jax.Array, jax.Array]:
    """The day after a night is for rest; any other day without a shift is a day off."""
    rest = jnp.hstack([x["rests_first"][:, None], x["night"][:, :-1]])
    return rest, 1 - x["day"] - x["evening"] - x["night"] - rest


def _objectives(x: Roster) -> Roster:
    return {
        "days_off": _rest_and_off(x)[1].sum(axis=1),
        "days_over_evenings": (x["day"] - x["evening"]).sum(axis=1),
        "quick_returns": x["quick_return"].sum(axis=1),
    }


def _windows(table: jax.Array, offsets: range) -> jax.Array:
    length = _N_DAYS - offsets[-1]
    return jnp.stack([table[:, offset : offset + length] for offset in offsets]).sum(axis=0)


def _inequalities(x: Roster) -> Roster:
    rest, off = _rest_and_off(x)
    nights = x["night"].sum(axis=1)
    seniors = [need - x[shift][:_N_SENIOR].sum(axis=0) for shift, need in _SENIORS_NEEDED.items()]
    return {
        "one_duty": _ON_LEAVE - off,
        "break_in_six_days": 1 - _windows(rest + off, range(6)),
        "nights_running": _windows(x["night"], range(0, 7, 2)) - 3,
        "holiday_off": 1 - jnp.sum(off * (_IS_HOLIDAY & ~_ON_LEAVE), axis=1),
        "fewest_days": 3 - x["day"].sum(axis=1),
        "fewest_evenings": 3 - x["evening"].sum(axis=1),
        "fewest_nights": 6 * _WORKS_NIGHTS - nights,
        "most_nights": nights - 7 * _WORKS_NIGHTS,
        "most_off": off.sum(axis=1) - 9,
        "seniors": jnp.stack(seniors),
        "counted": x["evening"][:, :-1] + x["day"][:, 1:] - 1 - x["quick_return"],
    }


def _equalities(x: Roster) -> Roster:
    cover = {shift: x[shift].sum(axis=0) - need for shift, need in _NEEDED.items()}
    return {**cover, "resting": x["rests_first"].sum() - _NEEDED["night"]}


@cache
def nurse_schedule() -> Problem:
    """A month of day, evening and night shifts for the 19 nurses of a maternity ward.

    Each objective is a vector over the nurses, meant for goals: the days off, the day shifts less
    the evening ones, and the quick returns from an evening to the next day shift. The source's two
    kinds of day off, at most six assigned and three chosen, are one kind here; that allows the same
    rosters.
    """
    space = {shift: Binary((_N_NURSES, _N_DAYS)) for shift in _NEEDED}
    others = {
        "rests_first": Binary(_N_NURSES),
        "quick_return": Real(0, 1, (_N_NURSES, _N_DAYS - 1)),
    }
    return Problem(_objectives, space | others, inequalities=_inequalities, equalities=_equalities)
