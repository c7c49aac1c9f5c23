import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from walking import assert_same

import jaxmoo as jm
from jaxmoo.methods.base import Verdict
from jaxmoo.methods.local import stationarity
from jaxmoo.methods.pipeline import exploring, handover
from jaxmoo.run import driver
from jaxmoo.run.arguments import as_task

N_STEPS, DT = 40, 0.15
MOTION = np.array([[1, DT], [DT, 1]])


def upright(control):
    """The angles of an inverted pendulum, whose errors grow by a factor of 270."""

    def step(state, push):
        state = MOTION @ state + jnp.array([0, DT]) * push
        return state, state[0]

    return jax.lax.scan(step, jnp.array([1.0, 0]), control)[1]


def balancing(bend=lambda control: control):
    """Return the problem, and its least error by linear algebra."""
    powers = np.array([np.linalg.matrix_power(MOTION, i) for i in range(N_STEPS + 1)])
    lags = np.subtract.outer(np.arange(N_STEPS), np.arange(N_STEPS))
    response = np.vstack([np.tril(DT * powers[np.abs(lags), 0, 1]), 0.1 * np.eye(N_STEPS)])
    least = np.linalg.lstsq(response, -np.append(powers[1:, 0, 0], np.zeros(N_STEPS)))[1][0]

    def objectives(x):
        effort = jnp.sum(bend(x) ** 2)
        return [jnp.sum(upright(bend(x)) ** 2) + 0.01 * effort, effort]

    return jm.Problem(objectives, jm.Real(-20, 20, N_STEPS)), least


def vessel(x):
    """Sheet metal against the litres by which a can misses a cubic metre."""
    radius, height = x
    return [radius * (radius + height), jnp.maximum(1000 - 1000 * jnp.pi * radius**2 * height, 0)]


VESSEL = jm.Problem(vessel, jm.Real([0.05, 0.05], [2, 3]))


def test_a_convex_problem_goes_straight_to_newton_steps():
    problem, least = balancing()
    result = jm.solve(problem)
    assert result.converged and "convex" in repr(result) and result.n_evaluations < 1000
    np.testing.assert_allclose(result.f[0, 0], least, rtol=1e-3)


def test_a_tiny_weight_on_a_steep_tail_is_resolved():
    problem = jm.Problem(lambda x: [x, 1 / x], jm.Real(1e-6, 1e4))
    result = jm.solve(problem, jm.Continuation(), scalarization=jm.WeightedSum([1, 1e-8], scale=1))
    np.testing.assert_allclose(result.x, 1e-4, rtol=0.05)


def test_a_badly_conditioned_problem_is_finished_after_the_particles():
    problem, least = balancing(lambda x: x + 0.5 * jnp.sin(x))
    result = jm.solve(problem, max_evaluations=20_000)
    assert result.converged and "locally" in result.reason and result.n_evaluations <= 20_000
    np.testing.assert_allclose(result.f[0, 0], least, rtol=1e-3)


def test_the_design_without_any_shortage_is_returned_at_its_least_cost():
    result = jm.solve(VESSEL)
    assert result.converged and result.f[-1, 1] == 0
    np.testing.assert_allclose(result.f[-1, 0], 3 * (2 * np.pi) ** (-2 / 3), rtol=1e-4)
    assert jax.vmap(VESSEL.evaluate)(result.x).f[-1, 1] == 0  # in float32 too


def test_the_finish_keeps_every_piece_and_loses_no_hypervolume():
    problem = jm.problems.zdt3(5)
    alone = jm.solve(problem, jm.SMC(gradients=False), max_evaluations=4000)
    finished = jm.solve(problem, max_evaluations=4000)
    assert finished.converged and np.all(finished.x[:, 1:] == 0)
    assert np.sum(np.diff(finished.f[:, 0]) > 0.05) == 4
    assert jm.hypervolume(finished.f, [1, 1.1]).value >= jm.hypervolume(alone.f, [1, 1.1]).value


def test_stationary_particles_report_their_rates_without_a_finish(monkeypatch):
    monkeypatch.setattr(jm.Continuation, "take_over", None)
    result = jm.solve(jm.problems.zdt1())
    assert result.converged and result.stationarity.max() < 1e-3
    slopes = -0.5 / np.sqrt(result.f[1:-1, 0])
    np.testing.assert_allclose(result.trade_offs[1:-1, 1, 0], slopes, rtol=1e-2)


def test_a_convex_problem_with_hidden_kinks_is_right_or_not_converged():
    """The total variation of ``x``, with absolute values that no rule can see."""
    target = np.random.default_rng(0).normal(size=25)

    def objectives(x):
        pairs = jnp.sort(jnp.stack([x[1:], x[:-1]]), axis=0)
        return [jnp.sum((x - target) ** 2), jnp.sum(pairs[1] - pairs[0])]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = jm.solve(jm.Problem(objectives, jm.Real(-3, 3, 25)), max_evaluations=6000)
    is_right = result.f[-1, 1] < 0.02 * np.abs(np.diff(target)).sum()
    assert is_right or result.converged is False


