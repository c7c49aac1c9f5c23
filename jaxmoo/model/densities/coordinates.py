"""The coordinates in which exact samplers move each kind of variable.

Unlike a space's unit cube, these map onto the values one to one, with a known change of volume.
Each block also has a reference distribution, which is easy to draw from and starts the tempering.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.spaces.simplex import Simplex
from jaxmoo_kernels.jumps import Jump, Lattice, on_holdings, on_lattice, on_ordering

_NEAREST = 1e-12  # to a bound, as a share of the range, that a point is encoded
_ROUNDING = 1e-9


class Decoded(NamedTuple):
    values: Any
    log_reference: Any  # the reference density of the coordinates
    log_volume: Any  # added to ``log_reference``, this is the log of the Jacobian
    outside: Any = 0.0  # how far the values are from the space


class Block(ABC):
    """``size`` coordinates that stand for the values at ``where``."""

    where: np.ndarray
    size: int

    @abstractmethod
    def decode(self, z: jax.Array) -> Decoded:
        """Map one vector of coordinates to values."""

    @abstractmethod
    def encode(self, values: np.ndarray) -> np.ndarray:
        """Map rows of the block's own values to coordinates."""

    @abstractmethod
    def draw(self, random: np.random.Generator, n: int) -> np.ndarray:
        """Return ``n`` rows of coordinates from the reference distribution."""


class Jumping(Block):
    """A block that has no smooth coordinates, and so a proposal of its own."""

    @abstractmethod
    def jump(self, bits: jax.Array, z: jax.Array) -> Jump:
        """Propose other coordinates."""

    def encode(self, values: np.ndarray) -> np.ndarray:
        return values


class Interval(Block):
    """Reals between bounds by their logits, on a logarithmic scale if ``log``."""

    def __init__(self, where: np.ndarray, lower: Any, upper: Any, log: bool = False) -> None:
        self.where, self.size, self.log = where, len(lower), log
        self.bounds = lower, upper
        self.lower, self.upper = np.log(self.bounds) if log else self.bounds

    def decode(self, z: jax.Array) -> Decoded:
        width = jnp.asarray(self.upper - self.lower, z.dtype)
        distance = jnp.where(z < 0, -z, z)
        odds = jnp.exp(-distance)
        gap = width * odds / (1 + odds)  # from the nearer bound, so that both are resolved
        lower, upper = jnp.asarray(self.lower, z.dtype), jnp.asarray(self.upper, z.dtype)
        values = jnp.where(z < 0, lower + gap, upper - gap)
        log_reference, log_volume = -jnp.sum(distance + 2 * jnp.log1p(odds)), jnp.log(width).sum()
        if self.log:
            bounds = (bound.astype(z.dtype) for bound in self.bounds)
            values, log_volume = jnp.clip(jnp.exp(values), *bounds), log_volume + values.sum()
        return Decoded(values, log_reference, log_volume)

    def encode(self, values: np.ndarray) -> np.ndarray:
        values = np.log(values) if self.log else values
        least = _NEAREST * (self.upper - self.lower)
        below, above = (np.maximum(g, least) for g in (values - self.lower, self.upper - values))
        return np.log(below / above)

    def draw(self, random: np.random.Generator, n: int) -> np.ndarray:
        return random.logistic(size=(n, self.size))


class Shares(Block):
    """Shares of ``total`` by stick-breaking, from the lower bounds up or the upper ones down.

    It starts from the side that leaves less to share out. The other side is a constraint.
    """

    def __init__(self, where: np.ndarray, lower: Any, upper: Any, total: float = 1.0) -> None:
        self.where, self.size, self.room = where, len(where) - 1, upper - lower
        spare, excess = total - lower.sum(), upper.sum() - total
        self.origin, self.extent = (lower, spare) if spare <= excess else (upper, -excess)
        self._centre = np.log(np.arange(self.size, 0, -1))

    def decode(self, z: jax.Array) -> Decoded:
        z = z - self._centre.astype(z.dtype)
        left, zero = jnp.cumsum(jax.nn.log_sigmoid(-z)), jnp.zeros(1, z.dtype)
        logs = jnp.concatenate([jax.nn.log_sigmoid(z), zero]) + jnp.concatenate([zero, left])
        amounts = abs(self.extent) * jnp.maximum(jnp.exp(logs), jnp.finfo(z.dtype).tiny * 1e3)
        log_factorial = math.lgamma(self.size + 1)
        limit = np.where(self.room < abs(self.extent), self.room, np.inf).astype(z.dtype)
        return Decoded(
            self.origin.astype(z.dtype) + math.copysign(1, self.extent) * amounts,
            logs.sum() + log_factorial,
            self.size * math.log(abs(self.extent)) - log_factorial,
            jnp.maximum(amounts - limit, 0).sum() if np.isfinite(limit).any() else 0.0,
        )

    def encode(self, values: np.ndarray) -> np.ndarray:
        return self._break((values - self.origin) / self.extent)

    def _break(self, shares: np.ndarray) -> np.ndarray:
        shares = np.maximum(shares, _NEAREST)
        later = np.cumsum(shares[..., :0:-1], axis=-1)[..., ::-1]
        return np.log(shares[..., :-1] / later) + self._centre

    def draw(self, random: np.random.Generator, n: int) -> np.ndarray:
        return self._break(random.exponential(size=(n, self.size + 1)))


