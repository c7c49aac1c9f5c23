"""Solving one subproblem after another, exactly or by a search, each starting from the last."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxmoo.front.result import Result
from jaxmoo.methods.base import Method
from jaxmoo.methods.exact.method import Exact
from jaxmoo.model.checks import whole_number
from jaxmoo.model.problem import Problem, check_problem
from jaxmoo.model.scalarizations import Scalarization
from jaxmoo.model.spaces.permutation import in_permutation
from jaxmoo.run.arguments import as_method, as_precision
from jaxmoo.run.report import ConvergenceWarnings
from jaxmoo.run.solve import solve

OPTIONS = ("seed", "initial", "max_evaluations", "max_seconds", "progress", "dtype")

_MOST_STARTS = 500
_EVALUATIONS_PER_START = 8  # so that the starts take at most an eighth of a budget
_EARLIER_EXACT_STARTS = 8  # how many earlier starts ``Exact`` keeps behind its newest solutions


class Engine:
    """A problem, its method and ``solve``'s options, with the points that it can start from.

    Unless a method is given, an affine problem is solved by ``Exact``, and any other by the
    default method of ``solve``.

    Attributes:
        starts: Rows of values from earlier runs, from which the next run starts.
        n_evaluations: The total over all runs so far, as is ``n_gradients``.
        unconverged_reason: The ``reason`` of the first run that found points but did not converge.
    """

    def __init__(self, problem: Problem, method: Method | None, options: dict[str, Any]) -> None:
        check_problem(problem)
        check_options(options, OPTIONS)
        is_float32 = as_precision(problem, options.get("dtype") or "float64") == np.float32
        must_search = is_float32 or options.get("max_evaluations") is not None
        if method is None and not must_search and _is_affine(problem):
            method = Exact()

        self.problem = problem
        self.method = as_method(method)
        self.is_exact = isinstance(method, Exact)
        self.options = dict(options)
        self.initial = self.options.pop("initial", None)
        self.starts = np.zeros((0, problem.space.size))
        self.n_evaluations = 0
        self.n_gradients = 0
        self.unconverged_reason = ""
        self._warnings = ConvergenceWarnings()

    def solve(
        self,
        scalarization: Scalarization | None,
        first_starts: np.ndarray | None = None,
        **options: Any,
    ) -> Result:
        """Solve from the rows of values in ``first_starts``, and from what earlier runs found.

        ``options`` replace the engine's own for this run.
        """
        options = self.options | options
        if first_starts is None:
            first_starts = np.zeros((0, self.problem.space.size))
        starts = np.vstack([first_starts, self.starts])
        starts = starts[: _most_starts(options.get("max_evaluations"))]
        initial = self.problem.space.unflatten(starts) if len(starts) else self.initial
        with self._warnings.at_most_once():
            result = solve(
                self.problem, self.method, scalarization=scalarization, initial=initial, **options
            )

        if len(result) and not result.converged and not self.unconverged_reason:
            self.unconverged_reason = result.reason
        self.n_evaluations += result.n_evaluations
        self.n_gradients += result.n_gradients
        self._update_starts(result)
        return result

    def _update_starts(self, result: Result) -> None:
        """Put a run's solutions first among the starts of the next one."""
        space = self.problem.space
        archive = space.flatten(result.archive.x)
        if not len(archive):
            return
        if self.is_exact:
            others = self.starts[:_EARLIER_EXACT_STARTS]
        else:
            stride = 1 + len(archive) // _MOST_STARTS
            others = archive[::stride]
        self.starts = np.vstack([space.flatten(result.x), others])


def check_options(options: Mapping[str, object], known: tuple[str, ...]) -> None:
    """Refuse a keyword that is not to be passed on to the solver."""
    for name in options:
        if name not in known:
            raise TypeError(f"{name!r} is not an option here; those of the solver are {known}")


def _most_starts(max_evaluations: int | None) -> int:
    if max_evaluations is None:
        return _MOST_STARTS
    affordable = whole_number("max_evaluations", max_evaluations) // _EVALUATIONS_PER_START
    return max(min(_MOST_STARTS, affordable), 1)


def _is_affine(problem: Problem) -> bool:
    from jaxmoo.model.structure.affine import affine_form

    if not problem.is_readable or in_permutation(problem.space).any():
        return False
    with jax.enable_x64(True):
        return all(affine_form(problem, role).is_affine.all() for role in problem.traced)
