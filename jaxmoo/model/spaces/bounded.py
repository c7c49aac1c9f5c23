"""Spaces whose variables are bounded one by one: real, integer, binary and categorical."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmoo.model.checks import number_array, true_or_false, whole_number, within_limit
from jaxmoo.model.spaces.base import Array, ArraySpace

Shape = int | tuple[int, ...]

_MOST_LEVELS = 2.0**62  # stands for more, or for infinitely many, and still fits an int64


class _Box(ArraySpace):
    """An array of variables, each between its own two bounds."""

    def __init__(
        self, lower: ArrayLike, upper: ArrayLike, shape: Shape, names: Sequence[object] | None
    ) -> None:
        if lower is None or upper is None:
            raise TypeError(
                f"lower and upper must be numbers, got {lower!r} and {upper!r}; write an open "
                "side as numpy.inf"
            )
        lower = number_array("lower", lower, infinite=True)
        upper = number_array("upper", upper, infinite=True)
        given_shape = _checked_shape(shape)
        try:
            self.shape = given_shape or np.broadcast_shapes(lower.shape, upper.shape)
            self.lower = np.broadcast_to(lower, self.shape).ravel()
            self.upper = np.broadcast_to(upper, self.shape).ravel()
        except ValueError:
            raise ValueError(
                f"lower has shape {lower.shape}, upper has shape {upper.shape} and shape is "
                f"{given_shape}; they must agree"
            ) from None
        self._refuse_empty()
        self._set_names(names)

    def _refuse_empty(self) -> None:
        if self.size == 0:
            raise ValueError("lower and upper are empty; a space needs at least one variable")
        has_no_value = (self.lower > self.upper) | np.isposinf(self.lower) | np.isneginf(self.upper)
        if has_no_value.any():
            index = has_no_value.argmax()
            raise ValueError(
                f"lower must not exceed upper, but variable {index} has "
                f"lower={self.lower[index]:g} and upper={self.upper[index]:g}; are they swapped?"
            )

    def arguments(self) -> dict[str, Any]:
        return {
            "lower": self._plain(self.lower),
            "upper": self._plain(self.upper),
            "shape": self.shape,
            "names": self.names,
        }

    def _plain(self, bound: np.ndarray) -> float | list:
        """Return a bound as one number if all variables share it, and else as nested lists."""
        if np.all(bound == bound[0]):
            return bound[0].item()
        return bound.reshape(self.shape).tolist()


def _checked_shape(shape: Shape) -> tuple[int, ...]:
    given = shape if isinstance(shape, Iterable) else (shape,)
    lengths = tuple(whole_number("shape", length) for length in given)
    within_limit("variables", math.prod(lengths))
    return lengths


class Real(_Box):
    """Real variables between inclusive bounds.

    A bound may be infinite, if ``solve`` gets a start as ``initial`` or the method is ``Exact``.

    Args:
        lower: The least value: one number for all variables, or an array.
        upper: The greatest value, likewise.
        shape: The shape of ``x``; by default that of the bounds.
        log: Search on a logarithmic scale, for positive variables that span decades.
        names: A label for each variable, which tables show.

    >>> Real([0, 1], 5).shape
    (2,)
    """

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        shape: Shape = (),
        *,
        log: bool = False,
        names: Sequence[object] | None = None,
    ) -> None:
        super().__init__(lower, upper, shape, names)
        self.log = true_or_false("log", log)
        if log and np.any(self.lower <= 0):
            raise ValueError(f"log=True needs a positive lower bound, got lower={lower!r}")
        bounds = np.stack([self.lower, self.upper])
        self._ends = np.log(bounds) if log else bounds  # the bounds on the scale that is searched

    @property
    def _is_unit_cube(self) -> bool:
        return not self.log and bool(np.all(self.lower == 0) and np.all(self.upper == 1))

    def decode(self, u: Array) -> Array:
        if self._is_unit_cube:
            return u
        xp = u.__array_namespace__()
        start, stop = self._ends.astype(u.dtype)
        values = start * (1 - u) + stop * u  # this form is exact at both bounds
        if self.log:
            values = xp.exp(values)
        # Rounding can pass a bound. Unlike clip, where keeps the whole gradient at a bound.
        lower = self.lower.astype(u.dtype)
        upper = self.upper.astype(u.dtype)
        is_below = values < lower
        capped = xp.where(values > upper, upper, values)
        return xp.where(is_below, lower, capped)

    def encode(self, values: np.ndarray) -> np.ndarray:
        start, stop = self._ends
        if self.log:
            values = np.log(values)
        width = np.where(stop > start, stop - start, 1)
        return np.clip((values - start) / width, 0, 1)

    def arguments(self) -> dict[str, Any]:
        return {**super().arguments(), "log": self.log}


class Integer(_Box):
    """Whole numbers between inclusive bounds.

    Args:
        lower: The least value: one number for all variables, or an array.
        upper: The greatest value, likewise.
        shape: The shape of ``x``; by default that of the bounds.
        names: A label for each variable, which tables show.

    >>> import jaxmoo as jm
    >>> jm.solve(jm.Problem(lambda x: [x, -x], Integer(1, 3)), jm.Exact()).x
    array([1, 2, 3])
    """

    # The unit interval is cut into equal cells, one for each value. A cell's number is its level.

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        shape: Shape = (),
        *,
        names: Sequence[object] | None = None,
    ) -> None:
        super().__init__(lower, upper, shape, names)
        if np.any(self.lower != np.round(self.lower)) or np.any(self.upper != np.round(self.upper)):
            raise ValueError(f"Integer needs whole lower and upper, got {lower!r} and {upper!r}")

    @property
    def levels(self) -> np.ndarray:
        return np.minimum(self.upper - self.lower + 1, _MOST_LEVELS).astype(np.int64)

    def _level(self, u: Array) -> Array:
        xp = u.__array_namespace__()
        n_levels = self.levels.astype(u.dtype)
        return xp.minimum(xp.floor(u * n_levels), n_levels - 1)  # u = 1 is in the last cell

    def decode(self, u: Array) -> Array:
        return self.lower.astype(u.dtype) + self._level(u)

    def settle(self, u: Array) -> Array:
        """Return the middle of each coordinate's cell."""
        return (self._level(u) + 0.5) / self.levels.astype(u.dtype)

    def encode(self, values: np.ndarray) -> np.ndarray:
        return (values - self.lower + 0.5) / self.levels

    def unflatten(self, values: Array) -> Array:
        return super().unflatten(values).round().astype(int)


