"""The ways to make a new point, and the share of a batch that each of them earns."""

import enum
from typing import NamedTuple

import numpy as np

from jaxmoo.methods.surrogate.coordinates import Coordinates


class Move(enum.IntEnum):
    """Those from ``SCREENED`` on use the model."""

    JUMP = 0  # one coordinate, far: out of a local optimum
    NUDGE = 1  # one coordinate, a little
    CROSSOVER = 2  # some coordinates from a partner
    DIFFERENCE = 3  # along the difference of two partners, or the line to one
    SCREENED = 4  # the best of many steps drawn from the partners' covariance
    SHORT_DESCENT = 5
    LONG_DESCENT = 6
    RESTORE = 7  # a promising infeasible point, onto its constraints


# By move: the shares before anything is learnt. A large budget leans less on the models.
_FEW_EVALUATIONS = np.array([0.08, 0.02, 0.04, 0.04, 0.16, 0.33, 0.33, 0.1])
_MANY_EVALUATIONS = np.array([0.15, 0.15, 0.17, 0.23, 0.1, 0.12, 0.08, 0.04])
_FEW, _MANY = 500, 10_000  # the budgets at which those hold
_RESTORING_EQUALITIES = 0.6  # takes the place of the last share
_FIXED_PART = 0.4  # of a batch follows those shares, whatever is learnt
_MEMORY = 12  # batches
_IDLE_REWARD = 2e-5  # where no move earns more than this, the shares return to the first ones

_JUMP_SIZES, _NUDGE_SIZES = (0.04, 0.5), (2e-4, 0.04)  # of the unit cube
_NEAR_BOUND, _BOUND_FACTORS = 0.05, (1e-3, 10.0)
_EXTRAPOLATION_FACTORS = (0.05, 1.0)
_SECOND_JUMP_SHARE = 0.15  # of the jumps, which change another coordinate too
_DIFFERENCE_FACTORS = (0.1, 1.0)
_LINE_SHARE, _LINE_FACTORS = 0.35, (-0.5, 1.0)
_CLIPPED_SHARE = 0.3
_STEP_SIZES = (0.1, 1.0)  # of the partners' standard deviation
_ISOTROPIC_SHARE = 0.3  # of a step's size, so that the partners' span can grow


class Record(NamedTuple):
    """For each move, fading sums of its rewards and of its uses."""

    rewards: np.ndarray
    uses: np.ndarray

    def updated(self, moves: np.ndarray, rewards: np.ndarray) -> "Record":
        """Add a batch."""
        kept = 1 - 1 / _MEMORY
        return Record(
            kept * self.rewards + np.bincount(moves, rewards, len(Move)),
            kept * self.uses + np.bincount(moves, minlength=len(Move)),
        )

    def shares(self, budget: int, n_inequalities: int, n_equalities: int) -> np.ndarray:
        """Return each move's share of the next batch."""
        plenty = np.interp(np.log(budget), np.log([_FEW, _MANY]), [0, 1])
        prior = (1 - plenty) * _FEW_EVALUATIONS + plenty * _MANY_EVALUATIONS
        prior[Move.RESTORE] *= n_inequalities > 0
        if n_equalities:
            prior[Move.RESTORE] = _RESTORING_EQUALITIES
        mean = self.rewards.sum() / max(self.uses.sum(), 1)
        earned = prior * ((self.rewards + mean) / (self.uses + 1) + _IDLE_REWARD)
        return _FIXED_PART * prior / prior.sum() + (1 - _FIXED_PART) * earned / earned.sum()


def log_uniform(
    random: np.random.Generator, bounds: tuple[float, float], shape: int | tuple[int, ...]
) -> np.ndarray:
    """Draw numbers that are spread evenly over the orders of magnitude between two bounds."""
    low, high = np.log(bounds)
    return np.exp(random.uniform(low, high, shape))


def jump(u: np.ndarray, coordinates: Coordinates, random: np.random.Generator) -> np.ndarray:
    """Move one or two coordinates of each row far."""
    steps = log_uniform(random, _JUMP_SIZES, (2, len(u))) * random.normal(size=(2, len(u)))
    once = _shift_one(u, steps[0], coordinates, random)
    twice = _shift_one(np.clip(once, 0, 1), steps[1], coordinates, random)
    return np.where(random.random((len(u), 1)) < _SECOND_JUMP_SHARE, twice, once)


