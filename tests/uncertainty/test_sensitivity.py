import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from legibility import illegible

import jaxmoo as jm

DATA = {"price": np.array([1.0, 2.0, 4.0]), "cap": 1, "demand": 2.0, "first": 0}


def objectives(x, data):
    return {"cost": data["price"] @ x**2, "output": x.sum() - data["demand"] * x[data["first"]] / 4}


PLANT = jm.Problem(
    objectives,
    jm.Real(0, 3, 3),
    inequalities=lambda x, data: x[0] - data["cap"],
    equalities=lambda x, data: x[1] - data["demand"] * x[2],
    maximize=["output"],
    data=DATA,
)


@pytest.fixture(scope="module")
def result():
    return jm.solve(PLANT, jm.Continuation(), n_points=12)


def least_cost(output, price, cap, demand):
    """The closed form: x1 = demand * x2, and x0 is where the marginal costs meet, or at its cap."""
    first, rest = 1 - demand / 4, 1 + demand
    curvature = (price[1] * demand**2 + price[2]) / rest**2
    x0 = np.minimum(curvature * first * output / (price[0] + curvature * first**2), cap)
    return price[0] * x0**2 + curvature * (output - first * x0) ** 2


def test_derivatives_match_differences_of_the_closed_form(result):
    found = jm.sensitivity(PLANT, result, "cost").data
    output, step = result.f[1:-1, 1], 1e-6
    inputs = {name: np.array(DATA[name], float) for name in ("price", "cap", "demand")}
    assert (result.x[1:-1, 0] < 0.99).any() and (result.x[1:-1, 0] > 0.99).any()
    for name, value in inputs.items():
        for index in np.ndindex(value.shape):
            move = np.zeros(value.shape)
            move[index] = step
            up, down = (least_cost(output, **inputs | {name: value + s * move}) for s in (1, -1))
            expected = (up - down) / (2 * step)
            np.testing.assert_allclose(found[name][1:-1, *index], expected, rtol=1e-3, atol=1e-4)
    assert np.isnan(found["first"]).all()


def test_a_maximized_objective_moves_the_other_way(result):
    cost, output = (jm.sensitivity(PLANT, result, i).data["cap"][1:-1] for i in (0, 1))
    np.testing.assert_allclose(output, -cost / result.trade_offs[1:-1, 0, 1], rtol=1e-6)
    assert output.max() > 0.1


def test_a_function_with_forward_derivatives_only():
    def objectives(x, rate):
        grown = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * rate), (0, x))[1]
        return jnp.stack([grown**2, 1 - x])

    problem = jm.Problem(objectives, jm.Real(0.5, 1), data=2.0)
    result = jm.solve(problem, jm.Continuation(), n_points=3)
    assert jm.sensitivity(problem, result, 0).data[1] == pytest.approx(32 * result.x[1] ** 2)


def test_the_plot_names_the_inputs_by_their_effect(result):
    ax = jm.sensitivity(PLANT, result, "cost").plot()
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    sizes = [np.mean(np.abs(line.get_ydata())) for line in ax.lines[:5]]
    assert sorted(labels) == ["cap", "demand", "price[0]", "price[1]", "price[2]"]
    assert sizes == sorted(sizes, reverse=True) and not illegible(ax.figure)
    # A price that is 1% higher adds 1% of its part of the cost.
    drawn = ax.lines[labels.index("price[2]")].get_ydata()
    np.testing.assert_allclose(drawn[1:-1], 0.04 * result.x[1:-1, 2] ** 2, rtol=1e-3)


def test_points_without_multipliers_are_finished_first(result):
    bare = dataclasses.replace(result, stationarity=None, trade_offs=None, shadow_prices=None)
    doubtful = dataclasses.replace(
        result,
        stationarity=np.where(result.index == 3, 1.0, 0),
        trade_offs=np.where(result.index[:, None, None] == 3, 0, result.trade_offs),
    )
    expected = jm.sensitivity(PLANT, result, 0).data["demand"][1:-1]
    for given in (doubtful, bare):
        found = jm.sensitivity(PLANT, given, 0).data["demand"][1:-1]
        np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_bad_input(result):
    with pytest.raises(ValueError, match="not a front of this problem with this data"):
        jm.sensitivity(PLANT.with_data(DATA | {"price": np.ones(3)}), result, 0)
    noisy = jm.Problem(
        lambda x, d, key: x + d * jax.random.normal(key), jm.Real(0, 1), data=1.0, noisy=True
    )
    with pytest.raises(ValueError, match="the objectives are noisy"):
        jm.sensitivity(noisy, dataclasses.replace(result, names=("f0",), constraint_names=()), 0)
    with pytest.raises(ValueError, match="has no data"):
        jm.sensitivity(jm.problems.zdt1(), result, 0)
    with pytest.raises(ValueError, match="did you mean 'cost'"):
        jm.sensitivity(PLANT, result, "costs")


def test_a_depot_that_sits_at_a_customer_moves_with_that_customer():
    """The distance to the other customer is then all that changes."""
    other = np.array([3.0, 4.0])

    def objectives(x, customer):
        distances = jnp.linalg.norm(x[:2] - jnp.stack([customer, other]), axis=1)
        return [np.array([2, 1]) @ distances + x[2] ** 2, (x[2] - 1) ** 2]

    problem = jm.Problem(objectives, jm.Real(-10, 10, 3), data=np.zeros(2))
    slopes = jm.sensitivity(problem, jm.solve(problem, n_points=6), 0).data
    np.testing.assert_allclose(slopes[:-1], np.tile([-0.6, -0.8], (5, 1)), rtol=0.01)
