import itertools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from lowering import lower_programs
from scipy.optimize import linprog

import jaxmoo as jm
from bench.cases.references import (
    excess_variance,
    knapsack,
    normalized_igd,
    orlib_portfolio,
    true_front,
)

UNIT = jm.Real(0, 1)
ZDT1 = jm.problems.zdt1()
SCALED = jm.Problem(
    lambda x, data: ZDT1.objectives(x) * data[0] + data[1], ZDT1.space, data=np.ones((2, 2))
)


@pytest.mark.parametrize(
    ("name", "limit"), [("zdt3", 0.005), ("zdt4", 0.0042), ("dtlz1", 0.012), ("dtlz3", 0.032)]
)
def test_fronts_match_the_true_ones(name, limit):
    problem, n = getattr(jm.problems, name)(10), 100 if name[0] == "z" else 300
    result = jm.solve(problem, n_points=n)
    assert moocore.igd(result.f, true_front(name)) < limit
    assert moocore.is_nondominated(result.f).sum() == n
    np.testing.assert_allclose(jax.vmap(problem.evaluate)(result.x).f, result.f, atol=1e-4)
    assert result.history.distance[-1] < result.history.distance[0] / 20


def test_a_concave_front_that_collapses_to_a_point_grows_back():
    problem, front = jm.problems.zdt2(), true_front("zdt2")
    assert max(moocore.igd(jm.solve(problem, seed=s).f, front) for s in range(20)) < 0.0045


@pytest.mark.parametrize("data", [[[1, 1e6], [0, 0]], [[1, 1], [0, -1000]]])
def test_scale_and_shift_do_not_matter(data):
    data = np.array(data, float)
    f = jm.solve(SCALED.with_data(data)).f
    assert moocore.igd((f - data[1]) / data[0], true_front("zdt1")) < 0.0042


@pytest.mark.usefixtures("public_data")
def test_a_real_portfolio_reaches_the_exact_frontier():
    problem, frontier = orlib_portfolio(5)
    result = jm.solve(problem)
    assert normalized_igd(result.f, frontier) < 0.006
    assert abs(excess_variance(result.f, frontier)) < 0.1
    np.testing.assert_allclose(result.x.sum(axis=1), 1, atol=1e-5)


@pytest.mark.parametrize("m", [5, 20, 50])
def test_many_objectives_converge_to_the_sphere(m):
    f = jm.solve(jm.problems.dtlz2(n_objectives=m), max_evaluations=300_000).f
    assert len(f) == 100
    assert np.median(np.linalg.norm(f, axis=1)) < 1.02
    assert np.sum(f.max(axis=0) > 0.8) >= min(m, 20)


@pytest.mark.parametrize("seed", range(5))
def test_an_active_constraint_needs_no_weight(seed):
    result = jm.solve(jm.problems.yun(), seed=seed)
    t = np.linspace(-1, 1, 500)
    assert normalized_igd(result.f, np.c_[t, t**3 - 3 * t]) < 0.005
    assert result.g.max() <= 0


def test_equalities_and_equal_bounds_hold():
    problem = jm.Problem(
        lambda x: x[:2],
        jm.Real([0, 0, 0, 0.1], [1, 1, 1, 0.1]),
        equalities=lambda x: [x[0] - x[2], 1e6 * (x[0] ** 2 + x[1] ** 2 - 1)],
    )
    x = jm.solve(problem).x
    np.testing.assert_allclose(x[:, 0], x[:, 2], atol=1e-5)
    np.testing.assert_allclose(np.hypot(x[:, 0], x[:, 1]), 1, atol=1e-5)
    assert np.all(x[:, 3] == 0.1)
    assert len(x) == 100
    assert np.ptp(x[:, 0]) > 0.99


def test_mixed_variables_match_enumeration():
    def objectives(x):
        extra = (x["r"] - 0.3) ** 2 + (x["c"] != 1) + jnp.sum(x["b"] != np.array([1, 0, 1]))
        return [x["n"] + extra, extra - x["n"]]

    choice = jm.Categorical(["oak", "ash", "elm"])
    space = {"n": jm.Integer(-2, 3), "r": UNIT, "c": choice, "b": jm.Binary(3)}
    result = jm.solve(jm.Problem(objectives, space))
    assert result.x["n"].dtype.kind == "i"
    np.testing.assert_allclose(result.f, [[n, -n] for n in range(-2, 4)], atol=1e-4)
    assert set(result.to_pandas()["c"]) == {"ash"}


@pytest.mark.parametrize(
    "extra",
    [
        jnp.sqrt,
        lambda y: jnp.floor(10 * y),
        lambda y: jax.lax.while_loop(lambda v: v > 2, lambda v: v / 2, y),
    ],
)
def test_bad_and_missing_gradients(extra):
    f = jm.solve(jm.Problem(lambda x: [x[0], 1 - x[0] + extra(x[1])], jm.Real(0, 1, 2))).f
    np.testing.assert_allclose(f, np.linspace([0, 1], [1, 0], 100), atol=4e-3)


def test_a_constant_objective():
    f = jm.solve(jm.Problem(lambda x: [x, 1 - x, 5], UNIT)).f
    assert np.all(f[:, 2] == 5)
    assert np.diff([0, *f[:, 0], 1]).max() < 0.012