class Whole(Jumping):
    """Integers, binaries and labels, as they are."""

    def __init__(self, where: np.ndarray, lattice: Lattice) -> None:
        self.where, self.size, self.lattice = where, len(where), lattice

    def decode(self, z: jax.Array) -> Decoded:
        log_count = float(np.log(self.lattice.levels).sum())
        return Decoded(z, -log_count, log_count)

    def draw(self, random: np.random.Generator, n: int) -> np.ndarray:
        return self.lattice.lower + random.integers(self.lattice.levels, size=(n, self.size))

    def jump(self, bits: jax.Array, z: jax.Array) -> Jump:
        return on_lattice(self.lattice, bits, z)


class Ordering(Jumping):
    """The items of a permutation, as they are."""

    def __init__(self, where: np.ndarray) -> None:
        self.where, self.size = where, len(where)

    def decode(self, z: jax.Array) -> Decoded:
        log_count = math.lgamma(self.size + 1)
        return Decoded(z, -log_count, log_count)

    def draw(self, random: np.random.Generator, n: int) -> np.ndarray:
        return random.permuted(np.tile(np.arange(self.size, dtype=float), (n, 1)), axis=1)

    def jump(self, bits: jax.Array, z: jax.Array) -> Jump:
        return on_ordering(bits, z)


class Holdings(Jumping):
    """The shares of a simplex with a cardinality, as they are; their bounds are a constraint."""

    def __init__(self, where: np.ndarray, space: Simplex, name: str) -> None:
        assert space.cardinality is not None
        self.where, self.size, self.space = where, space.size, space
        counts = np.arange(space.cardinality[0], space.cardinality[1] + 1)
        least = np.cumsum(np.sort(space.held_lower[space.upper > 0]))
        most = np.cumsum(np.sort(space.upper)[::-1])
        counts = counts[counts <= len(least)]
        has_room = (least[counts - 1] < 1 - _ROUNDING) & (most[counts - 1] > 1 + _ROUNDING)
        counts = counts[has_room | ((counts == 1) & (most[0] == 1))]
        if not len(counts) or np.any((space.held_lower == space.upper) & (space.upper % 1 > 0)):
            raise ValueError(
                f"the bounds of {name} fix held shares, which then have no density; widen lower "
                "or upper, or state the choice of entries as Binary"
            )
        self.counts = int(counts.min()), int(counts.max())
        n = self.size
        self._log_volumes = np.array([
            math.log(len(counts) * math.comb(n, k)) - math.lgamma(max(k, 1)) for k in range(n + 1)
        ])  # fmt: skip

    def decode(self, z: jax.Array) -> Decoded:
        lower, upper = self.space.held_lower.astype(z.dtype), self.space.upper.astype(z.dtype)
        outside = jnp.sum((z > 0) * jnp.maximum(jnp.maximum(lower - z, z - upper), 0))
        log_volume = jnp.asarray(self._log_volumes, z.dtype)[jnp.sum(z > 0)]
        return Decoded(z, -log_volume, log_volume, outside)

    def draw(self, random: np.random.Generator, n: int) -> np.ndarray:
        counts = random.integers(*self.counts, size=(n, 1), endpoint=True)
        held = random.permuted(np.arange(self.size) < counts, axis=1)
        amounts = held * random.exponential(size=held.shape)
        return amounts / amounts.sum(axis=1, keepdims=True)

    def jump(self, bits: jax.Array, z: jax.Array) -> Jump:
        return on_holdings(self.counts, bits, z)


def fixed_values(space: Any) -> np.ndarray:
    """Return each value of one variable that its bounds leave no choice in; NaN for the others."""
    fixed = np.where(space.lower == space.upper, space.lower, np.nan)
    if isinstance(space, Simplex) and space.cardinality is None:
        for bound in (space.lower, space.upper):
            if abs(bound.sum() - 1) <= _ROUNDING:
                return bound
        if np.isnan(fixed).sum() == 1:
            return np.nan_to_num(fixed, nan=1 - np.nansum(fixed))
    return fixed
