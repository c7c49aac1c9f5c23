"""Smooth functions of one number: their ranges, slopes and curvature on an interval."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmoo.model.structure.facts import (
    BEYOND_QUADRATIC,
    CURVED,
    KINKED,
    NOT_CONCAVE,
    NOT_CONVEX,
    REAL,
    TURNS,
    VARIES,
    Facts,
    between,
    choose,
    exact,
    flag_if,
    has,
    mirrored,
)

RISES, FALLS = 1, -1
CONVEX, CONCAVE = 1, -1
_HUGE = 1e150


class Behaviour(NamedTuple):
    """What a function may do on each entry's interval."""

    low: np.ndarray
    high: np.ndarray
    may_rise: np.ndarray
    may_fall: np.ndarray
    may_bend_up: np.ndarray
    may_bend_down: np.ndarray
    is_singular: np.ndarray  # its slope may be infinite inside the box


class Curve(NamedTuple):
    """A function that has one direction and one curvature on each side of ``middle``.

    It is defined from ``start`` on; at a pole it is defined on either side, not across.
    """

    function: Callable[[np.ndarray], np.ndarray]
    left: tuple[ArrayLike, ArrayLike]
    right: tuple[ArrayLike, ArrayLike]
    middle: float = 0.0
    start: ArrayLike = -np.inf
    has_pole: ArrayLike = False
    is_steep_at_start: ArrayLike = False

    def on(self, x: Facts) -> Behaviour:
        low, high = x.low + 0.0, x.high + 0.0  # -0.0 would be on the wrong side of a pole
        is_left, is_right = low < self.middle, high > self.middle
        is_right = is_right | ~is_left
        crosses_pole = self.has_pole & is_left & (high >= self.middle)
        is_outside = (low < self.start) | crosses_pole

        def may(aspect: int, sign: int) -> np.ndarray:
            on_left = is_left & (self.left[aspect] == sign)
            return on_left | (is_right & (self.right[aspect] == sign)) | is_outside

        low = np.maximum(low, self.start)
        nearest = np.minimum(np.maximum(low, self.middle), high)
        first, second, third = self.function(low), self.function(high), self.function(nearest)
        least = np.minimum(np.minimum(first, second), third)
        most = np.maximum(np.maximum(first, second), third)
        # An overflow or an underflow is no bound: a logarithm may undo it.
        least = np.minimum(least, _HUGE)
        most = np.where((least == 0) & (most == 0) & (low < high), 1 / _HUGE, most)
        touches_start = (x.low < self.start) | ((x.low == self.start) & has(x.flags, TURNS))
        return Behaviour(
            low=np.where(crosses_pole, -np.inf, least),
            high=np.where(crosses_pole, np.inf, most),
            may_rise=may(0, RISES),
            may_fall=may(0, FALLS),
            may_bend_up=may(1, CONVEX),
            may_bend_down=may(1, CONCAVE),
            is_singular=self.is_steep_at_start & touches_start,
        )


class Wave(NamedTuple):
    """A sine or a cosine, which has a crest at ``crest``."""

    function: Callable[[np.ndarray], np.ndarray]
    crest: float

    def on(self, x: Facts) -> Behaviour:
        first, last = (x.low - self.crest) / (2 * np.pi), (x.high - self.crest) / (2 * np.pi)

        def meets(start: float, end: float) -> np.ndarray:
            """Tell whether the interval overlaps this part of some period."""
            return np.floor(last - start) >= np.ceil(first - end)

        ends = self.function(x.low), self.function(x.high)
        low = np.where(meets(0.5, 0.5), -1.0, np.minimum(*ends))
        high = np.where(meets(0, 0), 1.0, np.maximum(*ends))
        smooth = np.zeros(x.shape, bool)
        return Behaviour(low, high, meets(0.5, 1), meets(0, 0.5), low < 0, high > 0, smooth)


def power(exponent: ArrayLike) -> Curve:
    """Return ``x ** exponent``. The exponents 0 and 1 are for the caller to treat."""
    exponent = np.asarray(exponent, float)
    is_whole = exponent == np.round(exponent)
    direction, bend = np.sign(exponent), np.sign(exponent * (exponent - 1))
    parity = np.where(exponent % 2 == 0, 1, -1)
    return Curve(
        function=lambda x: np.power(x, exponent),
        left=(-parity * direction, parity * bend),
        right=(direction, bend),
        start=np.where(is_whole, -np.inf, 0.0),
        has_pole=is_whole & (exponent < 0),
        is_steep_at_start=(exponent > 0) & (exponent < 1),
    )


