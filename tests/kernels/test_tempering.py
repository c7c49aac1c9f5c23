import numpy as np
import pytest
from scipy import stats

from jaxmoo_kernels.noise import uniforms
from jaxmoo_kernels.tempering import resample_rows, temperature_step


@pytest.mark.parametrize("width", [1, 1e-6])
def test_a_step_from_a_heavy_tailed_start_meets_its_sample_size(width):
    energy = (np.random.default_rng(0).standard_cauchy(2000) ** 2 / width).astype(np.float32)
    weights = np.exp(-float(temperature_step(energy, 0.5, 100.0)) * (energy - energy.min()))
    assert weights.sum() ** 2 / np.sum(weights**2) == pytest.approx(1000, rel=0.01)


def test_resampling_follows_the_weights():
    shares = np.array([0.1, 0.3, 0.6])
    counts = np.bincount(resample_rows(np.log(shares), uniforms(np.uint32(3), (10_000, 3))))
    assert stats.chisquare(counts, 10_000 * shares).pvalue > 1e-3
