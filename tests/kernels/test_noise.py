import jax
import numpy as np
from scipy import stats

from jaxmoo_kernels.noise import uniforms


def test_uniforms_are_uniform_and_uncorrelated():
    one, other = (uniforms(np.array(seed, np.uint32), (40_000,)) for seed in (0, 1))
    assert stats.kstest(one, "uniform").pvalue > 1e-3
    for a, b in [(one, other), (one[1:], one[:-1]), (one[256:], one[:-256])]:
        assert abs(np.corrcoef(a, b)[0, 1]) < 4 / 200


def test_numpy_and_jax_draw_the_same_numbers():
    seed = np.uint32(4_000_000_000)
    compiled = jax.jit(uniforms, static_argnums=1)(seed, (5, 7))
    np.testing.assert_array_equal(compiled, uniforms(seed, (5, 7)))
