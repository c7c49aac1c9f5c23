import jax
import jax.numpy as jnp
import numpy as np

import jaxmoo as jm
from jaxmoo.model.structure.reading import read_structure


def test_a_battery_is_affine_after_lifting():
    price = np.linspace(0.1, 0.4, 6)
    problem = jm.Problem(
        lambda flow: [price @ flow, jnp.abs(flow).sum()],
        jm.Real(-3, 3, 6),
        inequalities=lambda flow: jnp.cumsum(flow) - 5,
    )
    structure = read_structure(problem)
    assert structure.is_convex and not structure.has_kinks
    assert structure.degree.tolist() == [1] * 20
    flow = np.linspace(-2, 2, 6)
    rows, extra = jax.jit(structure.lifting.exact)(problem, flow)
    np.testing.assert_allclose(extra, np.abs(flow), rtol=1e-6)
    lifted = jax.jit(structure.lifting.outputs)(problem, flow, extra + 1)
    np.testing.assert_allclose(lifted[1], rows[1] + 6, rtol=1e-6)
