"""Synchronous NIMBUS (Miettinen and Mäkelä 2006)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmoo.decide.dialogue import Dialogue
from jaxmoo.decide.minimax import Minimax
from jaxmoo.decide.rows import Rows
from jaxmoo.decide.vectors import by_objective
from jaxmoo.front.result import Result
from jaxmoo.methods.base import Method
from jaxmoo.model.checks import as_list, objective_index, whole_number
from jaxmoo.model.problem import Problem

_N_SUBPROBLEMS = 4
_UTOPIA = 1e-3  # how far beyond the ideal point, as a share of each range


class NIMBUS(Dialogue):
    """Classify the objectives at the current solution, and choose among up to four new ones.

    This is the synchronous NIMBUS of Miettinen and Mäkelä (2006). It starts at the efficient point
    nearest to the middle of the objectives' ranges. ``method`` and ``options`` are those of
    ``solve_goals``; a budget applies to each step.

    >>> import jaxmoo as jm
    >>> nimbus = NIMBUS(jm.Problem(lambda x: {"cost": x, "risk": 4 - x}, jm.Real(0, 4)))
    >>> new = nimbus.classify(improve="risk", relax={"cost": 3}, n_solutions=1)
    >>> nimbus.select(new.index[0]).f.round(6).tolist()
    [[3.0, 1.0]]
    """

    _kind = "NIMBUS dialogue"

    def __init__(self, problem: Problem, method: Method | None = None, **options: Any) -> None:
        super().__init__(problem, method, options)
        self._begin()
        middle = Minimax(1 / self._ranges, (self._ideal + self._nadir) / 2)
        rows, solved = self._solve_all(middle)
        self._log("start", self._add(rows), 0, solved, candidates=())

    @property
    def candidates(self) -> Result:
        """The solutions on the shortlist."""
        return self._result(self._memory["candidates"])

    def shortlist(self, *numbers: int) -> Result:
        """Save solutions, by default the current one, as candidates; return all candidates."""
        chosen = [self._number(n) for n in numbers] or [self._steps[-1].current]
        kept = tuple(dict.fromkeys([*self._memory["candidates"], *chosen]))
        return self._log(f"shortlist {chosen}", kept, candidates=kept)

    def discard(self, *numbers: int) -> Result:
        """Take solutions off the shortlist; return the remaining candidates."""
        chosen, listed = [self._number(n) for n in numbers], self._memory["candidates"]
        if not chosen or not set(chosen) <= set(listed):
            raise ValueError(
                f"discard takes numbers of the candidates {list(listed)}, got {chosen}"
            )
        kept = tuple(number for number in listed if number not in chosen)
        return self._log(f"discard {chosen}", kept, candidates=kept)

    def classify(
        self,
        *,
        improve: Any = (),
        aspire: Mapping[Any, float] | None = None,
        keep: Any = (),
        relax: Mapping[Any, float] | None = None,
        free: Any = (),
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
                others (STOM, achievement, GUESS) read them as a reference point. Solutions that
                coincide are returned once.
        """
        if whole_number("n_solutions", n_solutions) > _N_SUBPROBLEMS:
            raise ValueError(f"n_solutions must be from 1 to {_N_SUBPROBLEMS}, got {n_solutions}")
        given = {"improve": improve, "aspire": aspire, "keep": keep, "relax": relax, "free": free}
        classes, reference = self._read(given)
        self._check(classes, reference)
        improves = np.isin(classes, ("improve", "aspire"))
        rows, solved = self._solve_all(self._subproblems(classes, reference, n_solutions))
        is_stuck = not len(rows.f) or np.all((self._here - rows.f[0] <= self._resolution)[improves])
        note = "nothing improves while the classes hold strictly; let more worsen" * int(is_stuck)
        levels = [
            f" to {self._show(j, reference[j])}" * (name in ("aspire", "relax"))
            for j, name in enumerate(classes)
        ]
        parts = zip(classes, self.problem.names, levels, strict=True)
        request = ", ".join(f"{verb} {name}{level}" for verb, name, level in parts)
        return self._log(request, self._add(rows), None, solved, note)

    def intermediate(self, first: int, second: int, n_solutions: int = 3) -> Result:
        """Return efficient solutions at even steps between two earlier ones."""
        first, second = self._number(first), self._number(second)
        if first == second:
            raise ValueError(f"first and second are both {first}; name two different solutions")
        ends, n = self._found.f[[first, second]], whole_number("n_solutions", n_solutions)
        between = np.linspace(ends[0], ends[1], n + 2)[1:-1]
        rows, solved = self._solve_all(Minimax(1 / self._ranges, between))
        numbers = self._add(rows)
        note = "no other efficient point lies between them" * (set(numbers) <= {first, second})
        return self._log(f"between {first} and {second}", numbers, None, solved, note)

    def _read(self, given: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return each objective's class, and the reference point that the classes stand for."""
        names, signs = self.problem.names, self.problem.signs
        points = {"improve": self._ideal, "keep": self._here, "free": self._nadir}
        classes: dict[int, str] = {}
        reference = self._here.copy()
        for verb, members in given.items():
            if verb in points:
                if isinstance(members, Mapping):
                    raise TypeError(f"{verb} takes no levels, got {members!r}; use aspire or relax")
                indices = [objective_index(verb, o, names) for o in as_list(members)]
                levels = {j: points[verb][j] for j in indices}
            else:
                values = by_objective(verb, {} if members is None else members, names)
                levels = {j: value * signs[j] for j, value in values.items()}
            for j, level in levels.items():
                if j in classes:
                    raise ValueError(f"{names[j]!r} is in both {classes[j]} and {verb}; choose one")
                classes[j], reference[j] = verb, level
        return np.array([classes.get(j, "keep") for j in range(len(names))]), reference

    def _check(self, classes: np.ndarray, reference: np.ndarray) -> None:
        if not np.isin(classes, ("improve", "aspire")).any():
            raise ValueError("nothing is to improve; name an objective in improve or aspire")
        if not np.isin(classes, ("relax", "free")).any():
            raise ValueError(
                "the current solution is efficient, so something must worsen before anything can "
                "improve; name an objective in relax or free"
            )
        here, ideal, resolution = self._here, self._ideal, self._resolution
        for j, (verb, name) in enumerate(zip(classes, self.problem.names, strict=True)):
            now, level = self._show(j, here[j]), self._show(j, reference[j])
            if verb == "improve" and here[j] <= ideal[j] + resolution[j]:
                raise ValueError(f"{name!r} is already at its best, {now}; keep it instead")
            if verb == "aspire" and reference[j] >= here[j]:
                raise ValueError(f"{name!r} is {now} now, so {level} is no gain; use keep or relax")
            if verb == "aspire" and reference[j] < ideal[j] - resolution[j]:
                raise ValueError(
                    f"{name!r} cannot reach {level}: its best is {self._show(j, ideal[j])}, even "
                    "with all other objectives free; aspire to less, or use improve"
                )
            if verb == "relax" and reference[j] <= here[j]:
                raise ValueError(
                    f"{name!r} is {now} now, so {level} frees nothing; use keep or aspire"
                )

    def _subproblems(self, classes: np.ndarray, reference: np.ndarray, n: int) -> Minimax:
        ranges, nadir = self._ranges, self._nadir
        utopia, none = self._ideal - _UTOPIA * ranges, np.full(len(ranges), np.inf)
        limits = np.select([classes == "free", classes == "relax"], [none, reference], self._here)
        room = np.where(classes == "free", 0, nadir - reference)
        subproblems = [
            (np.isin(classes, ("improve", "aspire")) / ranges, reference, limits),
            (1 / (reference - utopia), utopia, none),
            (1 / ranges, reference, none),
            ((room > 0) / np.maximum(room, _UTOPIA * ranges), nadir, none),
        ]
        return Minimax(*map(np.array, zip(*subproblems[:n], strict=True)))

    def _solve_all(self, batch: Minimax) -> tuple[Rows, Result]:
        """The sampler always gets four subproblems at a time, so that no step compiles anew."""
        n, found, runs = len(batch.weights), self._found.take([]), []
        for start in range(0, n, _N_SUBPROBLEMS):
            members = np.arange(start, min(start + _N_SUBPROBLEMS, n))
            padded = members if self._engine.is_exact else np.resize(members, _N_SUBPROBLEMS)
            runs.append(
                self._solve(
                    Minimax(batch.weights[padded], batch.origin[padded], batch.limits[padded])
                )
            )
            found = found.join(
                Rows.of(runs[-1]).take(np.flatnonzero(runs[-1].index < len(members)))
            )
        return found, max(runs, key=lambda run: run.status == "stopped")
