import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from lowering import lower_programs

import jaxmoo as jm
from bench.cases.example_fronts import example_fronts
from bench.cases.references import normalized_igd
from jaxmoo.methods.gibbs import kernel

YUN, YUN_FRONT = example_fronts()["yun"]


def awkward(x, data):
    """A line, with a part that is NaN, an offset and a unit that the data set."""
    second = (1 - x["share"] + (x["count"] - 3) ** 2) * data["unit"] + data["offset"]
    return {"gain": -x["share"], "cost": jnp.where(x["share"] < data["nan_below"], jnp.nan, second)}


DATA = {"unit": 1.0, "offset": 0.0, "nan_below": 0.0, "least": -1.0}
AWKWARD = jm.Problem(
    awkward,
    {"share": jm.Real(0, 1), "count": jm.Integer(0, 5), "twin": jm.Real(0, 1)},
    inequalities=lambda x, data: data["least"] - x["share"],
    equalities=lambda x, data: x["twin"] - x["share"] ** 2,
    maximize="gain",
    data=DATA,
)


def solve_awkward(**data):
    problem = AWKWARD.with_data(DATA | data)
    return jm.solve(problem, jm.GDEA(), n_points=20, max_evaluations=20_000)


@pytest.mark.parametrize("method", [jm.GDEA, jm.GoalAttainmentGibbs])
@pytest.mark.parametrize("noise_scale", [1e-3, None])
def test_each_model_traces_a_non_convex_front(method, noise_scale):
    result = jm.solve(YUN, method(noise_scale=noise_scale))
    assert result.method == method.__name__ and len(result) == 100
    assert normalized_igd(result.f, YUN_FRONT) < 0.01
    assert (result.g <= 0).all() and moocore.is_nondominated(result.f).all()


def test_a_seed_fixes_the_front_and_new_numbers_do_not_trace_again(monkeypatch):
    first = jm.solve(YUN, jm.GDEA(), seed=3)
    monkeypatch.setattr(kernel.frontier, "residuals", None)  # any new trace would call it
    assert np.array_equal(jm.solve(YUN, jm.GDEA(), seed=3).f, first.f)
    other = jm.solve(YUN, jm.GDEA(alpha=2, noise_scale=None), seed=3)
    assert not np.array_equal(other.f, first.f)


def test_supplied_observations_start_the_search():
    x = np.column_stack([YUN_FRONT[:, 0], np.minimum(YUN_FRONT[:, 1] + 1e-5, 2)])
    noisy = x + np.random.default_rng(0).normal(0, 0.01, x.shape)
    starts = [
        jm.solve(YUN, method).history.distance[0]
        for method in (jm.GDEA(), jm.GDEA(observed_x=x), jm.GDEA(observed_x=x, observed_f=noisy))
    ]
    assert max(starts[1:]) < starts[0] / 2


def test_a_region_focuses_the_front():
    result = jm.solve(YUN, jm.GDEA(), region=([0, -2], [0.3, 2]))
    assert (
        len(result) == 100 and 0 <= result.f[:, 0].min() < 0.01 < 0.29 < result.f[:, 0].max() <= 0.3
    )


def test_a_batch_of_scalarizations_gives_their_optima():
    weights = np.array([[0.75, 1], [1.5, 1], [0, 1]])
    result = jm.solve(YUN, jm.GDEA(), scalarization=jm.WeightedSum(weights, scale=1))
    assert result.x[:, 0] == pytest.approx(np.sqrt(1 - weights[:, 0] / 3), abs=0.01)
    best = (YUN_FRONT @ weights.T).min(axis=0)
    assert np.sum(result.f * weights, axis=1) == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("data", [{}, {"unit": 1e6}, {"offset": -1000.0}])
def test_mixed_variables_and_an_equality_in_any_units(data):
    result = solve_awkward(**data)
    assert result.n_evaluations <= 20_000
    assert np.all(result.x["count"] == 3) and np.abs(result.h).max() < 1e-5
    assert np.sort(result.x["share"]) == pytest.approx(np.linspace(0, 1, 20), abs=0.02)


def test_invalid_and_infeasible_points_are_reported():
    with pytest.warns(RuntimeWarning, match="NaN or infinite"):
        shares = solve_awkward(nan_below=0.5).x["share"]
    assert 0.5 <= shares.min() < 0.51 and shares.max() > 0.99
    with pytest.raises(ValueError, match="evaluations were NaN"):
        solve_awkward(nan_below=2.0)
    result = solve_awkward(least=2.0)
    assert result.status == "infeasible" and result.least_violating.x["share"] > 0.999


def test_the_programs_lower_for_cuda():
    def run():
        jm.solve(YUN, jm.GoalAttainmentGibbs())

    assert lower_programs(run) == {"evaluate", "kernel_moves"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_scale": 0}, "noise_scale.*None makes it unknown"),
        ({"alpha": -1}, "alpha"),
        ({"n_observations": 1}, "n_observations"),
        ({"n_observations": 10**9}, "lower n_observations"),
        ({"observed_x": [[0, 1, 2]]}, "observed_x does not fit"),
        ({"observed_x": [[0, 1], [5, 1]]}, "point 1 of observed_x"),
        ({"observed_x": [[0, 1]], "observed_f": np.ones((2, 2))}, "observed_f needs a row"),
        ({"observed_f": [[0, np.nan]]}, "observed_f must not contain NaN"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        jm.solve(YUN, jm.GDEA(**options))
