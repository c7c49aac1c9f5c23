"""The points with which ``solve`` starts the loop: given ones, random ones, or a whole space."""

import numpy as np

from jaxmoo.front.archive import as_points
from jaxmoo.front.thinning import decimate, normalize
from jaxmoo.methods.base import Search, Task, start_search
from jaxmoo.methods.decomposition.evaluation import evaluate
from jaxmoo.methods.decomposition.kernel import Kernel
from jaxmoo.methods.decomposition.loop import Start
from jaxmoo.methods.decomposition.sizes import Sizes, n_elites
from jaxmoo.model.spaces.numbering import count_points, points_at

_ENUMERATED_SHARE = 0.25  # of the budget, at most


def n_enumerated(task: Task, sizes: Sizes) -> int:
    """Return the size of a discrete space that is small enough to evaluate whole, or else 0."""
    count = count_points(task.problem.space)
    room = sizes.budget - len(task.initial) - sizes.n_particles
    return int(count) if count <= _ENUMERATED_SHARE * room else 0


def evaluate_first(task: Task, sizes: Sizes, kernel: Kernel) -> tuple[Search, Start]:
    """Begin a search, and return it with what the loop starts from."""
    task.check_budget(sizes.budget)
    problem, n, random = task.problem, sizes.n_particles, task.random(0)
    u = _first_rows(task, sizes, random)
    y = np.concatenate([evaluate(problem, u[start : start + n]) for start in range(0, len(u), n)])
    first = as_points(problem.n_objectives, u, y)
    search = start_search(task, first, len(task.initial))

    known = search.archive
    if len(known.f):
        known = known.take(random.permutation(decimate(normalize(known.f), n_elites(task, sizes))))
    return search, Start(
        seed=random.integers(2**32, dtype=np.uint32),
        particles=kernel.as_particles(problem, first.take(random.permutation(len(u))[:n])),
        known=kernel.as_particles(problem, known),
        tolerance=search.tolerance,
        constraint_scale=search.constraint_scale,
        n_evaluations=search.n_evaluations,
    )


def _first_rows(task: Task, sizes: Sizes, random: np.random.Generator) -> np.ndarray:
    """Return the given and the enumerated points, and random ones up to whole populations."""
    space, n, n_given = task.problem.space, sizes.n_particles, len(task.initial)
    count = n_enumerated(task, sizes)
    total = min(n * ((n_given + count) // n + 1), sizes.budget)
    uniforms = random.random((total - n_given, space.size))
    rows = space.scatter(uniforms)
    if count:
        rows[:count] = space.encode(points_at(space, np.arange(count)))
    return np.concatenate([task.initial, rows]).astype(task.dtype)
