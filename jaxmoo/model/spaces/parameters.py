"""The parameters of a model as a space: a pytree of unbounded float arrays.

A leaf is known by its path: the keys, positions and attribute names that lead to it. The variables
are in the order of those paths, so a module and the nested dicts that a file holds in its place
have the same values.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.aliases import PyTree
from jaxmoo.model.spaces.base import Array, Space

Path = tuple[str | int, ...]

_MOST_COLUMNS = 100  # of a table; beyond that, norms stand for the variables


class Parameters(Space):
    """Any pytree of float arrays, unbounded, starting from ``initial``.

    The functions get a pytree of the same structure, and ``Result.x`` has a leading axis on each
    array. In a module, such as one of Equinox, all that is not a float array stays as it is.

    Args:
        initial: The start. A Python float is a variable; an integer outside a module is refused.

    >>> Parameters([{"w": np.ones((3, 2)), "b": np.zeros(2)}, 0.5])
    Parameters(9 variables in 3 arrays)
    """

    def __init__(self, initial: PyTree) -> None:
        initial = jax.tree.map(_checked_leaf, initial, is_leaf=lambda node: not _is_plain(node))
        with_paths, self._structure = jax.tree.flatten_with_path(initial)
        self._leaves = [leaf for _, leaf in with_paths]
        paths = [_keys(path) for path, _ in with_paths]
        positions = [i for i, leaf in enumerate(self._leaves) if _is_float_array(leaf)]
        self._positions = sorted(positions, key=lambda i: _sort_key(paths[i]))
        self._shapes = {paths[i]: self._leaves[i].shape for i in self._positions}
        size = sum(map(math.prod, self._shapes.values()))
        if not size:
            raise ValueError(f"initial must hold at least one float array, got {initial!r:.200}")

        self.lower, self.upper = (np.broadcast_to(bound, size) for bound in (-np.inf, np.inf))
        self._start = np.concatenate(
            [np.asarray(self._leaves[i], float).ravel() for i in self._positions]
        )
        for path, array in zip(self._shapes, self._arrays(self._start), strict=True):
            if not np.isfinite(array).all():
                raise ValueError(f"{_label('initial', path)} holds NaN or infinity")

    @property
    def start(self) -> np.ndarray:
        return self._start

    @property
    def array_sizes(self) -> list[int]:
        """How many variables each array has, in the order of the values."""
        return [math.prod(shape) for shape in self._shapes.values()]

    def decode(self, u: Array) -> Array:
        raise ValueError(
            "Parameters have no bounds, which this needs; solve takes them with its default "
            "method or GradientDescent()"
        )

    def encode(self, values: np.ndarray) -> np.ndarray:
        return self.decode(values)

    def contains(self, values: Array, rounding: float = 1e-6) -> Array:
        return values.__array_namespace__().isfinite(values).all(axis=-1)

    def _arrays(self, values: Array) -> list[Array]:
        # The derivative of one split is one concatenation; that of each slice is a whole vector.
        ends = np.cumsum(self.array_sizes)[:-1]
        pieces = values.__array_namespace__().split(values, ends, axis=-1)
        shapes = (values.shape[:-1] + shape for shape in self._shapes.values())
        return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def _tree(self, values: Array, others: list[Any]) -> PyTree:
        for position, array in zip(self._positions, self._arrays(values), strict=True):
            others[position] = array
        return jax.tree.unflatten(self._structure, others)

    def unflatten(self, values: Array) -> PyTree:
        leading, variable = values.shape[:-1], set(self._positions)
        others = [
            None if position in variable else _repeated(leaf, leading)
            for position, leaf in enumerate(self._leaves)
        ]
        return self._tree(values, others)

    def variables(self, values: Array) -> PyTree:
        return self._tree(values, [None] * len(self._leaves))

    def flatten(self, x: PyTree) -> Array:
        with_paths = jax.tree.leaves_with_path(
            x, lambda path, _: _keys(path) in self._shapes, is_leaf_takes_path=True
        )
        leaves = {_keys(path): leaf for path, leaf in with_paths}
        for path, leaf in leaves.items():
            if path not in self._shapes and _is_float_array(leaf):
                raise ValueError(
                    f"{_label('x', path)} is not in the space; give a pytree like initial"
                )
        pieces = []
        for path, shape in self._shapes.items():
            if path not in leaves:
                raise ValueError(f"{_label('x', path)} is missing; give a pytree like initial")
            array = (
                leaves[path] if isinstance(leaves[path], jax.Array) else np.asarray(leaves[path])
            )
            n_leading = array.ndim - len(shape)
            if n_leading < 0 or array.shape[n_leading:] != shape:
                raise ValueError(
                    f"{_label('x', path)} must end in the shape {shape}, got shape {array.shape}"
                )
            pieces.append(array.reshape((*array.shape[:n_leading], math.prod(shape))))
        if len(leading := {piece.shape[:-1] for piece in pieces}) > 1:
            raise ValueError(
                f"the arrays of x must share their leading axes, got {sorted(leading)}"
            )
        if any(isinstance(piece, jax.core.Tracer) for piece in pieces):
            return jnp.concatenate(pieces, axis=-1, dtype=float)
        return np.concatenate(pieces, axis=-1, dtype=float)

    def columns(self, values: np.ndarray, name: str = "x") -> list[tuple[str, np.ndarray]]:
        """Return a column for each variable or, if they are many, for each array's norm."""
        if len(self._shapes) > _MOST_COLUMNS:
            return [(f"norm of {name}", _norms(values))]
        columns = []
        for path, array in zip(self._shapes, self._arrays(values), strict=True):
            label, shape = _label(name, path), self._shapes[path]
            rows = array.reshape(len(values), math.prod(shape))
            if not shape:
                columns.append((label, array))
            elif self.size > _MOST_COLUMNS:
                columns.append((f"norm of {label}", _norms(rows)))
            else:
                labels = (f"{label}[{','.join(map(str, index))}]" for index in np.ndindex(shape))
                columns.extend(zip(labels, rows.T, strict=True))
        return columns

    def arguments(self) -> dict[str, Any]:
        return {"initial": as_plain(self.variables(self._start))}

    def __repr__(self) -> str:
        count = len(self._shapes)
        return f"Parameters({self.size:,} variables in {count:,} array{'s' * (count != 1)})"


