"""Solving with evaluations that are made elsewhere.

A method's steps are pure, so no thread has to wait for the answers. The unfinished step is simply
run again: batches that have been told come from a log, and the first that has not ends the run.
"""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmoo.front import storage
from jaxmoo.front.result import Result
from jaxmoo.methods.base import Method
from jaxmoo.model.aliases import ObjectiveValues, PyTree, Seed
from jaxmoo.model.checks import warn, whole_number
from jaxmoo.model.functions.outputs import Outputs
from jaxmoo.model.problem import Function, Problem
from jaxmoo.model.scalarizations import Scalarization
from jaxmoo.model.simulators.black_box import black_box
from jaxmoo.model.simulators.returned import as_rows
from jaxmoo.model.spaces.base import Space
from jaxmoo.run import trust
from jaxmoo.run.arguments import as_method, as_task
from jaxmoo.run.checkpoint import evaluation_log
from jaxmoo.run.checkpoint.file import differences, saved_budget
from jaxmoo.run.checkpoint.fingerprint import fingerprint
from jaxmoo.run.driver import Stopwatch
from jaxmoo.run.solve import Ending, identity, result_of, search_task
from jaxmoo.run.state import Run

_WAITING = "waiting for the values of the points that ask() gives"
_SAME_POINT = 1e-9  # of a variable's range: a point that is asked for again may differ by rounding