@pytest.mark.parametrize("m", [1, 2])
def test_without_conflict_there_is_one_point(m):
    result = jm.solve(jm.Problem(lambda x: [jnp.sum((x - 0.3) ** 2)] * m, jm.Real(-1, 1, 3)))
    np.testing.assert_allclose(result.x, [[0.3] * 3], atol=1e-3)


def test_every_program_lowers_for_cuda():
    assert lower_programs(lambda: jm.solve(ZDT1)) == {"evaluate", "kernel_moves", "gradient_moves"}


@pytest.mark.usefixtures("public_data")
def test_a_knapsack_nears_its_exact_front():
    problem, exact = knapsack()
    reference = exact.min(axis=0) - 0.1 * np.ptp(exact, axis=0)
    result = jm.solve(problem, jm.SMC())
    found, whole = (moocore.hypervolume(f, reference, maximise=True) for f in (result.f, exact))
    assert 0.994 * whole < found <= whole
    assert result.g.max() <= 0


@pytest.mark.parametrize("space", [jm.Real(-1, 2, 6), jm.Simplex(6, lower=0.01)])
def test_moves_stay_inside_affine_inequalities(space):
    random, seen = np.random.default_rng(0), []
    normals, costs = random.normal(size=(9, 6)), random.normal(size=(2, 6))
    limits = normals.mean(axis=1) + 0.05

    def objectives(x):
        seen.append(x)
        return x @ costs.T

    box = jm.black_box(objectives, 2, vectorized=True)
    problem = jm.Problem(box, space, inequalities=lambda x: normals @ x - limits)
    result = jm.solve(problem, max_evaluations=30_000)
    late = np.concatenate(seen)[-10_000:]
    assert np.mean(np.all(late @ normals.T <= limits, axis=1)) > 0.99
    total = {"A_eq": np.ones((1, 6)), "b_eq": [1]} if isinstance(space, jm.Simplex) else {}
    for cost, f in zip(costs, result.f.T, strict=True):
        best = linprog(cost, normals, limits, bounds=np.c_[space.lower, space.upper], **total).fun
        assert f.min() - best < 0.01 * np.ptp(f)


def test_a_black_box_meets_curved_equalities():
    def model(x):
        return x[:, :2], x[:, :0], np.c_[np.sum(x**2, axis=1) - 1, 1e3 * (x[:, 2] - x[:, 3] ** 2)]

    box = jm.black_box(model, 2, n_equalities=2, vectorized=True)
    problem = jm.Problem(box, jm.Real(0, 1, 4), maximize=[0, 1])
    result, angle = jm.solve(problem, max_evaluations=25_000), np.linspace(0, np.pi / 2, 500)
    assert np.all(np.abs(model(result.x)[2]) < [1e-5, 1e-2])
    assert moocore.igd(result.f, np.c_[np.cos(angle), np.sin(angle)]) < 0.008


def test_an_equality_of_large_whole_numbers_holds_exactly():
    prices = np.array([100003, 250001, 399989, 75011])
    total = int(prices @ [3, 5, 2, 7])
    problem = jm.Problem(
        lambda x: [x[0] + x[1], x[2] + x[3]],
        jm.Integer(0, 20, 4),
        equalities=lambda x: prices @ x - total,
    )
    assert set(jm.solve(problem).x @ prices) == {total}


def test_few_evaluations_find_a_single_optimum_precisely():
    box = jm.black_box(lambda x: np.sum((x - 0.3) ** 2, axis=1), 1, vectorized=True)
    assert jm.solve(jm.Problem(box, jm.Real(-2, 2, 4)), max_evaluations=2000).f[0, 0] < 1e-5


def test_a_bulging_surface_is_covered_better_than_by_the_plain_lattice():
    rays, sphere = jm.directions(3, 300), moocore.generate_ndset(5000, 3, "sphere", seed=0)
    plain = rays / np.linalg.norm(rays, axis=1, keepdims=True)
    f = jm.solve(jm.problems.dtlz2(10), n_points=300).f
    assert moocore.hypervolume(f, 1.1) > moocore.hypervolume(plain, 1.1)
    assert moocore.igd(f, sphere) < 0.99 * moocore.igd(plain, sphere)


def test_an_early_stop_is_not_taken_for_lost_resolution(recwarn):
    speck = jm.Problem(lambda x: [x[0], 1 + x[1] - x[0] ** 2 * 1e-5], jm.Real(0, 1, 2))
    start = np.c_[np.linspace(0, 1, 5), np.zeros(5)]
    assert jm.solve(speck, initial=start, max_seconds=1e-9).status == "stopped"
    assert not recwarn.list
    with pytest.warns(RuntimeWarning, match="resolution is lost"):
        jm.solve(speck, initial=start, max_evaluations=1000)


def test_points_that_differ_only_by_rounding_count_once():
    costs = np.random.default_rng(0).random((2, 6, 6))
    tours = np.array([(0, *rest) for rest in itertools.permutations(range(1, 6))])
    exact = moocore.filter_dominated(costs[:, tours, np.roll(tours, 1, axis=1)].sum(axis=2).T)

    def lengths(keys):
        tour = jnp.argsort(keys)
        return jnp.asarray(costs)[:, tour, jnp.roll(tour, 1)].sum(axis=1)

    f = jm.solve(jm.Problem(lengths, jm.Real(0, 1, 6)), jm.SMC(gradients=False)).f
    np.testing.assert_allclose(f, exact[exact[:, 0].argsort()], rtol=1e-6)
