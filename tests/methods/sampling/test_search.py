"""Narrow modes are found without gradients, with whole numbers, and in many variables."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmoo as jm
from bench.cases import hard_densities
from jaxmoo.methods.sampling.base import Request, Run
from jaxmoo.methods.sampling.search import Plan, Search, plan_search

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ONE = jm.WeightedSum([1])


def request_for(problem):
    bound = ONE.bind(problem)
    return Request(problem, bound, 1, None, None, None, 4, 100, (0,), np.dtype(np.float32))


def test_a_black_box_with_whole_numbers_gives_a_narrow_mode_its_mass():
    space = {"reals": jm.Real(-2, 2, 3), "label": jm.Integer(3, 6)}
    is_inside = []

    def energy(x):
        is_inside.append(problem.space.contains(problem.space.flatten(x)).all())
        narrow = stats.norm.logpdf(x["reals"], 1, 0.003).sum(axis=1) - 50 * (x["label"] != 5)
        wide = stats.norm.logpdf(x["reals"], -1, 0.015).sum(axis=1) - np.log(4)
        return -np.logaddexp(np.log(0.8) + narrow, np.log(0.2) + wide)

    problem = jm.Problem(jm.black_box(energy, 1, vectorized=True), space)
    posterior = jm.sample(problem, ONE, inverse_temperature=1, n_draws=300)
    for event, chance in [
        (posterior.x["reals"][..., 0] > 0, 0.8),
        (posterior.x["label"] == 3, 0.05),
    ]:
        assert abs(posterior.mean(event) - chance) < 4 * posterior.stderr(event)
    assert posterior.log_normalizer.value == pytest.approx(0, abs=0.1)
    assert all(is_inside)


def test_draws_of_many_variables_are_told_of_the_mass_that_they_lack():
    d, random = 300, np.random.default_rng(0)
    widths = np.linspace(0.05, 0.1, d)

    def energy(x):
        narrow = np.log(0.7) - d * np.log(0.96) - jnp.sum(((x - 0.5) / (0.96 * widths)) ** 2) / 2
        return -jnp.logaddexp(narrow, np.log(0.3) - jnp.sum(((x + 0.5) / widths) ** 2) / 2)

    request = request_for(jm.Problem(energy, jm.Real(-2, 2, d)))
    plan = plan_search(request, allows_gradients=True, affordable=256, budget=0)
    search, noise = Search(request, plan, random), random.normal(size=(1, 400, d)) * widths
    wrong = request.chart.encode(noise - 0.5)
    is_narrow = random.random((1, 400, 1)) < 0.7
    right = request.chart.encode(np.where(is_narrow, 0.96 * noise + 0.5, noise - 0.5))

    modes = search.find_modes(wrong)
    log_normalizer = np.log(np.sqrt(2 * np.pi) * widths).sum()
    np.testing.assert_allclose(np.exp(modes.log_mass - log_normalizer), [[0.7, 0.3]], atol=0.05)
    np.testing.assert_allclose(modes.unvisited(request.chart, wrong), [[0.7, 0]], atol=0.05)
    assert search.missed_mass(wrong) > 0.4
    assert search.missed_mass(right) == 0


def test_screening_finds_a_small_basin_that_the_whole_descents_miss():
    request = request_for(hard_densities.modes_8().problem)

    def masses(n_screenings, seed):
        random, plan = np.random.default_rng(seed), Plan(64, 1, True, n_screenings)
        modes = Search(request, plan, random).find_modes(request.chart.draw(random, 64)[None])
        return np.exp(modes.log_mass[0])

    unlucky = [seed for seed in range(12) if len(masses(0, seed)) == 1]
    assert unlucky
    for seed in unlucky:
        np.testing.assert_allclose(masses(8, seed), [0.9, 0.1], atol=0.03)


def test_a_search_by_differences_keeps_its_budget():
    request = request_for(jm.Problem(lambda x: jnp.abs(x - 0.3).sum(), jm.Real(0, 1, 9)))

    def plan(budget):
        return plan_search(request, allows_gradients=False, affordable=500, budget=budget)

    assert plan(50_000) is None
    assert plan(100_000).n_batches == 1 and plan(10**9).n_batches == 3
    random = np.random.default_rng(0)
    search = Search(request, plan(100_000), random)
    search.find_modes(request.chart.draw(random, 100)[None])
    assert 30_000 < search.counted(Run(None)).n_evaluations <= 100_000
