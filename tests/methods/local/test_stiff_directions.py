import jax
import jax.numpy as jnp
import numpy as np

import jaxmoo as jm
from jaxmoo.methods.local import direct, model
from jaxmoo.methods.local.stiff_directions import stiff_directions_of
from jaxmoo.model.structure.reading import read_structure

N = 100
RESPONSE = np.tril(np.subtract.outer(np.arange(N), np.arange(N)) + 1) / 100  # of a free mass


def test_they_leave_a_well_conditioned_rest_and_so_few_products_are_needed(monkeypatch):
    monkeypatch.setattr(model, "_LARGEST_DENSE", 10)
    monkeypatch.setattr(direct, "solver_of", lambda model: None)
    problem = jm.Problem(
        lambda u: [jnp.sum((RESPONSE @ u - 1) ** 2) + 1e-3 * u @ u, u @ u], jm.Real(-32, 32, N)
    )
    result = jm.solve(problem, n_points=5)
    hessian = RESPONSE.T @ RESPONSE + 1e-3 * np.eye(N)
    best = np.linalg.solve(hessian, RESPONSE.sum(axis=0))
    np.testing.assert_allclose(result.x[0], best, atol=1e-2)
    assert result.converged and result.n_evaluations < 12_000

    with jax.enable_x64():
        vectors, owners = stiff_directions_of(model.Model(problem, read_structure(problem)))
    rest = hessian - vectors.T @ vectors / (2 * 64**2)  # the variables are scaled by their range
    assert np.all(owners == 0) and np.linalg.cond(hessian) > 1e5 and np.linalg.cond(rest) < 5
