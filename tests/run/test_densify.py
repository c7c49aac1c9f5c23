import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from lowering import lower_programs
from scipy.spatial import Delaunay, KDTree

import jaxmoo as jm

CIRCLE, SPHERE = jm.problems.dtlz2(4, 2), jm.problems.dtlz2(4, 3)
ZDT3 = jm.problems.zdt3(2)
ZDT3_PIECES = [[0, 0.083], [0.1823, 0.2577], [0.4094, 0.4538], [0.6184, 0.6525], [0.8234, 0.8518]]
ZDT3_X = np.column_stack([np.linspace(*np.transpose(ZDT3_PIECES), 8).T.ravel(), np.zeros(40)])


def on_circle(n, noise=0.0):
    rest = 0.5 + noise * np.random.default_rng(0).standard_normal((n, 3))
    return np.column_stack([np.linspace(0, 1, n), rest])


def on_sphere():
    w = jm.directions(3, 66)
    angles = np.arctan2(w[:, 2], np.hypot(w[:, 0], w[:, 1])), np.arctan2(w[:, 1], w[:, 0])
    return np.column_stack([np.transpose(angles) * 2 / np.pi, np.full((66, 2), 0.5)])


def steps(f):
    return np.linalg.norm(np.diff(f, axis=0), axis=1)


