import moocore
import numpy as np

from bench.analysis.hypervolume import front, gradient_error
from jaxmoo_kernels.faces import log_slopes

SEED = np.zeros(2, np.uint32)


def test_sampled_slopes_match_differences_of_the_exact_volume():
    points = front("concave", 20, 6)
    slopes = np.exp(log_slopes(np.float32(1.1 - points), SEED, 1024))
    assert gradient_error(-slopes, points) < 0.02


def test_at_ties_the_slopes_are_those_of_a_nearby_order():
    """Euler's theorem holds for them, since the volume is homogeneous of degree 3."""
    for gains in np.random.default_rng(0).integers(0, 4, (30, 12, 3)).astype(np.float32):
        slopes = np.exp(log_slopes(gains, SEED, 64))
        volume = moocore.hypervolume(-gains, ref=0)
        np.testing.assert_allclose(np.sum(slopes * gains, axis=0), volume, rtol=1e-5)
