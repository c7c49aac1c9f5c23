import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo as jm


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
