"""What every space offers, and the product of named spaces.

A point has three forms. ``x`` is what the user's function sees. ``values`` is ``x`` as one flat
vector of floats. ``u`` is a point of the unit cube that decodes to valid ``values``; searches move
``u``. All conversions work on the last axis, with NumPy or JAX arrays alike.
"""

import hashlib
import importlib
import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from jaxmoo.model.checks import by_name

Array = Any  # a NumPy or a JAX array; the result is of the same kind


class Space(ABC):
    """The set in which ``x`` lies. Spaces are immutable and compare by value."""

    lower: np.ndarray  # flat bounds on the values
    upper: np.ndarray
    kinds: ClassVar[dict[str, type["Space"]]] = {}

    def __init_subclass__(cls) -> None:
        Space.kinds[cls.__name__] = cls

    @property
    def size(self) -> int:
        """The length of ``values`` and of ``u``."""
        return self.lower.size

    @property
    def levels(self) -> np.ndarray:
        """How many values each coordinate takes; 0 where it is continuous."""
        return np.zeros(self.size, dtype=np.int64)

    @property
    def start(self) -> np.ndarray:
        """The values from which a local search starts; NaN where the space names none."""
        return np.full(self.size, np.nan)

    @abstractmethod
    def decode(self, u: Array) -> Array:
        """Map the unit cube onto valid values."""

    @abstractmethod
    def encode(self, values: np.ndarray) -> np.ndarray:
        """Return a ``u`` that decodes to the given valid values."""

    @abstractmethod
    def unflatten(self, values: Array) -> Any:
        """Turn values into ``x``, with whole numbers as integers."""

    @abstractmethod
    def flatten(self, x: Any) -> Array:
        """Turn ``x``, with any leading axes, into values."""

    @abstractmethod
    def columns(self, values: np.ndarray, name: str = "x") -> list[tuple[str, np.ndarray]]:
        """Return a labelled table column for each coordinate of the rows of ``values``."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments as plain Python values and arrays."""

    def variables(self, values: Array) -> Any:
        """Like ``unflatten``, with ``None`` for all that is not a variable."""
        return self.unflatten(values)

    def settle(self, u: Array) -> Array:
        """Return the standard one among the ``u`` that decode to the same values."""
        return u

    def scatter(self, uniforms: np.ndarray) -> np.ndarray:
        """Turn rows of uniform numbers into well-spread starting points of a search."""
        return self.settle(uniforms)

    def contains(self, values: Array, rounding: float = 1e-6) -> Array:
        """Tell for each row of values whether it is a point of the space, up to rounding."""
        size = np.maximum(np.abs(self.lower), np.abs(self.upper))
        slack = rounding * np.where((self.levels == 0) & np.isfinite(size), size, 0)
        inside = (values >= self.lower - slack) & (values <= self.upper + slack)
        return (inside & ((values == values.round()) | (self.levels == 0))).all(axis=-1)

    def parts(self) -> Iterator[tuple[str, "Space", slice]]:
        """Yield the name, the space and the coordinates of each variable."""
        yield "x", self, slice(0, self.size)

    def describe(self) -> dict[str, Any]:
        """Return a plain description from which ``rebuild_space`` makes an equal space."""
        return {"kind": type(self).__name__, **self.arguments()}

    @cached_property
    def _identity(self) -> str:
        return json.dumps(self.describe(), default=_digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        given = ((k, v) for k, v in self.arguments().items() if v is not None and v is not False)
        shown = (f"{name}={value!r:.60}" for name, value in given)
        return f"{type(self).__name__}({', '.join(shown)})"


class ArraySpace(Space):
    """A space whose ``x`` is one array."""

    shape: tuple[int, ...]
    names: tuple[str, ...] | None = None

    def _set_names(self, names: Sequence[Any] | None) -> None:
        if names is not None:
            self.names = (names,) if isinstance(names, str) else tuple(map(str, names))
            if len(self.names) != self.size:
                raise ValueError(f"names has {len(self.names)} entries for {self.size} variables")

    def unflatten(self, values: Array) -> Array:
        return values.reshape(values.shape[:-1] + self.shape)

    def flatten(self, x: Any) -> Array:
        if self.names is not None and len(self.shape) == 1:
            x = by_name("x", x, self.names)
        x = x if hasattr(x, "__array_namespace__") else np.asarray(x)
        n_leading = x.ndim - len(self.shape)
        if n_leading < 0 or x.shape[n_leading:] != self.shape:
            raise ValueError(f"points of shape {self.shape} were expected, got shape {x.shape}")
        return x.reshape((*x.shape[:n_leading], self.size)).astype(float)

    def columns(self, values: np.ndarray, name: str = "x") -> list[tuple[str, np.ndarray]]:
        indices = (",".join(map(str, index)) for index in np.ndindex(self.shape))
        labels = self.names or [f"{name}[{index}]" if index else name for index in indices]
        table = self.unflatten(values).reshape(len(values), self.size)
        return list(zip(labels, table.T, strict=True))


class Product(Space):
    """A dict of spaces, in the user's order."""

    def __init__(self, spaces: Mapping[str, Any]) -> None:
        if not spaces or not all(isinstance(name, str) for name in spaces):
            raise ValueError(f"a dict space needs at least one entry and str keys, got {spaces!r}")
        self.spaces = {name: as_space(space, f"space[{name!r}]") for name, space in spaces.items()}
        ends = np.cumsum([space.size for space in self.spaces.values()]).tolist()
        self._entries = [
            (name, space, slice(end - space.size, end))
            for (name, space), end in zip(self.spaces.items(), ends, strict=True)
        ]
        self.lower = np.concatenate([space.lower for space in self.spaces.values()])
        self.upper = np.concatenate([space.upper for space in self.spaces.values()])

    @property
    def levels(self) -> np.ndarray:
        return np.concatenate([space.levels for space in self.spaces.values()])

    @property
    def start(self) -> np.ndarray:
        return np.concatenate([space.start for space in self.spaces.values()])

    def _each(self, method: str, array: Array) -> Array:
        pieces = [getattr(space, method)(array[..., where]) for _, space, where in self._entries]
        return array.__array_namespace__().concatenate(pieces, axis=-1)

    def decode(self, u: Array) -> Array:
        return self._each("decode", u)

    def encode(self, values: np.ndarray) -> np.ndarray:
        return self._each("encode", values)

    def settle(self, u: Array) -> Array:
        return self._each("settle", u)

    def scatter(self, uniforms: np.ndarray) -> np.ndarray:
        return self._each("scatter", uniforms)

    def contains(self, values: Array, rounding: float = 1e-6) -> Array:
        inside = [space.contains(values[..., at], rounding) for _, space, at in self._entries]
        return values.__array_namespace__().stack(inside).all(axis=0)

    def unflatten(self, values: Array) -> dict[str, Any]:
        return {name: space.unflatten(values[..., where]) for name, space, where in self._entries}

    def variables(self, values: Array) -> dict[str, Any]:
        return {name: space.variables(values[..., where]) for name, space, where in self._entries}

    def flatten(self, x: Any) -> Array:
        if not isinstance(x, Mapping) or set(x) != set(self.spaces):
            raise ValueError(
                f"a dict with the keys {list(self.spaces)} was expected, got {x!r:.200}"
            )
        pieces = [space.flatten(x[name]) for name, space in self.spaces.items()]
        on_device = (p.__array_namespace__() for p in pieces if not isinstance(p, np.ndarray))
        return next(on_device, np).concatenate(pieces, axis=-1)

    def columns(self, values: np.ndarray, name: str = "x") -> list[tuple[str, np.ndarray]]:
        return [c for key, space, at in self.parts() for c in space.columns(values[:, at], key)]

    def parts(self) -> Iterator[tuple[str, Space, slice]]:
        for name, space, where in self._entries:
            for inner, part, at in space.parts():
                label = f"{name}.{inner}" if isinstance(space, Product) else name
                yield label, part, slice(where.start + at.start, where.start + at.stop)

    def arguments(self) -> dict[str, Any]:
        return {"spaces": {name: space.describe() for name, space in self.spaces.items()}}

    def __getitem__(self, name: str) -> Space:
        return self.spaces[name]

    def __repr__(self) -> str:
        return repr(self.spaces)


def as_space(space: Any, name: str = "space") -> Space:
    """Return a space as it is, and a dict of spaces as their product."""
    if isinstance(space, Space):
        return space
    if isinstance(space, Mapping):
        return Product(space)
    raise TypeError(
        f"{name} must be Real, Integer, Binary, Categorical, Simplex, Parameters or a dict of "
        f"them, got {space!r:.200}; write bounds as Real(lower, upper), and a model's arrays as "
        "Parameters(model)"
    )


def _digest(array: np.ndarray) -> str:
    return f"{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"


def rebuild_space(description: Mapping[str, Any]) -> Space:
    """Make the space that ``Space.describe`` described."""
    for module in ("bounded", "parameters", "permutation", "simplex"):  # each lists its kinds
        importlib.import_module(f"jaxmoo.model.spaces.{module}")
    arguments = dict(description)
    kind = Space.kinds[arguments.pop("kind")]
    if kind is Product:
        return Product({name: rebuild_space(part) for name, part in arguments["spaces"].items()})
    return kind(**arguments)


def check_bounds(space: Space, dtype: np.dtype) -> None:
    """Refuse bounds that the unit cube cannot stand for in this precision."""
    for name, part, _ in space.parts():
        largest = np.maximum(np.abs(part.lower), np.abs(part.upper))
        if np.isinf(largest).any():
            raise ValueError(
                f"{name} has an infinite lower or upper bound; sampling needs finite ones. "
                "For Parameters or a start in initial=..., the default method of solve follows "
                "gradients instead, and Exact() needs neither"
            )
        limit = np.where(part.levels > 0, 0.25 / np.finfo(dtype).eps, np.finfo(dtype).max)
        if np.any(largest > limit):
            raise ValueError(
                f"the bounds of {name} reach {largest.max():g}, beyond the {limit.min():g} that "
                f'{dtype} can search; rescale it or pass dtype="float64"'
            )