def nudge(
    u: np.ndarray, partners: np.ndarray, coordinates: Coordinates, random: np.random.Generator
) -> np.ndarray:
    """Move one coordinate of each row: by a small step, or by two partners' difference in it.

    Near a bound the distance to it may be scaled instead, since a variable often acts by its
    order of magnitude there.
    """
    n, rows = len(u), np.arange(len(u))
    columns = random.choice(np.flatnonzero(coordinates.is_free), n)
    steps = log_uniform(random, _NUDGE_SIZES, n) * random.normal(size=n)
    differences = partners[rows, 0, columns] - partners[rows, 1, columns]
    follows_partners = (random.random(n) < 0.5) & (differences != 0)
    differences *= random.choice([0.5, 1], n)
    steps = np.where(follows_partners, differences, steps)
    offsets = u[rows, columns] - np.round(u[rows, columns])
    is_scaled = (offsets != 0) & (np.abs(offsets) < _NEAR_BOUND) & (random.random(n) < 0.5)
    steps = np.where(is_scaled, offsets * (log_uniform(random, _BOUND_FACTORS, n) - 1), steps)
    return _shift_one(u, steps, coordinates, random, columns)


def _shift_one(
    u: np.ndarray,
    steps: np.ndarray,
    coordinates: Coordinates,
    random: np.random.Generator,
    columns: np.ndarray | None = None,
) -> np.ndarray:
    """Add each step to one coordinate. A discrete one always takes another value."""
    if columns is None:
        columns = random.choice(np.flatnonzero(coordinates.is_free), len(u))
    rows, levels = np.arange(len(u)), coordinates.levels[columns]
    old, cell = u[rows, columns], 1 / np.maximum(levels, 1)
    steps = np.where(levels > 0, np.copysign(np.maximum(np.abs(steps), cell), steps), steps)
    is_at_bound = np.where(steps > 0, 1 - old, old) <= np.where(levels > 0, cell, 0)
    new = old + np.where(is_at_bound, -steps, steps)
    other_label = (old + cell * random.integers(1, np.maximum(levels, 2))) % 1
    moved = u.copy()
    moved[rows, columns] = np.where(coordinates.is_label[columns], other_label, new)
    return moved


def crossover(u: np.ndarray, partners: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Take anything from one coordinate to all but one from a partner."""
    n, size = u.shape
    order = random.random((n, size)) + (u == partners[:, 0])  # those that differ come first
    n_different = np.maximum(np.sum(order < 1, axis=1, keepdims=True), 1)
    count = np.floor(n_different ** random.random((n, 1)))
    is_taken = (order.argsort(axis=1).argsort(axis=1) < count) ^ (random.random((n, 1)) < 0.5)
    return np.where(is_taken, partners[:, 0], u)


def difference(u: np.ndarray, partners: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Add a part of the difference of two partners, or move along the line to one."""
    shape = (len(u), 1)
    across = log_uniform(random, _DIFFERENCE_FACTORS, shape) * (partners[:, 0] - partners[:, 1])
    along = random.uniform(*_LINE_FACTORS, shape) * (partners[:, 0] - u)
    return u + np.where(random.random(shape) < _LINE_SHARE, along, across)


def extrapolate(u: np.ndarray, others: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Move each row away from another point, which can cross a gap beyond the end of a front."""
    return u + log_uniform(random, _EXTRAPOLATION_FACTORS, (len(u), 1)) * (u - others)


def gaussian(u: np.ndarray, partners: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Add a normal step with about the covariance of each row's partners."""
    n, n_partners, size = partners.shape
    offsets = (partners - partners.mean(axis=1, keepdims=True)) / np.sqrt(n_partners)
    steps = np.einsum("np,npd->nd", random.normal(size=(n, n_partners)), offsets)
    deviations = np.sqrt(np.sum(offsets**2, axis=1))
    steps += _ISOTROPIC_SHARE * deviations * random.normal(size=(n, size))
    return u + log_uniform(random, _STEP_SIZES, (n, 1)) * steps


def stop_short(
    u: np.ndarray, moved: np.ndarray, coordinates: Coordinates, random: np.random.Generator
) -> np.ndarray:
    """Clip a few of the moves that leave the cube, and end the others on the way to its bounds.

    Clipping finds an optimum on a bound, but makes the bound attract also where it is a trap.
    """
    is_short = (random.random((len(u), 1)) >= _CLIPPED_SHARE) & (coordinates.levels == 0)
    inside = np.clip(moved, 0, 1)
    return np.where(is_short & (moved != inside), u + random.random(u.shape) * (inside - u), inside)
