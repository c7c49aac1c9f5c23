"""The types of arguments that the decision, uncertainty and portfolio tools share."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

from numpy.typing import ArrayLike

Objective: TypeAlias = str | int  # a name or an index
Objectives: TypeAlias = Objective | Iterable[Objective]

# One flag for all objectives, a flag for each, or the names or indices of the maximized ones.
Maximize: TypeAlias = bool | Objectives

# Numbers for some objectives. A mapping is invariant in its keys, so each kind is listed.
ByObjective: TypeAlias = Mapping[str, float] | Mapping[int, float] | Mapping[Objective, float]

# One number for all objectives, a vector with an entry for each, or a dict.
PerObjective: TypeAlias = ArrayLike | ByObjective
