import numpy as np
import pytest
from scipy.signal import lfilter

from jaxmoo.front import diagnostics


def awkward_draws(n_chains, n_draws):
    """Independent, sticky, alternating, heavy-tailed and tied draws, and a stray chain."""
    random = np.random.default_rng(n_draws)
    noise = random.normal(size=(n_chains, n_draws))
    columns = [
        noise,
        lfilter([1], [1, -0.95], noise),
        lfilter([1], [1, 0.7], noise),
        random.standard_cauchy(noise.shape),
        random.poisson(2, noise.shape),
        noise + 3 * (np.arange(n_chains) == 0)[:, None],
    ]
    return np.stack(columns, axis=-1)


@pytest.mark.parametrize("shape", [(4, 500), (3, 101), (2, 14), (4, 9)])
def test_r_hat_and_the_effective_sizes_equal_arviz(shape):
    arviz, draws = pytest.importorskip("arviz"), awkward_draws(*shape)
    columns = np.moveaxis(draws, -1, 0)
    np.testing.assert_allclose(diagnostics.r_hat(draws), [arviz.rhat(c) for c in columns])
    for method, sizes in {
        "bulk": diagnostics.bulk_effective_size(draws),
        "tail": diagnostics.tail_effective_size(draws),
        "mean": diagnostics.effective_size(draws, are_particles=False),
    }.items():
        np.testing.assert_allclose(sizes, [arviz.ess(c, method=method) for c in columns])


def test_r_hat_sees_a_frozen_chain_at_the_mean():
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    assert diagnostics.r_hat(draws) < 1.01
    draws[0] = 0
    assert diagnostics.r_hat(draws) > 1.3
