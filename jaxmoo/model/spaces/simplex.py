"""Shares that sum to one, with bounds and a limit on how many are held.

A point ``u`` of the unit cube is decoded in three steps. Under a cardinality, its largest entries
are *held*, and the other shares are zero. Each held share then gets its lower bound. What is left
of the total is divided in proportion to ``u``, but no share passes its upper bound.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import stop_gradient, top_k
from numpy.typing import ArrayLike

from jaxmoo.model.checks import number_array, whole_number, within_limit
from jaxmoo.model.spaces.base import Array, ArraySpace, Space

SMALLEST_HOLDING = 1e-6  # under a cardinality, so that a held share is never zero

# How far a sum may miss one.
_BOUNDS_ROUNDING = 1e-9  # that of the user's bounds, in float64
_HELD_BOUNDS_ROUNDING = 5e-7  # that of the held entries' bounds, which may be in float32
_DECODED_ROUNDING = 1e-6  # that of decoded shares; a larger shortfall is made up
_GIVEN_ROUNDING = 1e-4  # that of a point from outside, which may have been rounded for print

_TINY = 1e-12  # is added to each entry of ``u``, so that a ``u`` of zeros decodes too
_LEAST_HELD_U = 10 * _TINY  # marks an entry as held, although it gets only its lower bound
_NEGLIGIBLE = 1e3 * _TINY  # a part this small is due to the two above, and counts as zero

_NEWTON_STEPS = 4  # towards the factor that fills the total under upper bounds
# A settled entry may lie this far past its upper bound. Its share then stays at the bound when the
# others move a little, and can still leave it.
_OVERSHOOT = 1.05


class _Filling(NamedTuple):
    """The parts of each share. All three are zero for an entry that is not held."""

    floor: Array  # its lower bound
    room: Array  # from there to its upper bound
    extra: Array  # what it is offered above its floor; this may exceed its room


class Simplex(ArraySpace):
    """Non-negative shares that sum to one.

    Args:
        n: The number of shares.
        lower: The least of each share: one number, or one for each. Under a ``cardinality`` it
            applies only to the shares that are held, which are at least 1e-6 in any case.
        upper: The most of each share: one number, or one for each.
        cardinality: ``(fewest, most)``, the bounds on the number of shares that are not zero.
        names: A label for each share, which tables show.

    >>> import numpy as np, jaxmoo as jm
    >>> space = Simplex(4, lower=0.1, upper=0.7, cardinality=(1, 2))
    >>> jm.solve(jm.Problem(lambda x: np.array([1, 4, 2, 3]) @ x, space), jm.Exact()).x.round(6)
    array([[0.7, 0. , 0.3, 0. ]])
    """

    def __init__(
        self,
        n: int,
        lower: ArrayLike = 0,
        upper: ArrayLike = 1,
        cardinality: tuple[int, int] | None = None,
        *,
        names: Sequence[object] | None = None,
    ) -> None:
        self.shape = (within_limit("variables", whole_number("n", n)),)
        self.held_lower = self._checked_bound("lower", lower)
        self.upper = np.minimum(self._checked_bound("upper", upper), 1.0)
        if np.any(self.held_lower < 0) or np.any(self.held_lower > self.upper):
            raise ValueError(f"Simplex needs 0 <= lower <= upper, got {lower!r} and {upper!r}")
        self.cardinality = None if cardinality is None else self._checked_cardinality(cardinality)
        if self.cardinality is None:
            self.lower = self.held_lower
            self._check_total()
        else:
            self.lower = np.zeros(self.shape)
            self.held_lower = np.clip(self.held_lower, SMALLEST_HOLDING, self.upper)
            # The entries to hold where those that ``u`` ranks first cannot sum to one.
            self._fallback = self._feasible_holding(*self.cardinality)
        self._is_capped = bool(np.any(self.upper < 1))
        self._set_names(names)

    def _checked_bound(self, name: str, value: ArrayLike) -> np.ndarray:
        bound = number_array(name, value)
        if bound.shape not in ((), self.shape):
            raise ValueError(f"{name} must be a number or have shape {self.shape}, got {value!r}")
        return np.broadcast_to(bound, self.shape).copy()

    def _checked_cardinality(self, cardinality: tuple[int, int]) -> tuple[int, int]:
        if np.shape(cardinality) != (2,):
            raise ValueError(f"cardinality must be a pair (fewest, most), got {cardinality!r}")
        fewest, most = (whole_number("cardinality", count, 0) for count in cardinality)
        fewest = max(fewest, 1)
        if not fewest <= most <= self.shape[0]:
            raise ValueError(
                f"cardinality needs fewest <= most and 1 <= most <= n = {self.shape[0]}, "
                f"got {cardinality!r}"
            )
        return fewest, most

    def _check_total(self) -> None:
        least = self.lower.sum()
        most = self.upper.sum()
        if least > 1 + _BOUNDS_ROUNDING or most < 1 - _BOUNDS_ROUNDING:
            raise ValueError(
                f"the shares cannot sum to 1: lower sums to {least:g} and upper to {most:g}"
            )

    def _feasible_holding(self, fewest: int, most: int) -> np.ndarray:
        """Mark some entries that can sum to one: the widest ones, or else those of a MILP."""
        is_held, is_feasible = self._hold_largest(self.upper - self.held_lower + _TINY)
        if is_feasible:
            return is_held
        from scipy.optimize import Bounds, LinearConstraint, milp

        solution = milp(
            np.zeros(self.shape),
            constraints=[
                LinearConstraint(self.held_lower, 0, 1),
                LinearConstraint(self.upper, 1, np.inf),
                LinearConstraint(np.ones(self.shape), fewest, most),
            ],
            integrality=1,
            bounds=Bounds(0, self.upper > 0),
        )
        if solution.x is None:
            raise ValueError(
                f"no {fewest} to {most} shares between lower and upper sum to 1; widen "
                "cardinality or the bounds"
            )
        return solution.x > 0.5

    def _hold_largest(self, u: Array) -> tuple[Array, Array]:
        """Mark the largest entries of ``u``; also tell whether they can sum to one.

        Their count is as near to that of the positive entries as cardinality and bounds allow.
        """
        assert self.cardinality is not None
        fewest, most = self.cardinality
        xp = u.__array_namespace__()
        u = xp.where(self.upper > 0, u, -1)  # a share that must be zero ranks last
        order = _largest_first(u, most)

        counts = np.arange(1, most + 1)
        upper = xp.asarray(self.upper)[order]
        is_feasible = (
            (counts >= fewest)
            & (upper > 0)
            & (xp.cumsum(xp.asarray(self.held_lower)[order], axis=-1) <= 1 + _HELD_BOUNDS_ROUNDING)
            & (xp.cumsum(upper, axis=-1) >= 1 - _HELD_BOUNDS_ROUNDING)
        )
        n_positive = xp.sum(u > 0, axis=-1, keepdims=True)
        beyond_any_distance = 2 * self.size
        distance = xp.where(is_feasible, xp.abs(counts - n_positive), beyond_any_distance)
        last_rank = xp.argmin(distance, axis=-1, keepdims=True)

        # Of equal entries, those that come first are held.
        last_entry = xp.take_along_axis(order, last_rank, axis=-1)
        threshold = xp.take_along_axis(u, last_entry, axis=-1)
        is_held = (u > threshold) | ((u == threshold) & (np.arange(self.size) <= last_entry))
        return is_held, xp.any(is_feasible, axis=-1, keepdims=True)

    def _is_held(self, u: Array) -> Array:
        is_held, is_feasible = self._hold_largest(u)
        return u.__array_namespace__().where(is_feasible, is_held, self._fallback)

    def _fill(self, u: Array) -> _Filling:
        """Scale ``u`` by the factor at which ``sum(floor + min(extra, room))`` is one."""
        xp = u.__array_namespace__()
        floor = self.held_lower.astype(u.dtype)
        room = (self.upper - self.held_lower).astype(u.dtype)
        weight = u + _TINY
        if self.cardinality is not None:
            is_held = self._is_held(u)
            floor = floor * is_held
            room = room * is_held
            weight = weight * is_held
        spare = xp.maximum(1 - _total(floor), 0)
        factor = spare / _total(weight)
        if self._is_capped:
            # The sum is concave and piecewise linear in the factor, so Newton's method approaches
            # the right one from below.
            for _ in range(_NEWTON_STEPS):
                is_full = factor * weight >= room
                left_over = spare - _total(xp.where(is_full, room, 0))
                free_weight = _total(xp.where(is_full, 0, weight))
                factor = xp.maximum(factor, left_over / xp.maximum(free_weight, _TINY))
        return _Filling(floor, room, factor * weight)

    def decode(self, u: Array) -> Array:
        xp = u.__array_namespace__()
        floor, room, extra = self._fill(u)
        extra = xp.where(extra > _NEGLIGIBLE, extra, _zero_with_gradient(extra))
        if self._is_capped:
            extra = xp.minimum(extra, room)
            # If Newton's steps fell short, each share fills the same fraction of its unused room.
            missing = 1 - _total(floor + extra)
            unused = room - extra
            all_unused = xp.maximum(_total(unused), _TINY)
            fraction = xp.where(missing > _DECODED_ROUNDING, xp.minimum(missing / all_unused, 1), 0)
            extra += unused * fraction
        return floor + extra

    def settle(self, u: Array) -> Array:
        """Scale ``u`` so that each entry is its share less its lower bound."""
        xp = u.__array_namespace__()
        _, room, extra = self._fill(u)
        if self._is_capped:
            extra = xp.minimum(extra, xp.minimum(_OVERSHOOT * room, 1))
        if self.cardinality is None:
            return xp.where(extra > _NEGLIGIBLE, extra, 0)
        # Equal bounds leave nothing to share out, but the choice of entries must survive.
        return xp.where(self._is_held(u), xp.maximum(extra, _LEAST_HELD_U), 0)

    def scatter(self, uniforms: np.ndarray) -> np.ndarray:
        """Return even shares first, and then ever more concentrated ones: optima can be either."""
        powers = np.geomspace(1, self.size, len(uniforms), dtype=uniforms.dtype)
        relative = uniforms / uniforms.max(axis=-1, keepdims=True)
        return self.settle(relative ** powers[:, None])

    def encode(self, values: np.ndarray) -> np.ndarray:
        least = 0 if self.cardinality is None else np.where(values > 0, _LEAST_HELD_U, 0)
        return np.clip(values - self.held_lower, least, 1)

    def contains(self, values: Array, rounding: float = 1e-6) -> Array:
        is_within_bounds = super().contains(values, rounding)
        sums_to_one = abs(values.sum(axis=-1) - 1) <= _GIVEN_ROUNDING
        is_inside = is_within_bounds & sums_to_one
        if self.cardinality is None:
            return is_inside
        fewest, most = self.cardinality
        n_held = (values > 0).sum(axis=-1)
        is_zero_or_enough = (values <= 0) | (values >= self.held_lower - rounding)
        return is_inside & is_zero_or_enough.all(axis=-1) & (n_held >= fewest) & (n_held <= most)

    def arguments(self) -> dict[str, Any]:
        return {
            "n": self.size,
            "lower": self.held_lower.tolist(),
            "upper": self.upper.tolist(),
            "cardinality": self.cardinality,
            "names": self.names,
        }


def _total(array: Array) -> Array:
    return array.__array_namespace__().sum(array, axis=-1, keepdims=True)


def _largest_first(u: Array, count: int) -> Array:
    """Return the indices of the ``count`` largest entries; of equal ones, the earlier first."""
    if isinstance(u, np.ndarray):
        return np.argsort(-u, axis=-1, stable=True)[..., :count]
    _, indices = top_k(u, count)
    return indices


def _zero_with_gradient(array: Array) -> Array:
    """Return zeros that keep the array's gradient, so that a step can bring a share back."""
    constant = array if isinstance(array, np.ndarray) else stop_gradient(array)
    return array - constant


def simplices_with_cardinality(space: Space) -> list[tuple[Simplex, slice]]:
    """Return the parts of a space that hold only some of their shares, each with its columns."""
    return [
        (part, where)
        for _, part, where in space.parts()
        if isinstance(part, Simplex) and part.cardinality
    ]
