"""Goals as the user states them, and as arrays over a problem's objectives."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmoo.front.goal_report import GoalReport
from jaxmoo.model.checks import as_list, number_array, objective_index, whole_number
from jaxmoo.model.deviations import Deviations
from jaxmoo.model.groups import group_rows
from jaxmoo.model.problem import Problem

_SIDES = ("under", "over")
_NORMS = {"euclidean": 2, "sum": 1}
_SCALES = ("percent", "range", *_NORMS)


@dataclass(frozen=True, eq=False)
class Goal:
    """A target for an objective; missing it by ``d`` counts ``weight * d / scale``.

    Args:
        objective: A name or an index. The name of a vector, or a list, sets a goal for each entry,
            and the numbers below may then be vectors.
        at_most: With ``at_least`` too, the target is an interval; ``equal`` is a single value.
        weight: A number, or ``{"under": ..., "over": ...}`` to tell the two sides apart.
        priority: The level in lexicographic goal programming; 1 comes first.
        scale: A number; ``"percent"`` of the target; the objective's ``"range"`` in the pay-off
            table; or the ``"euclidean"`` norm or the absolute ``"sum"`` of its coefficients.
        tolerance: Makes the goal fuzzy: its membership falls from 1 at the target to 0 this far
            from it, no point may lie farther, and a miss counts ``weight * d / tolerance``. It
            may have two sides, like ``weight``.

    >>> Goal("cost", at_most=100, priority=2)
    Goal('cost', at_most=100, priority=2)
    """

    objective: str | int | Sequence[str | int]
    _: KW_ONLY
    at_most: Any = None
    at_least: Any = None
    equal: Any = None
    weight: Any = 1
    priority: int = 1
    scale: Any = 1
    tolerance: Any = None

    def __post_init__(self) -> None:
        is_bounded = self.at_most is not None or self.at_least is not None
        if is_bounded == (self.equal is not None):
            raise ValueError(f"{self!r} needs a target: at_most, at_least, both of them, or equal")
        whole_number("priority", self.priority)
        for name in ("at_most", "at_least", "equal"):
            if getattr(self, name) is not None:
                number_array(name, getattr(self, name))
        if any(np.any(side < 0) for side in _by_side("weight", self.weight)):
            raise ValueError(f"weight must not be negative, got {self.weight!r}")
        if isinstance(self.scale, str):
            if self.scale not in _SCALES:
                raise ValueError(f"scale must be a number or one of {_SCALES}, got {self.scale!r}")
        elif np.any(number_array("scale", self.scale) <= 0):
            raise ValueError(f"scale must be positive, got {self.scale!r}")
        if self.tolerance is not None:
            if any(np.any(side <= 0) for side in _by_side("tolerance", self.tolerance)):
                raise ValueError(f"tolerance must be positive, got {self.tolerance!r}")
            if isinstance(self.scale, str) or np.any(np.not_equal(self.scale, 1)):
                raise ValueError("a fuzzy goal is measured in its tolerance; leave out scale")

    def __repr__(self) -> str:
        defaults = {"weight": 1, "priority": 1, "scale": 1}
        given = [
            f", {name}={value!r}"
            for name, value in list(vars(self).items())[1:]
            if value is not None and not np.array_equal(value, defaults.get(name, np.nan))
        ]
        return f"Goal({self.objective!r}{''.join(given)})"


def _by_side(name: str, value: Any) -> list[np.ndarray]:
    if not isinstance(value, Mapping):
        return [number_array(name, value)] * 2
    if set(value) != set(_SIDES):
        raise ValueError(f'{name} as a dict needs the keys "under" and "over", got {value!r}')
    return [number_array(name, value[side]) for side in _SIDES]


class GoalTable(NamedTuple):
    """A row for each goal. Pairs of columns are under and over, in the user's signs."""

    columns: np.ndarray
    priorities: np.ndarray
    targets: np.ndarray  # infinite on a side that has none
    weights: np.ndarray  # per unit of the objective
    tolerances: np.ndarray  # infinite unless fuzzy

    def deviations(self, problem: Problem) -> Deviations:
        """Return the weighted sum over both sides of each goal, limited by the tolerances."""
        columns, signs = np.repeat(self.columns, 2), problem.signs
        sides = np.tile([-1.0, 1.0], len(self.columns)) * signs[columns]
        targets = np.nan_to_num(self.targets, posinf=0, neginf=0).ravel() * signs[columns]
        goals = Deviations.weighted(len(signs), columns, sides, targets, self.weights.ravel())
        return goals.replace(**self.box(problem, self.targets + [-1, 1] * self.tolerances))

    def box(self, problem: Problem, limits: np.ndarray) -> dict[str, np.ndarray]:
        """Turn a pair of limits for each goal into bounds on the minimized objectives."""
        signed = limits * problem.signs[self.columns, None]
        lower, upper = np.full((2, problem.n_objectives), [[-np.inf], [np.inf]])
        np.maximum.at(lower, self.columns, signed.min(axis=1))
        np.minimum.at(upper, self.columns, signed.max(axis=1))
        return {"lower": lower, "upper": upper}

    def misses(self, f: np.ndarray) -> np.ndarray:
        """Return the deviations under and over, for objectives in the user's signs."""
        return np.maximum((f[self.columns, None] - self.targets) * [-1, 1], 0)

    def report(
        self, problem: Problem, f: np.ndarray, achievement: np.ndarray, restored: bool | None
    ) -> GoalReport:
        misses = self.misses(f)
        membership = np.maximum(1 - np.sum(misses / self.tolerances, axis=1), 0)
        return GoalReport(
            names=tuple(problem.names[column] for column in self.columns),
            value=f[self.columns],
            at_least=self.targets[:, 0],
            at_most=self.targets[:, 1],
            under=misses[:, 0],
            over=misses[:, 1],
            membership=np.where(np.isfinite(self.tolerances[:, 0]), membership, np.nan),
            priority=self.priorities,
            achievement=achievement,
            restored=restored,
        )


