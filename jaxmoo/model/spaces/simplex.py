"""Shares that sum to one, with bounds and a limit on how many are held."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.lax import stop_gradient, top_k

from jaxmoo.model.checks import number_array, whole_number, within_limit
from jaxmoo.model.spaces.base import Array, ArraySpace

_ROUNDING = 1e-9
_TRACE = 1e-12  # keeps every held entry in play, so that a ``u`` of zeros decodes too
SMALLEST_HOLDING = 1e-6
_FILL_STEPS = 4


class Simplex(ArraySpace):
    """``n`` non-negative shares that sum to one.

    ``lower`` and ``upper`` bound each share. ``cardinality=(lo, hi)`` bounds the number of
    non-zero shares; ``lower`` then applies to the held ones, which are at least 1e-6 in any case.
    ``names`` labels the shares in tables.

    >>> import numpy as np, jaxmoo as jm
    >>> space = Simplex(4, lower=0.1, upper=0.7, cardinality=(1, 2))
    >>> jm.solve(jm.Problem(lambda x: np.array([1, 4, 2, 3]) @ x, space), jm.Exact()).x.round(6)
    array([[0.7, 0. , 0.3, 0. ]])
    """

    def __init__(
        self,
        n: int,
        lower: Any = 0,
        upper: Any = 1,
        cardinality: tuple[int, int] | None = None,
        *,
        names: Sequence[Any] | None = None,
    ) -> None:
        self.shape = (within_limit("variables", whole_number("n", n)),)
        self.held_lower = self._bound("lower", lower)
        self.upper = np.minimum(self._bound("upper", upper), 1.0)
        if np.any(self.held_lower < 0) or np.any(self.held_lower > self.upper):
            raise ValueError(f"Simplex needs 0 <= lower <= upper, got {lower!r} and {upper!r}")
        self.cardinality = None if cardinality is None else self._count_range(cardinality)
        if self.cardinality is None:
            self.lower = self.held_lower
            if self.lower.sum() > 1 + _ROUNDING or self.upper.sum() < 1 - _ROUNDING:
                raise ValueError(
                    f"the shares cannot sum to 1: lower sums to {self.lower.sum():g} and upper "
                    f"to {self.upper.sum():g}"
                )
        else:
            self.lower = np.zeros(self.shape)
            self.held_lower = np.clip(self.held_lower, SMALLEST_HOLDING, self.upper)
            self._fallback = self._feasible_holding(*self.cardinality)
        self._capped = bool(np.any(self.upper < 1))
        self._set_names(names)

    def _bound(self, name: str, value: Any) -> np.ndarray:
        bound = number_array(name, value)
        if bound.shape not in ((), self.shape):
            raise ValueError(f"{name} must be a number or have shape {self.shape}, got {value!r}")
        return np.broadcast_to(bound, self.shape).copy()

    def _count_range(self, cardinality: Any) -> tuple[int, int]:
        if np.shape(cardinality) != (2,):
            raise ValueError(f"cardinality must be a pair (fewest, most), got {cardinality!r}")
        fewest, most = (whole_number("cardinality", count, 0) for count in cardinality)
        if not max(fewest, 1) <= most <= self.shape[0]:
            raise ValueError(
                f"cardinality needs fewest <= most and 1 <= most <= n = {self.shape[0]}, "
                f"got {cardinality!r}"
            )
        return max(fewest, 1), most

    def _feasible_holding(self, fewest: int, most: int) -> np.ndarray:
        """Find one set of entries that can sum to one, for points whose own choice cannot."""
        held, found = self._choose(self.upper - self.held_lower + _TRACE)
        if found:
            return held
        from scipy.optimize import Bounds, LinearConstraint, milp

        rows = np.stack([self.held_lower, self.upper, np.ones(self.shape)])
        limits = LinearConstraint(rows, [0, 1, fewest], [1, np.inf, most])
        solution = milp(
            np.zeros(self.shape),
            constraints=limits,
            integrality=1,
            bounds=Bounds(0, self.upper > 0),
        )
        if solution.x is None:
            raise ValueError(
                f"no {fewest} to {most} shares between lower and upper sum to 1; widen "
                "cardinality or the bounds"
            )
        return solution.x > 0.5

    def _choose(self, u: Array) -> tuple[Array, Array]:
        """Hold the largest entries: as near to the non-zero ones as count and bounds allow."""
        assert self.cardinality is not None
        xp, (fewest, most) = u.__array_namespace__(), self.cardinality
        u = xp.where(self.upper > 0, u, -1)
        order = np.argsort(-u, axis=-1, stable=True)[..., :most] if xp is np else top_k(u, most)[1]
        count = np.arange(1, most + 1)
        room = xp.asarray(self.upper)[order]
        possible = (
            (count >= fewest)
            & (room > 0)
            & (xp.cumsum(xp.asarray(self.held_lower)[order], axis=-1) <= 1 + 5e-7)
            & (xp.cumsum(room, axis=-1) >= 1 - 5e-7)
        )
        wanted = xp.sum(u > 0, axis=-1, keepdims=True)
        distance = xp.where(possible, xp.abs(count - wanted), 2 * self.size)
        last = xp.take_along_axis(order, xp.argmin(distance, axis=-1, keepdims=True), axis=-1)
        threshold = xp.take_along_axis(u, last, axis=-1)
        held = (u > threshold) | ((u == threshold) & (np.arange(self.size) <= last))
        return held, xp.any(possible, axis=-1, keepdims=True)

    def _held(self, u: Array) -> Array:
        held, found = self._choose(u)
        return u.__array_namespace__().where(found, held, self._fallback)

    def _fill(self, u: Array) -> tuple[Array, Array, Array]:
        """Return each share's floor, its room above that, and ``u`` scaled to fill up to one."""
        xp = u.__array_namespace__()
        floor, room = (
            self.held_lower.astype(u.dtype),
            (self.upper - self.held_lower).astype(u.dtype),
        )
        weight = u + _TRACE
        if self.cardinality is not None:
            held = self._held(u)
            floor, room, weight = floor * held, room * held, weight * held
        spare = xp.maximum(1 - xp.sum(floor, axis=-1, keepdims=True), 0)
        factor = spare / xp.sum(weight, axis=-1, keepdims=True)
        # Newton's method on a concave, piecewise linear total approaches the factor from below.
        for _ in range(_FILL_STEPS if self._capped else 0):
            full = factor * weight >= room
            rest = spare - xp.sum(xp.where(full, room, 0), axis=-1, keepdims=True)
            free = xp.sum(xp.where(full, 0, weight), axis=-1, keepdims=True)
            factor = xp.maximum(factor, rest / xp.maximum(free, _TRACE))
        return floor, room, factor * weight

    def decode(self, u: Array) -> Array:
        xp = u.__array_namespace__()
        floor, room, extra = self._fill(u)
        extra = xp.where(extra > 1e3 * _TRACE, extra, extra - _without_gradient(extra))
        if self._capped:
            extra = xp.minimum(extra, room)
            missing = 1 - xp.sum(floor + extra, axis=-1, keepdims=True)
            slack = xp.maximum(xp.sum(room - extra, axis=-1, keepdims=True), _TRACE)
            extra += (room - extra) * xp.where(missing > 1e-6, xp.minimum(missing / slack, 1), 0)
        return floor + extra

    def settle(self, u: Array) -> Array:
        xp = u.__array_namespace__()
        _, room, extra = self._fill(u)
        if self._capped:
            # A little past its cap, a share stays there when others move, and can still return.
            extra = xp.minimum(extra, xp.minimum(1.05 * room, 1))
        if self.cardinality is None:
            return xp.where(extra > 1e3 * _TRACE, extra, 0)
        # Equal bounds leave nothing to share out, but the choice of entries must survive.
        held = self._held(u)
        return xp.where(held, xp.maximum(extra, 10 * _TRACE), 0)

    def scatter(self, uniforms: np.ndarray) -> np.ndarray:
        # Equal shares first, then ever more concentrated ones: optima tend to be sparse or not.
        powers = np.geomspace(1, self.size, len(uniforms), dtype=uniforms.dtype)[:, None]
        return self.settle((uniforms / uniforms.max(axis=-1, keepdims=True)) ** powers)

    def encode(self, values: np.ndarray) -> np.ndarray:
        held = 0 if self.cardinality is None else 10 * _TRACE * (values > 0)
        return np.clip(values - self.held_lower, held, 1)

    def contains(self, values: Array, rounding: float = 1e-6) -> Array:
        inside = super().contains(values, rounding) & (abs(values.sum(axis=-1) - 1) <= 1e-4)
        if self.cardinality is None:
            return inside
        count = (values > 0).sum(axis=-1)
        enough = ((values <= 0) | (values >= self.held_lower - rounding)).all(axis=-1)
        return inside & enough & (count >= self.cardinality[0]) & (count <= self.cardinality[1])

    def arguments(self) -> dict[str, Any]:
        return {
            "n": self.size,
            "lower": self.held_lower.tolist(),
            "upper": self.upper.tolist(),
            "cardinality": self.cardinality,
            "names": self.names,
        }


def _without_gradient(array: Array) -> Array:
    """A share that is set to zero keeps its slope, so that a gradient step can bring it back."""
    if isinstance(array, np.ndarray):
        return array
    return stop_gradient(array)
