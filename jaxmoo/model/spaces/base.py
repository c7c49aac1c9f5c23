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

from jaxmoo.model.aliases import PyTree
from jaxmoo.model.checks import by_name

Array = Any  # a NumPy or a JAX array; the result is of the same kind

# The modules that define kinds of space. Importing one lists its classes in ``Space.kinds``.
_SPACE_MODULES = ("bounded", "parameters", "permutation", "simplex")
# Whole numbers can be searched up to this share of ``1 / eps``. Each then still has several floats
# of the unit interval that decode to it.
_COUNTABLE_SHARE = 0.25


class Space(ABC):
    """The set in which ``x`` lies. Spaces are immutable and compare by value."""

    lower: np.ndarray  # flat bounds on the values
    upper: np.ndarray
    kinds: ClassVar[dict[str, type["Space"]]] = {}  # every subclass by its name, for loading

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
    def unflatten(self, values: Array) -> PyTree:
        """Turn values into ``x``, with whole numbers as integers."""

    @abstractmethod
    def flatten(self, x: PyTree) -> Array:
        """Turn ``x``, with any leading axes, into values."""

    @abstractmethod
    def columns(self, values: np.ndarray, name: str = "x") -> list[tuple[str, np.ndarray]]:
        """Return a labelled table column for each coordinate of the rows of ``values``."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments as plain Python values and arrays."""

    def variables(self, values: Array) -> PyTree:
        """Like ``unflatten``, with ``None`` for all that is not a variable."""
        return self.unflatten(values)

    def settle(self, u: Array) -> Array:
        """Return the standard one among the ``u`` that decode to the same values."""
        return u

    def scatter(self, uniforms: np.ndarray) -> np.ndarray:
        """Turn rows of uniform numbers into well-spread starting points of a search."""
        return self.settle(uniforms)

    def contains(self, values: Array, rounding: float = 1e-6) -> Array:
        """Tell for each row of values whether it is a point of the space.

        A continuous value may pass a bound by the share ``rounding`` of its larger bound.
        """
        is_continuous = self.levels == 0
        magnitude = np.maximum(np.abs(self.lower), np.abs(self.upper))
        slack = rounding * np.where(is_continuous & np.isfinite(magnitude), magnitude, 0)
        is_within_bounds = (values >= self.lower - slack) & (values <= self.upper + slack)
        is_whole = values == values.round()
        return (is_within_bounds & (is_whole | is_continuous)).all(axis=-1)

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
        shown = [
            f"{name}={value!r:.60}"
            for name, value in self.arguments().items()
            if value is not None and value is not False
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


class ArraySpace(Space):
    """A space whose ``x`` is one array."""

    shape: tuple[int, ...]
    names: tuple[str, ...] | None = None

    def _set_names(self, names: Sequence[object] | None) -> None:
        if names is None:
            return
        self.names = (names,) if isinstance(names, str) else tuple(map(str, names))
        if len(self.names) != self.size:
            raise ValueError(f"names has {len(self.names)} entries for {self.size} variables")

    def unflatten(self, values: Array) -> Array:
        return values.reshape(values.shape[:-1] + self.shape)

    def flatten(self, x: PyTree) -> Array:
        if self.names is not None and len(self.shape) == 1:
            x = by_name("x", x, self.names)
        if not hasattr(x, "__array_namespace__"):
            x = np.asarray(x)
        n_leading = x.ndim - len(self.shape)
        if n_leading < 0 or x.shape[n_leading:] != self.shape:
            raise ValueError(f"points of shape {self.shape} were expected, got shape {x.shape}")
        return x.reshape((*x.shape[:n_leading], self.size)).astype(float)

    def columns(self, values: np.ndarray, name: str = "x") -> list[tuple[str, np.ndarray]]:
        labels = self.names or [_entry_label(name, index) for index in np.ndindex(self.shape)]
        table = self.unflatten(values).reshape(len(values), self.size)
        return list(zip(labels, table.T, strict=True))


def _entry_label(name: str, index: tuple[int, ...]) -> str:
    """Return ``x[1,2]`` for an entry of an array, and plain ``x`` for a number."""
    if not index:
        return name
    return f"{name}[{','.join(map(str, index))}]"


class Product(Space):
    """A dict of spaces, in the user's order."""

    def __init__(self, spaces: Mapping[str, Any]) -> None:
        if not spaces or not all(isinstance(name, str) for name in spaces):
            raise ValueError(f"a dict space needs at least one entry and str keys, got {spaces!r}")
        self.spaces = {name: as_space(space, f"space[{name!r}]") for name, space in spaces.items()}
        self._entries: list[tuple[str, Space, slice]] = []  # each with its coordinates
        start = 0
        for name, space in self.spaces.items():
            self._entries.append((name, space, slice(start, start + space.size)))
            start += space.size
        self.lower = np.concatenate([space.lower for space in self.spaces.values()])
        self.upper = np.concatenate([space.upper for space in self.spaces.values()])

    @property
    def levels(self) -> np.ndarray:
        return np.concatenate([space.levels for space in self.spaces.values()])

    @property
    def start(self) -> np.ndarray:
        return np.concatenate([space.start for space in self.spaces.values()])

    def _split(self, array: Array) -> Iterator[tuple[Space, Array]]:
        """Yield each space with its coordinates of ``array``."""
        for _, space, where in self._entries:
            yield space, array[..., where]

    def decode(self, u: Array) -> Array:
        return _join([space.decode(piece) for space, piece in self._split(u)])

    def encode(self, values: np.ndarray) -> np.ndarray:
        return _join([space.encode(piece) for space, piece in self._split(values)])

    def settle(self, u: Array) -> Array:
        return _join([space.settle(piece) for space, piece in self._split(u)])

    def scatter(self, uniforms: np.ndarray) -> np.ndarray:
        return _join([space.scatter(piece) for space, piece in self._split(uniforms)])

    def contains(self, values: Array, rounding: float = 1e-6) -> Array:
        is_inside = [space.contains(piece, rounding) for space, piece in self._split(values)]
        return values.__array_namespace__().stack(is_inside).all(axis=0)

    def unflatten(self, values: Array) -> dict[str, PyTree]:
        return {name: space.unflatten(values[..., where]) for name, space, where in self._entries}

    def variables(self, values: Array) -> dict[str, PyTree]:
        return {name: space.variables(values[..., where]) for name, space, where in self._entries}

    def flatten(self, x: PyTree) -> Array:
        if not isinstance(x, Mapping) or set(x) != set(self.spaces):
            raise ValueError(
                f"a dict with the keys {list(self.spaces)} was expected, got {x!r:.200}"
            )
        return _join([space.flatten(x[name]) for name, space in self.spaces.items()])

    def columns(self, values: np.ndarray, name: str = "x") -> list[tuple[str, np.ndarray]]:
        columns = []
        for label, part, where in self.parts():
            columns += part.columns(values[:, where], label)
        return columns

    def parts(self) -> Iterator[tuple[str, Space, slice]]:
        for name, space, where in self._entries:
            offset = where.start
            for inner_name, part, inner in space.parts():
                label = f"{name}.{inner_name}" if isinstance(space, Product) else name
                yield label, part, slice(offset + inner.start, offset + inner.stop)

    def arguments(self) -> dict[str, Any]:
        return {"spaces": {name: space.describe() for name, space in self.spaces.items()}}

    def __getitem__(self, name: str) -> Space:
        return self.spaces[name]

    def __repr__(self) -> str:
        return repr(self.spaces)


def _join(pieces: Sequence[Array]) -> Array:
    """Concatenate along the last axis: in JAX if any piece is a JAX array, and else in NumPy."""
    for piece in pieces:
        if not isinstance(piece, np.ndarray):
            return piece.__array_namespace__().concatenate(pieces, axis=-1)
    return np.concatenate(pieces, axis=-1)


def as_space(space: object, name: str = "space") -> Space:
    """Return a space as it is, and a dict of spaces as their product."""
    if isinstance(space, Space):
        return space
    if isinstance(space, Mapping):
        return Product(space)
    raise TypeError(
        f"{name} must be Real, Integer, Binary, Categorical, Simplex, Permutation, Parameters or a "
        f"dict of them, got {space!r:.200}; write bounds as Real(lower, upper), and a model's "
        "arrays as Parameters(model)"
    )


def _digest(array: np.ndarray) -> str:
    return f"{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"


def rebuild_space(description: Mapping[str, Any]) -> Space:
    """Make the space that ``Space.describe`` described."""
    for module in _SPACE_MODULES:
        importlib.import_module(f"jaxmoo.model.spaces.{module}")
    arguments = dict(description)
    kind = Space.kinds[arguments.pop("kind")]
    if kind is Product:
        return Product({name: rebuild_space(part) for name, part in arguments["spaces"].items()})
    return kind(**arguments)


def check_bounds(space: Space, dtype: np.dtype) -> None:
    """Refuse bounds that the unit cube cannot stand for in this precision."""
    precision = np.finfo(dtype)
    for name, part, _ in space.parts():
        largest = np.maximum(np.abs(part.lower), np.abs(part.upper))
        if np.isinf(largest).any():
            raise ValueError(
                f"{name} has an infinite lower or upper bound; sampling needs finite ones. "
                "For Parameters or a start in initial=..., the default method of solve follows "
                "gradients instead, and Exact() needs neither"
            )
        limit = np.where(part.levels > 0, _COUNTABLE_SHARE / precision.eps, precision.max)
        if np.any(largest > limit):
            raise ValueError(
                f"the bounds of {name} reach {largest.max():g}, beyond the {limit.min():g} that "
                f'{dtype} can search; rescale it or pass dtype="float64"'
            )