class Binary(Integer):
    """Variables that are 0 or 1; ``x`` holds them as integers.

    Args:
        shape: The shape of ``x``; by default it is one number.
        names: A label for each variable, which tables show.

    >>> import numpy as np, jaxmoo as jm
    >>> bag = jm.Problem(lambda x: np.array([2, -3, -1]) @ x, Binary(3))
    >>> jm.solve(bag, jm.Exact()).x
    array([[0, 1, 1]])
    """

    def __init__(self, shape: Shape = (), *, names: Sequence[object] | None = None) -> None:
        super().__init__(0, 1, shape, names=names)

    def arguments(self) -> dict[str, Any]:
        return {"shape": self.shape, "names": self.names}


class Categorical(Integer):
    """One of several unordered choices. ``x`` is the index of the choice, and tables show it.

    Args:
        choices: A list of distinct labels. Even where they are numbers, ``x`` is the index.

    >>> Categorical(["steel", "oak"]).choices
    ('steel', 'oak')
    """

    def __init__(self, choices: Iterable[Any]) -> None:
        if isinstance(choices, str | set | frozenset) or not isinstance(choices, Iterable):
            raise TypeError(f"choices must be a list of labels, got {choices!r}")
        self.choices = tuple(
            choice.item() if isinstance(choice, np.generic) else choice for choice in choices
        )
        n_distinct = len(set(map(repr, self.choices)))  # a choice need not be hashable
        if not self.choices or n_distinct < len(self.choices):
            raise ValueError(f"choices must be distinct and not empty, got {self.choices!r}")
        super().__init__(0, len(self.choices) - 1)

    def columns(self, values: np.ndarray, name: str = "x") -> list[tuple[str, np.ndarray]]:
        labels = np.fromiter(self.choices, dtype=object)
        return [(name, labels[self.unflatten(values)])]

    def arguments(self) -> dict[str, Any]:
        plain = str | int | float | None  # a file holds any other choice as its text
        choices = [choice if isinstance(choice, plain) else str(choice) for choice in self.choices]
        return {"choices": choices}
