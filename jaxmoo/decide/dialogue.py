"""What the interactive methods share: numbered solutions, history, undo, a plot, and files."""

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
_STEP_EVALUATIONS = 100_000


class Step(NamedTuple):
    """One entry of the history: the request, the solutions that it gave, and the current one."""

    request: str
    solutions: tuple[int, ...]
    current: int


class _State(NamedTuple):
    """A step, with what ``undo`` needs to return to it."""

    request: str
    solutions: tuple[int, ...]
    current: int
    n_solutions: int
    memory: dict[str, Any]  # the method's own


class Dialogue:
    """An exchange between a decision maker and the solver.

    Solutions are numbered from 0 as they appear, and a step returns a ``Result`` whose ``index``
    holds those numbers. A refused request changes nothing.
    """

    _kind: ClassVar[str]
    _steps: list[_State]
    problem: Problem

    def __init__(self, problem: Problem, method: Method | None, options: dict[str, Any]) -> None:
        self._engine = Engine(problem, method, options)
        self.problem, self._steps = problem, []
        if problem.n_objectives < 2:
            raise ValueError(
                "problem has one objective, so nothing is traded off; use jaxmoo.solve"
            )

    def _begin(self) -> None:
        self._extremes, self._starts = Rows.of(extremes(self._engine)), self._engine.starts
        self._found = self._extremes.take([])
        if np.count_nonzero(ranges(self._extremes.f)) < 2:
            raise ValueError(
                f"the objectives do not conflict: one point reaches {self.ideal_point.tolist()}; "
                "use jaxmoo.solve"
            )

    @property
    def history(self) -> list[Step]:
        """Each step's ``request``, and the numbers of its ``solutions`` and the ``current`` one."""
        return [Step(*state[:3]) for state in self._steps]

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
        """The worst such value: an estimate, which a worse solution updates."""
        return self._nadir * self.problem.signs

    @property
    def solutions(self) -> Result:
        """Every solution so far."""
        return self._result(range(len(self._found.f)))

    @property
    def current(self) -> Result:
        """The solution that the next step starts from."""
        return self._result([self._steps[-1].current])

    def select(self, number: int) -> Result:
        """Make any solution so far the current one."""
        number = self._number(number)
        return self._log(f"select {number}", [number], number)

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

        first = {n: step.request for step in self._steps[::-1] for n in step.solutions}
        f = self.solutions.f
        requests = np.array([first[number] for number in range(len(f))], object)
        columns = [*zip(self.problem.names, f.T, strict=True), ("request", requests)]
        return to_frame(columns, np.arange(len(f)))

    def plot(self, numbers: Iterable[int] | None = None) -> "Figure":
        """Compare solutions, by default all, with a panel for each objective."""
        from jaxmoo.decide.plots import plot_comparison

        shown = self.solutions if numbers is None else self._result(map(self._number, numbers))
        return plot_comparison(shown, self.ideal_point, self.nadir_point, self._steps[-1].current)

    def save(self, path: storage.PathLike) -> None:
        """Write the solutions and the whole history. The problem itself is not saved."""
        options = dict(self._engine.options)
        options["seed"] = np.array(seed_words(options.get("seed", 0)), np.uint32)
        if options.get("dtype") is not None:
            options["dtype"] = np.dtype(options["dtype"]).name
        content = {
            "problem": _describe(self.problem),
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
        """Go on from a saved file, with the same problem. The method and options are kept."""
        content = storage.read(path, {cls._kind: _FORMAT_VERSION}).content
        self = object.__new__(cls)
        try:
            method = _rebuild_method(path, **content["method"]) if method is None else method
            options, described = content["options"] | options, content["problem"]
            extremes, found = Rows.restore(content["extremes"]), Rows.restore(content["found"])
            history, starts = [_State(**step) for step in content["history"]], content["starts"]
        except (KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged: it is not whole ({error!r})") from error
        Dialogue.__init__(self, problem, method, options)
        if described != _describe(problem) or not extremes.join(found).belong_to(problem):
            raise ValueError(
                f"{path} was saved for another problem: the functions, space or data differ"
            )
        self._extremes, self._found, self._starts, self._steps = extremes, found, starts, history
        return self

    def __repr__(self) -> str:
        values = zip(self.problem.names, self.current.f[0], strict=True)
        return (
            f"{type(self).__name__}: {len(self._found.f)} solutions; the current one is "
            f"{self._steps[-1].current}, with {', '.join(f'{n} = {v:.6g}' for n, v in values)}"
        )

    # From here on, objectives are minimized.

    @property
    def _ideal(self) -> np.ndarray:
        return self._extremes.join(self._found).f.min(axis=0)

    @property
    def _nadir(self) -> np.ndarray:
        return self._extremes.join(self._found).f.max(axis=0)

    @property
    def _ranges(self) -> np.ndarray:
        is_constant = self._nadir - self._ideal <= 1e-7 * np.abs(self._ideal)
        return np.where(is_constant, np.maximum(np.abs(self._ideal), 1), self._nadir - self._ideal)

    @property
    def _resolution(self) -> np.ndarray:
        """The least difference in each objective that tells two solutions apart."""
        return (1e-7 if self._engine.is_exact else 1e-4) * self._ranges

    @property
    def _here(self) -> np.ndarray:
        return self._found.f[self._steps[-1].current]

    @property
    def _memory(self) -> dict[str, Any]:
        return self._steps[-1].memory if self._steps else {}

    def _number(self, number: Any) -> int:
        if whole_number("number", number, 0) >= len(self._found.f):
            raise ValueError(f"there is no solution {number}; the last is {len(self._found.f) - 1}")
        return int(number)

    def _show(self, objective: Any, value: float) -> str:
        return f"{value * self.problem.signs[objective] + 0:.7g}"

    def _solve(self, batch: Minimax) -> Result:
        """Solve from the pay-off run and the solutions, so that undo and load change no answer."""
        engine, limits = self._engine, {}
        if not (
            engine.is_exact or self.problem.is_black_box or engine.options.get("max_evaluations")
        ):
            limits["max_evaluations"] = _STEP_EVALUATIONS
        engine.starts = self._starts
        first = self._found.values[::-1][:16]
        if self._steps:
            first = np.vstack([self._found.values[self._steps[-1].current], first])
        result = solve_minimax(engine, batch, self._ranges, first, **limits)
        if result.status == "stopped" and not len(result):
            raise TimeoutError(f"the step found no solution: {result.message}")
        return result

    def _add(self, rows: Rows) -> list[int]:
        """Number each row; one that repeats an earlier solution gets that number."""
        numbers = []
        for i, f in enumerate(rows.f):
            is_same = np.all(np.abs(self._found.f - f) <= self._resolution, axis=1)
            numbers.append(int(is_same.argmax()) if is_same.any() else len(is_same))
            if not is_same.any():
                self._found = self._found.join(rows.take([i]))
        return numbers

    def _log(
        self,
        request: str,
        numbers: Sequence[int],
        current: int | None = None,
        solved: Result | None = None,
        note: str = "",
        **memory: Any,
    ) -> Result:
        """End a step, and return its solutions with the status of the run that found them."""
        numbers = tuple(dict.fromkeys(numbers))
        current = self._steps[-1].current if current is None else current
        self._steps.append(
            _State(request, numbers, current, len(self._found.f), self._memory | memory)
        )
        is_stopped = solved is not None and solved.status == "stopped"
        notes = [solved.message if solved is not None and is_stopped else "", note]
        result = dataclasses.replace(self._result(numbers), message="; ".join(filter(None, notes)))
        if is_stopped:
            return dataclasses.replace(result, status="stopped", converged=False, reason=STOPPED)
        return result

    def _result(self, numbers: Iterable[int]) -> Result:
        return self._found.result(self._engine, numbers)


def _describe(problem: Problem) -> dict[str, Any]:
    return {
        "names": problem.names + problem.inequality_names + problem.equality_names,
        "maximize": problem.maximize,
        "lower": problem.space.lower.tolist(),
        "upper": problem.space.upper.tolist(),
    }


def _describe_method(method: Any) -> dict[str, Any]:
    """Return a method's name and changed settings; None for those that a file cannot hold."""
    name = type(method).__name__
    if not type(method).__module__.startswith("jaxmoo."):
        return {"name": name, "settings": None}
    pairs = ((field, getattr(method, field.name)) for field in dataclasses.fields(method))
    settings = {field.name: value for field, value in pairs if repr(value) != repr(field.default)}
    is_plain = not any(callable(v) or dataclasses.is_dataclass(v) for v in settings.values())
    return {"name": name, "settings": settings if is_plain else None}


def _rebuild_method(path: storage.PathLike, name: str, settings: dict[str, Any] | None) -> Method:
    kind = getattr(importlib.import_module("jaxmoo"), name, None)
    if settings is None or not (isinstance(kind, type) and issubclass(kind, Method)):
        raise ValueError(
            f"{path} cannot hold the settings of its {name}; pass the method again to the load of "
            "NIMBUS, STEM or SWT"
        )
    return kind(**settings)
