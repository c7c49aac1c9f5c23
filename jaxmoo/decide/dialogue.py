"""What the interactive methods share: numbered solutions, history, undo, a plot, and files.

Public members speak in the user's signs. Private ones hold minimized objectives, in which the
maximized ones are negated.
"""

import dataclasses
import importlib
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from jaxmoo.decide.engine import Engine
from jaxmoo.decide.minimax import Minimax, solve_minimax
from jaxmoo.decide.payoff import PayoffTable, extremes, ranges
from jaxmoo.decide.rows import Rows
from jaxmoo.front import storage
from jaxmoo.front.result import STOPPED, Result
from jaxmoo.methods.base import Method
from jaxmoo.model.checks import seed_words, whole_number
from jaxmoo.model.problem import Problem

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_FORMAT_VERSION = 2
_STEP_EVALUATIONS = 100_000  # a step's default budget; it starts near the front, so this suffices
_RECENT_STARTS = 16  # how many of the latest solutions a step starts from
_CONSTANT_RANGE = 1e-7  # an objective whose range is below this share of its size is constant

# Solutions that differ by less, as a share of each range, are the same up to the solver's accuracy.
_EXACT_RESOLUTION = 1e-7
_SEARCH_RESOLUTION = 1e-4


class Step(NamedTuple):
    """One entry of the history: the request, the solutions that it gave, and the current one."""

    request: str
    solutions: tuple[int, ...]
    current: int


class _State(NamedTuple):
    """A step, with what ``undo`` needs to return to it. The fields' names are part of the file."""

    request: str
    solutions: tuple[int, ...]
    current: int
    n_solutions: int  # found up to the end of this step
    memory: dict[str, Any]  # what the interactive method carries from step to step