def test_functions_that_cannot_be_traced_again_are_left_to_the_particles():
    def in_float32(x):
        total = jax.lax.scan(lambda total, a: (total + a * a, None), jnp.float32(0), x)[0]
        return [total, jnp.sum((x - 1) ** 2)]

    shift = 1.0
    changed = jm.Problem(lambda x: [x @ x, jnp.sum((x - shift) ** 2)], jm.Real(-2, 2, 2))
    shift = 2.0
    for problem in (changed, jm.Problem(in_float32, changed.space)):
        f = jm.solve(problem, max_evaluations=20_000).f
        np.testing.assert_allclose(np.sqrt(f / 2).sum(axis=1), 1, atol=0.03)
        with pytest.raises(ValueError, match=r"has changed|fail in float64"):
            jm.solve(problem, jm.Continuation())


def test_a_stall_gives_one_warning():
    """The optimum lies on a cliff, where no step can find a zero gradient."""
    problem = jm.Problem(lambda x: jnp.where(x > 0.3, x, 2 - x), jm.Real(0, 1))
    with pytest.warns(RuntimeWarning, match="not converged.*stalled.*kink") as caught:
        assert jm.solve(problem, jm.Continuation()).converged is False
    assert len(caught) == 1


@pytest.mark.parametrize("problem", [VESSEL, balancing()[0]], ids=["explored", "convex"])
def test_resuming_after_every_round_gives_the_same_bits(problem, tmp_path, monkeypatch):
    call = {"max_evaluations": 1200, "n_points": 12}
    expected, path = jm.solve(problem, **call), tmp_path / "run.jaxmoo"

    def after_two_rounds(stopwatch):
        stopwatch.n_rounds = getattr(stopwatch, "n_rounds", -1) + 1
        stopwatch.interrupted = stopwatch.n_rounds >= 2
        return stopwatch.interrupted

    monkeypatch.setattr(driver.Stopwatch, "must_stop", after_two_rounds)
    while (result := jm.solve(problem, checkpoint=path, **call)).status == "stopped":
        assert result.converged is False
        assert problem.space.contains(jm.load(path).result.x).all()
    assert expected.converged
    assert_same(result, expected)
    np.testing.assert_array_equal(result.trade_offs, expected.trade_offs)


def test_a_vectorized_sweep_finishes_each_run_with_its_own_data():
    problem = jm.Problem(lambda x, s: [x @ x, (x - s) @ (x - s)], jm.Real(-3, 3, 2), data=1.0)
    runs = jm.sweep(problem, seeds=1, data=[1.0, 2.0], vectorize=True, n_points=5)
    for run, shift in zip(runs, [1, 2], strict=True):
        np.testing.assert_allclose(np.sqrt(run.f / 2).sum(axis=1), shift, atol=1e-6)


def test_particles_that_fail_the_test_after_a_short_last_phase_go_on_before_any_finish(monkeypatch):
    problem, check, counts = jm.problems.zdt1(), stationarity.check, []

    def failing_once(task, search, *arguments):
        counts.append(search.n_evaluations)
        outcome = check(task, search, *arguments)
        return outcome._replace(is_stationary=outcome.is_stationary and len(counts) > 1)

    monkeypatch.setattr(stationarity, "check", failing_once)
    monkeypatch.setattr(jm.Continuation, "take_over", None)
    assert jm.solve(problem, seed=1).converged
    assert len(counts) == 2 and counts[1] > counts[0] + 10_000


@pytest.mark.parametrize(
    ("objectives", "budget", "limit"),
    [
        (lambda x: [jnp.sort(x)[1], jnp.sin(x).sum()], None, 3500),
        (lambda x: [jnp.sort(x)[1], jnp.sin(x).sum()], 40_000, 3500),
        (lambda x: [jnp.sort(x)[1], jnp.sin(x).sum()], 4000, 4000),
        (lambda x: [x[1], jnp.sin(x).sum()], 40_000, 40_000),
    ],
)
def test_a_finish_at_kinks_leaves_most_of_the_budget_to_the_particles(objectives, budget, limit):
    task = as_task(jm.Problem(objectives, jm.Real(0, 9, 3)), jm.SMC(), max_evaluations=budget)
    assert exploring.on_trial(task, 500).max_evaluations == limit


def test_newton_steps_give_up_soon_where_they_crawl_along_kinks():
    """A median has a kink wherever two of its entries change places."""
    mixing = np.random.default_rng(0).normal(size=(41, 6))
    problem = jm.Problem(lambda x: [jnp.median((mixing @ x - 1) ** 2), x @ x], jm.Real(-2, 2, 6))
    with pytest.warns(RuntimeWarning, match="stalled.*kink"):
        result = jm.solve(problem, jm.Continuation())
    assert result.n_evaluations < 5000  # of a default budget of 50,000


@pytest.mark.parametrize(("budget", "is_finished"), [(None, False), (40_000, True)])
def test_only_a_given_budget_pays_for_a_finish_at_kinks_after_restless_particles(
    budget, is_finished, monkeypatch
):
    restless = Verdict(False, "the front still moved")
    monkeypatch.setattr(jm.SMC, "verdict", lambda *_: restless)
    problem = jm.Problem(lambda x: [jnp.sort(x)[1], jnp.sin(x).sum()], jm.Real(0, 9, 3))
    task = as_task(problem, jm.SMC(), max_evaluations=budget)
    at_kinks = stationarity.Check(is_stationary=False, is_at_kinks=True)
    search = SimpleNamespace(n_evaluations=30_000)
    verdict = handover.verdict_without_finish(task, jm.SMC(), search, at_kinks)
    assert verdict is (None if is_finished else restless)
