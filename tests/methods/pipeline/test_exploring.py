import jax.numpy as jnp
import numpy as np

import jaxmoo as jm
from jaxmoo.methods.pipeline import exploring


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
