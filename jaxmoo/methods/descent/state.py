"""What gradient descent carries from step to step."""

import enum
from typing import NamedTuple

import numpy as np

from jaxmoo.methods.descent.coordinates import Box
from jaxmoo.methods.descent.programs import Runs


class Stage(enum.IntEnum):
    SCOUT = 0  # each objective alone, briefly and at many learning rates, to learn its scale
    CENTRE = 1  # one balanced point, from which all the others descend
    ENDS = 2  # each objective's best; from three objectives on, the best of all but one too
    COARSE = 3  # a few points between those
    POLISH = 4  # some points again, for as long as that gains: the test of convergence
    FILL = 5  # the rest of the front
    TOP_UP = 6  # points in place of those that turned out to be dominated
    OPTIMA = 7  # in place of the last two, each given scalarization

    @property
    def fills_gaps(self) -> bool:
        return self in (Stage.COARSE, Stage.FILL, Stage.TOP_UP)


class Round(NamedTuple):
    """One entry of the plan."""

    stage: Stage
    size: int  # its runs; or, if it fills gaps, the number of points to reach
    n_steps: int


class Members(NamedTuple):
    """A row for each point, with the multipliers at which it was found."""

    z: np.ndarray
    f: np.ndarray
    c: np.ndarray
    weights: np.ndarray  # on the raw objectives; 0 for one that took no part
    multipliers: np.ndarray  # on the raw constraints

    def take(self, rows: np.ndarray | slice | list[int]) -> "Members":
        return Members(*(array[rows] for array in self))

    def join(self, *others: "Members") -> "Members":
        return Members(*map(np.concatenate, zip(self, *others, strict=True)))


class Wave(NamedTuple):
    """Runs of one length. Those of one group share an aim, and only the best of them is kept."""

    starts: Members
    anchors: np.ndarray  # each run minimizes max((f - anchor) / direction) where it has weight
    directions: np.ndarray
    rates: np.ndarray
    groups: np.ndarray
    n_steps: int
    finished: tuple[Members, ...] = ()  # batch by batch
    runs: Runs | None = None  # the batch that is under way
    step: int = 0  # of that batch


class Descent(NamedTuple):
    plan: tuple[Round, ...]  # what is left; the first is under way
    budget: int
    box: Box
    given: Members  # the starts
    members: Members  # the front so far
    scale: np.ndarray  # of the objectives
    constraint_units: np.ndarray  # in which they are as steep as the scaled objectives
    noise: np.ndarray  # the standard deviation of one draw of each output
    rate: float = 1.0  # the learning rate that trained the centre best
    n_waves: int = 0  # that have ended
    wave: Wave | None = None
    gain: float | None = None  # of the latest polish, as a share of the ranges
    optima: Members | None = None
    ideal_point: np.ndarray | None = None  # that the scalarizations were given, beside ``scale``
    stderr: np.ndarray | None = None  # of the members' ``f``, once that has been measured afresh
    fault: str = ""  # why the gradients could not lead the search; known at its end
