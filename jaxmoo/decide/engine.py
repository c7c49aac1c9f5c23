"""Solving one subproblem after another, exactly or by sampling, each starting from the last."""

from typing import Any

import jax
import numpy as np

from jaxmoo.front.result import Result
from jaxmoo.methods.base import Method
from jaxmoo.methods.exact.method import Exact
from jaxmoo.model.problem import Problem, check_problem
from jaxmoo.model.scalarizations import Scalarization
from jaxmoo.model.spaces.permutation import in_permutation
from jaxmoo.run.arguments import as_method, as_precision
from jaxmoo.run.report import BudgetWarnings
from jaxmoo.run.solve import solve

_MOST_STARTS = 500
OPTIONS = ("seed", "initial", "max_evaluations", "max_seconds", "progress", "dtype")


class Engine:
    """A problem, its method and ``solve``'s options, with the points that it can start from.

    Unless a method is given, an affine problem is solved by ``Exact``, and any other is sampled.
    """

    def __init__(self, problem: Problem, method: Method | None, options: dict[str, Any]) -> None:
        check_problem(problem)
        check_options(options, OPTIONS)
        self.problem, self.options = problem, dict(options)
        is_single = as_precision(problem, options.get("dtype") or "float64") == np.float32
        must_sample = is_single or options.get("max_evaluations") is not None
        if method is None and not must_sample and _is_affine(problem):
            method = Exact()
        self.method, self.is_exact = as_method(method), isinstance(method, Exact)
        self.initial = self.options.pop("initial", None)
        self.starts = np.zeros((0, problem.space.size))
        self.n_evaluations = self.n_gradients = 0
        self.doubt = ""  # why the first run that found points but did not converge did not
        self._warnings = BudgetWarnings()

    def solve(
        self, scalarization: Scalarization | None, first: Any = None, **options: Any
    ) -> Result:
        """Solve from the rows of values in ``first``, and from what earlier calls found."""
        space = self.problem.space
        first = np.zeros((0, space.size)) if first is None else first
        options = self.options | options
        room = min(_MOST_STARTS, (options.get("max_evaluations") or 10**9) // 8)
        starts = np.vstack([first, self.starts])[: max(room, 1)]
        initial = space.unflatten(starts) if len(starts) else self.initial
        with self._warnings.at_most_once():
            result = solve(
                self.problem, self.method, scalarization=scalarization, initial=initial, **options
            )
        if len(result) and not result.converged:
            self.doubt = self.doubt or result.reason
        self.n_evaluations += result.n_evaluations
        self.n_gradients += result.n_gradients
        archive = space.flatten(result.archive.x)
        if len(archive):
            spread = archive[:: 1 + len(archive) // _MOST_STARTS]
            self.starts = np.vstack(
                [space.flatten(result.x), self.starts[:8] if self.is_exact else spread]
            )
        return result


def check_options(options: dict[str, Any], known: tuple[str, ...]) -> None:
    """Refuse a keyword that is not to be passed on to the solver."""
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"{unknown[0]!r} is not an option here; those of the solver are {known}")


def _is_affine(problem: Problem) -> bool:
    from jaxmoo.model.structure.affine import affine_form

    if problem.is_black_box or problem.noisy or in_permutation(problem.space).any():
        return False
    with jax.enable_x64(True):
        return all(affine_form(problem, role).is_affine.all() for role in problem.traced)
