"""Fits to whole numbers and sparse shares draw from the densities that they state."""

import numpy as np
import pytest
from scipy import stats

import jaxmoo as jm
from jaxmoo.methods.sampling import halves
from jaxmoo.methods.sampling.fitting import normal_transport
from jaxmoo.methods.sampling.marginals import Marginals
from jaxmoo.methods.sampling.mixture import Mapped
from jaxmoo.model.densities.chart import make_chart

N = 40_000


def chart_of(space):
    return make_chart(jm.Problem(lambda x: 0.0, space))


def valid_draws(marginals, size):
    draws = marginals.redraw(np.zeros((1, N, size)), np.random.default_rng(1))
    return draws[:, np.isfinite(draws[0]).all(axis=1)]


def test_whole_numbers_are_drawn_as_often_as_their_density_says():
    random = np.random.default_rng(0)
    rows = np.stack([random.integers(20, 61, (1, 50)), np.ones((1, 50))], axis=-1)
    marginals = Marginals(chart_of(jm.Integer([-3, 0], [60, 2])), rows)
    grid = np.array(list(np.ndindex(64, 3)))[None] - [3, 0]
    expected = N * np.exp(marginals.log_density(grid)[0])
    counts = np.all(valid_draws(marginals, 2)[0] == grid[0, :, None], axis=-1).sum(axis=1)
    assert 0.9 * N < expected.sum() <= N and expected.min() > 0
    assert np.all(np.abs(counts - expected) < 4 * np.sqrt(expected + 1))


def test_sparse_shares_weigh_each_face_by_its_volume():
    random = np.random.default_rng(0)
    rows = random.exponential(size=(1, 200, 4)) * (random.random((1, 200, 4)) < [1, 0.6, 0.5, 0.4])
    chart = chart_of(jm.Simplex(4, cardinality=(1, 3)))
    marginals = Marginals(chart, rows / rows.sum(axis=-1, keepdims=True))
    draws = valid_draws(marginals, 4)
    weights, held = np.exp(-marginals.log_density(draws))[0], draws[0] > 0
    assert set(held.sum(axis=1)) == {1, 2, 3}
    for face, volume in [([1, 0, 0, 0], 1), ([1, 0, 1, 0], 1), ([1, 1, 0, 1], 1 / 2)]:
        assert weights[np.all(held == face, axis=1)].sum() / N == pytest.approx(volume, rel=0.07)


def test_both_kinds_of_jump_keep_exact_draws_of_a_mixed_space_exact():
    """The label has the chances 0.2, 0.3 and 0.5, and is the mean of a standard normal entry."""
    chart = chart_of({"real": jm.Real(0, 1), "label": jm.Integer(0, 2)})
    random, chances = np.random.default_rng(0), np.array([0.2, 0.3, 0.5])

    def height(z):
        return np.log(chances[z[..., 1].astype(int)]) - (z[..., 0] - z[..., 1]) ** 2 / 2

    def normal(mean, width):
        ones = np.ones((2, 1, 1))
        return normal_transport(0 * ones, mean * ones, width * ones)

    labels = random.choice(3, (1, N), p=chances)
    start = np.stack([labels + random.normal(size=labels.shape), labels], axis=-1)
    mixture = halves.as_mixture(chart, start[:, :40], normal(0.5, 1.5))
    only_zero = Marginals(chart, np.zeros((2, 30, 1)))
    mixture = mixture.joined([Mapped(normal(1, 0.5))], np.full((1, 2), 0.5), (only_zero,))
    z = halves.split(start)
    for proposal in 3 * halves.proposals(chart, mixture):
        trial, log_ratio = proposal.propose(z, random, chart.n_smooth)
        gain = height(trial) - height(z) + log_ratio
        z = np.where((gain > -random.standard_exponential(gain.shape))[..., None], trial, z)
    real, label = z.reshape(N, 2).T
    assert np.mean(label != labels) > 0.3
    assert stats.chisquare(np.bincount(label.astype(int)), N * chances).pvalue > 1e-3
    assert stats.kstest(real - label, "norm").pvalue > 1e-3
