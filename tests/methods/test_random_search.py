import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from lowering import lower_programs

import jaxmoo as jm
from bench.cases.references import normalized_igd
from bench.quality.random_search import true_fronts
from jaxmoo.methods.random_search import dominance, logistic, sampling, stopping

LINEAR, ARCS = jm.problems.martin_linear(), jm.problems.martin_disconnected()
FRONTS = true_fronts()
PURE = {"evolve": False, "project": False}


def recorded(objectives, space, **counts):
    """A vectorized black box, and the list of the batches that it receives."""
    batches = []

    def function(x):
        batches.append(x)
        return objectives(x)

    return jm.Problem(jm.black_box(function, 2, vectorized=True, **counts), space), batches


@pytest.mark.parametrize("name", FRONTS)
@pytest.mark.parametrize("stop", ["smoother", "logistic"])
def test_the_examples_stop_by_their_rules_near_the_true_fronts(name, stop):
    result = jm.solve(getattr(jm.problems, name)(), jm.RandomSearch(stop=stop))
    assert result.n_evaluations < 200_000
    assert normalized_igd(result.f, FRONTS[name]) < 0.01


def test_the_second_example_shows_three_pieces():
    smooth = jm.smooth_front(jm.solve(ARCS, jm.RandomSearch()), ARCS)
    ends = [piece[[0, -1], 0] for piece in smooth.pieces]
    np.testing.assert_allclose(ends, [[0.78, 4], [6, 6], [6, 8]], atol=0.15)
    assert smooth.pieces[0][:, 1].min() > 32  # the arc ends at 34, above a wall


def test_the_population_grows_and_the_front_is_that_of_the_whole_sample():
    problem, batches = recorded(lambda x: x, jm.Real(0, 1, 2))
    result = jm.solve(problem, jm.RandomSearch(**PURE), max_evaluations=700)
    assert [len(batch) for batch in batches] == [100, 130, 169, 220, 81]
    assert result.n_evaluations == 700
    expected = moocore.filter_dominated(np.vstack(batches))
    np.testing.assert_array_equal(result.f, expected[expected[:, 0].argsort()])


@pytest.mark.parametrize(
    "options", [{"sampling": "stratified"}, {"sampling": "grid"}, {"guided": True}]
)
def test_fitted_sampling_wastes_less(options):
    def in_band(x):  # 19% of the square
        return x * [1, -1], np.abs(x[:, :1] - x[:, 1:]) - 0.1, None

    problem, batches = recorded(in_band, jm.Real(0, 1, 2), n_inequalities=1)
    result = jm.solve(problem, jm.RandomSearch(**PURE, **options), max_evaluations=1500)
    assert np.mean(in_band(np.vstack(batches[-3:]))[1] <= 0) > 0.33
    assert np.ptp(result.f[:, 0]) > 0.8


@pytest.mark.parametrize("cover", [sampling.Strata, sampling.Grid])
def test_a_cover_grows_from_one_point_over_the_feasible_set(cover):
    random, state = np.random.default_rng(0), cover.empty(2).including(np.array([[0.06, 0.5]]))
    for _ in range(20):
        u = state.draw(500, random)
        state = state.including(u[u[:, 0] < 0.125])
    assert np.ptp(u[:, 1]) > 0.95
    assert u[:, 0].max() < 0.19


def test_the_nadir_test_drops_only_dominated_points():
    random = np.random.default_rng(0)
    for m in (2, 3, 5):
        front, f = 0.5 * random.dirichlet(np.ones(m), 30), random.random((2000, m))
        dropped = f[~dominance.passes_nadir_test(front, f)]
        assert len(dropped) > 50
        assert np.all(front <= dropped[:, None], axis=2).any(axis=1).all()


def test_the_share_ahead_is_the_area_beyond_the_smoothed_front():
    t = np.linspace(0, 1, 30)
    f = np.random.default_rng(0).random((3000, 2))
    share = stopping.share_ahead(np.column_stack([t, 1 - t]), f, 0.005, None, np.ones(2))
    assert share == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(3000))
    assert np.isnan(stopping.share_ahead(f[:1], f[:100], 0.005, None, np.ones(2)))


def test_the_rules():
    assert stopping.is_met("smoother", (0.3, 0.04, np.nan, 0.05), 0.05)
    assert not stopping.is_met("smoother", (0.04, 0.3, 0.04), 0.05)
    assert not stopping.is_met("smoother", (0.3,) * 9, 0.05)
    assert stopping.is_met("logistic", (0.3,) * 8, 0.05)
    assert not stopping.is_met("logistic", tuple(0.3 * 0.9 ** np.arange(9)), 0.05)


def test_the_logistic_model_recovers_known_odds():
    random = np.random.default_rng(0)
    good, bad = np.sqrt(random.random((600, 1))), 1 - np.sqrt(random.random((600, 1)))
    u = np.linspace(0.1, 0.9, 50)[:, None]  # the densities are 2u and 2 - 2u, so the chance is u
    assert np.abs(logistic.fit(good, bad, random)(u) - u[:, 0]).mean() < 0.05


def cone(a, b):
    """Three units of one objective are always worth more than one of the other."""
    return jnp.all(jnp.array([[3, 1], [1, 3]]) @ (a - b) >= 0)


def by_a_margin(a, b):
    return jnp.all(a > b + 0.1)


