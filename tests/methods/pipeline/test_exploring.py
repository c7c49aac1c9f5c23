import jax.numpy as jnp
import numpy as np

import jaxmoo as jm
from jaxmoo.methods.pipeline import exploring


def test_before_lifted_kinks_the_particles_are_brief_and_still_find_the_best_valley():
    def objectives(x):
        ripples = jnp.sum(x[1:] ** 2 + 1 - jnp.cos(6 * jnp.pi * x[1:]))  # 0 in one of 49 valleys
        return [jnp.abs(x[0]) + ripples, jnp.abs(x[0] - 1) + ripples]

    result = jm.solve(jm.Problem(objectives, jm.Real(-0.8, 1.4, 3)), n_points=10)
    assert result.converged and result.n_evaluations < 12_000
    np.testing.assert_allclose(result.f.sum(axis=1), 1, atol=1e-5)


def test_particles_that_could_afford_next_to_nothing_are_left_out(monkeypatch):
    monkeypatch.setattr(exploring, "_COSTLY", -np.inf)
    monkeypatch.setattr(exploring, "_BRIEF_OPERATIONS", 1)
    monkeypatch.setattr(jm.SMC, "init", None)
    problem = jm.Problem(
        lambda x: [jnp.mean(jnp.sin(x) ** 2), jnp.mean((jnp.sin(x) - 0.5) ** 2)], jm.Real(-1, 1, 70)
    )
    result = jm.solve(problem, n_points=10)
    assert result.converged and "locally" in result.reason
    np.testing.assert_allclose(np.sqrt(result.f).sum(axis=1), 0.5, atol=1e-5)
