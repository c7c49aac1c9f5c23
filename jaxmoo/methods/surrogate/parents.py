"""Choosing the points from which new ones are made, and the places that they aim at."""

from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.thinning import extent
from jaxmoo.methods.surrogate.frame import Frame
from jaxmoo.methods.surrogate.moves import log_uniform
from jaxmoo.methods.surrogate.regression import squared_distances

NO_END = -1  # in place of the objective that a move is to improve alone
_N_PARTNERS = 6
_EXPLORER_SHARE = 0.4  # of the crossovers and nudges, whose partners are explorers
_FEWEST_NEIGHBOURS = 4


class Parents(NamedTuple):
    """A row for each new point."""

    u: np.ndarray
    partners: np.ndarray  # (n, partners, variables): points of the population nearby
    aims: np.ndarray  # normalized objectives on the border of what the front dominates


class Stock(NamedTuple):
    """The points that can become parents."""

    frame: Frame  # with the part of the front that is in focus
    population: Points
    explorers: Points
    ends: Points  # each objective's best point

    def anchors(self, n: int, overhang: float, random: np.random.Generator) -> np.ndarray:
        """Draw normalized places across the front: between two of its points, or evenly.

        The even ones spread up to ``overhang`` times as wide as the front, which extends it.
        """
        front, m = self.frame.z, len(self.frame.scale)
        first, second = front[random.integers(len(front), size=(2, n))]
        between = first + random.random((n, 1)) * (second - first)
        low, span = extent(front)
        widths = random.uniform(1, overhang, (n, 1))
        even = 1 / m + widths * (random.dirichlet(np.ones(m), n) - 1 / m)
        even = low + np.where(span > 0, span, 1) * even
        return np.where(random.random((n, 1)) < 0.5, even, between)

    def parents(
        self, anchors: np.ndarray, ends: np.ndarray, greed: float, random: np.random.Generator
    ) -> Parents:
        """Take a share ``greed`` from the front at the anchors, and the rest from the population.

        Where ``ends`` names an objective, the parent is that objective's best point.
        """
        n, frame = len(anchors), self.frame
        rows, aims = frame.hits(anchors)
        members = random.integers(len(self.population.u), size=n)
        pool = frame.front.take(rows).join(self.population.take(members)).join(self.ends)
        chosen = np.arange(n) + n * (random.random(n) >= greed)
        points = pool.take(np.where(ends == NO_END, chosen, 2 * n + ends))
        return Parents(points.u.astype(float), self._partners(points, random), aims)

    def donors(self, partners: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Put explorers in the place of some partners, since they hold other valleys' values."""
        if not len(self.explorers.u):
            return partners
        others = self.explorers.u[random.integers(len(self.explorers.u), size=partners.shape[:2])]
        return np.where(random.random((len(partners), 1, 1)) < _EXPLORER_SHARE, others, partners)

    def _partners(self, points: Points, random: np.random.Generator) -> np.ndarray:
        """Draw from neighbourhoods in the objectives, of any size up to the whole population."""
        population, normalize = self.population, self.frame.normalize
        n, size = len(points.u), len(population.u)
        distances = squared_distances(normalize(points.f), normalize(population.f))
        reach = np.minimum(log_uniform(random, (_FEWEST_NEIGHBOURS, 2 * size + 4), (n, 1)), size)
        ranks = random.integers(reach.astype(int), size=(n, _N_PARTNERS))
        ranks[:, 1] = (ranks[:, 1] + (ranks[:, 1] == ranks[:, 0])) % size
        rows = np.take_along_axis(distances.argsort(axis=1), ranks, axis=1)
        return population.u[rows].astype(float)
