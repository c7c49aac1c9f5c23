"""The main entry point."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.result import Result
from jaxmoo.front.storage import PathLike
from jaxmoo.methods.base import Method, Search, Task
from jaxmoo.methods.default import running_method
from jaxmoo.model.checks import all_invalid
from jaxmoo.model.chunks import with_traced_constraints
from jaxmoo.model.problem import Problem
from jaxmoo.model.simulators.black_box import BlackBox, Calls
from jaxmoo.model.simulators.ledger import Entries, Ledger
from jaxmoo.run.arguments import as_method, as_task
from jaxmoo.run.checkpoint.file import checkpointed
from jaxmoo.run.devices import as_mesh, using
from jaxmoo.run.driver import CutShort, Keeper, Stopwatch, drive
from jaxmoo.run.report import Snapshot, report, snapshot, user_x
from jaxmoo.run.unfinished import unfinished

_IDLE_ROUNDS = 30  # without a new point for a black box, after which its space counts as exhausted


class Run(NamedTuple):
    """A search, and a snapshot of each of its rounds."""

    search: Search
    snapshots: list[Snapshot]
    evaluated: Entries = ()  # by a black box

    @property
    def progress(self) -> float:
        return self.search.progress


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    n_points: int = 100,
    seed: Any = 0,
    scalarization: Any = None,
    reference_point: Any = None,
    region: Any = None,
    initial: Any = None,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    checkpoint: PathLike | None = None,
    devices: Any = None,
    progress: bool | None = None,
    dtype: Any = None,
) -> Result:
    """Find the Pareto front or, given a ``scalarization``, its optimum for each weight.

    Args:
        method: ``SMC()`` by default.
        n_points: The most points in the front.
        seed: An int or a JAX key. It fixes the result, unless the run is stopped.
        reference_point: Objective values, or several rows of them, near which to put the points.
        region: ``(lower, upper)`` objective values between which to put the points.
        initial: Points to start from, shaped like ``Result.x``, or an earlier ``Result``.
        max_evaluations: Never exceeded. The search is sized to it, and stops sooner on convergence.
        max_seconds: Checked between rounds; compilation counts.
        checkpoint: A file that keeps the run's state; the same call resumes from it.
        devices: A count or a list of JAX devices, which share the particles; one by default.
        progress: Whether to show a bar; by default after five seconds, in a terminal or notebook.
        dtype: ``"float32"`` or ``"float64"`` for this call; by default JAX's setting.

    Ctrl-C returns the best front so far, with the status ``"stopped"``.

    >>> import jaxmoo as jm
    >>> jm.solve(jm.problems.zdt1()).f.shape
    (100, 2)
    """
    stopwatch, method = Stopwatch(max_seconds), as_method(method)
    task = as_task(
        problem,
        method,
        n_points=n_points,
        seed=seed,
        scalarization=scalarization,
        reference_point=reference_point,
        region=region,
        initial=initial,
        max_evaluations=max_evaluations,
        dtype=dtype,
    )
    with jax.enable_x64(task.dtype == np.float64), using(as_mesh(devices, problem)):
        return checkpointed(
            checkpoint,
            "solve",
            identity(task) | {"method": method},
            lambda keeper: run_task(task, method, stopwatch, progress, keeper),
            lambda run: unfinished(task, method, run.search),
        )


def identity(task: Task) -> dict[str, Any]:
    """Return by name all that decides a task's result."""
    arguments = {field.name: getattr(task, field.name) for field in dataclasses.fields(task)}
    del arguments["deadline"], arguments["in_cube"]
    arguments["reference_point or region"] = arguments.pop("focus")
    return arguments | {"data": task.problem.data, "seed": seed_number(task.seed)}


def seed_number(words: tuple[int, ...]) -> int:
    """Return the int that a seed's words spell."""
    return sum(word << 32 * i for i, word in enumerate(reversed(words)))


def run_task(
    task: Task, method: Method, stopwatch: Stopwatch, progress: bool | None, keeper: Keeper | None
) -> Result:
    """Drive the method and report its search. JAX's precision must be the task's."""
    task, box = dataclasses.replace(task, deadline=stopwatch.deadline), task.problem.objectives
    method = running_method(task, method)
    with contextlib.ExitStack() as stack:
        calls = None
        if isinstance(box, BlackBox):
            calls = stack.enter_context(box.recording(lambda: bool(stopwatch.reason())))
            if not task.problem.noisy:
                width = sum(map(len, box.output_names))
                calls.ledger = Ledger(task.problem.space.size, width)
        search, snapshots, _ = drive(
            lambda: _record(task, method.init(task), [], calls),
            lambda run: _advance(task, method, run, calls),
            stopwatch,
            name=method.name,
            progress=progress,
            describe=_counts,
            checkpoint=keeper,
        )
    error = None if calls is None else calls.error
    if isinstance(error, KeyboardInterrupt):
        stopwatch.interrupted, error = True, None
    is_cut_short = search.progress < 1 or (calls is not None and calls.cut_short)
    stopped = f"the black box raised {error!r}" if error else stopwatch.reason() * is_cut_short
    if error is None and search.n_invalid == search.n_evaluations > 0:
        raise all_invalid(search.n_evaluations, user_x(task, search.closest.u[0]))
    result = report(task, method, search, snapshots, stopped)
    if error is not None:
        error.jaxmoo_result = result  # type: ignore[attr-defined]
        raise error
    return result


def _advance(task: Task, method: Method, run: Run, calls: Calls | None) -> Run:
    if calls is not None:
        calls.count = run.search.n_evaluations  # a resumed run has made calls already
        if calls.ledger is not None:
            calls.ledger.restore(run.evaluated)
    return _record(task, method.step(task, run.search), run.snapshots, calls)


def _record(task: Task, search: Search, snapshots: list[Snapshot], calls: Calls | None) -> Run:
    if calls is not None:
        search = _as_called(task, search, calls)
    run = Run(search, [*snapshots, snapshot(search)])
    if calls is not None and calls.ledger is not None:
        is_idle = len(snapshots) >= _IDLE_ROUNDS and snapshots[-_IDLE_ROUNDS][0] == calls.count
        search = search._replace(progress=1.0) if is_idle else search
        run = Run(search, run.snapshots, calls.ledger.close_round())
    if calls is not None and calls.cut_short:
        raise CutShort(run)
    return run


def _counts(run: Run) -> str:
    return f"{run.search.n_evaluations:,} evaluations, {len(run.search.archive.f)} points"


def _as_called(task: Task, search: Search, calls: Calls) -> Search:
    """Keep what a black box returned in an unfinished round, and count only real calls."""
    problem = task.problem
    if calls.cut_short and any(len(values) for values, _ in calls.batches):
        values, outputs = (np.concatenate(part) for part in zip(*calls.batches, strict=True))
        y = np.hstack(with_traced_constraints(problem, values, outputs)).astype(task.dtype)
        f, c = np.split(y, [problem.n_objectives], axis=1)
        search = search.keep(task, Points(problem.space.encode(values).astype(task.dtype), f, c))
    calls.batches.clear()
    n_valid = (
        search.n_evaluations - search.n_invalid - (calls.ledger.surplus if calls.ledger else 0)
    )
    n_invalid = calls.count - min(max(n_valid, 0), calls.count)
    return search._replace(n_evaluations=calls.count, n_invalid=n_invalid)
