"""pymoo's problems as black boxes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmoo.model.aliases import PyTree
from jaxmoo.model.checks import true_or_false, warn
from jaxmoo.model.problem import Problem
from jaxmoo.model.simulators.black_box import FEW_EVALUATIONS, black_box
from jaxmoo.model.spaces.base import Space
from jaxmoo.model.spaces.bounded import Binary, Categorical, Integer, Real
from jaxmoo.model.spaces.permutation import Permutation

# pymoo is optional and is never imported here, so its classes cannot be named.
PymooProblem = Any
PymooVariable = Any

_PERMUTATION_PROBLEMS = {"TravelingSalesman", "FlowshopScheduling"}


def from_pymoo(problem: PymooProblem, *, permutation: bool = False) -> Problem:
    """Return a pymoo problem, with its constraints and its types of variable, as a ``Problem``.

    ``vars`` become a dict space. Otherwise ``x`` is one array: binary if ``vtype`` is ``bool``,
    integer if it is ``int``, and else real. The problem runs as a ``black_box``, and gets no
    ``algorithm`` object: one that cannot do without it is refused at its first evaluation.

    Args:
        problem: An instance of pymoo's ``Problem`` or ``ElementwiseProblem``.
        permutation: Whether ``x`` is an order of ``n_var`` items, which in pymoo only the
            algorithm's operators say. pymoo's own tour and flow shop problems are recognized.

    >>> from pymoo.problems import get_problem
    >>> from_pymoo(get_problem("bnh"))
    Problem(min f0, min f1; 2 variables, 2 inequalities, 0 equalities)
    """
    if isinstance(problem, type) or not all(hasattr(problem, a) for a in ("n_obj", "evaluate")):
        raise TypeError(
            f"problem must be an instance of a pymoo problem, such as get_problem('zdt1'), got "
            f"{problem!r}"
        )
    if getattr(problem, "requires_kwargs", False):
        warn(
            f"{type(problem).__name__} has requires_kwargs=True, but jaxmoo has no pymoo algorithm "
            "to pass to it; if its values do not depend on one, set requires_kwargs=False"
        )
    # An elementwise problem gets batches only if its own runner can work on them in parallel.
    runner = type(problem.elementwise_runner).__name__
    takes_batches = not problem.elementwise or runner != "LoopedElementwiseEvaluation"
    space = _space(problem, true_or_false("permutation", permutation))
    box = black_box(
        _Evaluation(problem, takes_batches),
        problem.n_obj,
        n_inequalities=problem.n_ieq_constr,
        n_equalities=problem.n_eq_constr,
        vectorized=takes_batches,
    )
    if problem.elementwise:
        box.default_budget = FEW_EVALUATIONS
    return Problem(box, space)


@dataclass(frozen=True, eq=False)
class _Evaluation:
    """Hands points to a pymoo problem in the form that pymoo's own algorithms do."""

    problem: PymooProblem
    takes_batches: bool

    def __call__(self, x: PyTree) -> PyTree:
        problem = self.problem
        if isinstance(x, dict):
            columns = [_labels(problem.vars[name], np.atleast_1d(x[name])) for name in x]
            rows = [dict(zip(x, row, strict=True)) for row in zip(*columns, strict=True)]
            points = np.array(rows)
        else:
            points = np.atleast_2d(x).astype(bool if _kind(problem) == "b" else x.dtype)
        try:
            outputs = problem.evaluate(points, return_as_dictionary=True)
        except (AttributeError, KeyError, TypeError) as error:
            if not _misses_algorithm(problem, error):
                raise
            raise ValueError(
                f"{type(problem).__name__} needs pymoo's algorithm object ({error!r}), and jaxmoo "
                "has none to give. Make _evaluate depend on x alone: fix what it reads from the "
                "algorithm, such as the generation, and state a growing penalty as a constraint"
            ) from error
        rows_wanted = slice(None) if self.takes_batches else 0
        f, g, h = (outputs[name][rows_wanted] if name in outputs else None for name in "FGH")
        return (f, g, h) if problem.n_ieq_constr or problem.n_eq_constr else f


def _misses_algorithm(problem: PymooProblem, error: Exception) -> bool:
    """Recognize ``kwargs["algorithm"]``, a parameter or attribute of that name, and its default."""
    if "'algorithm'" in str(error):
        return True
    read_from_none = isinstance(error, AttributeError) and "'NoneType'" in str(error)
    return read_from_none and getattr(problem, "requires_kwargs", False)


def _labels(variable: PymooVariable, column: np.ndarray) -> list[object]:
    """Return one variable's values as pymoo has them: of its type, or its options themselves."""
    if variable.vtype is object:
        options = list(variable.options)
        return [options[i] for i in column]
    return column.astype(variable.vtype).tolist()


def _kind(problem: PymooProblem) -> str:
    """Return NumPy's letter for the variables' type: b, i, u or f, unless it is no number."""
    return np.dtype(problem.vtype or float).kind


def _space(problem: PymooProblem, is_permutation: bool) -> Space | dict[str, Space]:
    variables = getattr(problem, "vars", None)
    if is_permutation and (variables is not None or problem.n_var < 1):
        raise ValueError("permutation=True needs a problem whose x is one array of n_var items")
    if is_permutation or _PERMUTATION_PROBLEMS & {kind.__name__ for kind in type(problem).__mro__}:
        return Permutation(problem.n_var)
    return _array_space(problem) if variables is None else _dict_space(variables)


def _array_space(problem: PymooProblem) -> Space:
    if problem.n_var < 1 or _kind(problem) not in "biuf":
        raise ValueError(
            f"problem has n_var={problem.n_var} and vtype={problem.vtype!r}; jaxmoo needs a fixed "
            "number of real, integer or binary variables, or vars"
        )
    if _kind(problem) == "b":
        return Binary(problem.n_var)
    if problem.xl is None or problem.xu is None:
        raise ValueError(f"problem has xl={problem.xl} and xu={problem.xu}; give both bounds")
    if _kind(problem) == "f":
        return Real(problem.xl, problem.xu, problem.n_var)
    return Integer(np.ceil(problem.xl), np.floor(problem.xu), problem.n_var)


def _dict_space(variables: dict[str, PymooVariable]) -> dict[str, Space]:
    spaces: dict[str, Space] = {}
    for name, variable in variables.items():
        kind = getattr(variable, "vtype", None)
        if kind is bool:
            spaces[name] = Binary()
        elif kind is object:
            spaces[name] = Categorical(list(variable.options))
        elif kind in (int, float) and all(bound is not None for bound in variable.bounds):
            spaces[name] = (Integer if kind is int else Real)(*variable.bounds)
        else:
            raise ValueError(
                f"vars[{name!r}] must be a Binary, a Choice, or a Real or Integer with both "
                f"bounds, got {variable!r}"
            )
    return spaces
