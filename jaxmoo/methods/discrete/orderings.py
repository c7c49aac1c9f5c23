"""Moves of permutations. Each takes rows of orders and a partner for each, and returns others."""

from collections.abc import Callable

import numpy as np

_LONGEST_BLOCK = 4  # of the items that move together
_EVEN_ODDS = 0.5  # of two choices between which nothing decides

Move = Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


def _two_places(orders: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return two different places in each row, as columns; half of the pairs are near."""
    count, n = orders.shape
    first = random.integers(n, size=(count, 1))
    anywhere = random.integers(1, n, (count, 1))
    near = (n ** random.random((count, 1))).astype(int)
    distance = np.where(random.random((count, 1)) < _EVEN_ODDS, anywhere, near)
    direction = random.choice([-1, 1], (count, 1))
    return first, (first + distance * direction) % n


def _swapped(orders: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    rows = np.arange(len(orders))[:, None]
    swapped = orders.copy()
    swapped[rows, first] = orders[rows, second]
    swapped[rows, second] = orders[rows, first]
    return swapped


def _reversed(orders: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    place = np.arange(orders.shape[1])
    is_between = (place >= np.minimum(first, second)) & (place <= np.maximum(first, second))
    return np.take_along_axis(orders, np.where(is_between, first + second - place, place), axis=1)


def _inserted(
    orders: np.ndarray, origin: np.ndarray, target: np.ndarray, length: np.ndarray | int = 1
) -> np.ndarray:
    """Move items from ``origin`` to ``target``, by rotating all that lies between the two."""
    place = np.arange(orders.shape[1])
    low = np.minimum(origin, target)
    width = np.abs(target - origin) + 1
    shift = np.where(origin < target, length, -length) % width
    offset = place - low
    rotated = place + np.where(offset + shift < width, shift, shift - width)
    is_between = (offset >= 0) & (offset < width)
    return np.take_along_axis(orders, np.where(is_between, rotated, place), axis=1)


def _place_of(orders: np.ndarray, items: np.ndarray) -> np.ndarray:
    return np.argmax(orders == items, axis=1, keepdims=True)


def swap(orders: np.ndarray, partners: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Exchange two items."""
    return _swapped(orders, *_two_places(orders, random))


def reverse(orders: np.ndarray, partners: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Reverse a stretch; in a tour this is 2-opt."""
    return _reversed(orders, *_two_places(orders, random))


def insert(orders: np.ndarray, partners: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Move one item to another place."""
    return _inserted(orders, *_two_places(orders, random))


def insert_block(
    orders: np.ndarray, partners: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Move a few successive items to another place; in a tour this is Or-opt."""
    lengths = random.integers(2, _LONGEST_BLOCK + 1, (len(orders), 1))
    return _inserted(orders, *_two_places(orders, random), lengths)


def adopt_place(
    orders: np.ndarray, partners: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Bring an item to the place that it has in the partner, by a swap or an insertion."""
    target = random.integers(orders.shape[1], size=(len(orders), 1))
    origin = _place_of(orders, np.take_along_axis(partners, target, axis=1))
    if random.random() < _EVEN_ODDS:
        return _swapped(orders, origin, target)
    return _inserted(orders, origin, target)


def adopt_neighbour(
    orders: np.ndarray, partners: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Join two items that are neighbours in the partner, by a reversal or an insertion."""
    place = random.integers(orders.shape[1] - 1, size=(len(orders), 1))
    one = _place_of(orders, np.take_along_axis(partners, place, axis=1))
    other = _place_of(orders, np.take_along_axis(partners, place + 1, axis=1))
    stays, moves = np.where(random.random(one.shape) < _EVEN_ODDS, [one, other], [other, one])
    beside = stays + np.sign(moves - stays)
    if random.random() < _EVEN_ODDS:
        return _reversed(orders, moves, beside)
    return _inserted(orders, moves, beside, random.integers(1, _LONGEST_BLOCK, one.shape))


MOVES: tuple[Move, ...] = (swap, reverse, insert, insert_block, adopt_place, adopt_neighbour)
