import numpy as np
import pytest

from jaxmoo.methods.sampling import settling


def relaxed(start, correlation):
    """Move towards the standard normal distribution by an invariant step."""
    noise = np.random.default_rng(1).normal(size=start.shape)
    return correlation * start + np.sqrt(1 - correlation**2) * noise


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_a_wrong_location_or_spread_drifts_and_nothing_else(correlation):
    start = np.random.default_rng(0).normal(size=(3, 4000, 20))
    start[1, :, 4] += 0.4
    start[2, :, 7] *= 0.7
    end = relaxed(start, correlation)
    start[..., 0] = end[..., 0] = 5
    comparison = settling.compare(start, end)
    assert np.argwhere(comparison.significant_shift(1e-4)).tolist() == [[1, 4], [2, 7]]
    assert comparison.has_mixed == (correlation == 0)
