import itertools

import jax
import moocore
import numpy as np
import pytest
from pymoo.problems import get_problem
from scipy.stats import ortho_group

import jaxmoo as jm

T = np.linspace(0, 1, 200)


def solved(function, space, budget, n_objectives=2, box=None, problem=None, **options):
    """Return the result for a vectorized function, and the batches that it got."""

    def recorded(x):
        batches.append(space_of.flatten(x))
        return function(x)

    batches = []
    simulator = jm.black_box(recorded, n_objectives, vectorized=True, **box or {})
    stated = jm.Problem(simulator, space, **problem or {})
    space_of = stated.space
    result = jm.solve(stated, max_evaluations=budget, **options)
    assert result.method == "Surrogate"
    assert len(np.unique(np.vstack(batches), axis=0)) == result.n_evaluations <= budget
    return result, batches


def spheres(x):
    return np.column_stack([np.sum(x**2, axis=1), np.sum((x - 1) ** 2, axis=1)])


def test_two_spheres_take_a_hundred_evaluations_in_full_batches_and_nothing_compiles(caplog):
    with jax.log_compiles():
        result, batches = solved(spheres, jm.Real(-5, 5, 6), 100)
    assert "Compiling" not in caplog.text
    assert min(map(len, batches)) >= 4 and np.median(list(map(len, batches))) == 8
    assert moocore.hypervolume(result.f / 6, [1, 1]) > 0.95 * 5 / 6


def test_the_front_along_a_curved_inequality_is_found_whatever_the_units():
    def quarter(x):
        return x[:, :2] * [1e-6, 1e6], 1e4 * (np.sum((x - 1) ** 2, axis=1) - 1)

    result, _ = solved(quarter, jm.Real(0, 3, 4), 200, box={"n_inequalities": 1})
    front = 1 - np.column_stack([np.cos(T * np.pi / 2), np.sin(T * np.pi / 2)])
    assert result.g.max() <= 0 and moocore.igd(result.f / [1e-6, 1e6], front) < 0.025


def test_an_equality_that_is_no_quadratic_is_met():
    def tied(x):
        return x[:, :2], None, x[:, 1] - np.exp(-2 * x[:, 0]) - np.sin(x[:, 2] - 0.4) ** 2

    result, _ = solved(tied, jm.Real(0, 1, 3), 300, box={"n_equalities": 1})
    assert np.abs(result.h).max() < 1e-5
    assert moocore.igd(result.f, np.column_stack([T, np.exp(-2 * T)])) < 0.03


def test_few_calls_go_to_points_that_violate_a_jax_constraint():
    wall = {"inequalities": lambda x: 1.5 - x.sum()}
    result, batches = solved(spheres, jm.Real(-2, 2, 3), 80, problem=wall)
    assert np.vstack(batches[1:]).sum(axis=1).min() >= 1.5
    assert result.f[:, 0].min() == pytest.approx(0.75, abs=0.05)


def test_labels_whole_numbers_and_a_fixed_variable():
    def design(x):
        extra = np.array([2, 0, 3, 1])[x["metal"]] + np.sum((x["ribs"] - [3, 11]) ** 2, axis=1) / 9
        return spheres(x["shape"][:, :2]) + extra[:, None]

    space = {
        "shape": jm.Real([-2, -2, 0.5], [2, 2, 0.5]),
        "ribs": jm.Integer(0, 20, 2),
        "metal": jm.Categorical(["tin", "steel", "oak", "clay"]),
    }
    result, _ = solved(design, space, 250)
    assert moocore.hypervolume(result.f / 2, [1, 1]) > 0.96 * 5 / 6


def test_three_objectives_one_of_them_maximized():
    def octant(x):
        a, b = x[:, :2].T * np.pi / 2
        radius = 1 + np.sum((x[:, 2:] - 0.3) ** 2, axis=1, keepdims=True)
        return radius * np.column_stack([np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), -np.sin(a)])

    result, _ = solved(octant, jm.Real(0, 1, 6), 400, 3, problem={"maximize": 2})
    assert moocore.igd(np.abs(result.f), moocore.generate_ndset(500, 3, "sphere", seed=0)) < 0.09


