"""Synchronous NIMBUS (Miettinen and Mäkelä 2006)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmoo.decide.aliases import ByObjective, Objectives
from jaxmoo.decide.dialogue import Dialogue
from jaxmoo.decide.minimax import Minimax
from jaxmoo.decide.rows import Rows
from jaxmoo.decide.vectors import by_objective
from jaxmoo.front.result import Result
from jaxmoo.methods.base import Method
from jaxmoo.model.checks import as_list, objective_index, whole_number
from jaxmoo.model.problem import Problem

_N_SUBPROBLEMS = 4
# How far the utopian point lies beyond the ideal one, as a share of each range. It keeps a weight
# finite where the reference point is at the ideal value.
_UTOPIA_SHIFT = 1e-3

# The classes of objectives, by the names of ``classify``'s arguments.
_IMPROVING = ("improve", "aspire")
_WORSENING = ("relax", "free")
_WITH_LEVEL = ("aspire", "relax")


class NIMBUS(Dialogue):
    """Classify the objectives at the current solution, and choose among up to four new ones.

    This is the synchronous NIMBUS of Miettinen and Mäkelä (2006), as Jones, Tamiz and Ries (eds.,
    2010) give it. It starts at the efficient point nearest to the middle of the objectives' ranges.

    Args:
        problem: A problem with two or more conflicting objectives.
        method: As in ``solve_goals``.
        **options: As in ``solve_goals``; a budget applies to each step.

    >>> import jaxmoo as jm
    >>> nimbus = NIMBUS(jm.Problem(lambda x: {"cost": x, "risk": 4 - x}, jm.Real(0, 4)))
    >>> new = nimbus.classify(improve="risk", relax={"cost": 3}, n_solutions=1)
    >>> nimbus.select(new.index[0]).f.round(6).tolist()
    [[3.0, 1.0]]
    """

    _kind = "NIMBUS dialogue"

    def __init__(self, problem: Problem, method: Method | None = None, **options: Any) -> None:
        super().__init__(problem, method, options)
        self._solve_payoff_table()
        middle = (self._ideal + self._nadir) / 2
        rows, run = self._solve_in_groups(Minimax(weights=1 / self._ranges, origin=middle))
        self._end_step("start", self._add_solutions(rows), current=0, run=run, candidates=())

    @property
    def candidates(self) -> Result:
        """The solutions on the shortlist."""
        return self._result(self._memory["candidates"])

    def shortlist(self, *numbers: int) -> Result:
        """Keep these solutions, by default the current one, as candidates; return all of those."""
        chosen = [self._checked_number(number) for number in numbers] or [self._current_number]
        kept = tuple(dict.fromkeys([*self._memory["candidates"], *chosen]))
        return self._end_step(f"shortlist {chosen}", kept, candidates=kept)

    def discard(self, *numbers: int) -> Result:
        """Take these solutions off the shortlist; return the remaining candidates."""
        chosen = [self._checked_number(number) for number in numbers]
        listed = self._memory["candidates"]
        if not chosen or not set(chosen) <= set(listed):
            raise ValueError(
                f"discard takes numbers of the candidates {list(listed)}, got {chosen}"
            )
        kept = tuple(number for number in listed if number not in chosen)
        return self._end_step(f"discard {chosen}", kept, candidates=kept)

    def classify(
        self,
        *,
        improve: Objectives = (),
        aspire: ByObjective | None = None,
        keep: Objectives = (),
        relax: ByObjective | None = None,
        free: Objectives = (),
        n_solutions: int = 4,
    ) -> Result:
        """Say what should change at the current solution, and get new ones to ``select`` from.

        Args:
            improve: Objectives to improve as far as possible.
            aspire: Objectives to improve, each up to a level.
            keep: Objectives that are satisfactory, as are all that no class names.
            relax: Objectives that may worsen, each up to a bound.
            free: Objectives that may change freely.
            n_solutions: How many subproblems to solve. The first holds the classes strictly; the
                others (STOM, achievement, GUESS) read them as a reference point.

        Returns:
            The new solutions; those that coincide are returned once. The current one stays.
        """
        if whole_number("n_solutions", n_solutions) > _N_SUBPROBLEMS:
            raise ValueError(f"n_solutions must be from 1 to {_N_SUBPROBLEMS}, got {n_solutions}")
        given = {"improve": improve, "aspire": aspire, "keep": keep, "relax": relax, "free": free}
        classes, reference = self._read_classes(given)
        self._check_classes(classes, reference)
        rows, run = self._solve_in_groups(self._subproblems(classes, reference, n_solutions))

        note = ""
        if not len(rows.f) or not self._improves(rows.f[0], classes):
            note = "nothing improves while the classes hold strictly; let more worsen"
        request = self._describe_request(classes, reference)
        return self._end_step(request, self._add_solutions(rows), run=run, note=note)

    def intermediate(self, first: int, second: int, n_solutions: int = 3) -> Result:
        """Return efficient solutions at even steps between two earlier ones.

        The steps are taken between the two solutions' objectives, and projected onto the front.

        Args:
            first: The number of one solution.
            second: The number of the other.
            n_solutions: How many points to place between them.
        """
        first = self._checked_number(first)
        second = self._checked_number(second)
        if first == second:
            raise ValueError(f"first and second are both {first}; name two different solutions")
        n_solutions = whole_number("n_solutions", n_solutions)

        with_ends = np.linspace(self._found.f[first], self._found.f[second], n_solutions + 2)
        projections = Minimax(weights=1 / self._ranges, origin=with_ends[1:-1])
        rows, run = self._solve_in_groups(projections)
        numbers = self._add_solutions(rows)

        note = ""
        if set(numbers) <= {first, second}:
            note = "no other efficient point lies between them"
        return self._end_step(f"between {first} and {second}", numbers, run=run, note=note)

    def _read_classes(self, given: Mapping[str, object]) -> tuple[np.ndarray, np.ndarray]:
        """Return each objective's class, and the reference point that the classes stand for."""
        names = self.problem.names
        class_of: dict[int, str] = {}
        reference = self._current_f.copy()
        for name_of_class, members in given.items():
            for j, level in self._reference_levels(name_of_class, members).items():
                if j in class_of:
                    raise ValueError(
                        f"{names[j]!r} is in both {class_of[j]} and {name_of_class}; choose one"
                    )
                class_of[j] = name_of_class
                reference[j] = level
        classes = np.array([class_of.get(j, "keep") for j in range(len(names))])
        return classes, reference

    def _reference_levels(self, name_of_class: str, members: object) -> dict[int, float]:
        """Return the reference value of each objective in one class."""
        names = self.problem.names
        if name_of_class in _WITH_LEVEL:
            levels = by_objective(name_of_class, {} if members is None else members, names)
            return {j: level * self.problem.signs[j] for j, level in levels.items()}

        if isinstance(members, Mapping):
            raise TypeError(
                f"{name_of_class} takes no levels, got {members!r}; use aspire or relax"
            )
        implied_points = {"improve": self._ideal, "keep": self._current_f, "free": self._nadir}
        indices = [objective_index(name_of_class, member, names) for member in as_list(members)]
        return {j: implied_points[name_of_class][j] for j in indices}

    def _check_classes(self, classes: np.ndarray, reference: np.ndarray) -> None:
        """Refuse a classification that no point can meet, or that contradicts itself."""
        if not np.isin(classes, _IMPROVING).any():
            raise ValueError("nothing is to improve; name an objective in improve or aspire")
        if not np.isin(classes, _WORSENING).any():
            raise ValueError(
                "the current solution is efficient, so something must worsen before anything can "
                "improve; name an objective in relax or free"
            )
        current = self._current_f
        ideal = self._ideal
        resolution = self._resolution
        for j, name in enumerate(self.problem.names):
            now = self._as_text(j, current[j])
            level = self._as_text(j, reference[j])
            if classes[j] == "improve" and current[j] <= ideal[j] + resolution[j]:
                raise ValueError(f"{name!r} is already at its best, {now}; keep it instead")
            if classes[j] == "aspire" and reference[j] >= current[j]:
                raise ValueError(f"{name!r} is {now} now, so {level} is no gain; use keep or relax")
            if classes[j] == "aspire" and reference[j] < ideal[j] - resolution[j]:
                raise ValueError(
                    f"{name!r} cannot reach {level}: its best is {self._as_text(j, ideal[j])}, "
                    "even with all other objectives free; aspire to less, or use improve"
                )
            if classes[j] == "relax" and reference[j] <= current[j]:
                raise ValueError(
                    f"{name!r} is {now} now, so {level} frees nothing; use keep or aspire"
                )

    def _improves(self, f: np.ndarray, classes: np.ndarray) -> bool:
        """Tell whether ``f`` is better than the current solution in an objective that should be."""
        is_better = self._current_f - f > self._resolution
        return bool(np.any(is_better & np.isin(classes, _IMPROVING)))

    def _describe_request(self, classes: np.ndarray, reference: np.ndarray) -> str:
        parts = []
        for j, name in enumerate(self.problem.names):
            part = f"{classes[j]} {name}"
            if classes[j] in _WITH_LEVEL:
                part += f" to {self._as_text(j, reference[j])}"
            parts.append(part)
        return ", ".join(parts)

    def _subproblems(self, classes: np.ndarray, reference: np.ndarray, n_wanted: int) -> Minimax:
        """Return the first few of the method's four scalarizations, as one batch."""
        ranges = self._ranges
        is_free = classes == "free"

        # Standard: (f - reference) / range over what should improve, with the classes as limits.
        limits = np.where(classes == "relax", reference, self._current_f)
        limits = np.where(is_free, np.inf, limits)
        standard = Minimax(np.isin(classes, _IMPROVING) / ranges, reference, limits)

        # Satisficing trade-off (STOM): (f - utopia) / (reference - utopia).
        utopia = self._ideal - _UTOPIA_SHIFT * ranges
        stom = Minimax(1 / (reference - utopia), utopia)

        # Achievement function: (f - reference) / range.
        achievement = Minimax(1 / ranges, reference)

        # GUESS: (f - nadir) / (nadir - reference), over what should be better than the nadir.
        below_nadir = np.where(is_free, 0, self._nadir - reference)
        guess_weights = 1 / np.maximum(below_nadir, _UTOPIA_SHIFT * ranges)
        guess = Minimax(np.where(below_nadir > 0, guess_weights, 0), self._nadir)

        wanted = [standard, stom, achievement, guess][:n_wanted]
        return Minimax(
            weights=np.vstack([subproblem.weights for subproblem in wanted]),
            origin=np.vstack([subproblem.origin for subproblem in wanted]),
            limits=np.vstack([subproblem.limits for subproblem in wanted]),
        )

    def _solve_in_groups(self, batch: Minimax) -> tuple[Rows, Result]:
        """Solve a batch; return its solutions, and a run that was stopped or else the first.

        A search always gets four subproblems at a time, padded with repeats, so that no step
        compiles anew.
        """
        n_members = len(batch.weights)
        found = self._found.take([])
        runs = []
        for start in range(0, n_members, _N_SUBPROBLEMS):
            members = np.arange(start, min(start + _N_SUBPROBLEMS, n_members))
            padded = members if self._engine.is_exact else np.resize(members, _N_SUBPROBLEMS)
            group = Minimax(batch.weights[padded], batch.origin[padded], batch.limits[padded])
            run = self._solve(group)
            runs.append(run)
            unpadded = np.flatnonzero(run.index < len(members))
            found = found.join(Rows.of(run).take(unpadded))
        stopped = [run for run in runs if run.status == "stopped"]
        return found, stopped[0] if stopped else runs[0]
