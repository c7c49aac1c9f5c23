"""What the engine carries from round to round."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.smc.programs import Aims, Frame
from jaxmoo.methods.smc.rays import Layout
from jaxmoo.methods.smc.rounds import Tuning
from jaxmoo.methods.smc.sizing import Sizes


class Phase(IntEnum):
    EXPLORE = 0  # separate islands follow a lattice of rays while the temperature falls
    SPREAD = 1  # one population re-aims at the archive's gaps in every round
    FINISH = 2  # all particles refine the points of the result
    OPTIMIZE = 3  # in place of FINISH: a group of particles for each given scalarization
    DONE = 4


class State(NamedTuple):
    sizes: Sizes
    particles: Points
    layout: Layout
    frame: Frame
    tuning: Tuning
    phase: Phase = Phase.EXPLORE
    round: int = 0
    quiet_rounds: int = 0
    gain: float = 0.0  # in the latest round of gradient-free moves
    gradient_due: int = 0  # the round of the next gradient moves
    gradient_pause: int = 2
    lowest: np.ndarray | None = None  # each objective, before the latest exploring round
    aims: Aims | None = None  # of the given scalarizations
    was_hurried: bool = False  # the budget, and not its test, ended a phase after the exploring
