"""Spaces whose variables are bounded one by one: real, integer, binary and categorical."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxmoo.model.checks import number_array, true_or_false, whole_number, within_limit
from jaxmoo.model.spaces.base import Array, ArraySpace

Shape = int | tuple[int, ...]


class _Box(ArraySpace):
    def __init__(self, lower: Any, upper: Any, shape: Shape, names: Sequence[Any] | None) -> None:
        if lower is None or upper is None:
            raise TypeError(
                f"lower and upper must be numbers, got {lower!r} and {upper!r}; write an open "
                "side as numpy.inf"
            )
        low = number_array("lower", lower, infinite=True)
        high = number_array("upper", upper, infinite=True)
        sizes = tuple(shape) if isinstance(shape, Iterable) else (shape,)
        sizes = tuple(whole_number("shape", size) for size in sizes)
        within_limit("variables", math.prod(sizes))
        try:
            self.shape = sizes or np.broadcast_shapes(low.shape, high.shape)
            self.lower, self.upper = (np.broadcast_to(b, self.shape).ravel() for b in (low, high))
        except ValueError:
            raise ValueError(
                f"lower has shape {low.shape}, upper has shape {high.shape} and shape is "
                f"{sizes}; they must agree"
            ) from None
        if self.size == 0:
            raise ValueError("lower and upper are empty; a space needs at least one variable")
        wrong = (self.lower > self.upper) | np.isposinf(self.lower) | np.isneginf(self.upper)
        if wrong.any():
            i = wrong.argmax()
            raise ValueError(
                f"lower must not exceed upper, but variable {i} has lower={self.lower[i]:g} and "
                f"upper={self.upper[i]:g}; are they swapped?"
            )
        self._set_names(names)

    def arguments(self) -> dict[str, Any]:
        lower, upper = (
            bound[0].item() if np.all(bound == bound[0]) else bound.reshape(self.shape).tolist()
            for bound in (self.lower, self.upper)
        )
        return {"lower": lower, "upper": upper, "shape": self.shape, "names": self.names}


class Real(_Box):
    """Real variables between inclusive bounds.

    Array bounds set the shape. ``log=True`` searches positive variables on a logarithmic scale.
    ``names`` labels the variables in tables. A bound may be infinite, if ``solve`` gets a start
    as ``initial`` or the method is ``Exact``.

    >>> Real([0, 1], 5).shape
    (2,)
    """

    def __init__(
        self,
        lower: Any,
        upper: Any,
        shape: Shape = (),
        *,
        log: bool = False,
        names: Sequence[Any] | None = None,
    ) -> None:
        super().__init__(lower, upper, shape, names)
        self.log = true_or_false("log", log)
        if log and np.any(self.lower <= 0):
            raise ValueError(f"log=True needs a positive lower bound, got lower={lower!r}")
        self._ends = np.log([self.lower, self.upper]) if log else np.stack([self.lower, self.upper])

    def decode(self, u: Array) -> Array:
        if not self.log and np.all(self._ends == [[0], [1]]):
            return u
        xp = u.__array_namespace__()
        start, stop = self._ends.astype(u.dtype)
        values = start * (1 - u) + stop * u  # exact at both bounds
        values = xp.exp(values) if self.log else values
        lower, upper = self.lower.astype(u.dtype), self.upper.astype(u.dtype)
        # Unlike clip, this keeps the whole gradient at a bound.
        return xp.where(values < lower, lower, xp.where(values > upper, upper, values))

    def encode(self, values: np.ndarray) -> np.ndarray:
        start, stop = self._ends
        offset = (np.log(values) if self.log else values) - start
        return np.clip(offset / np.where(stop > start, stop - start, 1), 0, 1)

    def arguments(self) -> dict[str, Any]:
        return {**super().arguments(), "log": self.log}


class Integer(_Box):
    """Whole numbers between inclusive bounds.

    >>> import jaxmoo as jm
    >>> jm.solve(jm.Problem(lambda x: [x, -x], Integer(1, 3)), jm.Exact()).x
    array([1, 2, 3])
    """

    def __init__(
        self, lower: Any, upper: Any, shape: Shape = (), *, names: Sequence[Any] | None = None
    ) -> None:
        super().__init__(lower, upper, shape, names)
        if np.any(self.lower != np.round(self.lower)) or np.any(self.upper != np.round(self.upper)):
            raise ValueError(f"Integer needs whole lower and upper, got {lower!r} and {upper!r}")

    @property
    def levels(self) -> np.ndarray:
        return np.minimum(self.upper - self.lower + 1, 2.0**62).astype(np.int64)

    def _level(self, u: Array) -> tuple[Array, np.ndarray]:
        xp, levels = u.__array_namespace__(), self.levels.astype(u.dtype)
        return xp.minimum(xp.floor(u * levels), levels - 1), levels

    def decode(self, u: Array) -> Array:
        return self.lower.astype(u.dtype) + self._level(u)[0]

    def settle(self, u: Array) -> Array:
        level, levels = self._level(u)
        return (level + 0.5) / levels

    def encode(self, values: np.ndarray) -> np.ndarray:
        return (values - self.lower + 0.5) / self.levels

    def unflatten(self, values: Array) -> Array:
        return super().unflatten(values).round().astype(int)


class Binary(Integer):
    """Variables that are 0 or 1; ``x`` holds them as integers.

    >>> import numpy as np, jaxmoo as jm
    >>> bag = jm.Problem(lambda x: np.array([2, -3, -1]) @ x, Binary(3))
    >>> jm.solve(bag, jm.Exact()).x
    array([[0, 1, 1]])
    """

    def __init__(self, shape: Shape = (), *, names: Sequence[Any] | None = None) -> None:
        super().__init__(0, 1, shape, names=names)

    def arguments(self) -> dict[str, Any]:
        return {"shape": self.shape, "names": self.names}


class Categorical(Integer):
    """One of several unordered choices: an index in ``x``, and its label in tables.

    >>> Categorical(["steel", "oak"]).choices
    ('steel', 'oak')
    """

    def __init__(self, choices: Iterable[Any]) -> None:
        if isinstance(choices, str | set | frozenset) or not isinstance(choices, Iterable):
            raise TypeError(f"choices must be a list of labels, got {choices!r}")
        self.choices = tuple(c.item() if isinstance(c, np.generic) else c for c in choices)
        if not self.choices or len(set(map(repr, self.choices))) < len(self.choices):
            raise ValueError(f"choices must be distinct and not empty, got {self.choices!r}")
        super().__init__(0, len(self.choices) - 1)

    def columns(self, values: np.ndarray, name: str = "x") -> list[tuple[str, np.ndarray]]:
        return [(name, np.fromiter(self.choices, dtype=object)[self.unflatten(values)])]

    def arguments(self) -> dict[str, Any]:
        plain = str | int | float | None
        return {"choices": [c if isinstance(c, plain) else str(c) for c in self.choices]}
