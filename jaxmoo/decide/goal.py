"""Goals as the user states them, and as arrays over a problem's objectives."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmoo.decide.aliases import Objective
from jaxmoo.front.goal_report import GoalReport
from jaxmoo.model.checks import as_list, number_array, objective_index, whole_number
from jaxmoo.model.deviations import Deviations
from jaxmoo.model.groups import group_rows
from jaxmoo.model.problem import Problem

Sided: TypeAlias = ArrayLike | Mapping[str, ArrayLike]  # for both sides, or for each

_SIDES = ("under", "over")
OUTWARDS = np.array([-1.0, 1.0])  # the direction that leads away from a target, under and over
_NORM_ORDERS = {"euclidean": 2, "sum": 1}
_SCALES = ("percent", "range", *_NORM_ORDERS)


@dataclass(frozen=True, eq=False)
class Goal:
    """A target for an objective; missing it by ``d`` counts ``weight * d / scale``.

    ``solve_goals`` takes a list of these. For goal programming, see Jones, Tamiz and Ries (eds.),
    2010.

    Args:
        objective: A name or an index. The name of a vector, or a list, sets a goal for each entry,
            and the numbers below may then be vectors.
        at_most: The objective should not be above this.
        at_least: It should not be below this. With ``at_most`` too, the target is an interval.
        equal: It should have this value.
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

    objective: Objective | Sequence[Objective]
    _: KW_ONLY
    at_most: ArrayLike | None = None
    at_least: ArrayLike | None = None
    equal: ArrayLike | None = None
    weight: Sided = 1
    priority: int = 1
    scale: ArrayLike | str = 1
    tolerance: Sided | None = None

    def __post_init__(self) -> None:
        has_bound = self.at_most is not None or self.at_least is not None
        has_value = self.equal is not None
        if has_bound == has_value:
            raise ValueError(f"{self!r} needs a target: at_most, at_least, both of them, or equal")
        whole_number("priority", self.priority)
        for name in ("at_most", "at_least", "equal"):
            if getattr(self, name) is not None:
                number_array(name, getattr(self, name))
        if any(np.any(side < 0) for side in _by_side("weight", self.weight)):
            raise ValueError(f"weight must not be negative, got {self.weight!r}")
        self._check_scale()
        self._check_tolerance()

    def _check_scale(self) -> None:
        if isinstance(self.scale, str):
            if self.scale not in _SCALES:
                raise ValueError(f"scale must be a number or one of {_SCALES}, got {self.scale!r}")
        elif np.any(number_array("scale", self.scale) <= 0):
            raise ValueError(f"scale must be positive, got {self.scale!r}")

    def _check_tolerance(self) -> None:
        if self.tolerance is None:
            return
        if any(np.any(side <= 0) for side in _by_side("tolerance", self.tolerance)):
            raise ValueError(f"tolerance must be positive, got {self.tolerance!r}")
        if isinstance(self.scale, str) or np.any(np.not_equal(self.scale, 1)):
            raise ValueError("a fuzzy goal is measured in its tolerance; leave out scale")

    def __repr__(self) -> str:
        arguments = [repr(self.objective)]
        for name, default in _KEYWORD_DEFAULTS.items():
            value = getattr(self, name)
            is_default = value is None or (default is not None and np.array_equal(value, default))
            if not is_default:
                arguments.append(f"{name}={value!r}")
        return f"Goal({', '.join(arguments)})"


_KEYWORD_DEFAULTS: dict[str, Any] = {
    field.name: field.default for field in dataclasses.fields(Goal) if field.kw_only
}


def _by_side(name: str, value: Sided) -> list[np.ndarray]:
    """Return the numbers for under and for over the target."""
    if not isinstance(value, Mapping):
        both = number_array(name, value)
        return [both, both]
    if set(value) != set(_SIDES):
        raise ValueError(f'{name} as a dict needs the keys "under" and "over", got {value!r}')
    return [number_array(name, value[side]) for side in _SIDES]


