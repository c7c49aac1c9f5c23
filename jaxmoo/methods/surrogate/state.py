"""What the search carries from one batch to the next."""

from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.surrogate.frame import Frame
from jaxmoo.methods.surrogate.moves import Record
from jaxmoo.methods.surrogate.restarts import Runs
from jaxmoo.methods.surrogate.scans import Scan


class Batch(NamedTuple):
    """Points to evaluate, in this order: of the explorers, CMA-ES, a scan, and the front."""

    u: np.ndarray
    moves: np.ndarray  # that made the front's points
    owners: np.ndarray = np.empty(0, int)  # the explorers that made the children
    samples: np.ndarray = np.empty((0, 0))  # as CMA-ES drew them, before mirrors and rounding
    samplers: np.ndarray = np.empty(0, int)  # the runs that drew them
    n_scanned: int = 0

    @property
    def n_scouting(self) -> int:
        """The number of points that come before the front's."""
        return len(self.owners) + len(self.samples) + self.n_scanned


class Knowledge(NamedTuple):
    """The state of the search with models."""

    recent: Points  # the latest evaluations, failed ones too, in order
    population: Points  # feasible points first
    unconstrained: Points  # the best by their objectives alone; empty without constraints
    explorers: Points  # empty on a small budget
    frame: Frame | None  # None until an evaluation has succeeded
    seen: np.ndarray  # the sorted hashes of all evaluated points
    record: Record
    batch: Batch  # the next one
    last_gain: int = 0  # the count of evaluations when the front last improved
    restarts: Runs = ()  # of CMA-ES; none on a small budget, and towards the end
    scan: Scan | None = None  # likewise