def as_goals(goals: Any) -> list[Goal]:
    """Return one goal, or several, as a list."""
    goals = as_list(goals)
    if not goals or not all(isinstance(goal, Goal) for goal in goals):
        raise TypeError(f"goals must be a list of at least one jaxmoo.Goal, got {goals!r}")
    return goals


def tabulate(problem: Problem, goals: list[Goal], ranges: Any) -> GoalTable:
    """Check goals against a problem. ``ranges`` is needed only if a goal is scaled by one."""
    columns = [_columns(goal, problem.names) for goal in goals]
    parts = [_rows(problem, *pair, ranges) for pair in zip(goals, columns, strict=True)]
    table = GoalTable(*map(np.concatenate, zip(*parts, strict=True)))
    if not table.weights.any():
        raise ValueError("every weight is 0; give at least one goal a positive weight")
    return table


def _columns(goal: Goal, names: Sequence[str]) -> np.ndarray:
    columns = []
    for objective in as_list(goal.objective):
        if isinstance(objective, str):
            columns += group_rows("Goal's objective", objective, names)
        else:
            columns.append(objective_index("Goal's objective", objective, names))
    if not columns:
        raise ValueError(f"{goal!r} has no objective; name at least one")
    return np.array(columns)


def _rows(problem: Problem, goal: Goal, columns: np.ndarray, ranges: Any) -> GoalTable:
    def pairs(name: str, sides: Sequence[Any]) -> np.ndarray:
        if any(np.shape(side) not in ((), columns.shape) for side in sides):
            raise ValueError(f"{name} of {goal!r} must be a number or have {len(columns)} entries")
        return np.stack(
            [np.broadcast_to(side, columns.shape) for side in sides], axis=1, dtype=float
        )

    least = goal.at_least if goal.equal is None else goal.equal
    most = goal.at_most if goal.equal is None else goal.equal
    targets = pairs(
        "the target", [-np.inf if least is None else least, np.inf if most is None else most]
    )
    if np.any(targets[:, 0] > targets[:, 1]):
        raise ValueError(f"{goal!r} has at_least above at_most; are they swapped?")
    tolerances = np.full(targets.shape, np.inf)
    if goal.tolerance is not None:
        scale = tolerances = pairs("tolerance", _by_side("tolerance", goal.tolerance))
    elif not isinstance(goal.scale, str):
        scale = pairs("scale", [goal.scale] * 2)
    elif goal.scale == "percent":
        scale = np.abs(targets) / 100
    else:
        sizes = ranges if goal.scale == "range" else _norms(problem, _NORMS[goal.scale])
        scale = sizes[columns, None]
    if not np.all(scale > 0):
        causes = {"percent": "its target is 0", "range": "its objective is constant on the front"}
        cause = causes.get(goal.scale, "its objective is constant or not affine")
        raise ValueError(f"{goal!r} cannot be scaled so, as {cause}; give scale as a number")
    weights = pairs("weight", _by_side("weight", goal.weight)) / scale * np.isfinite(targets)
    return GoalTable(
        columns, np.full(len(columns), int(goal.priority)), targets, weights, tolerances
    )


def _norms(problem: Problem, order: int) -> np.ndarray:
    from jaxmoo.model.structure.affine import affine_form

    with jax.enable_x64(True):
        matrix = affine_form(problem, "objectives").matrix
    return abs(matrix).power(order).sum(axis=1) ** (1 / order)
