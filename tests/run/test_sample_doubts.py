"""The default sampler is right on hard densities, and each warning's remedy works."""

from dataclasses import replace
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmoo as jm
from jaxmoo.methods.sampling import halves, particles
from jaxmoo.methods.sampling.base import Request
from jaxmoo.run.sample_doubts import doubts

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def funnel_or_modes(x, is_funnel):
    """Both in one problem, to compile once. The narrower mode holds 90% of the mass."""
    funnel = x[0] ** 2 / 8 + 2.5 * x[0] + jnp.exp(-x[0]) * jnp.sum(x[1:] ** 2) / 2
    narrow = np.log(0.9 * 2.5**6) - jnp.sum((x - 15) ** 2) * 2.5**2 / 2
    modes = -jnp.logaddexp(narrow, np.log(0.1) - jnp.sum((x + 15) ** 2) / 2)
    return jnp.where(is_funnel, funnel, modes)


HARD = jm.Problem(funnel_or_modes, jm.Real(-40, 40, 6), data=True)


def sample(is_funnel, method=None, **options):
    problem, one = HARD.with_data(is_funnel), jm.WeightedSum([1])
    return jm.sample(problem, one, method, inverse_temperature=1, n_draws=400, **options)


def assert_right(posterior, values, mean, log_normalizer):
    assert abs(posterior.mean(values) - mean) < 4 * posterior.stderr(values)
    assert posterior.log_normalizer.value == pytest.approx(log_normalizer, abs=0.1)


def test_too_few_moves_leave_a_drift_and_the_default_reaches_the_neck(monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning) as caught:
        patch.setattr(particles, "plan_search", lambda *_, **__: None)
        sample(True, jm.SMC(n_moves=1, effective_share=0.1))
    assert any("have not settled" in str(warning.message) for warning in caught)
    posterior = sample(True)
    assert_right(posterior, posterior.x[..., 0], 0, np.log(2 * (2 * np.pi) ** 3))


def test_chains_are_told_of_the_mode_that_they_missed_and_the_default_weighs_it():
    with pytest.warns(RuntimeWarning, match=r"missed a mode.* about (8|9)\d% of the mass"):
        sample(False, jm.RandomWalk(n_warmup=200), initial=np.full(6, -15.0))
    posterior = sample(False)
    assert_right(posterior, posterior.x[..., 0] > 0, 0.9, 3 * np.log(2 * np.pi))


def test_a_chain_that_seldom_enters_the_neck_warns_whatever_its_r_hat():
    for seed in range(4):
        with pytest.warns(RuntimeWarning, match=r"have not mixed.*use SMC"):
            sample(True, jm.IndependenceMetropolis(), seed=seed)


def test_differences_reach_the_neck_too():
    posterior = sample(True, jm.SMC(gradients=False))
    assert_right(posterior, posterior.x[..., 0], 0, np.log(2 * (2 * np.pi) ** 3))
    assert posterior.n_gradients == 0


def test_smc_points_to_a_mode_that_its_jumps_do_not_fill_and_separate_runs_weigh_it(monkeypatch):
    monkeypatch.setattr(halves, "proposals", lambda *_: [])
    with pytest.warns(RuntimeWarning, match=r"missed a mode.* about (8|9)\d% .*log_normalizer"):
        posterior = sample(False)
    np.testing.assert_allclose(posterior.statistics["missed_mode"], 15, atol=0.2)

    log_masses = []
    for centre in (posterior.statistics["missed_mode"][0].mean(), posterior.mean().mean()):
        problem = jm.Problem(funnel_or_modes, jm.Real(centre - 8, centre + 8, 6), data=False)
        own = jm.sample(problem, jm.WeightedSum([1]), inverse_temperature=1, n_draws=400)
        log_masses.append(own.log_normalizer.value)
    np.testing.assert_allclose(special.softmax(log_masses), [0.9, 0.1], atol=0.01)


PLAIN = jm.Problem(lambda x: {"mass": x[0], "sag": x[1]}, jm.Real(-1e5, 1e5, 2))
NOISE = np.random.default_rng(0).normal(size=(4, 100, 2))


def messages(f, scalarization, **fields):
    posterior = jm.Posterior(f, f, None, PLAIN.names, PLAIN.maximize, PLAIN.space, "NUTS")
    bound = scalarization.bind(PLAIN)
    request = Request(PLAIN, bound, 1, None, None, None, 4, 100, (0,), np.dtype(float))
    return " ".join(doubts(replace(posterior, **fields), jm.NUTS(), request))


def test_max_depth_is_named_only_where_it_cut_the_trajectories():
    stuck, weights = NOISE + np.arange(4)[:, None, None], jm.WeightedSum([1, 1])
    for share in (0.1, 0.9):
        saturated = {"saturated": np.tile(np.arange(100) < 100 * share, (4, 1))}
        message = messages(stuck, weights, statistics=saturated)
        assert "have not mixed" in message and ("max_depth" in message) == (share > 0.5)


def test_chains_that_agree_but_stick_in_a_tail_warn():
    f, weights = np.random.default_rng(1).normal(size=(4, 1000, 2)), jm.WeightedSum([1, 1])
    assert not messages(f, weights)
    f[:, 470:530, 1] = -3  # one long stay of each chain, across the split into halves
    assert "have not mixed in the tails: sag has only" in messages(f, weights)


def test_unequal_units_warn_unless_a_scale_or_the_weights_allow_for_them():
    f = (5 + NOISE) * [400, 0.01]
    front = SimpleNamespace(f=f[0], maximize=PLAIN.maximize)
    for kind in (jm.WeightedSum, jm.Tchebycheff):
        assert "the weight of sag has almost no effect" in messages(f, kind([0.3, 0.7]))
        assert not messages(f, kind([0.3, 0.7]).scaled_to(front))
        for meant in (kind([0.3, 0.7], scale=1), kind([1e-4, 1]), kind([1, 0])):
            assert not messages(f, meant)
        assert not messages(5 + NOISE, kind([1, 1e-4]))


def test_scaled_to_fills_in_the_best_values_and_the_ranges():
    front = SimpleNamespace(f=np.array([[1.0, 10], [3, 50]]), maximize=(False, True))
    scaled = jm.Tchebycheff(np.eye(2)).scaled_to(front)
    assert (scaled.ideal_point.tolist(), scaled.scale.tolist()) == ([[1, 50]] * 2, [[2, 40]] * 2)
    assert jm.WeightedSum([1, 1], scale=7).scaled_to(front).scale == 7
    with pytest.raises(ValueError, match="pass a whole front"):
        jm.WeightedSum([1, 1]).scaled_to(SimpleNamespace(f=front.f[:1], maximize=front.maximize))
    with pytest.raises(TypeError, match="must be a Result"):
        jm.WeightedSum([1, 1]).scaled_to(front.f)
