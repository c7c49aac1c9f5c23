import chex
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.violation import total_violation, typical_sizes

C = np.array([[-3, 0, np.inf], [0, np.nan, 2], [5, 0, -4]], np.float32)


class TestInJax(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_typical_sizes_skip_zeros_and_invalid_values(self):
        assert self.variant(typical_sizes)(jnp.asarray(C)).tolist() == [4, 1, 3]

    @chex.variants(with_jit=True, without_jit=True)
    def test_an_equality_counts_on_both_sides_beyond_its_tolerance(self):
        total = self.variant(lambda c: total_violation(c, 1, np.array([0, 1]), np.array([2, 4])))
        assert total(jnp.array([[-5.0, -3.0], [1.0, 0.5]])).tolist() == [0.5, 0.5]
