"""From the points of a front to smooth pieces (Martín, Bielza and Ríos Insua 2005)."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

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

# A projected point is dropped if it gains less than about this in one objective for each unit that
# it loses in the others. One that has met a constraint side on keeps such a tiny lead, and would
# give its piece a tail.
_LEAST_TRADE_OFF = 3e-3


class _Tree(NamedTuple):
    """The points of a front, joined by their shortest spanning tree."""

    f: np.ndarray  # minimized
    edges: np.ndarray  # pairs of rows of ``f``
    is_gap: np.ndarray  # for each edge, whether it runs between two pieces


def smooth_front(
    front: Result | ArrayLike,
    problem: Problem | None = None,
    *,
    max_gap: float | None = None,
    span: float | None = None,
    dtype: DTypeLike | None = None,
) -> SmoothFront:
    """Split a front into pieces by single linkage, and fit each by robust local regression.

    It follows Martín, Bielza and Ríos Insua (2005), but regresses the height above the simplex
    plane, so that steep parts fit as well as flat ones.

    Args:
        front: A ``Result``, or rows of minimized objectives. Dominated rows are left out.
        problem: With a ``Result``'s problem, the points are first pushed onto the boundary of the
            feasible set, and each suspected gap is checked by evaluating a design in it.
        max_gap: The distance beyond which points are in different pieces, with each objective's
            range as its unit. By default a gap is a step that stands out among the steps nearby.
        span: The share of a piece's points in each local fit; more is smoother.
        dtype: The precision of the evaluations, as in ``solve``.

    Returns:
        A curve or a surface for each piece. It is an estimate, and has no designs.

    >>> import numpy as np
    >>> t = np.concatenate([np.linspace(0, 0.3, 20), np.linspace(0.6, 1, 20)])
    >>> smooth_front(np.column_stack([t, 1 - t**2]))
    SmoothFront(2 pieces through 40 points)
    """
    if max_gap is not None:
        max_gap = one_number("max_gap", max_gap, 0, exclusive=True, infinite=True)
    if span is not None:
        span = one_number("span", span, 0, 1, exclusive="lower")
    f, signs, names = _read_objectives(front)
    if problem is None:
        tree = _tree_of(f[nondominated(f)])
        n_evaluations = 0
    else:
        tree, n_evaluations = _projected_tree(front, problem, dtype)
    is_gap = tree.is_gap
    if max_gap is not None:
        is_gap = pieces.lengths(normalize(tree.f), tree.edges) > max_gap
    return fit_pieces(tree.f, signs, tree.edges[~is_gap], span, names, n_evaluations)


def _read_objectives(front: Result | ArrayLike) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Return the minimized objectives, their signs and their names."""
    f = number_array("front", front.f if isinstance(front, Result) else front)
    if f.ndim != 2 or not len(f) or f.shape[1] < 2:
        raise ValueError(
            f"front needs at least one row of two or more objectives, got shape {f.shape}"
        )
    if isinstance(front, Result):
        signs = np.where(front.maximize, -1, 1)
        return f * signs, signs, front.names
    n_objectives = f.shape[1]
    names = tuple(f"f{index}" for index in range(n_objectives))
    return f, np.ones(n_objectives), names


def _tree_of(f: np.ndarray) -> _Tree:
    """Join the points, and judge the gaps by their lengths alone."""
    z = normalize(f)
    edges = pieces.spanning_tree(z)
    return _Tree(f, edges, pieces.is_gap(z, edges))


def _projected_tree(
    front: Result | ArrayLike, problem: Problem, dtype: DTypeLike | None
) -> tuple[_Tree, int]:
    """Project the points and probe the gaps; also return how many evaluations that took."""
    if not isinstance(front, Result):
        raise TypeError(
            f"front must be a Result when problem is given, as its designs are needed; got a "
            f"{type(front).__name__}"
        )
    check_problem(problem)
    has_same_objectives = problem.names == front.names and problem.maximize == front.maximize
    if problem.space != front.space or not has_same_objectives:
        raise ValueError(f"problem is not the one that front solves: got {problem!r}")
    method = Project()
    result = solve(problem, method, n_points=len(front), initial=front, dtype=dtype)
    if result.status == "stopped":
        raise KeyboardInterrupt
    if not method.found:
        raise ValueError(f"no point of front is feasible in problem: {result.message}")
    return method.found[0], result.n_evaluations


@dataclass(frozen=True, eq=False)
class Project(Method[None]):
    """Projects the initial points onto the feasible boundary, and probes their gaps, in one step.

    It is a method so that ``solve`` counts its evaluations and looks after a black box.
    """

    found: list[_Tree] = field(default_factory=list)  # gets the tree, if any point is feasible

    def init(self, task: Task) -> Search:
        search, _ = batches.start_from_front(task)
        return search

    def step(self, task: Task, search: Search) -> Search:
        search, points = boundary.project(task, search, search.archive)
        if len(points.f):
            z = normalize(points.f.astype(float))
            augmented = z + _LEAST_TRADE_OFF * z.sum(axis=1, keepdims=True)
            points = points.take(nondominated(augmented))
            search, edges, is_gap = probes.links(task, search, points)
            self.found.append(_Tree(points.f.astype(float), edges, is_gap))
        return search._replace(progress=1.0)

    def select(self, task: Task, search: Search) -> np.ndarray:
        return np.arange(len(search.archive.f))