class AskTell:
    """A search that hands out batches of points, and is told their values.

    It asks for the same points that ``solve`` would give a black box.

    Args:
        space: Where the points lie, as in ``Problem``.
        n_objectives: The length of the ``f`` that is told of each point.
        method: As in ``solve``; any that can solve a black box.
        max_evaluations: The most points that are asked for.
        n_inequalities: The length of the ``g`` that is told.
        n_equalities: The length of the ``h`` that is told.
        names: One for each objective, as in ``black_box``.
        maximize: As in ``Problem``.
        inequalities: A JAX function for further constraints, which need not be told.
        equalities: Likewise.
        noisy: Whether the told values are random draws, whose mean is to be optimized.
        n_points: As in ``solve``.
        seed: As in ``solve``.
        scalarization: As in ``solve``.
        reference_point: As in ``solve``.
        region: As in ``solve``.
        initial: As in ``solve``.
        checkpoint: A file in which each ``tell`` is saved. The same call in another process goes on
            from there, also with a larger budget, and ``load`` gives its evaluations.

    >>> import numpy as np, jaxmoo as jm
    >>> search = AskTell(jm.Real(0, 1), 2, max_evaluations=40)
    >>> while not search.done:
    ...     x = search.ask()
    ...     search.tell(np.column_stack([x**2, (1 - x) ** 2]))
    >>> search.result().status
    'ok'
    """

    def __init__(
        self,
        space: Space | Mapping[str, Any],
        n_objectives: int,
        method: Method | None = None,
        *,
        max_evaluations: int,
        n_inequalities: int = 0,
        n_equalities: int = 0,
        names: Sequence[str] | None = None,
        maximize: Iterable[str | int] | str | int = (),
        inequalities: Function | None = None,
        equalities: Function | None = None,
        noisy: bool = False,
        n_points: int = 100,
        seed: Seed = 0,
        scalarization: Scalarization | Function | None = None,
        reference_point: ObjectiveValues | None = None,
        region: ObjectiveValues | None = None,
        initial: PyTree = None,
        checkpoint: storage.PathLike | None = None,
    ) -> None:
        self._box = black_box(
            self._serve,
            n_objectives,
            n_inequalities=n_inequalities,
            n_equalities=n_equalities,
            names=names,
            vectorized=True,
        )
        problem = Problem(
            self._box,
            space,
            inequalities=inequalities,
            equalities=equalities,
            maximize=maximize,
            noisy=noisy,
        )
        self._method = as_method(method)
        self._space = problem.space
        self._task = as_task(
            problem,
            self._method,
            n_points=n_points,
            seed=seed,
            scalarization=scalarization,
            reference_point=reference_point,
            region=region,
            initial=initial,
            max_evaluations=whole_number("max_evaluations", max_evaluations),
        )
        self._values = np.empty((0, self._space.size))  # of all the points that were told
        self._outputs = np.empty((0, self._box.n_outputs))
        self._cursor = 0  # the first of them that the search has yet to ask for
        self._memory = _Memory()
        self._path = None if checkpoint is None else Path(checkpoint).expanduser().absolute()
        self._record = trust.record_in(initial, problem, None)
        self._ending: Ending | None = None  # after all that has been told, once that is worked out
        # The text of a traced constraint changes with JAX's version, which must not strand a log.
        arguments = identity(self._task) | {"method": self._method, "problem": repr(problem)}
        self._arguments = {name: fingerprint(value) for name, value in arguments.items()}
        self._n_inherited = 0
        if self._path:
            self._open(self._path)
        self._advance()

    @property
    def done(self) -> bool:
        """Whether the search has converged or spent its budget."""
        return self._advance().error is None

    def ask(self) -> PyTree:
        """Return the next batch, shaped like ``Result.x``; it stays the same until ``tell``."""
        return self._space.unflatten(self._pending().copy())

    def tell(self, f: PyTree, g: PyTree = None, h: PyTree = None) -> None:
        """Give a row for each point of ``ask``, in order; NaN marks a failed evaluation.

        Args:
            f: The objectives in your own signs: a column for each, or a dict or a table by name.
            g: The inequalities, if ``n_inequalities`` is set.
            h: The equalities, if ``n_equalities`` is set.
        """
        asked = self._pending()
        rows = as_rows(Outputs(f, g, h), self._box.output_names, len(asked), "tell got")
        values = np.vstack([self._values, asked])
        outputs = np.vstack([self._outputs, rows])
        if self._path:
            parts = self._box.split(outputs)
            evaluation_log.write(
                self._path, self._task.problem, values, parts, self._n_inherited, self._arguments
            )
        self._values, self._outputs, self._ending = values, outputs, None

    def result(self) -> Result:
        """Return the front so far, with the status ``"stopped"`` until the search is done."""
        if not len(self._values):
            raise ValueError("there is no result before the first tell")
        ending = self._advance()
        if ending.error is not None:
            ending = ending._replace(stopped=_WAITING)
        with jax.enable_x64(True):
            return result_of(ending, None)

    def _pending(self) -> np.ndarray:
        untold = self._advance().error
        if not isinstance(untold, _Untold):
            raise RuntimeError("the search is done, and asks for nothing more; call result()")
        return untold.values

    def _open(self, path: Path) -> None:
        """Replay a log to where it ends or, if that cannot be done, go on from its evaluations."""
        storage.prepare(path)
        if not path.exists():
            return
        log, space, arguments = evaluation_log.read(path)
        self._check(log, space, arguments)
        self._values = self._space.flatten(log.x)
        self._outputs = np.hstack([log.f, log.g, log.h])
        if arguments is not None and arguments != self._arguments:  # the budget has grown
            self._inherit(len(self._values))
        elif arguments is None or not self._replays(log.n_inherited):
            warn(
                f"{path} was written by jaxmoo {log.release}, which searched differently; the "
                f"search goes on from its {len(self._values):,} evaluations, and counts them"
            )
            self._inherit(len(self._values))

    def _check(
        self, log: evaluation_log.Evaluations, space: Space, arguments: dict[str, str] | None
    ) -> None:
        """Refuse the log of another call, as far as the log tells."""
        problem, budget = self._task.problem, self._task.max_evaluations or 0
        widths = [part.shape[1] for part in (log.f, log.g, log.h)]
        our_widths = [len(names) for names in self._box.output_names]
        ours = (self._space, our_widths, problem.names, problem.maximize)
        if (space, widths, tuple(log.names), tuple(log.maximize)) != ours:
            changes = "its space, objectives or constraints differ"
        elif len(log.f) > budget:
            changes = f"it holds {len(log.f):,} evaluations, and max_evaluations is {budget:,}"
        elif arguments is not None:
            has_grown = budget > (saved_budget(arguments) or 0)
            may_differ = ("max_evaluations",) if has_grown else ()
            changes = differences(arguments, self._arguments, may_differ)
        else:
            changes = ""
        if changes:
            raise ValueError(
                f"the evaluations in {self._path} were asked for by another call: {changes}. "
                "Repeat that call, or give another checkpoint; jaxmoo.load(path) gives all of them"
            )

    def _replays(self, n_inherited: int) -> bool:
        """Tell whether the search asks for the logged points; another machine's may not."""
        if n_inherited:
            self._inherit(n_inherited)
        try:
            self._advance()
        except _Mismatch:
            return False
        return True

    def _inherit(self, n: int) -> None:
        """Begin a new search from the first ``n`` told points."""
        values, outputs = self._values[:n], self._outputs[:n]
        n_invalid = int(np.sum(~np.isfinite(outputs).all(axis=1)))
        record = self._record
        if record is not None and trust.agrees(self._task.problem, record, values, outputs):
            values = np.vstack([record.values, values])
            outputs = np.vstack([record.outputs, outputs])
        evaluated = (np.hstack([values, outputs]),)
        self._memory.run = Run(None, [], evaluated, n_free=-n, n_free_invalid=-n_invalid)
        self._n_inherited, self._ending = n, None

    def _advance(self) -> Ending:
        """Run the search up to the first batch that has not been told, or to its end."""
        if self._ending is not None:
            return self._ending
        last, stopwatch = self._memory.run, Stopwatch(None)
        self._cursor = 0 if last is None else last.counts[0]
        with jax.enable_x64(True):
            ending = search_task(
                self._task, self._method, stopwatch, False, self._memory, self._record
            )
        if ending.error is not None and not isinstance(ending.error, _Untold):
            raise ending.error
        if ending.error is None and ending.stopped:  # by Ctrl-C, before the next batch was known
            raise KeyboardInterrupt
        if self._cursor < len(self._values):
            raise _Mismatch
        self._ending = ending
        return ending

    def _serve(self, x: PyTree) -> PyTree:
        """Stand in for the black box: answer from the log, or end the run at an untold batch."""
        values = self._space.flatten(x)
        if self._cursor == len(self._values):
            raise _Untold(values)
        rows = slice(self._cursor, self._cursor + len(values))
        told = self._values[rows]
        slack = _SAME_POINT * (self._space.upper - self._space.lower)
        if told.shape != values.shape or np.any(np.abs(told - values) > slack):
            raise _Mismatch
        self._cursor += len(told)
        parts = self._box.split(self._outputs[rows])
        return parts if self._box.has_constraints else parts[0]


class _Mismatch(RuntimeError):
    """The search does not ask for the points that were told."""

    def __init__(self) -> None:
        super().__init__("the method asked for other points when a step was taken again")


class _Untold(Exception):
    """Ends a run at the first batch whose values are not known yet."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values


class _Memory:
    """Keeps the state after the last whole step; the log holds what was told since."""

    run: Run | None = None

    def resume(self) -> Run | None:
        return self.run

    def keep(self, state: Run, is_last: bool) -> None:
        self.run = state._replace(prepaid=None)