def as_plain(tree: PyTree) -> PyTree:
    """Return the arrays of a pytree in dicts, lists and tuples, which a file can hold.

    Any other container becomes a dict by its attributes' names, and any other leaf ``None``.
    """
    if isinstance(tree, np.ndarray | np.generic | jax.Array):
        return tree
    if type(tree) in (list, tuple):
        return type(tree)(map(as_plain, tree))
    if type(tree) is dict:
        return {_plain_key(key): as_plain(child) for key, child in tree.items()}
    if tree is None or jax.tree_util.all_leaves([tree]):
        return None
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    return {_key(path[0]): as_plain(child) for path, child in children}


def _is_plain(node: PyTree) -> bool:
    return isinstance(node, dict | list | tuple)


def _is_float_array(leaf: object) -> bool:
    is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
    return is_array and jnp.issubdtype(leaf.dtype, jnp.floating)  # type: ignore[attr-defined]


def _checked_leaf(leaf: PyTree) -> PyTree:
    """Outside a module, a number is meant to be a variable, so it must not be held in silence."""
    if isinstance(leaf, float):
        return np.asarray(leaf)
    if isinstance(leaf, Space):
        raise TypeError(
            f"initial holds the space {leaf!r}; put it beside the Parameters in a dict of spaces"
        )
    is_number = isinstance(leaf, int | complex | np.ndarray | np.generic | jax.Array)
    if is_number and not _is_float_array(leaf):
        raise TypeError(
            f"initial must hold real floats, got {leaf!r:.100}; write 0.0 for 0, and give what is "
            "not to be optimized to the function in another way"
        )
    return leaf


def _repeated(leaf: PyTree, leading: tuple[int, ...]) -> PyTree:
    """Give an array that is held the leading axes of the variables."""
    if not leading or not isinstance(leaf, np.ndarray | jax.Array):
        return leaf
    return (np if isinstance(leaf, np.ndarray) else jnp).broadcast_to(leaf, leading + leaf.shape)


def _keys(path: jax.tree_util.KeyPath) -> Path:
    return tuple(map(_key, path))


def _key(entry: object) -> str | int:
    """Return the dict key, the position or the attribute name in one step of a JAX path."""
    names = [name for name in ("key", "idx", "name") if hasattr(entry, name)]
    return _plain_key(getattr(entry, names[0]) if names else entry)


def _plain_key(key: object) -> str | int:
    return key if isinstance(key, str | int) else str(key)


def _sort_key(path: Path) -> list[tuple[bool, str | int]]:
    return [(isinstance(key, str), key) for key in path]


def _label(name: str, path: Path) -> str:
    return name + "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path)


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
