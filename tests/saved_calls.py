"""The calls whose checkpoints are kept in ``tests/samples``.

Run as a script, this writes the samples that it is given by name, in today's format version.
"""

import contextlib
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from walking import PROBLEM

import jaxmoo as jm
from jaxmoo.run import driver
from jaxmoo.run.checkpoint import file as checkpoint

SAMPLES = Path(__file__).parent / "samples"


def simulate(x):
    return [x @ x, (x - 1) @ (x - 1)], None, [x[0] - x[1]]


def with_noise(x, key):
    return jnp.stack([x @ x, (x - 1) @ (x - 1)]) + 0.01 * jax.random.normal(key, (2,))


CONVEX = jm.Problem(lambda x: [x @ x, (x - 1) @ (x - 1)], PROBLEM.space)
WALLED = jm.Problem(CONVEX.objectives, PROBLEM.space, inequalities=lambda x: x[0] - 1.5)
BOX = jm.Problem(jm.black_box(simulate, 2, n_equalities=1), PROBLEM.space)
NOISY = jm.Problem(with_noise, PROBLEM.space, noisy=True)

solve = partial(jm.solve, n_points=5, max_evaluations=2000)
sample = partial(jm.sample, PROBLEM, n_chains=2, n_draws=20)
weighted = partial(sample, jm.WeightedSum([1, 1]), inverse_temperature=100)
sweep = partial(jm.sweep, PROBLEM, n_points=5, max_evaluations=2000)

# By name: the call, and the steps after which it is stopped.
CALLS = {
    "solve-constrained": (partial(solve, WALLED), 2),
    "solve-scalarization": (
        partial(jm.solve, PROBLEM, scalarization=jm.Tchebycheff([1, 1]), max_evaluations=400),
        8,
    ),
    "solve-simulator": (partial(solve, BOX), 2),
    "solve-averaged": (partial(solve, NOISY), 2),
    "solve-convex": (partial(jm.solve, CONVEX, jm.Exact(convex=["f0", "f1"]), n_points=5), 2),
    "solve-Continuation": (partial(solve, WALLED, jm.Continuation()), 3),
    "solve-finish": (
        partial(jm.solve, PROBLEM, scalarization=jm.Compromise([1, 1]), max_evaluations=500),
        30,
    ),
    "solve-GradientDescent": (partial(solve, CONVEX, jm.GradientDescent()), 3),
    "solve-GDEA": (partial(solve, PROBLEM, jm.GDEA()), 2),
    "solve-HypE": (partial(solve, PROBLEM, jm.HypE()), 2),
    "solve-RandomSearch": (partial(solve, PROBLEM, jm.RandomSearch()), 2),
    "solve-stratified": (
        partial(solve, PROBLEM, jm.RandomSearch(sampling="stratified", guided=True)),
        2,
    ),
    "solve-RandomWalk": (partial(solve, PROBLEM, jm.RandomWalk()), 2),
    "sample-GDEA": (partial(sample, None, jm.GDEA(n_observations=20)), 1),
    "sample-NUTS": (partial(weighted, jm.NUTS()), 1),
    "sample-RandomWalk": (partial(weighted, jm.RandomWalk()), 1),
    "sample-SMC": (partial(weighted, jm.SMC()), 1),
    "sweep": (partial(sweep, seeds=2), 2),
    "sweep-partly-done": (partial(sweep, jm.RandomSearch(), seeds=3, batch_size=1), None),
}


def write(name, path):
    """Stop a call after its steps or, if it names none, once one of its three runs is done."""
    call, n_steps = CALLS[name]

    def must_stop(stopwatch):
        stopwatch.n_steps = getattr(stopwatch, "n_steps", -1) + 1
        if n_steps is None:
            is_due = has_finished_one()
        else:
            is_due = stopwatch.n_steps >= n_steps and (name[:5] != "sweep" or path.exists())
        stopwatch.interrupted |= is_due
        return stopwatch.interrupted

    def has_finished_one():
        return path.exists() and jm.load(path).progress >= 1 / 3

    with (
        mock.patch.object(driver.Stopwatch, "must_stop", must_stop),
        mock.patch.object(checkpoint, "_REST", 0),
        contextlib.suppress(KeyboardInterrupt),
    ):
        call(checkpoint=path)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        path = SAMPLES / f"checkpoint-v{checkpoint.LAYOUT.version}-{name}.jaxmoo"
        if not path.exists():
            write(name, path)
            print(path.name, np.round(jm.load(path).progress, 2))
