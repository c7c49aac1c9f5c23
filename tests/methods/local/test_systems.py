"""Each kind of linear algebra against the matrix written out in full."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.methods.local.banded_system import BandedSystem, band_of
from jaxmoo.methods.local.dense_system import DenseSystem
from jaxmoo.methods.local.jacobian import Jacobian
from jaxmoo.methods.local.model import Model
from jaxmoo.methods.local.sparse_system import SparseSystem
from jaxmoo.methods.local.subproblems import along_rays
from jaxmoo.model.structure.reading import read_structure

N, BATCH = 80, 3
# It has short and long rows, equalities, a curved row, and extra variables alone and summed.
PROBLEM = jm.Problem(
    lambda x: [jnp.sum(jnp.diff(x) ** 2), jnp.abs(x - 0.1).sum()],
    jm.Real(-1, 1, N),
    inequalities=lambda x: [jnp.abs(jnp.diff(x)) - 0.5, x.sum() - 3, x @ x - 30],
    equalities=lambda x: x[:6:2] + x[1:6:2],
)


@pytest.mark.parametrize("kind", ["dense", "banded", "sparse"])
def test_a_solve_inverts_the_whole_matrix(kind):
    random = np.random.default_rng(0)
    with jax.enable_x64(), np.errstate(all="ignore"):
        model = Model(PROBLEM, read_structure(PROBLEM))
        values = random.uniform(-1, 1, (BATCH, N))
        variables = model.variables(values)
        rays = along_rays(np.zeros((BATCH, 2)), np.array([3.0, 20.0]))
        jacobian = Jacobian(model, rays, model.linearize(variables, values))
        factors = random.uniform(0.1, 1, (BATCH, len(model.curved_outputs)))
        hessians = model.hessians(variables, values, factors)
        compliance = 10 ** random.uniform(-2, 2, jacobian.norms.shape)
        if kind == "dense":
            compliance[:, : model.n_equalities] = 0
            system = DenseSystem(jacobian, hessians, compliance, np.zeros(BATCH))
        elif kind == "banded":
            system = BandedSystem(band_of(model), jacobian, factors, compliance)
        else:
            system = SparseSystem(
                jacobian,
                lambda v: np.einsum("bij,bj->bi", hessians, v),
                factors,
                compliance,
                np.zeros(BATCH),
            )
        right = random.normal(size=(BATCH, model.n_variables))
        step = system.solve(right)

    columns = [jacobian.times(np.tile(unit, (BATCH, 1))) for unit in np.eye(model.n_variables)]
    for b, rows in enumerate(np.stack(columns, axis=2)):
        matrix = rows.T @ (system.stiffness[b, :, None] * rows)
        matrix[:N, :N] += hessians[b]
        np.testing.assert_allclose(step[b], np.linalg.solve(matrix, right[b]), rtol=1e-4, atol=1e-5)
        np.testing.assert_allclose(system.curvature(step)[b, :N], hessians[b] @ step[b, :N])
        multipliers = random.normal(size=jacobian.norms.shape)
        np.testing.assert_allclose(jacobian.transposed_times(multipliers)[b], multipliers[b] @ rows)
