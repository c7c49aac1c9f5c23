"""Evaluating points, and solving, under each draw of the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxmoo.decide.engine import OPTIONS
from jaxmoo.front.result import Result
from jaxmoo.methods.base import Method
from jaxmoo.methods.batches import evaluate_values
from jaxmoo.model.aliases import PyTree, Seed
from jaxmoo.model.checks import warn
from jaxmoo.model.data import as_arrays
from jaxmoo.model.problem import Outputs, Problem, check_problem
from jaxmoo.run.arguments import as_method
from jaxmoo.run.sweep.sweep import sweep

SWEEP_OPTIONS = (*OPTIONS, "n_points", "devices", "batch_size", "vectorize")


def as_problems(problem: Problem, draws: Sequence[PyTree], name: str = "draws") -> list[Problem]:
    """Check the arguments, and return the problem under each draw; errors call them ``name``."""
    check_problem(problem)
    if problem.data is None:
        raise ValueError("the problem has no data to vary; put its uncertain numbers in data=...")
    if problem.noisy:
        raise ValueError("the problem is noisy; put what is random in data, and draw that")
    if isinstance(draws, Mapping) or not hasattr(draws, "__len__") or not len(draws):
        raise TypeError(
            f"{name} must be a non-empty list of values for data, as from bayesian_bootstrap, "
            f"block_bootstrap or parameter_draws; got {draws!r:.80}"
        )

    expected = jax.tree.map(np.shape, problem.data)
    problems = []
    for i, draw in enumerate(draws):
        if isinstance(draw, Mapping) and isinstance(expected, Mapping):
            unknown = [key for key in draw if key not in expected]
            if unknown:
                raise ValueError(f"{name}[{i}] names {unknown}, but data has {list(expected)}")
            draw = {**problem.data, **draw}  # a draw need name only what differs
        shapes = jax.tree.map(np.shape, as_arrays(draw, is_traced=False))
        if shapes != expected:
            raise ValueError(f"{name}[{i}] has the shapes {shapes}, but data has {expected}")
        problems.append(problem.with_data(draw))
    return problems


def evaluate(problems: Sequence[Problem], values: np.ndarray) -> Outputs:
    """Evaluate rows of values under each problem, with maximized objectives negated.

    Each of ``f``, ``g`` and ``h`` has the shape (problems, points, outputs).
    """
    outputs = [evaluate_values(problem, values) for problem in problems]
    return Outputs(
        f=np.stack([each.f for each in outputs]).astype(float),
        g=np.stack([each.g for each in outputs]).astype(float),
        h=np.stack([each.h for each in outputs]).astype(float),
    )


def solve_all(
    problems: Sequence[Problem], method: Method | None, seed: Seed = 0, **options: Any
) -> list[Result]:
    """Solve problems that differ only in their data, in one sweep."""
    data = [problem.data for problem in problems]
    results = list(sweep(problems[0], as_method(method), seeds=[seed], data=data, **options))
    stopped = [result.message for result in results if result.status == "stopped"]
    if stopped:
        warn(
            f"{len(stopped)} of {len(results)} solves were cut short ({stopped[0]}), so their "
            "optima look worse than they are"
        )
    return results