@pytest.mark.parametrize("penalty", [np.nan, 1e300])
@pytest.mark.filterwarnings("error", "ignore:.*NaN or infinite")
def test_a_region_of_failures_or_penalties_is_avoided(penalty):
    def fragile(x):
        return np.where(x[:, :1] + x[:, 1:2] < -0.3, penalty, spheres(x))

    result, batches = solved(fragile, jm.Real(-3, 2, 4), 200)
    assert np.mean(np.vstack(batches[1:])[:, :2].sum(axis=1) < -0.3) < 0.15
    assert moocore.hypervolume(result.f / 4, [1, 1]) > 0.95 * 5 / 6


def test_a_small_space_is_exhausted_and_gives_the_exact_front():
    costs = np.random.default_rng(0).normal(size=(6, 2))
    result, _ = solved(lambda x: np.sin(x @ costs), jm.Binary(6), 500)
    everything = np.sin(np.array(list(itertools.product([0, 1], repeat=6))) @ costs)
    assert (result.n_evaluations, result.converged) == (64, True)
    np.testing.assert_allclose(result.f, np.unique(moocore.filter_dominated(everything), axis=0))


def test_a_region_gets_most_of_the_calls():
    result, batches = solved(spheres, jm.Real(-2, 2, 3), 200, region=([0, 0], [0.5, 3]))
    assert len(result) > 30 and result.f[:, 0].max() <= 0.5
    assert np.mean(spheres(np.vstack(batches[-10:]))[:, 0] < 0.7) > 0.6


def test_an_ample_budget_gets_past_local_fronts():
    def rippled(x):
        y = x[:, 1:] - 0.17
        g = 1 + np.sum(y**2 + 5 - 5 * np.cos(12 * np.pi * y), axis=1)
        return np.column_stack([x[:, 0], g - np.sqrt(x[:, 0] * g)])

    result, _ = solved(rippled, jm.Real(0, 1, 4), 8000)
    assert np.abs(result.x[:, 1:] - 0.17).max() < 0.02  # the next valleys are a sixth away
    assert moocore.igd(result.f, np.column_stack([T, 1 - np.sqrt(T)])) < 0.01


def test_an_ample_budget_gets_past_ripples_that_lie_across_the_axes():
    rotation = ortho_group.rvs(5, random_state=0)

    def rastrigin_and_bowl(x):
        y = (x - 1.3) @ rotation
        ripples = np.sum(y**2 + 10 - 10 * np.cos(2 * np.pi * y), axis=1)
        return np.column_stack([ripples, np.sum((x + 2) ** 2, axis=1)])

    result, _ = solved(rastrigin_and_bowl, jm.Real(-5, 5, 5), 12_000)
    assert result.f[:, 0].min() < 2.1  # one of the best 51 valleys, of 100,000
    assert result.f[:, 1].min() < 1e-3


def test_a_part_of_the_front_in_a_valley_of_its_own_is_found():
    wfg8 = get_problem("wfg8", n_var=10, n_obj=2, k=4)
    result, _ = solved(wfg8.evaluate, jm.Real(wfg8.xl, wfg8.xu), 25_000)
    # Without that valley it stays under 0.3; the particles reach 0.31 to 0.36.
    assert moocore.hypervolume(result.f / [2, 4], 1.1) > 0.31


@pytest.mark.filterwarnings("ignore:.*NaN or infinite")
def test_the_search_for_other_valleys_resumes_to_the_same_bits(tmp_path):
    def design(x):
        y = np.column_stack([x["shape"], x["ribs"] / 7])
        f = np.sum(y**2 - np.cos(9 * y), axis=1) + np.sin(40 * y[:, 0] * y[:, 1]) / 9
        return np.where(y[:, 0] > 1.5, np.nan, f), 0.2 - y[:, 1]

    def interrupted(x):
        counts.append(len(x["ribs"]))
        if len(counts) == 34:  # the explorers, CMA-ES and a scan are all under way
            raise OSError("licence")
        return design(x)

    def solve(function, **options):
        box = jm.black_box(function, 1, n_inequalities=1, vectorized=True)
        return jm.solve(jm.Problem(box, space), max_evaluations=12_000, **options)

    space = {"shape": jm.Real([-2, -2, -2, 1], [2, 2, 2, 1]), "ribs": jm.Integer(-9, 9)}
    counts = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxmoo.methods.surrogate.method._LEAST_PATIENCE", 4000)
        with pytest.raises(OSError, match="licence"):
            solve(interrupted, checkpoint=tmp_path / "run")
        resumed, whole = solve(interrupted, checkpoint=tmp_path / "run"), solve(design)
    assert resumed.n_evaluations == whole.n_evaluations == sum(counts) - counts[33]
    np.testing.assert_array_equal(resumed._record.values, whole._record.values)