class Dialogue:
    """An exchange between a decision maker and the solver.

    Solutions are numbered from 0 as they appear, and a step returns a ``Result`` whose ``index``
    holds those numbers. A refused request changes nothing.
    """

    _kind: ClassVar[str]  # of the saved file
    _steps: list[_State]
    _extremes: Rows  # the pay-off table
    _found: Rows  # the solutions, by their numbers
    _starts: np.ndarray  # what the pay-off table's run left to start from
    problem: Problem

    def __init__(self, problem: Problem, method: Method | None, options: dict[str, Any]) -> None:
        self._engine = Engine(problem, method, options)
        self.problem = problem
        self._steps = []
        if problem.n_objectives < 2:
            raise ValueError(
                "problem has one objective, so nothing is traded off; use jaxmoo.solve"
            )

    def _solve_payoff_table(self) -> None:
        """Begin a new dialogue; a loaded one takes these from its file."""
        self._extremes = Rows.of(extremes(self._engine))
        self._starts = self._engine.starts
        self._found = self._extremes.take([])
        if np.count_nonzero(ranges(self._extremes.f)) < 2:
            raise ValueError(
                f"the objectives do not conflict: one point reaches {self.ideal_point.tolist()}; "
                "use jaxmoo.solve"
            )

    @property
    def history(self) -> list[Step]:
        """Each step's ``request``, and the numbers of its ``solutions`` and the ``current`` one."""
        return [Step(state.request, state.solutions, state.current) for state in self._steps]

    @property
    def payoff(self) -> PayoffTable:
        """The pay-off table, as from ``payoff_table``."""
        return PayoffTable(self._extremes.result(self._engine, range(self.problem.n_objectives)))

    @property
    def ideal_point(self) -> np.ndarray:
        """The best value of each objective in the pay-off table and the solutions so far."""
        return self._ideal * self.problem.signs

    @property
    def nadir_point(self) -> np.ndarray:
        """The worst value of each objective there: an estimate, which a worse solution updates."""
        return self._nadir * self.problem.signs

    @property
    def solutions(self) -> Result:
        """Every solution so far."""
        return self._result(range(self._n_found))

    @property
    def current(self) -> Result:
        """The solution that the next step starts from."""
        return self._result([self._current_number])

    def select(self, number: int) -> Result:
        """Make the solution with this ``number`` the current one, and return it."""
        number = self._checked_number(number)
        return self._end_step(f"select {number}", [number], current=number)

    def undo(self) -> Result:
        """Take back the last step with the solutions that it added; return the current one."""
        if len(self._steps) == 1:
            raise ValueError("there is no step to undo")
        self._steps.pop()
        self._found = self._found.take(range(self._steps[-1].n_solutions))
        return self.current

    def to_pandas(self) -> "pd.DataFrame":
        """Return the objectives of every solution, with the request that first gave it."""
        from jaxmoo.front.tables import to_frame

        first_request: dict[int, str] = {}
        for step in self._steps:
            for number in step.solutions:
                first_request.setdefault(number, step.request)
        f = self.solutions.f
        requests = np.array([first_request[number] for number in range(len(f))], object)
        columns = [*zip(self.problem.names, f.T, strict=True), ("request", requests)]
        return to_frame(columns, np.arange(len(f)))

    def plot(self, numbers: Iterable[int] | None = None) -> "Figure":
        """Compare the solutions with these ``numbers``, or all, in a panel for each objective."""
        from jaxmoo.decide.plots import plot_comparison

        if numbers is None:
            shown = self.solutions
        else:
            shown = self._result([self._checked_number(number) for number in numbers])
        return plot_comparison(shown, self.ideal_point, self.nadir_point, self._current_number)

    def save(self, path: storage.PathLike) -> None:
        """Write the solutions and the whole history to ``path``. The problem is not saved."""
        options = dict(self._engine.options)
        options["seed"] = np.array(seed_words(options.get("seed", 0)), np.uint32)
        if options.get("dtype") is not None:
            options["dtype"] = np.dtype(options["dtype"]).name
        content = {
            "problem": _describe_problem(self.problem),
            "method": _describe_method(self._engine.method),
            "options": options,
            "extremes": self._extremes,
            "found": self._found,
            "starts": self._starts,
            "history": self._steps,
        }
        storage.write(path, self._kind, _FORMAT_VERSION, content)

    @classmethod
    def load(
        cls, path: storage.PathLike, problem: Problem, method: Method | None = None, **options: Any
    ) -> Self:
        """Open a saved dialogue, to go on with it.

        Args:
            path: A file from ``save`` of the same class.
            problem: The same problem as then; this is checked.
            method: Replaces the saved method. One with a function among its settings cannot be
                saved, and must be given again.
            **options: Replace the saved options of the same names.
        """
        content = storage.read(path, {cls._kind: _FORMAT_VERSION}).content
        dialogue = object.__new__(cls)
        try:
            if method is None:
                method = _rebuild_method(path, **content["method"])
            options = content["options"] | options
            saved_problem = content["problem"]
            dialogue._extremes = Rows.restore(content["extremes"])
            dialogue._found = Rows.restore(content["found"])
            steps = [_State(**step) for step in content["history"]]
            dialogue._starts = content["starts"]
        except (KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged: it is not whole ({error!r})") from error

        Dialogue.__init__(dialogue, problem, method, options)
        dialogue._steps = steps
        if saved_problem != _describe_problem(problem) or not dialogue._known.belong_to(problem):
            raise ValueError(
                f"{path} was saved for another problem: the functions, space or data differ"
            )
        return dialogue

    def __repr__(self) -> str:
        objectives = zip(self.problem.names, self.current.f[0], strict=True)
        values = ", ".join(f"{name} = {value:.6g}" for name, value in objectives)
        return (
            f"{type(self).__name__}: {self._n_found} solutions; the current one is "
            f"{self._current_number}, with {values}"
        )

    @property
    def _n_found(self) -> int:
        return len(self._found.f)

    @property
    def _known(self) -> Rows:
        """The pay-off table's points and the solutions."""
        return self._extremes.join(self._found)

    @property
    def _ideal(self) -> np.ndarray:
        return self._known.f.min(axis=0)

    @property
    def _nadir(self) -> np.ndarray:
        return self._known.f.max(axis=0)

    @property
    def _ranges(self) -> np.ndarray:
        """From the ideal to the nadir point; for a constant objective, its size or at least 1."""
        spans = self._nadir - self._ideal
        sizes = np.abs(self._ideal)
        is_constant = spans <= _CONSTANT_RANGE * sizes
        return np.where(is_constant, np.maximum(sizes, 1), spans)

    @property
    def _resolution(self) -> np.ndarray:
        """The least difference in each objective that tells two solutions apart."""
        share = _EXACT_RESOLUTION if self._engine.is_exact else _SEARCH_RESOLUTION
        return share * self._ranges

    @property
    def _current_number(self) -> int:
        return self._steps[-1].current

    @property
    def _current_f(self) -> np.ndarray:
        return self._found.f[self._current_number]

    @property
    def _memory(self) -> dict[str, Any]:
        return self._steps[-1].memory if self._steps else {}

    def _checked_number(self, number: int) -> int:
        if whole_number("number", number, 0) >= self._n_found:
            raise ValueError(f"there is no solution {number}; the last is {self._n_found - 1}")
        return int(number)

    def _as_text(self, objective: int | np.integer, value: float) -> str:
        """Write a minimized objective's value in the user's sign."""
        signed = value * self.problem.signs[objective] + 0.0  # adding 0.0 turns -0.0 into 0.0
        return f"{signed:.7g}"

    def _solve(self, batch: Minimax) -> Result:
        """Solve a step's subproblems.

        They start from the pay-off table's run and the solutions alone, never from what the last
        step left in the engine. So a step repeats exactly after ``undo`` or ``load``.
        """
        engine = self._engine
        has_own_budget = (
            engine.is_exact or self.problem.is_black_box or engine.options.get("max_evaluations")
        )
        budget = {} if has_own_budget else {"max_evaluations": _STEP_EVALUATIONS}

        engine.starts = self._starts
        newest_first = self._found.values[::-1]
        first_starts = newest_first[:_RECENT_STARTS]
        if self._steps:
            first_starts = np.vstack([self._found.values[self._current_number], first_starts])

        result = solve_minimax(engine, batch, self._ranges, first_starts, **budget)
        if result.status == "stopped" and not len(result):
            raise TimeoutError(f"the step found no solution: {result.message}")
        return result

    def _add_solutions(self, rows: Rows) -> list[int]:
        """Return each row's number; one that repeats an earlier solution gets that number."""
        numbers = []
        for i, f in enumerate(rows.f):
            is_same = np.all(np.abs(self._found.f - f) <= self._resolution, axis=1)
            if is_same.any():
                numbers.append(int(is_same.argmax()))
            else:
                numbers.append(self._n_found)
                self._found = self._found.join(rows.take([i]))
        return numbers

    def _end_step(
        self,
        request: str,
        numbers: Sequence[int],
        *,
        current: int | None = None,
        run: Result | None = None,
        note: str = "",
        **memory: Any,
    ) -> Result:
        """Add a step to the history, and return its solutions.

        Args:
            request: What the user asked for, in words.
            numbers: The step's solutions; repeats are dropped.
            current: The new current solution; by default it stays.
            run: The run that found them. If it was stopped, the result says so.
            note: A remark for the result's message.
            **memory: The entries of the method's memory that change.
        """
        numbers = tuple(dict.fromkeys(numbers))
        state = _State(
            request=request,
            solutions=numbers,
            current=self._current_number if current is None else current,
            n_solutions=self._n_found,
            memory=self._memory | memory,
        )
        self._steps.append(state)

        result = self._result(numbers)
        if run is None or run.status != "stopped":
            return dataclasses.replace(result, message=note)
        message = "; ".join(part for part in (run.message, note) if part)
        return dataclasses.replace(
            result, message=message, status="stopped", converged=False, reason=STOPPED
        )

    def _result(self, numbers: Iterable[int]) -> Result:
        return self._found.result(self._engine, numbers)


def _describe_problem(problem: Problem) -> dict[str, object]:
    """Return what ``load`` can compare without evaluating the problem."""
    return {
        "names": problem.names + problem.inequality_names + problem.equality_names,
        "maximize": problem.maximize,
        "lower": problem.space.lower.tolist(),
        "upper": problem.space.upper.tolist(),
    }


def _describe_method(method: Any) -> dict[str, object]:
    """Return a method's name and the settings that are not defaults.

    The settings are ``None`` if a file cannot hold them: for the user's own class, or where one
    is a function or another configuration. Each of the package's methods is a dataclass.
    """
    name = type(method).__name__
    if not type(method).__module__.startswith("jaxmoo."):
        return {"name": name, "settings": None}
    settings = {}
    for field in dataclasses.fields(method):
        value = getattr(method, field.name)
        if repr(value) == repr(field.default):  # as text, since a value may be an array
            continue
        if callable(value) or dataclasses.is_dataclass(value):
            return {"name": name, "settings": None}
        settings[field.name] = value
    return {"name": name, "settings": settings}


def _rebuild_method(path: storage.PathLike, name: str, settings: dict[str, Any] | None) -> Method:
    kind = getattr(importlib.import_module("jaxmoo"), name, None)
    if settings is None or not (isinstance(kind, type) and issubclass(kind, Method)):
        raise ValueError(
            f"{path} cannot hold the settings of its {name}; pass the method again to the load of "
            "NIMBUS, STEM or SWT"
        )
    return kind(**settings)
