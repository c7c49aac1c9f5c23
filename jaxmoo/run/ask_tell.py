"""Solving with evaluations that are made elsewhere.

A method's steps are pure, so no thread has to wait for the answers. The unfinished step is simply
run again: batches that have been told come from a log, and the first that has not ends the run.
"""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmoo.front import storage
from jaxmoo.front.result import Result
from jaxmoo.methods.base import Method
from jaxmoo.model.checks import warn, whole_number
from jaxmoo.model.problem import Function, Problem
from jaxmoo.model.simulators.black_box import black_box
from jaxmoo.model.spaces.base import Space
from jaxmoo.run.arguments import as_method, as_task
from jaxmoo.run.checkpoint import evaluation_log
from jaxmoo.run.checkpoint.file import release
from jaxmoo.run.driver import Stopwatch
from jaxmoo.run.solve import Run, run_task

_WAITING = "waiting for the values of the points that ask() gives"


class AskTell:
    """A search that hands out batches of points, and is told their values.

    The arguments are those of ``black_box``, ``Problem`` and ``solve``. It asks for the same points
    that ``solve`` would give a black box. With ``checkpoint``, each ``tell`` is saved in that file,
    and the same call in another process goes on from there; ``load`` gives its evaluations.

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
        seed: Any = 0,
        scalarization: Any = None,
        reference_point: Any = None,
        region: Any = None,
        initial: Any = None,
        checkpoint: storage.PathLike | None = None,
    ) -> None:
        counts: Any = {"n_inequalities": n_inequalities, "n_equalities": n_equalities}
        self._box = black_box(self._serve, n_objectives, names=names, vectorized=True, **counts)
        problem = Problem(
            self._box,
            space,
            inequalities=inequalities,
            equalities=equalities,
            maximize=maximize,
            noisy=noisy,
        )
        self._method, self._space = as_method(method), problem.space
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
        self._values = np.empty((0, self._space.size))
        self._outputs = np.empty((0, sum(map(len, self._box.output_names))))
        self._memory = _Memory()
        self._path = None if checkpoint is None else Path(checkpoint).expanduser().absolute()
        self._asked: np.ndarray | None = None
        self._is_current = False  # whether _asked follows from all that has been told
        self._n_inherited = 0
        if self._path:
            self._open(self._path)
        self._advance()

    @property
    def done(self) -> bool:
        """Whether the search has converged or spent its budget."""
        self._advance()
        return self._asked is None

    def ask(self) -> Any:
        """Return the next batch, shaped like ``Result.x``; it stays the same until ``tell``."""
        return self._space.unflatten(self._pending().copy())

    def tell(self, f: Any, g: Any = None, h: Any = None) -> None:
        """Give a row for each point of ``ask``, in order; NaN marks a failed evaluation."""
        asked = self._pending()
        rows = self._box.as_rows([f, g, h], len(asked), "tell got")
        values, outputs = np.vstack([self._values, asked]), np.vstack([self._outputs, rows])
        if self._path:
            parts = self._box.split(outputs)
            evaluation_log.write(self._path, self._task.problem, values, parts, self._n_inherited)
        self._values, self._outputs, self._is_current = values, outputs, False

    def result(self) -> Result:
        """Return the front so far, with the status ``"stopped"`` until the search is done."""
        if not len(self._values):
            raise ValueError("there is no result before the first tell")
        return self._run()

    def _pending(self) -> np.ndarray:
        self._advance()
        if self._asked is None:
            raise RuntimeError("the search is done, and asks for nothing more; call result()")
        return self._asked

    def _open(self, path: Path) -> None:
        storage.prepare(path)
        if not path.exists():
            return
        log, widths = evaluation_log.LAYOUT.load(path), list(map(len, self._box.output_names))
        try:
            values = self._space.flatten(log.x)
        except ValueError as error:
            raise ValueError(self._mismatch()) from error
        parts = [log.f, log.g, log.h]
        if values.ndim != 2 or [part.shape[1] for part in parts] != widths:
            raise ValueError(self._mismatch())
        self._values, self._outputs = values, np.hstack(parts)
        if log.n_inherited:
            self._inherit(log.n_inherited)
        elif log.release != release() and self._parts_ways():
            warn(
                f"{path} was written by jaxmoo {log.release}, which searched differently; the "
                f"search goes on from its {len(values):,} evaluations, and counts them"
            )
            self._inherit(len(values))

    def _parts_ways(self) -> bool:
        """Tell whether the search begins as the log does, and later asks for other points."""
        try:
            self._advance()
        except _Mismatch:
            # With noise, a search evaluates each starting point anew for each of its keys.
            if not self._cursor or self._task.problem.noisy:
                raise
            return True
        return False

    def _inherit(self, n: int) -> None:
        """Start a new search from the first ``n`` told points, whose values the log supplies."""
        initial = self._space.encode(self._values[:n])
        self._task = dataclasses.replace(self._task, initial=initial)
        self._n_inherited, self._memory = n, _Memory()

    def _mismatch(self) -> str:
        return (
            f"the evaluations in {self._path} were asked for by another call or another release; "
            "repeat that call, or give another checkpoint. jaxmoo.load(path) gives all of them"
        )

    def _advance(self) -> None:
        if self._is_current:
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # result() gives them
            self._run()
        if self._cursor < len(self._values):
            raise _Mismatch(self._mismatch())
        self._is_current = True

    def _run(self) -> Result:
        last = self._memory.run
        self._cursor = 0 if last is None else last.search.n_evaluations
        try:
            with jax.enable_x64(True):
                result = run_task(self._task, self._method, Stopwatch(None), False, self._memory)
        except _Untold as untold:
            self._asked = untold.values
            return dataclasses.replace(untold.jaxmoo_result, message=_WAITING)
        if result.status == "stopped":  # by Ctrl-C, before the next batch was known
            raise KeyboardInterrupt
        self._asked = None
        return result

    def _serve(self, x: Any) -> Any:
        values = self._space.flatten(x)
        rows = slice(self._cursor, self._cursor + len(values))
        told = self._values[rows]
        # Only a batch that ends the inherited points can have been told in part.
        is_untold = len(told) < len(values) and len(self._values) in (
            self._cursor,
            self._n_inherited,
        )
        untold, values = values[len(told) :], values[: len(told)] if is_untold else values
        slack = 1e-9 * (self._space.upper - self._space.lower)
        if told.shape != values.shape or np.any(np.abs(told - values) > slack):
            raise _Mismatch(self._mismatch())
        self._cursor += len(told)
        if is_untold:
            raise _Untold(untold)
        parts = self._box.split(self._outputs[rows])
        return parts if any(self._box.output_names[1:]) else parts[0]


class _Mismatch(ValueError):
    """The search does not ask for the points in the log."""


class _Untold(Exception):
    """Ends a run at the first batch whose values are not known yet."""

    jaxmoo_result: Result

    def __init__(self, values: np.ndarray) -> None:
        self.values = values


class _Memory:
    """Keeps the state after the last whole step."""

    run: Run | None = None

    def resume(self) -> Run | None:
        return self.run

    def keep(self, state: Run, is_last: bool) -> None:
        self.run = state