@pytest.mark.parametrize("relation", [cone, by_a_margin])
def test_an_own_relation_matches_brute_force(relation):
    f = np.random.default_rng(0).random((700, 2), np.float32)
    differences = f[:, None] - f
    beats = np.all(differences > 0.1, axis=2)
    if relation is cone:
        beats = np.all(differences @ [[3, 1], [1, 3]] > 0, axis=2)
    rows = dominance.own_survivors(relation, -f[:0], -f, np.array([-1, -1], np.int8))
    assert sorted(rows) == np.flatnonzero(~beats.any(axis=0)).tolist()


def test_an_own_relation_narrows_or_widens_the_front():
    disc = jm.Problem(
        lambda x: x, jm.Real(0, 1, 2), inequalities=lambda x: x @ x - 1, maximize=[0, 1]
    )
    narrow = jm.solve(disc, jm.RandomSearch(dominates=cone))
    np.testing.assert_allclose(narrow.f[[0, -1], 0], np.array([1, 3]) / np.sqrt(10), atol=0.03)
    wide = jm.solve(disc, jm.RandomSearch(dominates=by_a_margin), max_evaluations=3000)
    assert 0.82 < np.linalg.norm(wide.f, axis=1).min() < 0.9


def test_a_tiny_feasible_set_and_an_equality():
    tiny = jm.Problem(
        lambda x: x[:2], jm.Real(0, 1, 4), inequalities=lambda x: jnp.abs(x - 0.5) - 0.01
    )
    assert jm.solve(tiny, jm.RandomSearch(), max_evaluations=1000).f.sum(axis=1).min() < 0.982
    curve = jm.Problem(lambda x: x, jm.Real(0, 1, 2), equalities=lambda x: x @ x - 1)
    result = jm.solve(curve, jm.RandomSearch(), max_evaluations=3000)
    assert len(result) == 100
    np.testing.assert_allclose(np.linalg.norm(result.f, axis=1), 1, atol=1e-5)


def test_discrete_variables_reach_the_whole_front():
    problem = jm.Problem(lambda x: [x.sum(), jnp.sum((x - 3) ** 2)], jm.Integer(0, 3, 4))
    result = jm.solve(problem, jm.RandomSearch(guided=True))
    assert result.f[:, 0].tolist() == list(range(13))
    assert np.ptp(result.x, axis=1).max() == 1


def test_one_objective_with_nan_and_nothing_feasible():
    root = jm.Problem(lambda x: jnp.sqrt(x) - x**2 + x**4, jm.Real(-1, 1))
    with pytest.warns(RuntimeWarning, match="NaN"):
        assert abs(jm.solve(root, jm.RandomSearch()).x.item()) < 1e-4
    nowhere = jm.Problem(lambda x: [x, 1 - x], jm.Real(0, 1), inequalities=lambda x: 2 - x)
    result = jm.solve(nowhere, jm.RandomSearch(sampling="grid", guided=True), max_evaluations=1000)
    assert (result.status, result.least_violating.x) == ("infeasible", 1)


@pytest.mark.parametrize("budget", [1, 101, 999])
def test_the_budget_holds(budget):
    assert jm.solve(LINEAR, jm.RandomSearch(), max_evaluations=budget).n_evaluations <= budget


def test_options_of_solve():
    method, budget = jm.RandomSearch(), {"max_evaluations": 5000}
    best = jm.solve(LINEAR, method, scalarization=jm.WeightedSum([1, 2], scale=[1, 1]), **budget)
    np.testing.assert_allclose(best.f, [[0.6, 0.9]], atol=0.02)
    part = jm.solve(LINEAR, method, region=([0.6, 0], [0.8, 1]), **budget)
    assert 0.6 <= part.f[:, 0].min() < part.f[:, 0].max() <= 0.8
    warm = jm.solve(LINEAR, method, initial=part, max_evaluations=len(part))
    np.testing.assert_allclose(warm.f, part.f)


def test_a_stopped_run_resumes_from_its_checkpoint(tmp_path):
    method = jm.RandomSearch(sampling="stratified", guided=True)
    options = {"max_evaluations": 2000, "checkpoint": tmp_path / "run"}
    assert jm.solve(LINEAR, method, max_seconds=1e-9, **options).status == "stopped"
    whole = jm.solve(LINEAR, method, max_evaluations=2000)
    np.testing.assert_array_equal(jm.solve(LINEAR, method, **options).f, whole.f)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"growth": 1}, ValueError, "growth must be one number above 1"),
        ({"n_particles": 0}, ValueError, "n_particles must be"),
        ({"sampling": "sobol"}, ValueError, "sampling must be one of"),
        ({"stop": "never"}, ValueError, "stop must be one of"),
        ({"tolerance": 5}, ValueError, "tolerance must be one number between 0 and 1"),
        ({"guided": "yes"}, TypeError, "guided must be True or False"),
        ({"dominates": 3}, TypeError, "dominates must be a function"),
        ({"dominates": lambda a, b: a < b}, ValueError, "one True or False"),
        ({"dominates": lambda a, b: a[0] < b[0] and a[1] < b[1]}, TypeError, "a JAX function"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        jm.solve(LINEAR, jm.RandomSearch(**options))


def test_programs_lower_for_cuda():
    method = jm.RandomSearch(dominates=cone)
    names = lower_programs(lambda: jm.solve(LINEAR, method, max_evaluations=500))
    assert names == {"outputs", "beaten_in_block"}
