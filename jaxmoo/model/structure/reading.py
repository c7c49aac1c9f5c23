"""What a problem's jaxpr proves about it, read in NumPy without compiling anything."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np

from jaxmoo.model.checks import warn
from jaxmoo.model.problem import Problem
from jaxmoo.model.structure import facts, forward, idioms
from jaxmoo.model.structure.backward import Slopes
from jaxmoo.model.structure.facts import CURVED, NOT_CONVEX, has
from jaxmoo.model.structure.graph import Graph, is_plain, problem_graph
from jaxmoo.model.structure.lifting import Lifting
from jaxmoo.model.structure.plan import UNCHANGED
from jaxmoo.model.structure.search import Request, best_lifting_with_norms

T = TypeVar("T")

_MOST_REMEMBERED = 32  # graphs and structures; each keeps its problem's constants alive
_remembered: OrderedDict[Hashable, object] = OrderedDict()


@dataclass(frozen=True, eq=False)
class Structure:
    """What is proved of a problem on its space's box, with discrete variables taken as reals.

    Attributes:
        lifting: The problem with extra variables for the maxima and norms that enter it convexly.
        degree: For each row of ``lifting.outputs``, as a function of the values and the extras:
            0 if constant, 1 if affine, 2 if quadratic and 3 otherwise.
        is_linear_extra: Whether each extra enters every row only as a constant times itself.
        is_convex: Whether every minimized objective and every inequality is convex, and every
            equality affine.
        has_kinks: Whether a step or a kink in the real variables remains after lifting.
    """

    lifting: Lifting
    degree: np.ndarray
    is_linear_extra: np.ndarray
    is_convex: bool
    has_kinks: bool


def read_structure(problem: Problem) -> Structure:
    """Return the structure of a problem that is neither noisy nor a black box.

    >>> import jax.numpy as jnp, jaxmoo as jm
    >>> lasso = jm.Problem(lambda x: [((x - 1) ** 2).sum(), jnp.abs(x).sum()], jm.Real(-2, 2, 3))
    >>> structure = read_structure(lasso)
    >>> structure.lifting, structure.degree[:2].tolist(), structure.is_convex
    (Lifting(3 extras, 6 pieces), [2, 1], True)
    """
    if not problem.is_readable:
        raise ValueError("the structure of a black box or a noisy problem cannot be read")
    data, tree = jax.tree.flatten(problem)
    types = tuple((leaf.shape, leaf.dtype) for leaf in data)
    identity = (tree, types, jax.enable_x64.value)

    def read() -> Structure:
        try:
            graph = _remember(identity, lambda: idioms.without_false_kinks(problem_graph(problem)))
            with np.errstate(all="ignore"):
                return _read(problem, identity, graph)
        except (ArithmeticError, LookupError, TypeError, ValueError, RecursionError) as error:
            # Another release of JAX may change an operation; the problem can still be solved.
            warn(f"the problem's structure could not be read, so none is used: {error!r}")
            return _nothing_proved(problem, identity)

    return _remember((identity, _digest(data)), read)


def _remember(key: Hashable, compute: Callable[[], T]) -> T:
    value = _remembered.pop(key, None) or compute()
    _remembered[key] = value
    if len(_remembered) > _MOST_REMEMBERED:
        _remembered.popitem(last=False)
    return value  # type: ignore[return-value]


def _digest(data: list[np.ndarray]) -> bytes:
    digest = hashlib.sha1(usedforsecurity=False)
    for leaf in data:
        if is_plain(leaf.dtype):  # of the others nothing is assumed
            digest.update(np.ascontiguousarray(leaf).data)
    return digest.digest()


def _read(problem: Problem, identity: Hashable, graph: Graph) -> Structure:
    n_rows = problem.n_objectives + problem.n_inequalities + problem.n_equalities
    request = Request(problem, np.ones(n_rows, bool), is_real=problem.space.levels == 0)
    original = request.read(graph)
    lifted, slopes = best_lifting_with_norms(request, original)
    flags = request.flags(lifted)
    is_linear_extra = _is_linear_extra(lifted, slopes)
    is_linear_extra[lifted.plan.owner[lifted.plan.is_cone]] = False
    return Structure(
        lifting=Lifting(identity, lifted.known.graph, lifted.plan),
        degree=facts.degree(flags),
        is_linear_extra=is_linear_extra,
        is_convex=_is_convex(problem, flags) or _is_convex(problem, request.flags(original)),
        has_kinks=request.has_kinks(lifted),
    )


def _nothing_proved(problem: Problem, identity: Hashable) -> Structure:
    n_rows = problem.n_objectives + problem.n_inequalities + problem.n_equalities
    return Structure(
        lifting=Lifting(identity, Graph(), UNCHANGED),
        degree=np.full(n_rows, 3),
        is_linear_extra=np.zeros(0, bool),
        is_convex=False,
        has_kinks=True,
    )


def _is_convex(problem: Problem, flags: np.ndarray) -> bool:
    equalities = flags[problem.n_objectives + problem.n_inequalities :][: problem.n_equalities]
    return not has(flags, NOT_CONVEX).any() and not has(equalities, CURVED).any()


def _is_linear_extra(reading: forward.Reading, slopes: Slopes) -> np.ndarray:
    parts = [np.zeros(0, bool)]
    for array, site in reading.plan.sites.items():
        parts.append(slopes.of[array].flags.take(site.entries) == 0)
    for array, plan in reading.plan.loops.items():
        in_one_step = _is_linear_extra(reading.loops[array], slopes.loops[array])
        parts.append(np.tile(in_one_step, plan.n_steps))
    return np.concatenate(parts)
