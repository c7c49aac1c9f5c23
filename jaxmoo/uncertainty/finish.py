"""A gradient finish for regrets, in which each scenario is a smooth term of its own.

A search sees only the largest regret, and slows down at its kinks. A regret is also a small
difference of two optima, so both need more digits than a front does.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.compiled import program
from jaxmoo.model.problem import Problem
from jaxmoo.uncertainty.evaluation import evaluate
from jaxmoo.uncertainty.worst_case import Stack, Yardstick, stacked
from jaxmoo_kernels.acceptance import Score
from jaxmoo_kernels.chunking import vmap_in_chunks
from jaxmoo_kernels.descent import Measured, Model, descend
from jaxmoo_kernels.violation import typical_sizes

PASSES = np.array([[0.02, 0.005], [0.005, 0.0005]])  # the learning rate of each restart
_N_STEPS = 150


def can_finish(problem: Problem) -> bool:
    """Tell whether gradient steps can move the problem's points and keep them feasible."""
    return problem.differentiable and not problem.n_equalities and not problem.space.levels.all()


def finish(
    scenarios: Sequence[Problem],
    yardsticks: Yardstick,
    sizes: np.ndarray,
    values: np.ndarray,
    rates: np.ndarray,
) -> np.ndarray:
    """Improve one feasible row of ``values`` for each yardstick, whose regrets have these sizes."""
    first, space = scenarios[0], scenarios[0].space
    scale = np.ones(0)
    if first.n_inequalities:
        anywhere = space.decode(space.scatter(np.random.default_rng(0).random((64, space.size))))
        scale = typical_sizes(evaluate([first], anywhere).g[0])
    sizes = np.where(sizes > 0, sizes, 1)
    moved, is_better = _finish(
        *stacked(scenarios), scale, yardsticks, sizes, space.encode(values), rates
    )
    moved = np.clip(np.asarray(moved, float), space.lower, space.upper)
    return np.where(np.asarray(is_better)[:, None], moved, values)


@partial(program, static_argnames="stack")
def _finish(
    stack: Stack, leaves: Any, scale: Any, yardsticks: Yardstick, sizes: Any, u: Any, rates: Any
) -> tuple[jax.Array, jax.Array]:
    problem = stack.problem(leaves)
    space, n_steps = problem.space, jnp.array(_N_STEPS)
    roles = ["objectives", "inequalities"] if problem.n_inequalities else ["objectives"]

    def improve(yardstick: Yardstick, size: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        def measure(u: jax.Array) -> Measured:
            rows = stack.call(leaves, roles, space.decode(u))
            terms, g = yardstick.terms(rows["objectives"]) / size, u[:0]
            if problem.n_inequalities:
                g = rows["inequalities"].max(axis=0) / scale
            energy, violation = terms.max(), jnp.maximum(g, 0).sum()
            violation = jnp.where(jnp.isfinite(energy + violation), violation, jnp.inf)
            return Model(terms, g, u[:0]), jnp.stack([violation, energy]), Score(violation, energy)

        def restart(best: Any, rate: jax.Array) -> tuple[Any, None]:
            u, score = best
            current = model, score, Score(*score)
            return descend(measure, space.settle, u, current, rate, n_steps)[:2], None

        model, start, _ = measure(u)
        (u, score), _ = jax.lax.scan(restart, (u, start), rates)
        return space.decode(u), (score[0] == 0) & (score[1] < start[1])

    return vmap_in_chunks(improve)(yardsticks, sizes, u)
