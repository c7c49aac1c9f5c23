"""Which entries of a graph are replaced by extra variables, and the pieces that bound those."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np


class Pieces(NamedTuple):
    """The rows ``sign * array.flat[positions] - extra[owners] <= 0``, with a site's own extras."""

    array: int
    sign: int
    positions: np.ndarray
    owners: np.ndarray
    are_norms: bool = False  # each row is then stated as a cone


class Site(NamedTuple):
    """The flat ``entries`` of a maximum become extras; those of a minimum, negated extras."""

    entries: np.ndarray
    pieces: tuple[Pieces, ...]

    @property
    def owners(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(pieces.owners for pieces in self.pieces)])

    @property
    def siblings(self) -> np.ndarray:
        """For each piece the next one of the same extra, and for its last one the first."""
        order = np.argsort(self.owners, kind="stable")
        owners = self.owners[order]
        is_last = np.append(np.diff(owners) > 0, True)
        following = np.where(is_last, np.searchsorted(owners, owners), np.arange(len(order)) + 1)
        return order[following][np.argsort(order)]


@dataclass(frozen=True, eq=False)
class Plan:
    """Each mapping is keyed by an operation's first output.

    The extras and the pieces are ordered as the sites, then as the loops, step by step.
    ``pins`` holds the winning branches of maxima that the box decides, which an extra above its
    exact value could otherwise undecide.
    """

    sites: dict[int, Site] = field(default_factory=dict)
    pins: dict[int, np.ndarray] = field(default_factory=dict)
    loops: dict[int, "Plan"] = field(default_factory=dict)
    n_steps: int = 1  # how often the graph runs, if it is the body of a loop

    @cached_property
    def n_extra(self) -> int:
        """The number of extras in one step."""
        own = sum(len(site.entries) for site in self.sites.values())
        return own + sum(loop.n_steps * loop.n_extra for loop in self.loops.values())

    @cached_property
    def extras(self) -> dict[int, slice]:
        """Where the extras of each site and loop lie."""
        counts = {array: len(site.entries) for array, site in self.sites.items()}
        counts |= {array: loop.n_steps * loop.n_extra for array, loop in self.loops.items()}
        ends = np.cumsum(list(counts.values())).tolist()
        return {a: slice(end - counts[a], end) for a, end in zip(counts, ends, strict=True)}

    @cached_property
    def owner(self) -> np.ndarray:
        """The extra that each piece bounds."""
        parts = [np.zeros(0, int)]
        for array, site in self.sites.items():
            parts.append(self.extras[array].start + site.owners)
        for array, loop in self.loops.items():
            starts = self.extras[array].start + loop.n_extra * np.arange(loop.n_steps)
            parts.append(np.add.outer(starts, loop.owner).ravel())
        return np.concatenate(parts)

    @cached_property
    def is_cone(self) -> np.ndarray:
        """Whether each piece bounds a norm."""
        parts = [np.zeros(0, bool)]
        for site in self.sites.values():
            parts += [np.full(len(pieces.owners), pieces.are_norms) for pieces in site.pieces]
        parts += [np.tile(loop.is_cone, loop.n_steps) for loop in self.loops.values()]
        return np.concatenate(parts)

    @cached_property
    def key(self) -> Hashable:
        """Equal for plans that change a graph in the same way."""
        sites = tuple(
            (array, site.entries.tobytes(), *map(_pieces_key, site.pieces))
            for array, site in self.sites.items()
        )
        pins = tuple((array, winners.tobytes()) for array, winners in self.pins.items())
        return sites, pins, tuple((array, loop.key) for array, loop in self.loops.items())

    def inside(self, array: int) -> "Plan":
        """Return the plan for the body of a loop."""
        return self.loops.get(array, UNCHANGED)


def _pieces_key(pieces: Pieces) -> Hashable:
    return pieces.array, pieces.sign, pieces.positions.tobytes(), pieces.owners.tobytes()


UNCHANGED = Plan()
