"""A gradient finish for regrets, in which each scenario is a smooth term of its own.

A search sees only the largest regret, and slows down at its kinks. A regret is also a small
difference of two optima, so both need more digits than a front does.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.compiled import program
from jaxmoo.model.problem import Problem
from jaxmoo.uncertainty.evaluation import evaluate
from jaxmoo.uncertainty.worst_case import Leaves, Stack, Yardstick, stacked
from jaxmoo_kernels.acceptance import Score
from jaxmoo_kernels.chunking import vmap_in_chunks
from jaxmoo_kernels.descent import Measured, Model, descend
from jaxmoo_kernels.violation import typical_sizes

# A row for each call of ``finish``, with the learning rate of each of its descents. They fall, so
# that the first descent travels and the last one settles.
LEARNING_RATES = np.array([[0.02, 0.005], [0.005, 0.0005]])
_N_STEPS = 150  # of one descent
_N_SCALE_POINTS = 64  # random points, from which the constraints' typical sizes are taken

_Point = tuple[jax.Array, jax.Array]  # a point of the unit cube, and its [violation, regret]


def can_finish(problem: Problem) -> bool:
    """Tell whether gradient steps can move the problem's points and keep them feasible."""
    has_real_variables = not problem.space.levels.all()
    return problem.differentiable and not problem.n_equalities and has_real_variables


def finish(
    scenarios: Sequence[Problem],
    yardsticks: Yardstick,
    regret_scales: np.ndarray,
    values: np.ndarray,
    learning_rates: np.ndarray,
) -> np.ndarray:
    """Lower the worst regret of one feasible point for each weight.

    Args:
        scenarios: The problem under each scenario.
        yardsticks: One for each weight, along a first axis.
        regret_scales: The typical size of each weight's regret.
        values: The point of each weight, as a row.
        learning_rates: One for each descent, which starts from the best point of the one before.

    Returns:
        The new rows of values. One that did not get better, or is not feasible, stays as it was.
    """
    space = scenarios[0].space
    constraint_scales = _constraint_scales(scenarios[0])
    regret_scales = np.where(regret_scales > 0, regret_scales, 1)
    stack, leaves = stacked(scenarios)
    starts = space.encode(values)
    moved, is_better = _descend_all(
        stack, leaves, constraint_scales, yardsticks, regret_scales, starts, learning_rates
    )
    moved = np.clip(np.asarray(moved, float), space.lower, space.upper)
    return np.where(np.asarray(is_better)[:, None], moved, values)


def _constraint_scales(problem: Problem) -> np.ndarray:
    """Return the typical size of each inequality over the space."""
    if not problem.n_inequalities:
        return np.ones(0)
    space = problem.space
    uniform = np.random.default_rng(0).random((_N_SCALE_POINTS, space.size))
    points = space.decode(space.scatter(uniform))
    return typical_sizes(evaluate([problem], points).g[0])


@partial(program, static_argnames="stack")
def _descend_all(
    stack: Stack,
    leaves: Leaves,
    constraint_scales: jax.Array,
    yardsticks: Yardstick,
    regret_scales: jax.Array,
    starts: jax.Array,
    learning_rates: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Descend from each start in the unit cube; return the values, and which are better."""
    problem = stack.problem(leaves)
    space = problem.space
    n_steps = jnp.array(_N_STEPS)
    roles = ["objectives", "inequalities"] if problem.n_inequalities else ["objectives"]

    def improve(
        yardstick: Yardstick, regret_scale: jax.Array, start: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        def measure(u: jax.Array) -> Measured:
            outputs = stack.call(leaves, roles, space.decode(u))
            terms = yardstick.terms(outputs["objectives"]) / regret_scale
            empty = u[:0]
            g = empty
            if problem.n_inequalities:
                g = outputs["inequalities"].max(axis=0) / constraint_scales
            regret = terms.max()
            violation = jnp.maximum(g, 0).sum()
            violation = jnp.where(jnp.isfinite(regret + violation), violation, jnp.inf)
            model = Model(terms, inequalities=g, equalities=empty)
            return model, jnp.stack([violation, regret]), Score(violation, regret)

        start_model, start_score, _ = measure(start)

        def descend_from(best: _Point, learning_rate: jax.Array) -> tuple[_Point, None]:
            u, score = best
            current = (start_model, score, Score(*score))
            descended = descend(measure, space.settle, u, current, learning_rate, n_steps)
            return (descended.u, descended.outputs), None

        (u, score), _ = jax.lax.scan(descend_from, (start, start_score), learning_rates)
        violation, regret = score
        _, start_regret = start_score
        return space.decode(u), (violation == 0) & (regret < start_regret)

    return vmap_in_chunks(improve)(yardsticks, regret_scales, starts)
