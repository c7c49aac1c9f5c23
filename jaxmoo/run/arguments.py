"""Checking the arguments that the entry points share, before anything is compiled."""

import contextlib

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxmoo.front.focus import as_focus
from jaxmoo.front.points import read_points
from jaxmoo.methods.base import Method, Task
from jaxmoo.methods.default import DEFAULT
from jaxmoo.model.aliases import ObjectiveValues, PyTree, Seed
from jaxmoo.model.checks import seed_words, whole_number
from jaxmoo.model.problem import Function, Problem, check_problem
from jaxmoo.model.scalarizations import Scalarization, as_scalarization
from jaxmoo.model.spaces.base import Space, check_bounds


def as_method(method: object) -> Method:
    """Check ``method``, and choose one for ``None``."""
    if method is None:
        return DEFAULT
    if isinstance(method, Method):
        return method
    advice = ""
    if isinstance(method, type) and issubclass(method, Method):
        advice = f"; call it, as in {method.__name__}()"
    elif isinstance(method, Scalarization):
        advice = "; pass that as scalarization=..."
    raise TypeError(f"method must be a method object such as jaxmoo.SMC(), got {method!r}{advice}")


def as_task(
    problem: Problem,
    method: Method,
    *,
    n_points: int = 100,
    seed: Seed = 0,
    scalarization: Scalarization | Function | None = None,
    reference_point: ObjectiveValues | None = None,
    region: ObjectiveValues | None = None,
    initial: PyTree = None,
    max_evaluations: int | None = None,
    dtype: DTypeLike | None = None,
) -> Task:
    """Check the arguments of ``solve`` that decide its result."""
    check_problem(problem)
    if max_evaluations is not None:
        max_evaluations = whole_number("max_evaluations", max_evaluations)
    focus = as_focus(problem, reference_point, region)
    if focus is not None and scalarization is not None:
        raise ValueError("reference_point and region focus a front; leave out scalarization")
    precision = as_precision(problem, method.dtype if dtype is None else dtype)
    in_cube = method.needs_finite_bounds
    if method is DEFAULT:  # some of the methods that it stands for take infinite bounds
        in_cube = bool(np.isfinite([problem.space.lower, problem.space.upper]).all())
    if in_cube:
        check_bounds(problem.space, precision)
    with jax.enable_x64(precision == np.float64):
        return Task(
            problem=problem,
            n_points=whole_number("n_points", n_points),
            seed=seed_words(seed),
            scalarization=None
            if scalarization is None
            else as_scalarization(scalarization).bind(problem),
            focus=focus,
            initial=starting_points(problem.space, initial, in_cube),
            max_evaluations=max_evaluations,
            dtype=precision,
            in_cube=in_cube,
        )


def as_precision(problem: Problem, dtype: DTypeLike | None) -> np.dtype:
    """Check ``dtype``; by default it is JAX's setting, or float64 for a black box."""
    if dtype is None:
        return np.dtype("float64" if problem.is_black_box else jax.dtypes.canonicalize_dtype(float))
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise ValueError(f'dtype must be "float32" or "float64", got {dtype!r}')


def starting_points(space: Space, initial: PyTree, in_cube: bool) -> np.ndarray:
    """Check ``initial``, and return its rows: in the unit cube, or else as values."""
    if initial is None:
        return np.empty((0, space.size))
    values = read_points("initial", space, initial, may_be_empty=True)
    return space.encode(values) if in_cube else values
