"""From the points of a front to smooth pieces (Martín, Bielza and Ríos Insua 2005)."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxmoo.front import pieces
from jaxmoo.front.archive import nondominated
from jaxmoo.front.result import Result
from jaxmoo.front.smooth import SmoothFront, fit_pieces
from jaxmoo.front.thinning import normalize
from jaxmoo.methods import batches, boundary, probes
from jaxmoo.methods.base import Method, Search, Task
from jaxmoo.model.checks import number_array, one_number
from jaxmoo.model.problem import Problem, check_problem
from jaxmoo.run.solve import solve

_TRADE_OFF = 3e-3


def smooth_front(
    front: Any,
    problem: Problem | None = None,
    *,
    max_gap: float | None = None,
    span: float | None = None,
    dtype: Any = None,
) -> SmoothFront:
    """Split a front into pieces by single linkage, and fit each by robust local regression.

    Args:
        front: A ``Result``, or rows of minimized objectives. Dominated rows are left out.
        problem: With a ``Result``'s problem, the points are first pushed onto the boundary of the
            feasible set, and each suspected gap is checked by evaluating a design in it.
        max_gap: The distance beyond which points are in different pieces, with each objective's
            range as its unit. By default a gap is a step that stands out among the steps nearby.
        span: The share of a piece's points in each local fit; more is smoother.
        dtype: The precision of the evaluations, as in ``solve``.

    >>> import numpy as np
    >>> t = np.concatenate([np.linspace(0, 0.3, 20), np.linspace(0.6, 1, 20)])
    >>> smooth_front(np.column_stack([t, 1 - t**2]))
    SmoothFront(2 pieces through 40 points)
    """
    if max_gap is not None:
        max_gap = one_number("max_gap", max_gap, 0, exclusive=True, infinite=True)
    if span is not None:
        span = one_number("span", span, 0, 1, exclusive="lower")
    f, signs, names = _objectives(front)
    if problem is None:
        f, n_evaluations = f[nondominated(f)], 0
        edges = pieces.spanning_tree(normalize(f))
        is_cut = pieces.is_gap(normalize(f), edges)
    else:
        f, edges, is_cut, n_evaluations = _projected(front, problem, dtype)
    if max_gap is not None:
        is_cut = pieces.lengths(normalize(f), edges) > max_gap
    return fit_pieces(f, signs, edges[~is_cut], span, names, n_evaluations)


def _objectives(front: Any) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Return the minimized objectives, their signs and their names."""
    f = number_array("front", front.f if isinstance(front, Result) else front)
    if f.ndim != 2 or not len(f) or f.shape[1] < 2:
        raise ValueError(
            f"front needs at least one row of two or more objectives, got shape {f.shape}"
        )
    if isinstance(front, Result):
        signs = np.where(front.maximize, -1, 1)
        return f * signs, signs, front.names
    return f, np.ones(f.shape[1]), tuple(f"f{i}" for i in range(f.shape[1]))


def _projected(front: Any, problem: Problem, dtype: Any) -> tuple[Any, Any, Any, int]:
    if not isinstance(front, Result):
        raise TypeError(
            f"front must be a Result when problem is given, as its designs are needed; got a "
            f"{type(front).__name__}"
        )
    check_problem(problem)
    if (problem.space, problem.names, problem.maximize) != (
        front.space,
        front.names,
        front.maximize,
    ):
        raise ValueError(f"problem is not the one that front solves: got {problem!r}")
    method = Project()
    result = solve(problem, method, n_points=len(front), initial=front, dtype=dtype)
    if result.status == "stopped":
        raise KeyboardInterrupt
    if not method.found:
        raise ValueError(f"no point of front is feasible in problem: {result.message}")
    f, edges, is_cut = method.found
    return f, edges, is_cut, result.n_evaluations


@dataclass(frozen=True, eq=False)
class Project(Method[None]):
    """Projects the initial points and checks their gaps, under the driver's care of black boxes."""

    found: list[np.ndarray] = field(default_factory=list)  # objectives, edges, which are gaps

    def init(self, task: Task) -> Search:
        return batches.start_from_front(task)[0]

    def step(self, task: Task, search: Search) -> Search:
        search, points = boundary.project(task, search, search.archive)
        if len(points.f):
            # A point that met a wall side on keeps a tiny lead, and would give its piece a tail.
            z = normalize(points.f.astype(float))
            points = points.take(nondominated(z + _TRADE_OFF * z.sum(axis=1, keepdims=True)))
            search, edges, is_cut = probes.links(task, search, points)
            self.found.extend([points.f.astype(float), edges, is_cut])
        return search._replace(progress=1.0)

    def select(self, task: Task, search: Search) -> np.ndarray:
        return np.arange(len(search.archive.f))
