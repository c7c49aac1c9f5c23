"""Where the entries go in the operations that only move them, worked out in NumPy."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from jaxmoo.model.structure.graph import Graph, Node

Parameters = Mapping[str, Any]
Shape = tuple[int, ...]


def positions(shape: Shape) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _broadcast(parameters: Parameters, array: np.ndarray) -> np.ndarray:
    shape = [1] * len(parameters["shape"])
    for axis, size in zip(parameters["broadcast_dimensions"], array.shape, strict=True):
        shape[axis] = size
    return np.broadcast_to(array.reshape(shape), parameters["shape"])


def _reshape(parameters: Parameters, array: np.ndarray) -> np.ndarray:
    order = parameters["dimensions"] or range(array.ndim)
    return array.transpose(order).reshape(parameters["new_sizes"])


def _slice(parameters: Parameters, array: np.ndarray) -> np.ndarray:
    strides = parameters["strides"] or [1] * array.ndim
    ends = parameters["start_indices"], parameters["limit_indices"]
    return array[tuple(map(slice, *ends, strides))]


def _pad(parameters: Parameters, array: np.ndarray, filler: np.ndarray) -> np.ndarray:
    for axis, (before, after, inside) in enumerate(parameters["padding_config"]):
        rows = np.moveaxis(array, axis, 0)
        length = before + after + len(rows) + inside * max(len(rows) - 1, 0)
        padded = np.full((length, *rows.shape[1:]), filler)
        targets = before + (inside + 1) * np.arange(len(rows))
        is_kept = (targets >= 0) & (targets < length)  # negative padding cuts
        padded[targets[is_kept]] = rows[is_kept]
        array = np.moveaxis(padded, 0, axis)
    return array


def _window(shape: Shape, sizes: Shape, starts: Sequence[np.ndarray]) -> tuple[slice, ...]:
    ranges = zip(starts, shape, sizes, strict=True)
    firsts = [min(max(int(start), 0), length - size) for start, length, size in ranges]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _dynamic_slice(parameters: Parameters, array: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    return array[_window(array.shape, parameters["slice_sizes"], starts)]


def _dynamic_update(
    _: Parameters, array: np.ndarray, update: np.ndarray, *starts: np.ndarray
) -> np.ndarray:
    array = array.copy()
    array[_window(array.shape, update.shape, starts)] = update
    return array


def _windows(
    shape: Shape, indices: np.ndarray, sizes: Sequence[int], numbers: Sequence[Shape], mode: Any
) -> np.ndarray:
    """Return the flat positions that a gather reads, and -1 where a window is out of bounds.

    ``numbers`` are the dimension numbers of a gather, or those of a scatter, in the same order.
    """
    window_axes, collapsed, indexed, batched, index_batched = numbers
    batch_shape = indices.shape[:-1]
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    starts, is_inside = np.zeros(batch_shape, int), np.ones(batch_shape, bool)
    for column, axis in enumerate(indexed):
        start = indices[..., column].astype(int)
        clipped = np.clip(start, 0, shape[axis] - sizes[axis])
        starts, is_inside = starts + clipped * strides[axis], is_inside & (start == clipped)
    for axis, index_axis in zip(batched, index_batched, strict=True):
        starts = starts + np.indices(batch_shape, sparse=True)[index_axis] * strides[axis]
    offsets = np.zeros((), int)
    for axis in range(len(shape)):
        if axis not in (*collapsed, *batched):
            offsets = np.add.outer(offsets, np.arange(sizes[axis]) * strides[axis])
    found = np.array(np.add.outer(starts, offsets))
    if mode != GatherScatterMode.CLIP:
        found[~is_inside] = -1
    return np.moveaxis(found, range(len(batch_shape), found.ndim), window_axes)


def _gather(parameters: Parameters, array: np.ndarray, indices: np.ndarray) -> np.ndarray:
    fills = parameters["mode"] == GatherScatterMode.FILL_OR_DROP
    mode = parameters["mode"] if fills else GatherScatterMode.CLIP
    numbers = parameters["dimension_numbers"]
    found = _windows(array.shape, indices, parameters["slice_sizes"], numbers, mode)
    return np.where(found < 0, -1, array.take(found))


def scatter_targets(
    parameters: Parameters, shape: Shape, indices: np.ndarray, update_shape: Shape
) -> np.ndarray:
    """Return the flat position that each update goes to, or the array's size if it is dropped."""
    numbers = parameters["dimension_numbers"]
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    lengths = iter(update_shape[axis] for axis in numbers.update_window_dims)
    sizes = [1 if axis in single else next(lengths) for axis in range(len(shape))]
    found = _windows(shape, indices, sizes, numbers, parameters["mode"])
    return np.where(found < 0, math.prod(shape), found)


def _scatter(
    parameters: Parameters, array: np.ndarray, indices: np.ndarray, updates: np.ndarray
) -> np.ndarray:
    entries = np.append(array, np.zeros(1, array.dtype))
    entries[scatter_targets(parameters, array.shape, indices, updates.shape)] = updates
    return entries[:-1].reshape(array.shape)


def _select(_: Parameters, which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.choose(which.astype(int), cases, mode="clip")


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda p, *arrays: np.concatenate(arrays, p["dimension"]),
    "copy": lambda _, array: array,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda p, array: np.flip(array, tuple(p["dimensions"])),
    "scatter": _scatter,
    "select_n": _select,
    "slice": _slice,
    "split": lambda p, array: np.split(array, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda p, array: array.squeeze(tuple(p["dimensions"])),
    "stack": lambda p, *arrays: np.stack(arrays, p["axis"]),
    "stop_gradient": lambda _, array: array,
    "tile": lambda p, array: np.tile(array, p["reps"]),
    "transpose": lambda p, array: array.transpose(p["permutation"]),
    "unstack": lambda p, array: list(np.moveaxis(array, p["axis"], 0)),
}
_INDEX_OPERANDS = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "select_n": slice(0, 1),
}
MOVES = frozenset(_MOVES)
FIXED_MOVES = MOVES - set(_INDEX_OPERANDS)  # those that no operand steers


def index_slots(node: Node) -> range:
    """Return which operands of a move say where the entries go."""
    return range(len(node.inputs))[_INDEX_OPERANDS.get(node.name, slice(0))]


def moved_arrays(node: Node) -> list[int]:
    """Return the operands whose entries are moved."""
    slots = index_slots(node)
    return [array for slot, array in enumerate(node.inputs) if slot not in slots]


def move(node: Node, *operands: np.ndarray) -> list[np.ndarray]:
    """Apply a move to NumPy arrays. A gather gives -1 where it would fill."""
    moved = _MOVES[node.name](node.parameters, *operands)
    return [np.asarray(part) for part in (moved if isinstance(moved, list) else [moved])]


def sources(graph: Graph, node: Node, indices: Sequence[np.ndarray] = ()) -> list[np.ndarray]:
    """For each output, return where its entries are among the joined entries of the operands.

    An entry that a gather fills has the position -1.
    """
    slots, given = index_slots(node), iter(indices)
    operands, start = [], 0
    for slot, array in enumerate(node.inputs):
        if slot in slots:
            operands.append(next(given))
        else:
            operands.append(start + positions(graph.shapes[array]))
            start += graph.size(array)
    return move(node, *operands)