def exponential(base: np.ndarray) -> Curve:
    """Return ``base ** x`` for positive bases."""
    side = (np.sign(base - 1), CONVEX)
    return Curve(lambda x: np.power(base, x), left=side, right=side)


def huber(delta: np.ndarray) -> Curve:
    """Return ``x**2``, continued along its tangents beyond ``-delta`` and ``delta``."""

    def function(x: np.ndarray) -> np.ndarray:
        return np.where(np.abs(x) <= delta, x**2, delta * (2 * np.abs(x) - delta))

    return Curve(function, left=(FALLS, CONVEX), right=(RISES, CONVEX))


def _logistic(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-x))


def _x_log_x(x: np.ndarray) -> np.ndarray:
    return np.where(x == 0, 0.0, x * np.log(x))


def _erf(x: np.ndarray) -> np.ndarray:
    return np.vectorize(math.erf, otypes=[float])(x)


_GROWTH, _SATURATION = (RISES, CONVEX), (RISES, CONCAVE)
SQUARE, RECIPROCAL = power(2), power(-1)
X_LOG_X = Curve(_x_log_x, (FALLS, CONVEX), (RISES, CONVEX), middle=1 / np.e, start=0.0)
CURVES: dict[str, Curve | Wave] = {
    "exp": Curve(np.exp, _GROWTH, _GROWTH),
    "exp2": Curve(np.exp2, _GROWTH, _GROWTH),
    "expm1": Curve(np.expm1, _GROWTH, _GROWTH),
    "log": Curve(np.log, _SATURATION, _SATURATION, start=0.0),
    "log1p": Curve(np.log1p, _SATURATION, _SATURATION, start=-1.0),
    "square": SQUARE,
    "sqrt": power(0.5)._replace(function=np.sqrt),
    "rsqrt": power(-0.5),
    "tanh": Curve(np.tanh, _GROWTH, _SATURATION),
    "logistic": Curve(_logistic, _GROWTH, _SATURATION),
    "erf": Curve(_erf, _GROWTH, _SATURATION),
    "atan": Curve(np.arctan, _GROWTH, _SATURATION),
    "asinh": Curve(np.arcsinh, _GROWTH, _SATURATION),
    "sinh": Curve(np.sinh, _SATURATION, _GROWTH),
    "cosh": Curve(np.cosh, (FALLS, CONVEX), (RISES, CONVEX)),
    "sin": Wave(np.sin, crest=np.pi / 2),
    "cos": Wave(np.cos, crest=0.0),
    "library:_xlogx": X_LOG_X,
}


def compose(curve: Curve | Wave, x: Facts) -> Facts:
    """Return the facts of ``curve(x)``."""
    if x.is_exact:
        return exact(curve.function(x.low))
    outer = curve.on(x)
    flags = flag_if(outer.may_rise, x.flags) | flag_if(outer.may_fall, mirrored(x.flags))
    added = (
        CURVED
        | flag_if(has(x.flags, CURVED) | (curve is not SQUARE), BEYOND_QUADRATIC)
        | flag_if(outer.may_bend_up, NOT_CONCAVE)
        | flag_if(outer.may_bend_down, NOT_CONVEX)
        | flag_if(outer.may_rise & outer.may_fall, TURNS)
        | flag_if(outer.is_singular & has(x.flags, REAL), KINKED)
    )
    return between(outer.low, outer.high, flags | flag_if(has(flags, VARIES), added))


def slope(curve: Curve | Wave, x: Facts) -> Facts:
    """Return the facts of the curve's derivative at ``x``; only its sign is worked out."""
    outer = curve.on(x)
    low, high = np.where(outer.may_fall, -np.inf, 0), np.where(outer.may_rise, np.inf, 0)
    return Facts(low, high, np.full(low.shape, VARIES))


def raise_to(x: Facts, exponent: np.ndarray) -> Facts:
    """Return the facts of ``x ** exponent`` for constant exponents of the same shape, or one."""
    if np.all(exponent == 2):
        return compose(SQUARE, x)
    general = compose(power(exponent), x)
    if np.any((exponent == 0) | (exponent == 1)):
        return choose(exponent == 1, x, choose(exponent == 0, exact(1.0), general))
    return general
