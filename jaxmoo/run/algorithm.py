"""The particle search as pure functions, for ``jit``, ``vmap`` and ``scan``."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.base import Method, constraint_units
from jaxmoo.methods.compiled import map_rows, program
from jaxmoo.methods.decomposition import front, loop
from jaxmoo.methods.decomposition.gradients import GRADIENT_STEPS, ROUNDS_IN_A_BUDGET
from jaxmoo.methods.decomposition.method import Decomposition
from jaxmoo.methods.decomposition.state import IDLE, Counts, State
from jaxmoo.model.problem import Problem, check_problem
from jaxmoo.model.spaces.base import check_bounds
from jaxmoo.run.arguments import as_method, as_task
from jaxmoo_kernels.annealing import Particles


class Front(NamedTuple):
    """A front in arrays of fixed size, with a row for each of ``n_points``.

    The rows that ``mask`` marks are distinct, feasible and non-dominated, and come first. The
    others repeat them. If nothing feasible was found, no row is marked and ``f`` is NaN.
    """

    x: Any  # shaped like the problem's ``x``, after a leading axis
    f: jax.Array  # in the user's signs
    mask: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SearchState:
    """A search between two steps: a pytree of arrays whose shapes never change."""

    _loop: State
    _data: Any  # None for the problem's own
    n_invalid: jax.Array  # evaluations that were NaN or infinite, and were rejected

    @property
    def done(self) -> jax.Array:
        """Whether further steps would change nothing."""
        return self._loop.population.control.next_moves == IDLE

    @property
    def converged(self) -> jax.Array:
        """Whether the particles stopped gaining, in every phase, before the budget ran out."""
        return loop.has_converged(self._loop.population.control)


class Algorithm:
    """Pure ``init``, ``step`` and ``front`` for one problem; made by ``algorithm``."""

    def __init__(
        self, problem: Problem, method: Decomposition, n_points: int, max_evaluations: int | None
    ) -> None:
        self._task = as_task(problem, method, n_points=n_points, max_evaluations=max_evaluations)
        check_bounds(problem.space, self._task.dtype)
        with self._precision():
            self._sizes = method.sizes(self._task)
            self._kernel = method.kernel(self._task, self._sizes)
        self._loop = loop.loop_of(self._task, self._sizes, self._kernel)

    @property
    def n_steps(self) -> int:
        """The number of steps after which every search is done."""
        sizes = self._sizes
        sweeps, in_a_round = sizes.budget // sizes.n_particles, sizes.n_sweeps * sizes.n_stages
        if sizes.uses_gradients:
            in_a_round = min(in_a_round, GRADIENT_STEPS, sweeps // ROUNDS_IN_A_BUDGET)
        return self._kernel.most_rounds(sweeps, in_a_round)

    def init(self, key: jax.Array, data: Any = None) -> SearchState:
        """Evaluate random points. ``data`` takes the place of the problem's, in the same shapes."""
        with self._precision():
            data = None if data is None else self._like_own(data)
            state, n_invalid = _start(self, self._problem(data), _checked_key(key))
            return SearchState(state, data, n_invalid)

    def step(self, state: SearchState) -> SearchState:
        """Run one round of moves, and aim the next. A search that is done stays as it is."""
        _check_state(state)
        with self._precision():
            after, counts = _step(self._loop, self._problem(state._data), state._loop)
            return SearchState(after, state._data, state.n_invalid + counts.n_invalid)

    def front(self, state: SearchState) -> Front:
        """Return the best evenly spread points so far."""
        _check_state(state)
        problem, n_points = self._task.problem, self._task.n_points
        with self._precision():
            chosen, mask = front.choose(self._loop.plan, state._loop.population, state._loop.elites)
            rows = np.arange(n_points) % len(mask)
            values = self._kernel.values(problem, chosen.u[rows])
            return Front(
                x=problem.space.unflatten(values),
                f=chosen.y[rows, : problem.n_objectives] * problem.signs,
                mask=mask[rows] & (np.arange(n_points) < len(mask)),
            )

    def _precision(self) -> Any:
        return jax.enable_x64(self._task.dtype == np.float64)

    def _problem(self, data: Any) -> Problem:
        problem = self._task.problem
        if data is None:
            return problem
        return jax.tree.unflatten(jax.tree.structure(problem), jax.tree.leaves(data))

    def _like_own(self, data: Any) -> Any:
        """Check ``data`` against the problem's, and give it the same types."""
        own = self._task.problem.data
        if own is None:
            raise ValueError(
                "data takes the place of the problem's; build the Problem with data=..."
            )
        try:
            data = jax.tree.map(lambda a, b: jnp.asarray(b, jnp.result_type(a)), own, data)
        except ValueError as error:
            raise ValueError(f"data must have the structure of the problem's: {error}") from None
        shapes = [jax.tree.map(np.shape, tree) for tree in (own, data)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"data must have the problem's shapes {shapes[0]}, got {shapes[1]}")
        return data


