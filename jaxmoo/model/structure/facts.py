"""What is known of each entry of an array over the whole box, and arithmetic on that knowledge.

An entry has an interval and a set of flags. A flag says what the entry *may* be, so a sum has the
flags of all its terms, and an entry with none does not depend on the variables. The rules for
curvature are those of disciplined convex programming.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

VARIES = np.uint8(1)  # depends on a variable
CURVED = np.uint8(2)  # is not affine
BEYOND_QUADRATIC = np.uint8(4)
NOT_CONVEX = np.uint8(8)
NOT_CONCAVE = np.uint8(16)
REAL = np.uint8(32)  # depends on a variable that is not discrete
KINKED = np.uint8(64)  # is not smooth in the real variables
TURNS = np.uint8(128)  # reaches an end of its interval inside the box, as x**2 does on [-1, 1]

NO_FLAGS = np.uint8(0)
ANY_SHAPE = CURVED | BEYOND_QUADRATIC | NOT_CONVEX | NOT_CONCAVE
_CURVATURE = NOT_CONVEX | NOT_CONCAVE

Shape = tuple[int, ...]


class Facts(NamedTuple):
    """Three arrays of one shape. ``low is high`` marks an array whose value is known."""

    low: np.ndarray
    high: np.ndarray
    flags: np.ndarray

    @property
    def shape(self) -> Shape:
        return self.low.shape

    @property
    def is_exact(self) -> bool:
        return self.low is self.high

    @property
    def is_zero(self) -> np.ndarray:
        return (self.low == 0) & (self.high == 0) & (self.flags == 0)

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> "Facts":
        """Apply a function that only rearranges entries."""
        low = move(self.low)
        return Facts(low, low if self.is_exact else move(self.high), move(self.flags))

    def take(self, positions: np.ndarray) -> "Facts":
        return self.moved(lambda part: part.take(positions))

    def reshape(self, shape: Shape) -> "Facts":
        return self if shape == self.shape else self.moved(lambda part: part.reshape(shape))

    def broadcast(self, shape: Shape) -> "Facts":
        return self if shape == self.shape else self.moved(lambda part: _spread(part, shape))

    def flagged(self, flags: ArrayLike) -> "Facts":
        """Return the same intervals with more flags."""
        return Facts(self.low, self.high.copy(), self.flags | flags)


def _spread(array: np.ndarray, shape: Shape) -> np.ndarray:
    spread = np.empty(shape, array.dtype)  # for small arrays, faster than np.broadcast_to
    spread[...] = array
    return spread


def exact(value: ArrayLike) -> Facts:
    """Return the facts of a constant; nothing is known of a NaN."""
    value = np.asarray(value, float)
    flags = np.zeros(value.shape, np.uint8)
    return between(value, value, flags) if np.isnan(value).any() else Facts(value, value, flags)


def between(low: ArrayLike, high: ArrayLike, flags: ArrayLike) -> Facts:
    """Return facts in which an end that is NaN, as from ``inf - inf``, is infinite."""
    return Facts(np.fmax(low, -np.inf), np.fmin(high, np.inf), np.asarray(flags, np.uint8))


def uniform(shape: Shape, low: float, high: float, flags: ArrayLike = NO_FLAGS) -> Facts:
    """Return the same facts for every entry, in no memory."""
    parts = (np.float64(low), np.float64(high), np.asarray(flags, np.uint8))
    return Facts(*(np.broadcast_to(part, shape) for part in parts))


def unknown(shape: Shape, flags: ArrayLike) -> Facts:
    """Return the result of any smooth function of operands that have these flags."""
    return uniform(shape, -np.inf, np.inf, shapeless(flags))


def flag_if(condition: ArrayLike, flags: ArrayLike) -> np.ndarray:
    return np.multiply(condition, flags, dtype=np.uint8)


def has(flags: ArrayLike, flag: np.uint8) -> np.ndarray:
    return np.bitwise_and(flags, flag) != 0


def shapeless(flags: ArrayLike) -> np.ndarray:
    """Return the flags of any smooth function of an entry."""
    return flags | flag_if(has(flags, VARIES), ANY_SHAPE | TURNS)


def stepped(flags: ArrayLike) -> np.ndarray:
    """Return the flags of a function of an entry that has steps or kinks."""
    return shapeless(flags) | flag_if(has(flags, REAL), KINKED)


def mirrored(flags: np.ndarray) -> np.ndarray:
    """Return the flags of the negated entry."""
    return (flags & ~_CURVATURE) | ((flags & NOT_CONVEX) << 1) | ((flags & NOT_CONCAVE) >> 1)


def all_flags(operands: Sequence[Facts]) -> np.uint8:
    found = (np.bitwise_or.reduce(facts.flags, axis=None) for facts in operands)
    return reduce(np.bitwise_or, found, NO_FLAGS)


def degree(flags: np.ndarray) -> np.ndarray:
    return has(flags, VARIES).astype(int) + has(flags, CURVED) + has(flags, BEYOND_QUADRATIC)


def negate(a: Facts) -> Facts:
    return exact(-a.low) if a.is_exact else Facts(-a.high, -a.low, mirrored(a.flags))


def signed(sign: int, a: Facts) -> Facts:
    return a if sign > 0 else negate(a)


def add(a: Facts, b: Facts) -> Facts:
    if a.is_exact and b.is_exact:
        return exact(a.low + b.low)
    return between(a.low + b.low, a.high + b.high, a.flags | b.flags)


def multiply(a: Facts, b: Facts) -> Facts:
    if a.is_exact and b.is_exact:
        return exact(a.low * b.low)
    if a.is_exact:
        a, b = b, a
    corners = [a.low * b.low, a.high * b.low]
    if not b.is_exact:
        corners += [a.low * b.high, a.high * b.high]
    # A corner that is 0 * inf is skipped; all are only if a factor is exactly zero.
    low, high = reduce(np.fmin, corners), reduce(np.fmax, corners)
    is_zero = np.isnan(low)
    if is_zero.any():
        low, high = np.where(is_zero, 0, low), np.where(is_zero, 0, high)
    return Facts(np.asarray(low), np.array(high), product_flags(a, b))


def scaled_flags(flags: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the flags of an entry times a constant that lies between ``low`` and ``high``."""
    return flag_if(high > 0, flags) | flag_if(low < 0, mirrored(flags))


