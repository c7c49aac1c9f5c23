import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxmoo as jm

PENALTY, DEMAND = np.array([1.0, 2.0, 3.0]), np.array([0.9, 0.7, 0.4])


def least_penalty(effort, demand):
    """The closed form: each output grows in proportion to its penalty until it meets its demand."""

    def outputs(level):
        return np.minimum(level * PENALTY, demand)

    level = brentq(lambda level: np.sum(outputs(level) ** 2) - effort, 0, 1, xtol=1e-14)
    return PENALTY @ (demand - outputs(level))


def test_a_kink_that_moves_with_the_data():
    problem = jm.Problem(
        lambda x, demand: [PENALTY @ jnp.abs(x - demand), x @ x], jm.Real(-1, 2, 3), data=DEMAND
    )
    result = jm.solve(problem, jm.Continuation(), n_points=8)
    found = jm.sensitivity(problem, result, 0).data[1:-1]
    step = 1e-6 * np.eye(3)
    expected = [
        [least_penalty(effort, DEMAND + h) - least_penalty(effort, DEMAND - h) for h in step]
        for effort in result.f[1:-1, 1]
    ]
    assert np.isclose(result.x[1:-1], DEMAND).sum() >= 4
    np.testing.assert_allclose(found, np.array(expected) / 2e-6, rtol=1e-3)
