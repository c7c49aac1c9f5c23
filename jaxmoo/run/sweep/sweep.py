"""Many runs from one compiled program."""

import contextlib
import dataclasses
import inspect
import numbers
import re
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxmoo.front.storage import PathLike
from jaxmoo.methods.base import Method
from jaxmoo.model.aliases import PyTree, Seed
from jaxmoo.model.checks import as_list, seed_words, true_or_false, whole_number
from jaxmoo.model.problem import Problem
from jaxmoo.run.arguments import as_method, as_task
from jaxmoo.run.checkpoint.file import checkpointed
from jaxmoo.run.devices import Devices, as_mesh, usable_devices, using
from jaxmoo.run.driver import Keeper, Stopwatch, drive
from jaxmoo.run.solve import as_caller, identity, seed_number
from jaxmoo.run.sweep.runs import Label, Sweep
from jaxmoo.run.sweep.workers import THREAD_NAME, Job, Tally, Workers
from jaxmoo.run.transformations import refuse_transformation
from jaxmoo.run.unfinished import unfinished

Methods: TypeAlias = Method | Iterable[Method] | Mapping[str, Method]


def sweep(
    problem: Problem,
    method: Methods | None = None,
    *,
    seeds: int | Iterable[Seed],
    data: list[PyTree] | None = None,
    max_seconds: float | None = None,
    checkpoint: PathLike | None = None,
    devices: Devices | None = None,
    batch_size: int | None = None,
    vectorize: bool | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Sweep:
    """Solve with each method, each item of ``data`` and each seed, seeds varying fastest.

    Args:
        problem: The objectives, with their space and constraints.
        method: One method, a list of methods or of settings of one, or a dict that names them.
        seeds: Ints or JAX keys; a single int ``n`` stands for ``range(n)``.
        data: A list of replacements for the problem's data.
        max_seconds: For the whole sweep. Unfinished runs come back with the status ``"stopped"``.
        checkpoint: A file that keeps finished and unfinished runs; the same call resumes from it.
        devices: A count or a list of JAX devices, which share the runs; all by default.
        batch_size: The most runs under way at once on a host; by default, what fits in memory.
        vectorize: Whether a device runs its share of a batch under ``jax.vmap``, which can round
            differently from ``solve``. By default an accelerator does, and a CPU does not.
        progress: Whether to show a bar, as for ``solve``.
        options: ``n_points``, ``scalarization``, ``reference_point``, ``region``, ``initial``,
            ``max_evaluations`` and ``dtype``, as for ``solve``.

    >>> import jaxmoo as jm
    >>> runs = jm.sweep(jm.problems.zdt1(), seeds=range(3))
    >>> len(runs), runs[2].f.shape
    (3, (100, 2))
    """
    refuse_transformation("sweep")
    stopwatch = Stopwatch(max_seconds)
    methods = _named_methods(method)
    _check_option_names(options)
    if batch_size is not None:
        batch_size = whole_number("batch_size", batch_size)
    if vectorize is not None:
        vectorize = true_or_false("vectorize", vectorize)
    words = _seeds(seeds)
    jobs, labels = _plan(problem, methods, words, data, options)
    mesh = as_mesh(_default_devices(problem) if devices is None else devices, problem)
    assert mesh is not None
    is_precise = any(job.task.dtype == np.float64 for job in jobs)
    jobs_of_first_seed = jobs[:: len(words)]
    arguments = identity(jobs[0].task) | {
        "method": methods,
        "seed": None,
        "problem": problem,
        "seeds": [seed_number(seed) for seed in words],
        "data": [job.task.problem.data for job in jobs_of_first_seed],
    }

    def run(keeper: Keeper | None) -> Sweep:
        with Workers(jobs, mesh, batch_size, vectorize, stopwatch, caller) as workers:
            tally = drive(
                lambda: Tally(finished={}, under_way={}, progress=0.0),
                workers.advance,
                stopwatch,
                name="sweep",
                progress=progress,
                describe=lambda tally: f"{len(tally.finished)} of {len(jobs)} runs",
                checkpoint=keeper,
            )
            return Sweep(workers.finish(tally, keeper), labels)

    with as_caller(problem) as caller, _merged_warnings(), using(mesh), jax.enable_x64(is_precise):
        return checkpointed(checkpoint, "sweep", arguments, run, partial(_begun, jobs, labels))


def _check_option_names(options: Mapping[str, object]) -> None:
    """Refuse an option that ``as_task`` does not take, or that the sweep itself varies."""
    known = sorted(set(inspect.signature(as_task).parameters) - {"problem", "method", "seed"})
    unknown = sorted(set(options) - set(known))
    if unknown:
        raise TypeError(f"sweep has no option {unknown[0]!r}; it takes seeds, and {known}")


def _begun(jobs: list[Job], labels: list[Label], tally: Tally) -> Sweep:
    """Return the runs that are finished or under way."""
    results = {i: unfinished(*jobs[i], run.search) for i, run in tally.under_way.items()}
    results |= tally.finished
    order = sorted(results)
    return Sweep([results[i] for i in order], [labels[i] for i in order])


def _plan(
    problem: Problem,
    methods: dict[str, Method],
    seeds: list[tuple[int, ...]],
    data: list[PyTree] | None,
    options: dict[str, Any],
) -> tuple[list[Job], list[Label]]:
    """Return a job and a label for each run, in the order of the results."""
    if data is not None and (not isinstance(data, list) or not data):
        raise TypeError(
            f"data must be a non-empty list, each item a whole data of the problem, got {data!r}"
        )
    jobs: list[Job] = []
    labels: list[Label] = []
    is_swapped = data is not None and isinstance(problem, Problem)  # as_task refuses a non-problem
    for name, method in methods.items():
        for i, item in enumerate([None] if data is None else data):
            case = problem.with_data(item) if is_swapped else problem
            task = as_task(case, method, **options)
            jobs += [Job(dataclasses.replace(task, seed=seed), method) for seed in seeds]
            labels += [Label(name, i, seed_number(seed)) for seed in seeds]
    return jobs, labels


def _seeds(seeds: Any) -> list[tuple[int, ...]]:
    """Check ``seeds``, and return the words of each."""
    if isinstance(seeds, numbers.Integral):
        seeds = range(whole_number("seeds", seeds))
    try:
        words = [seed_words(seed) for seed in seeds]
    except (TypeError, ValueError) as error:
        raise ValueError(f"seeds must list non-negative ints or JAX keys, got {seeds!r}") from error
    if not words:
        raise ValueError("seeds is empty; give at least one")
    return words


def _named_methods(method: Methods | None) -> dict[str, Method]:
    """Check ``method``, and return each method by the name that labels its runs."""
    if isinstance(method, Mapping):
        methods = {str(name): as_method(entry) for name, entry in method.items()}
    else:
        listed = [as_method(entry) for entry in as_list(method)]
        methods = {_name(entry): entry for entry in listed}
        if len(methods) < len(listed):
            raise ValueError(f"method lists one method twice: {listed}")
    if not methods:
        raise ValueError("method is empty; list at least one")
    return methods


def _name(method: object) -> str:
    """Return the class's name, with the settings that are not its defaults."""
    fields = dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()
    changed = []
    for field in fields:
        text = repr(getattr(method, field.name))
        if text != repr(field.default):
            changed.append(f"{field.name}={text}")
    name = type(method).__name__
    return f"{name}({', '.join(changed)})" if changed else name


def _default_devices(problem: Problem) -> list[jax.Device]:
    """Return the device that was made the default, or else all that suit the problem."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, jax.Device):
        return [chosen]
    return usable_devices(problem, chosen)


@contextlib.contextmanager
def _merged_warnings() -> Iterator[None]:
    """Hold back the runs' warnings, and give one for all those that differ only in numbers."""
    kinds: dict[str, list[Warning]] = {}
    show_now = warnings.showwarning

    def show(warning: Warning, *details: Any) -> None:
        if threading.current_thread().name == THREAD_NAME:
            without_numbers = re.sub(r"[\d,.]+", "", str(warning))
            kinds.setdefault(without_numbers, []).append(warning)
        else:
            show_now(warning, *details)

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        yield
    for first, *others in kinds.values():
        more = " (and likewise in other runs)" if others else ""
        warnings.warn(f"{first}{more}", type(first), stacklevel=4)