class GoalTable(NamedTuple):
    """A row for each goal, in the user's signs. Two columns are for under and over the target."""

    columns: np.ndarray  # (goals,): the index of each goal's objective
    priorities: np.ndarray  # (goals,)
    targets: np.ndarray  # (goals, 2): infinite on a side that has none
    weights: np.ndarray  # (goals, 2): for each unit of the objective
    tolerances: np.ndarray  # (goals, 2): infinite unless the goal is fuzzy

    def deviations(self, problem: Problem) -> Deviations:
        """Return the weighted sum over both sides of each goal, limited by the tolerances."""
        columns = np.repeat(self.columns, 2)
        signs = problem.signs[columns]
        # A side without a target has no weight, but an infinite target would still give NaN.
        finite_targets = np.nan_to_num(self.targets, posinf=0, neginf=0)
        weighted_sum = Deviations.weighted(
            problem.n_objectives,
            columns,
            sides=np.tile(OUTWARDS, len(self.columns)) * signs,
            targets=finite_targets.ravel() * signs,
            weights=self.weights.ravel(),
        )
        lower, upper = self.bounds(problem, self.targets + OUTWARDS * self.tolerances)
        return weighted_sum.replace(lower=lower, upper=upper)

    def bounds(self, problem: Problem, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn a pair of limits for each goal into the tightest bounds on minimized objectives."""
        signed = limits * problem.signs[self.columns, None]
        lower = np.full(problem.n_objectives, -np.inf)
        upper = np.full(problem.n_objectives, np.inf)
        np.maximum.at(lower, self.columns, signed.min(axis=1))
        np.minimum.at(upper, self.columns, signed.max(axis=1))
        return lower, upper

    def misses(self, f: np.ndarray) -> np.ndarray:
        """Return the deviations under and over, for objectives in the user's signs."""
        return np.maximum((f[self.columns, None] - self.targets) * OUTWARDS, 0)

    def report(
        self, problem: Problem, f: np.ndarray, achievement: np.ndarray, restored: bool | None
    ) -> GoalReport:
        """Return ``Result.goals`` for a point with the objectives ``f``, in the user's signs."""
        misses = self.misses(f)
        membership = np.maximum(1 - np.sum(misses / self.tolerances, axis=1), 0)
        is_fuzzy = np.isfinite(self.tolerances[:, 0])
        return GoalReport(
            names=tuple(problem.names[column] for column in self.columns),
            value=f[self.columns],
            at_least=self.targets[:, 0],
            at_most=self.targets[:, 1],
            under=misses[:, 0],
            over=misses[:, 1],
            membership=np.where(is_fuzzy, membership, np.nan),
            priority=self.priorities,
            achievement=achievement,
            restored=restored,
        )


def as_goals(goals: Goal | Iterable[Goal]) -> list[Goal]:
    """Return one goal, or several, as a list."""
    listed = as_list(goals)
    if not listed or not all(isinstance(goal, Goal) for goal in listed):
        raise TypeError(f"goals must be a list of at least one jaxmoo.Goal, got {listed!r}")
    return listed


def tabulate(problem: Problem, goals: list[Goal], ranges: np.ndarray | None) -> GoalTable:
    """Check goals against a problem. ``ranges`` is needed only if a goal is scaled by one."""
    columns_of_each = [_columns(goal, problem.names) for goal in goals]
    tables = [
        _table_of(problem, goal, columns, ranges)
        for goal, columns in zip(goals, columns_of_each, strict=True)
    ]
    table = GoalTable(*(np.concatenate(arrays) for arrays in zip(*tables, strict=True)))
    if not table.weights.any():
        raise ValueError("every weight is 0; give at least one goal a positive weight")
    return table


def _columns(goal: Goal, names: Sequence[str]) -> np.ndarray:
    """Return the indices of a goal's objectives."""
    columns = []
    for objective in as_list(goal.objective):
        if isinstance(objective, str):
            columns += group_rows("Goal's objective", objective, names)
        else:
            columns.append(objective_index("Goal's objective", objective, names))
    if not columns:
        raise ValueError(f"{goal!r} has no objective; name at least one")
    return np.array(columns)


def _table_of(
    problem: Problem, goal: Goal, columns: np.ndarray, ranges: np.ndarray | None
) -> GoalTable:
    """Return the rows of one goal, one for each of its objectives."""
    n_rows = len(columns)
    targets = _targets(goal, n_rows)
    if goal.tolerance is None:
        tolerances = np.full(targets.shape, np.inf)
        scale = _scale(problem, goal, columns, targets, ranges)
    else:
        tolerances = _pairs(goal, "tolerance", _by_side("tolerance", goal.tolerance), n_rows)
        scale = tolerances
    weights = _pairs(goal, "weight", _by_side("weight", goal.weight), n_rows) / scale
    return GoalTable(
        columns=columns,
        priorities=np.full(n_rows, int(goal.priority)),
        targets=targets,
        weights=np.where(np.isfinite(targets), weights, 0),
        tolerances=tolerances,
    )


def _pairs(goal: Goal, name: str, sides: Sequence[ArrayLike], n_rows: int) -> np.ndarray:
    """Return a goal's numbers for under and over as two columns; errors call them ``name``."""
    if any(np.shape(side) not in ((), (n_rows,)) for side in sides):
        raise ValueError(f"{name} of {goal!r} must be a number or have {n_rows} entries")
    return np.stack([np.broadcast_to(side, n_rows) for side in sides], axis=1, dtype=float)


def _targets(goal: Goal, n_rows: int) -> np.ndarray:
    """Return the least and the most that each of a goal's objectives should be."""
    if goal.equal is None:
        least = -np.inf if goal.at_least is None else goal.at_least
        most = np.inf if goal.at_most is None else goal.at_most
    else:
        least = most = goal.equal
    targets = _pairs(goal, "the target", [least, most], n_rows)
    if np.any(targets[:, 0] > targets[:, 1]):
        raise ValueError(f"{goal!r} has at_least above at_most; are they swapped?")
    return targets


def _scale(
    problem: Problem,
    goal: Goal,
    columns: np.ndarray,
    targets: np.ndarray,
    ranges: np.ndarray | None,
) -> np.ndarray:
    """Return the unit in which each deviation of a goal without a tolerance is measured."""
    if not isinstance(goal.scale, str):
        return _pairs(goal, "scale", [goal.scale, goal.scale], len(columns))
    if goal.scale == "percent":
        scale = np.abs(targets) / 100
        cause = "its target is 0"
    elif goal.scale == "range":
        assert ranges is not None
        scale = ranges[columns, None]
        cause = "its objective is constant on the front"
    else:
        scale = _coefficient_norms(problem, _NORM_ORDERS[goal.scale])[columns, None]
        cause = "its objective is constant or not affine"
    if not np.all(scale > 0):
        raise ValueError(f"{goal!r} cannot be scaled so, as {cause}; give scale as a number")
    return scale


def _coefficient_norms(problem: Problem, order: int) -> np.ndarray:
    """Return the norm of each objective's coefficients, which is 0 unless it is affine."""
    from jaxmoo.model.structure.affine import affine_form

    with jax.enable_x64(True):
        matrix = affine_form(problem, "objectives").matrix
    return abs(matrix).power(order).sum(axis=1) ** (1 / order)