def test_a_circle_is_filled_evenly_from_end_to_end():
    result = jm.densify(CIRCLE, on_circle(12), n_points=200)
    assert (len(result), result.status, result.method) == (200, "ok", "Densify")
    np.testing.assert_allclose(np.linalg.norm(result.f, axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(steps(result.f), np.pi / 2 / 199, rtol=0.2)
    np.testing.assert_allclose(CIRCLE.evaluate(result.x[77]).f, result.f[77], atol=1e-6)


def test_correction_improves_on_points_that_share_an_error():
    x = on_circle(12) + np.array([0, 0.1, -0.1, 0.1])
    errors = [
        np.linalg.norm(jm.densify(CIRCLE, x, n_points=200, n_moves=n).f, axis=1).mean() - 1
        for n in (0, 10)
    ]
    assert errors[0] == pytest.approx(0.03, rel=0.01)
    assert errors[1] < errors[0] / 6


def test_a_seed_fixes_the_result():
    a, b, c = (jm.densify(CIRCLE, on_circle(12, 0.02), n_points=200, seed=s).f for s in (1, 1, 2))
    assert np.array_equal(a, b)
    assert not np.array_equal(a, c)


def test_only_the_plain_method_stays_inside_the_simplex():
    rays = np.abs(np.random.default_rng(0).standard_normal((3000, 3)))
    truth = rays / np.linalg.norm(rays, axis=1)[:, None]
    plain = jm.densify(SPHERE, on_sphere(), n_points=600, plain=True)
    ours = jm.densify(SPHERE, on_sphere(), n_points=600, n_moves=0)
    assert plain.n_evaluations == 66 + 600
    assert KDTree(plain.f).query(truth)[0].max() > 0.08
    assert KDTree(ours.f).query(truth)[0].max() < 0.06


def test_pieces_are_fitted_apart_and_gaps_get_no_targets():
    assert jm.inverse_map(ZDT3, ZDT3_X).n_pieces == 5
    assert jm.inverse_map(ZDT3, ZDT3_X, plain=True).n_pieces == 1
    result = jm.densify(ZDT3, ZDT3_X, n_points=200, n_moves=0)
    assert len(result) == 200
    counts = [
        np.sum(abs(result.f[:, 0] - (a + b) / 2) < (b - a) / 2 + 1e-3) for a, b in ZDT3_PIECES
    ]
    assert sum(counts) == 200
    assert min(counts) > 20


def test_a_stretch_that_the_points_missed_is_filled():
    x = np.delete(on_circle(30), slice(10, 20), axis=0)
    assert jm.inverse_map(CIRCLE, x).n_pieces == 1
    assert steps(jm.densify(CIRCLE, x, n_points=200).f).max() < 0.012


@pytest.mark.parametrize("region", [[[0.6, 0.8], [0.8, 0.6]], [[0.6, -np.inf], [0.8, np.inf]]])
def test_two_rows_are_corners_of_a_box(region):
    f = jm.densify(CIRCLE, on_circle(12), n_points=200, region=region).f
    assert len(f) == 200
    np.testing.assert_allclose(f[[0, -1], 0], [0.6, 0.8], atol=2e-3)
    assert steps(f).max() < 3 * steps(f).mean()


def test_more_rows_span_a_hull():
    corners = np.array([[3, 2, 2], [2, 3, 2], [2, 2, 3]]) / np.sqrt(17)
    f = jm.densify(SPHERE, on_sphere(), n_points=100, region=corners, n_moves=0).f
    flat, hull = (z[:, :2] - z[:, 2:] for z in (f, corners))
    assert len(f) == 100
    assert np.all(Delaunay(1.05 * hull).find_simplex(flat) >= 0)
    assert KDTree(f).query(corners)[0].max() < 0.02


def test_a_large_surface_is_filled_and_a_huge_one_refused():
    assert len(jm.densify(SPHERE, on_sphere(), n_points=6000, n_moves=0)) > 5990
    with pytest.raises(MemoryError, match="lower n_points"):
        jm.densify(SPHERE, on_sphere(), n_points=10**10)


def test_one_row_is_a_target():
    result = jm.densify(CIRCLE, on_circle(12), n_points=9, region=[0.6, 0.8], n_moves=0)
    np.testing.assert_allclose(result.f, [[0.6, 0.8]], atol=1e-3)


def test_a_target_in_a_real_gap_warns():
    with pytest.warns(RuntimeWarning, match="gap of the front") as caught:
        result = jm.densify(ZDT3, ZDT3_X, n_points=1, region=[0.53, -0.12], n_moves=0)
    assert min(abs(result.f[0, 0] - rim) for rim in (0.4538, 0.6184)) < 0.01
    assert caught[0].filename == __file__


def test_the_map_answers_in_the_users_signs_and_structure():
    problem = jm.Problem(
        lambda x: {"cost": x["a"] ** 2 + x["kind"] % 2, "gain": 1e6 * x["a"] + x["n"]},
        {"a": jm.Real(1, 3), "n": jm.Integer(0, 9), "kind": jm.Categorical(list("pqr"))},
        maximize="gain",
    )
    x = {"a": np.linspace(1, 3, 20), "n": np.full(20, 9), "kind": 2 * (np.arange(20) % 2)}
    inverse = jm.inverse_map(problem, x)
    design = inverse([4, 2e6])
    assert design["a"] == pytest.approx(2, abs=1e-3)
    assert design["n"] == 9
    many = inverse(np.column_stack([np.linspace(1, 3, 50) ** 2, np.linspace(1e6, 3e6, 50)]))
    assert set(many["kind"]) == {0, 2}


def test_the_error_tells_a_clean_set_from_a_noisy_one():
    clean, noisy = (jm.inverse_map(CIRCLE, on_circle(60, noise)).error for noise in (0, 0.02))
    assert clean < 1e-8
    assert noisy == pytest.approx(0.75 * 0.02**2, rel=0.4)


def test_weights_stand_in_for_the_projection():
    problem = jm.Problem(lambda x: [x**2, (x - 1) ** 2], jm.Real(0, 1))
    weights = jm.directions(2, 6)  # the optimum of a weighted sum is x = w[1]
    assert jm.inverse_map(problem, weights[:, 1], weights=weights)([3, 1]) == pytest.approx(0.25)
    region = [[0.9, 0.1], [0.7, 0.3]]
    result = jm.densify(
        problem, weights[:, 1], weights=weights, region=region, n_points=21, n_moves=0
    )
    np.testing.assert_allclose(result.x, np.linspace(0.1, 0.3, 21), atol=2e-3)


def test_predictions_stay_on_curved_constraints():
    problem = jm.Problem(
        lambda x: x[:2],
        jm.Real(0, 2, 3),
        inequalities=lambda x: 1 - x[0] ** 2 - x[1] ** 2,
        equalities=lambda x: x[2] - x[0] * x[1],
    )
    a, b = np.cos(np.linspace(0, 1.57, 6)), np.sin(np.linspace(0, 1.57, 6))
    result = jm.densify(problem, np.column_stack([a, b, a * b]), n_points=100, n_moves=0)
    assert len(result) == 100
    assert result.g.max() <= 0
    assert np.abs(result.x[:, 2] - result.x[:, 0] * result.x[:, 1]).max() < 1e-5
    assert np.linalg.norm(result.f, axis=1).max() < 1.005


def test_shares_stay_on_their_simplex_and_reach_the_exact_frontier():
    variances = np.array([1.0, 2.0, 4.0])
    problem = jm.Problem(lambda x: [x[2], x**2 @ variances], jm.Simplex(3), maximize=0)
    t = np.linspace(1 / 7, 1, 5)
    result = jm.densify(problem, np.column_stack([1 - t, 1 - t, 2 * t]) / 2, n_points=100)
    np.testing.assert_allclose(result.x.sum(axis=1), 1, atol=1e-6)
    t = result.f[:, 0]
    assert np.mean(result.f[:, 1] - (2 / 3 * (1 - t) ** 2 + 4 * t**2)) < 0.007  # 0.02 as given


@pytest.mark.parametrize("m", [4, 7])
def test_many_objectives(m):
    problem = jm.Problem(lambda x: x, jm.Simplex(m))
    result = jm.densify(problem, jm.directions(m, 60), n_points=300, n_moves=0)
    assert len(result) == 300
    assert moocore.is_nondominated(result.f).all()


@pytest.mark.parametrize("budget", [12, 13, 100, 500])
def test_a_black_box_is_counted_and_kept_within_its_budget(budget):
    calls = []

    def parabolas(x):
        calls.append(x)
        return [x**2, (x - 1) ** 2]

    problem = jm.Problem(jm.black_box(parabolas, 2), jm.Real(0, 1))
    result = jm.densify(problem, np.linspace(0, 1, 12), n_points=90, max_evaluations=budget)
    assert result.n_evaluations == len(calls) <= budget
    assert len(result) >= min(0.8 * budget, 90)


def test_degenerate_fronts():
    line = jm.Problem(lambda x: [x, 1 - x, 5.0], jm.Real(0, 1))
    f = jm.densify(line, [0.0, 0.0, 1.0], n_points=51, n_moves=0).f
    np.testing.assert_allclose(f[:, 0], np.linspace(0, 1, 51), atol=2e-3)
    assert len(jm.densify(line, 0.5, n_points=5, n_moves=0)) == 1
    assert np.isnan(jm.inverse_map(line, [0.0, 1.0]).error)
    single = jm.Problem(lambda x: x**2, jm.Real(-1, 1))
    assert jm.densify(single, [0.0, 0.5], n_points=5, n_moves=0).x.tolist() == [0]


def test_invalid_predictions_are_rejected():
    problem = jm.Problem(
        lambda x: [x, jnp.where(abs(x - 0.55) < 0.03, jnp.nan, 1 - x)], jm.Real(0, 1)
    )
    with pytest.warns(RuntimeWarning, match="NaN"):
        result = jm.densify(problem, np.linspace(0, 1, 11), n_points=100, n_moves=0)
    assert np.isfinite(result.f).all()
    assert len(result) > 90


def test_infeasible_points_give_no_map():
    problem = jm.Problem(lambda x: [x, 1 - x], jm.Real(0, 1), inequalities=lambda x: 2 - x)
    assert jm.densify(problem, [0.1, 0.9], n_points=10).status == "infeasible"
    with pytest.raises(ValueError, match="x holds no feasible point"):
        jm.inverse_map(problem, [0.1, 0.9])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": np.zeros((5, 3))}, "x does not fit the space"),
        ({"x": np.zeros((0, 4))}, "x holds no points"),
        ({"x": on_circle(5) * 2}, "point 3 of x is not in the space"),
        ({"region": [1, 2, 3]}, "region needs 2 entries in a row"),
        ({"region": [0, np.inf]}, "region must be finite"),
        ({"weights": np.ones((4, 2))}, "weights has 4 rows and x has 5"),
        ({"weights": -np.ones((5, 2))}, "weights must be non-negative"),
        ({"weights": np.ones((5, 2))}, "weights are all"),
        ({"n_moves": -1}, "n_moves must be a whole number"),
        ({"n_points": 0}, "n_points must be a whole number"),
        ({"max_evaluations": 3}, "max_evaluations is 3"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        jm.densify(CIRCLE, **{"x": on_circle(5), "n_points": 10} | arguments)


def test_programs_lower_for_cuda():
    x = np.column_stack([t := np.linspace(-1, 1, 9), t**3 - 3 * t])
    names = lower_programs(lambda: jm.densify(jm.problems.yun(), x, n_points=30, n_moves=1))
    assert names == {"outputs", "moved"}
