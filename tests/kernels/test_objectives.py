import jax.numpy as jnp
import numpy as np
import pytest

from jaxmoo_kernels.objectives import are_finite, greatest, least, total


@pytest.mark.parametrize("kind", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("shape", [(3,), (7, 1), (7, 2), (4, 5, 3), (7, 9)])
def test_each_equals_the_plain_reduction_also_beside_nan_and_infinity(kind, shape):
    values = np.random.default_rng(0).integers(-9, 9, shape).astype(np.float32)
    values.flat[[0, -1]] = np.nan, np.inf
    np.testing.assert_array_equal(total(kind(values)), values.sum(axis=-1))
    np.testing.assert_array_equal(greatest(kind(values)), values.max(axis=-1))
    np.testing.assert_array_equal(least(kind(values)), values.min(axis=-1))
    np.testing.assert_array_equal(are_finite(kind(values)), np.isfinite(values).all(axis=-1))