def product_flags(a: Facts, b: Facts) -> np.ndarray:
    if b.is_exact:
        return scaled_flags(a.flags, b.low, b.high)
    either = a.flags | b.flags
    of_both = either | CURVED | _CURVATURE | flag_if(has(either, CURVED), BEYOND_QUADRATIC)
    of_one = scaled_flags(a.flags, b.low, b.high) | scaled_flags(b.flags, a.low, a.high)
    return np.where(has(a.flags & b.flags, VARIES), of_both, of_one)


def total(a: Facts, axes: Sequence[int]) -> Facts:
    axis = tuple(axes)
    if a.is_exact:
        return exact(a.low.sum(axis))
    return between(a.low.sum(axis), a.high.sum(axis), np.bitwise_or.reduce(a.flags, axis))


def running_total(a: Facts, axis: int, is_reversed: bool) -> Facts:
    if is_reversed:
        forwards = running_total(a.moved(lambda part: np.flip(part, axis)), axis, False)
        return forwards.moved(lambda part: np.flip(part, axis))
    if a.is_exact:
        return exact(a.low.cumsum(axis))
    flags = np.bitwise_or.accumulate(a.flags, axis)
    return between(a.low.cumsum(axis), a.high.cumsum(axis), flags)


def add_at(shape: Shape, positions: np.ndarray, terms: Facts) -> Facts:
    """Sum terms into flat positions of an array of zeros; a position past its end is dropped."""
    size, positions = int(np.prod(shape)), positions.ravel()

    def summed(part: np.ndarray) -> np.ndarray:
        return np.bincount(positions, part.ravel(), size)[:size].reshape(shape)

    if terms.is_exact:
        return exact(summed(terms.low))
    flags = np.zeros(size + 1, np.uint8)
    np.bitwise_or.at(flags, np.minimum(positions, size), terms.flags.ravel())
    return between(summed(terms.low), summed(terms.high), flags[:size].reshape(shape))


def either(a: Facts, b: Facts) -> Facts:
    """Return what holds of both."""
    return Facts(np.minimum(a.low, b.low), np.maximum(a.high, b.high), a.flags | b.flags)


def any_along(a: Facts, axis: int | tuple[int, ...] | None) -> Facts:
    """Return what holds of every entry along some axes."""
    return Facts(a.low.min(axis), a.high.max(axis), np.bitwise_or.reduce(a.flags, axis))


def or_zero(a: Facts) -> Facts:
    return Facts(np.minimum(a.low, 0), np.maximum(a.high, 0), a.flags)


def choose(condition: np.ndarray, a: Facts, b: Facts) -> Facts:
    low, flags = np.where(condition, a.low, b.low), np.where(condition, a.flags, b.flags)
    high = low if a.is_exact and b.is_exact else np.where(condition, a.high, b.high)
    return Facts(low, high, flags)


def concatenate(parts: Sequence[Facts], axis: int | None = None) -> Facts:
    """Join arrays along an axis, or all their entries into one vector."""
    low = np.concatenate([part.low for part in parts], axis)
    flags = np.concatenate([part.flags for part in parts], axis)
    if all(part.is_exact for part in parts):
        return Facts(low, low, flags)
    return Facts(low, np.concatenate([part.high for part in parts], axis), flags)


def are_equal(a: Facts, b: Facts) -> bool:
    return all(np.array_equal(this, that) for this, that in zip(a, b, strict=True))


def widen(before: Facts, after: Facts) -> Facts:
    """Move each end that is still moving to zero or to infinity, so that a loop's facts settle."""
    low = np.where(after.low >= before.low, before.low, np.where(after.low >= 0, 0, -np.inf))
    high = np.where(after.high <= before.high, before.high, np.where(after.high <= 0, 0, np.inf))
    return Facts(low, high, before.flags | after.flags)


ZERO = exact(0.0)
