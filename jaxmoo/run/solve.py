"""The main entry point."""

import contextlib
import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxmoo.front.record import EvaluationRecord
from jaxmoo.front.result import Result
from jaxmoo.front.storage import PathLike
from jaxmoo.methods.base import Method, Task
from jaxmoo.methods.default import running_method
from jaxmoo.methods.sizing import budget_of, default_budget
from jaxmoo.model.aliases import ObjectiveValues, PyTree, Seed
from jaxmoo.model.checks import all_invalid
from jaxmoo.model.problem import Function, Problem
from jaxmoo.model.scalarizations import Scalarization
from jaxmoo.model.simulators.caller import Caller, calling_from_here
from jaxmoo.run.arguments import as_method, as_task
from jaxmoo.run.checkpoint.file import Growth, checkpointed
from jaxmoo.run.checkpoint.signature import Signature, signature_of, unchanged_part
from jaxmoo.run.devices import Devices, as_mesh, using
from jaxmoo.run.driver import Keeper, Stopwatch, drive
from jaxmoo.run.metered import Metered, evaluations_of, reopened
from jaxmoo.run.report import report, user_x
from jaxmoo.run.state import Run
from jaxmoo.run.transformations import refuse_transformation
from jaxmoo.run.trust import record_in
from jaxmoo.run.unfinished import unfinished
from jaxmoo.run.unmetered import Unmetered

_WORD_BITS = 32  # a seed is kept as uint32 words, the most significant first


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
    seed: Seed = 0,
    scalarization: Scalarization | Function | None = None,
    reference_point: ObjectiveValues | None = None,
    region: ObjectiveValues | None = None,
    initial: Result | PyTree = None,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    checkpoint: PathLike | None = None,
    devices: Devices | None = None,
    progress: bool | None = None,
    dtype: DTypeLike | None = None,
) -> Result:
    """Find the Pareto front or, given a ``scalarization``, its optimum for each weight.

    Args:
        problem: The objectives, with their space and constraints.
        method: ``SMC()`` by default; a black box gets a search that learns models of it.
        n_points: The most points in the front.
        seed: An int or a JAX key. It fixes the result, unless the run is stopped.
        scalarization: One or a batch, or a function of the objective vector.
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
    stopwatch = Stopwatch(max_seconds)
    method = as_method(method)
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


def identity(task: Task) -> dict[str, object]:
    """Return by name all that decides a task's result."""
    arguments = {field.name: getattr(task, field.name) for field in dataclasses.fields(task)}
    del arguments["deadline"], arguments["in_cube"]
    arguments["reference_point or region"] = arguments.pop("focus")
    return arguments | {"data": task.problem.data, "seed": seed_number(task.seed)}


def seed_number(words: tuple[int, ...]) -> int:
    """Return the int that a seed's words spell."""
    return sum(word << (_WORD_BITS * i) for i, word in enumerate(reversed(words)))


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
    task = dataclasses.replace(task, deadline=stopwatch.deadline)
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

    if not task.problem.is_black_box:
        unmetered = Unmetered(task, method)
        run = driven(unmetered)
        task = dataclasses.replace(unmetered.task_of(run), max_evaluations=task.max_evaluations)
        stopped = stopwatch.reason() if run.progress < 1 else ""
        return Ending(task, unmetered.method, run, stopped)

    with task.problem.black_box.recording(lambda: bool(stopwatch.reason())) as calls:
        metered = Metered(task, method, calls, record)
        run = driven(metered)
    error = calls.error
    if isinstance(error, KeyboardInterrupt):
        stopwatch.interrupted = True
        error = None
    if error:
        stopped = f"the black box raised {error!r}"
    elif run.progress < 1 or calls.cut_short:
        stopped = stopwatch.reason()
    else:
        stopped = ""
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
    """Return the result that a checkpoint holds while its run is under way."""
    n_evaluations, n_invalid = run.counts
    result = unfinished(task, method, run.search)
    result = dataclasses.replace(result, n_evaluations=n_evaluations, n_invalid=n_invalid)
    return _with_record(result, task, run, signature)


def _with_record(result: Result, task: Task, run: Run, signature: Signature | None) -> Result:
    """Attach the evaluations of a black box, so that a later run can use them again."""
    problem = task.problem
    if not problem.keeps_evaluations:
        return result
    if signature is not None:
        signature = unchanged_part(signature, _signature(problem) or {})
    values, outputs = np.split(evaluations_of(task, run), [problem.space.size], axis=1)
    return dataclasses.replace(result, _record=EvaluationRecord(values, outputs, signature))


def _signature(problem: Problem) -> Signature | None:
    if not problem.is_black_box:
        return None
    return signature_of(problem.black_box.fn, problem.data)


def _growth(task: Task) -> Growth | None:
    """Only a black box without noise keeps the evaluations from which a search can begin anew."""
    if not task.problem.keeps_evaluations:
        return None
    return Growth(
        exceeds=lambda saved: budget_of(task) > (saved or default_budget(task)),
        reopen=lambda run: reopened(task, run),
    )


def _counts(run: Run) -> str:
    """Return the text beside the progress bar."""
    n_evaluations, _ = run.counts
    n_points = 0 if run.search is None else len(run.search.archive.f)
    return f"{n_evaluations:,} evaluations, {n_points} points"