def algorithm(
    problem: Problem,
    method: Method | None = None,
    *,
    n_points: int = 100,
    max_evaluations: int | None = None,
) -> Algorithm:
    """Return the particle search of ``solve`` as pure functions.

    ``init(key, data=None)`` starts a search, ``step(state)`` runs one round, and ``front(state)``
    gives its points. All work under ``jit``, ``vmap`` and ``scan``, and ``n_steps`` rounds end
    every search. There is no local finish and no warning; ``state.converged`` and
    ``state.n_invalid`` tell how it went.

    Args:
        method: ``SMC()`` by default, or another method that moves particles along rays: the
            Markov chains and the Gibbs models.
        n_points: The rows of the front.
        max_evaluations: Never exceeded. The search is sized to it, and stops sooner on convergence.

    >>> import jaxmoo as jm
    >>> search = algorithm(jm.problems.zdt1())
    >>> first = jax.eval_shape(search.init, jax.random.key(0))
    >>> jax.eval_shape(search.front, first).f.shape
    (100, 2)
    """
    check_problem(problem)
    method = as_method(method)
    if not isinstance(method, Decomposition):
        raise TypeError(
            f"{method.name} is not a pure search; algorithm takes SMC, RandomWalk, "
            "IndependenceMetropolis, NUTS, GDEA and GoalAttainmentGibbs, and solve takes the others"
        )
    if problem.is_black_box:
        raise ValueError(
            "a black_box cannot run under jit; use solve, or AskTell for your own loop"
        )
    if problem.noisy:
        raise ValueError(
            "algorithm needs objectives with fixed values; put a sample of the noise in data and "
            "average over it, or use solve"
        )
    return Algorithm(problem, method, n_points, max_evaluations)


@partial(program, static_argnames="search")
def _start(search: Algorithm, problem: Problem, key: jax.Array) -> tuple[State, jax.Array]:
    """Return the loop's state at random points, and how many of them were invalid."""
    task, sizes, kernel = search._task, search._sizes, search._kernel
    seed_key, points_key = jax.random.split(key)
    # Drawn flat: over a short trailing axis LLVM unrolls the generator.
    uniforms = jax.random.uniform(points_key, (sizes.n_particles * problem.space.size,), task.dtype)
    u = kernel.scatter(problem, uniforms.reshape(sizes.n_particles, -1))
    y = map_rows(lambda row: jnp.concatenate(problem.evaluate_flat(row)))(kernel.values(problem, u))
    tolerance, constraint_scale = constraint_units(problem, y[:, problem.n_objectives :])
    first = loop.Start(
        seed=jax.random.bits(seed_key, dtype=np.uint32),
        particles=Particles(u, y),
        known=Particles(u[:0], y[:0]),
        tolerance=tolerance,
        constraint_scale=constraint_scale,
        n_evaluations=sizes.n_particles,
    )
    state = loop.start(dataclasses.replace(task, problem=problem), sizes, kernel, first)
    return state, jnp.sum(~jnp.isfinite(y).all(axis=1), dtype=np.int32)


@partial(program, static_argnames="static")
def _step(static: loop.Loop, problem: Problem, state: State) -> tuple[State, Counts]:
    after, report = loop.step(static, problem, state)
    return after, report.counts


def _checked_key(key: Any) -> jax.Array:
    dtype, shape = getattr(key, "dtype", None), np.shape(key)
    is_typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not ((is_typed and shape == ()) or (dtype == np.uint32 and shape == (2,))):
        raise TypeError(
            f"key must be one key such as jax.random.key(0), got {key!r}; use jax.vmap for many"
        )
    return key


def _check_state(state: Any) -> None:
    if not isinstance(state, SearchState):
        raise TypeError(f"state must come from init or step, got {type(state).__name__}")
    if np.ndim(state.n_invalid):
        raise ValueError(f"state holds {np.shape(state.n_invalid)} searches; use jax.vmap for many")
