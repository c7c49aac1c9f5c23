"""The sparse map and its derivatives against a dense ``einsum``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmoo_kernels.bilinear import SparseTensor, contract


@pytest.mark.parametrize("n_terms", [1, 60], ids=["by terms", "by matrices"])
def test_values_and_two_derivatives_equal_those_of_the_dense_tensor(n_terms):
    random, shape = np.random.default_rng(0), (9, 10, 11)
    indices = tuple(random.integers(size, size=n_terms) for size in shape)
    tensor, dense = SparseTensor(shape, indices, random.normal(size=n_terms)), np.zeros(shape)
    np.add.at(dense, indices, tensor.factors)
    points = random.normal(size=(2, 21))

    def derivatives(bilinear):
        def outputs(z):
            return jnp.sin(bilinear(z[:10], z[10:]) + bilinear(z[:10], z[10:] * points[:, 10:])[1])

        def at(z):
            hessian = jax.hessian(lambda z: outputs(z).sum())(z)
            return outputs(z), jax.jacfwd(outputs)(z), jax.jacrev(outputs)(z), hessian

        return jax.jit(jax.vmap(at))(points)

    with jax.enable_x64():
        found = derivatives(lambda a, b: contract(tensor, a, b))
        expected = derivatives(lambda a, b: jnp.einsum("ijk,j,...k->...i", dense, a, b))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
