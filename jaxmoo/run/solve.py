"""The main entry point."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmoo.front.record import EvaluationRecord
from jaxmoo.front.result import Result
from jaxmoo.front.storage import PathLike
from jaxmoo.methods.base import Method, Task
from jaxmoo.methods.default import running_method
from jaxmoo.methods.sizing import budget_of, default_budget
from jaxmoo.model.checks import all_invalid
from jaxmoo.model.problem import Problem
from jaxmoo.model.simulators.black_box import BlackBox
from jaxmoo.model.simulators.caller import Caller, calling_from_here
from jaxmoo.run.arguments import as_method, as_task
from jaxmoo.run.checkpoint.file import Growth, checkpointed
from jaxmoo.run.checkpoint.signature import Signature, signature_of, unchanged_part
from jaxmoo.run.devices import as_mesh, using
from jaxmoo.run.driver import Keeper, Stopwatch, drive
from jaxmoo.run.metered import Metered, evaluations_of, reopened
from jaxmoo.run.report import report, user_x
from jaxmoo.run.state import Run
from jaxmoo.run.transformations import refuse_transformation
from jaxmoo.run.trust import record_in
from jaxmoo.run.unfinished import unfinished
from jaxmoo.run.unmetered import Unmetered


class Ending(NamedTuple):
    """A run that has finished or was stopped, with what is needed to report it."""

    task: Task  # as the method saw it
    method: Method
    run: Run
    stopped: str  # why; empty if it finished
    error: BaseException | None = None  # from the black box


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
        method: ``SMC()`` by default; a black box gets a search that learns models of it.
        n_points: The most points in the front.
        seed: An int or a JAX key. It fixes the result, unless the run is stopped.
        reference_point: Objective values, or several rows of them, near which to put the points.
        region: ``(lower, upper)`` objective values between which to put the points.
        initial: Points to start from, shaped like ``Result.x``, or an earlier ``Result``. A black
            box is not called again for what that has evaluated, unless it has changed.
        max_evaluations: Never exceeded. The search is sized to it, and stops sooner on convergence.
        max_seconds: Checked between rounds; compilation counts.
        checkpoint: A file that keeps the run's state; the same call resumes from it. For a black
            box, so does one with a larger ``max_evaluations``.
        devices: A count or a list of JAX devices, which share the particles; one by default.
        progress: Whether to show a bar; by default after five seconds, in a terminal or notebook.
        dtype: ``"float32"`` or ``"float64"`` for this call; by default JAX's setting.

    Ctrl-C returns the best front so far, with the status ``"stopped"``.

    >>> import jaxmoo as jm
    >>> jm.solve(jm.problems.zdt1()).f.shape
    (100, 2)
    """
    refuse_transformation("solve")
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
    signature = _signature(problem)
    record = record_in(initial, problem, signature)
    is_precise = task.dtype == np.float64
    with as_caller(problem), jax.enable_x64(is_precise), using(as_mesh(devices, problem)):
        return checkpointed(
            checkpoint,
            "solve",
            identity(task) | {"method": method},
            lambda keeper: run_task(task, method, stopwatch, progress, keeper, record),
            lambda run: _so_far(task, method, run, signature),
            _growth(task),
        )


def as_caller(problem: Problem) -> contextlib.AbstractContextManager[Caller | None]:
    """Have a black box called on this thread, with the settings that it has now."""
    return calling_from_here() if problem.is_black_box else contextlib.nullcontext()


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
    task: Task,
    method: Method,
    stopwatch: Stopwatch,
    progress: bool | None,
    keeper: Keeper | None,
    record: EvaluationRecord | None = None,
) -> Result:
    """Drive the method and report its search. JAX's precision must be the task's."""
    signature = _signature(task.problem)
    ending = search_task(task, method, stopwatch, progress, keeper, record)
    result = result_of(ending, signature)
    if ending.error is not None:
        ending.error.jaxmoo_result = result  # type: ignore[attr-defined]
        raise ending.error
    return result


def search_task(
    task: Task,
    method: Method,
    stopwatch: Stopwatch,
    progress: bool | None,
    keeper: Keeper | None,
    record: EvaluationRecord | None = None,
) -> Ending:
    """Drive the method. A black box's ``record`` holds evaluations that may be used again."""
    task, box = dataclasses.replace(task, deadline=stopwatch.deadline), task.problem.objectives
    method = running_method(task, method)

    def driven(steps: Metered | Unmetered) -> Run:
        return drive(
            lambda: steps.advance(Run(None, [])),
            steps.advance,
            stopwatch,
            name=method.name,
            progress=progress,
            describe=_counts,
            checkpoint=keeper,
            resumed=steps.resumed,
        )

    if not isinstance(box, BlackBox):
        run = driven(unmetered := Unmetered(task, method))
        task = dataclasses.replace(unmetered.task_of(run), max_evaluations=task.max_evaluations)
        return Ending(task, unmetered.method, run, stopwatch.reason() * (run.progress < 1))

    with box.recording(lambda: bool(stopwatch.reason())) as calls:
        run = driven(metered := Metered(task, method, calls, record))
    error = calls.error
    if isinstance(error, KeyboardInterrupt):
        stopwatch.interrupted, error = True, None
    is_cut_short = run.progress < 1 or calls.cut_short
    stopped = f"the black box raised {error!r}" if error else stopwatch.reason() * is_cut_short
    # The user's budget, and not the method's, decides what the report advises.
    task = dataclasses.replace(metered.task_of(run), max_evaluations=task.max_evaluations)
    return Ending(task, metered.method, run, stopped, error)


def result_of(ending: Ending, signature: Signature | None) -> Result:
    """Report a run. ``signature`` is that of its black box from before the run, if known."""
    task, method, run, stopped, error = ending
    search = run.search
    if search is None:
        result = unfinished(task, method, None, stopped)
    elif error is None and search.n_invalid == search.n_evaluations > 0:
        raise all_invalid(search.n_evaluations, user_x(task, search.closest.u[0]))
    else:
        counts = run.counts if task.problem.is_black_box or run.n_free else None
        result = report(task, method, search, run.snapshots, stopped, counts)
    return _with_record(result, task, run, signature)


def _so_far(task: Task, method: Method, run: Run, signature: Signature | None) -> Result:
    n_evaluations, n_invalid = run.counts
    result = dataclasses.replace(
        unfinished(task, method, run.search), n_evaluations=n_evaluations, n_invalid=n_invalid
    )
    return _with_record(result, task, run, signature)


def _with_record(result: Result, task: Task, run: Run, signature: Signature | None) -> Result:
    problem = task.problem
    if not problem.keeps_evaluations:
        return result
    if signature is not None:
        signature = unchanged_part(signature, _signature(problem) or {})
    values, outputs = np.split(evaluations_of(task, run), [problem.space.size], axis=1)
    return dataclasses.replace(result, _record=EvaluationRecord(values, outputs, signature))


def _signature(problem: Problem) -> Signature | None:
    box = problem.objectives
    return signature_of(box.fn, problem.data) if isinstance(box, BlackBox) else None


def _growth(task: Task) -> Growth | None:
    """Only a black box without noise keeps the evaluations from which a search can begin anew."""
    if not task.problem.keeps_evaluations:
        return None
    return Growth(
        exceeds=lambda saved: budget_of(task) > (saved or default_budget(task)),
        reopen=lambda run: reopened(task, run),
    )


def _counts(run: Run) -> str:
    n_points = 0 if run.search is None else len(run.search.archive.f)
    return f"{run.counts[0]:,} evaluations, {n_points} points"
