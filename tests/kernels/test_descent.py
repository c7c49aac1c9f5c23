import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.acceptance import Score
from jaxmoo_kernels.descent import Model, descend


def measure(u):
    """The larger of the distances to two points, under ``u[1] >= 0.5``."""
    terms = jnp.stack([jnp.sum((u - 0.2) ** 2), jnp.sum((u - jnp.array([0.8, 0.2])) ** 2)])
    inequalities = 0.5 - u[1:]
    return Model(terms, inequalities, u[:0]), terms, Score(inequalities.clip(0).sum(), terms.max())


@jax.jit
def run(u, n_steps, probe):
    return descend(measure, lambda u: u, u, measure(u), 0.03, n_steps, probe)


def test_a_minimax_under_a_constraint_ends_feasible_at_its_kink():
    found = run(jnp.array([0.1, 0.9]), 300, jnp.zeros(2))
    np.testing.assert_allclose(found.u, [0.5, 0.5], atol=2e-3)
    assert found.u[1] >= 0.5


def test_a_probe_gives_the_gradient_of_the_outputs():
    found = run(jnp.array([0.1, 0.9]), 1, jnp.array([1.0, 0.0]))
    np.testing.assert_allclose(found.gradient, [-0.2, 1.4], rtol=1e-5)
