"""What the finish carries from round to round."""

import enum
from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.local.solutions import Solutions
from jaxmoo.methods.local.waves import Wave


class Phase(enum.IntEnum):
    RANGE = 0  # minimize each objective, until the ranges between those points have settled
    ENDS = 1  # minimize each again, with next to no regard for the others
    REFINE = 2  # aim into the widest holes
    PLACE = 3  # aim at the even places of the result
    OPTIMA = 4  # in place of the last two: minimize each given scalarization
    DONE = 5


class Cuts(NamedTuple):
    """The tangents of each given scalarization so far, and the estimates that it was given."""

    ideal_point: np.ndarray
    scale: np.ndarray
    slopes: np.ndarray  # (scalarizations, cuts, objectives)
    offsets: np.ndarray
    rates: np.ndarray
    is_solved: np.ndarray
    is_open: np.ndarray  # whether it is still being solved


class State(NamedTuple):
    budget: int  # of the whole search
    seeds: Points  # feasible points that are not solutions, with the space's values as ``u``
    preferred: Points  # those that the particles would return; under a scalarization, its optima
    units: np.ndarray  # the range of each objective over the front's body
    end_units: np.ndarray  # in which each objective was last minimized alone
    end_values: np.ndarray  # the least that each reached so, or infinity if that never converged
    misses: np.ndarray  # anchors whose rays met no front, in the objectives
    failures: np.ndarray  # anchors whose subproblems did not converge
    has_units: bool  # whether they are known well enough to weigh objectives against each other
    has_been_pure: bool = False  # whether each objective has been minimized with no tie-break
    phase: Phase = Phase.RANGE
    n_waves: int = 0  # in this phase
    n_rays: int = 0
    solved: Solutions | None = None  # none dominates another
    wave: Wave | None = None
    aims: np.ndarray | None = None  # of the wave: its anchors, or the indices of what it minimizes
    targets: np.ndarray | None = None  # the even places, in the objectives
    cuts: Cuts | None = None
    has_stalled: bool = False  # in the whole of the latest wave of ends
    has_revisited_ends: bool = False
    is_out_of_budget: bool = False
