import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.methods.descent import batches


def with_a_count(x):
    return {"loss": jnp.mean((x - 1) ** 2), "errors": jnp.mean(x > 0.5)}


def with_a_hidden_root(x):
    return [jnp.mean((x - 1) ** 2), jnp.where(x[0] > 5, jnp.sqrt(x[0] - 5), 0) + x @ x]


@pytest.mark.parametrize(
    ("objectives", "message"),
    [(with_a_count, "gradient of errors is zero"), (with_a_hidden_root, "gradient is NaN")],
)
def test_a_search_without_a_gradient_says_so(objectives, message):
    problem = jm.Problem(objectives, jm.Parameters(np.zeros(3)))
    with pytest.warns(RuntimeWarning, match=message):
        result = jm.solve(problem, jm.GradientDescent(), n_points=5, max_evaluations=2000)
    assert not result.converged and result.n_evaluations <= 2000


def test_slopes_are_those_of_one_objective_and_compile_nothing(monkeypatch):
    def outputs(x):
        f = [x @ x, 3 * (x - 1) @ (x - 1)]
        return jm.Outputs(f, g=0.2 - x[0], h=x[1] - x[2])

    def at_a_point_that_misses_the_constraints(task, optimizer, state, z, objectives, key):
        z = np.tile(np.array([-1, 2, 0], z.dtype), (len(z), 1))
        with jax.no_tracing():
            found.append(largest_slopes(task, optimizer, state, z, objectives, key))
        return found[0]

    found, largest_slopes = [], batches.largest_slopes
    monkeypatch.setattr(batches, "largest_slopes", at_a_point_that_misses_the_constraints)
    jm.solve(jm.Problem(outputs, jm.Parameters(np.zeros(3))), jm.GradientDescent(), n_points=3)
    slopes, is_valid = found[0]
    assert slopes.tolist() == [4, 12] * 3 and is_valid.all()
