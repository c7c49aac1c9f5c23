import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.uncertainty import bayesian_bootstrap, front_bands, solution_bands
from jaxmoo.uncertainty.draws import Bootstrap

# The front is the line gain = cost + shift, where x >= least.
LINE = jm.Problem(
    lambda x, data: {"cost": x, "$gain_$": x + data["shift"] + data["tilt"] * x},
    jm.Real(0, 1),
    inequalities=lambda x, data: data["least"] - x,
    maximize=["$gain_$"],
    data={"shift": 0.0, "tilt": 0.0, "least": 0.0},
)
SHIFTS = [{"shift": shift} for shift in np.linspace(-0.1, 0.3, 9)]
SMALL = {"max_evaluations": 4000, "n_points": 11}


@pytest.fixture(scope="module")
def front():
    return jm.solve(LINE, **SMALL)


def test_solution_bands_are_order_statistics_of_the_draws():
    bands = solution_bands(LINE, [0.2, 0.6], SHIFTS, level=0.6)
    np.testing.assert_allclose(bands.lower, [[0.2, 0.15], [0.6, 0.55]], 1e-6)
    np.testing.assert_allclose(bands.upper, [[0.2, 0.45], [0.6, 0.85]], 1e-6)
    assert bands.to_pandas()["$gain_$ upper"].tolist() == bands.upper[:, 1].tolist()
    bands.plot().figure.canvas.draw()


def test_only_feasible_solutions_dominate():
    draws = [{}, {"tilt": -2.0}, {"tilt": -2.0, "least": 0.5}, {"least": 2.0}]
    bands = solution_bands(LINE, [0.2, 0.6, 0.9], draws, level=0.5)
    assert bands.feasible.tolist() == [0.5, 0.75, 0.75]
    assert bands.nondominated.tolist() == [0.5, 0.5, 0.25]


def test_a_result_is_not_excused_for_what_other_data_make_infeasible(front):
    stricter = LINE.with_data(LINE.data | {"least": 0.55})
    bands = solution_bands(stricter, front, [{"least": 0.45}] * 3, level=0.5)
    assert bands.feasible.tolist() == (front.x >= 0.45).tolist()


def test_objectives_that_ignore_the_bootstrap_weights_are_reported():
    data = {"y": [1.0, 2.0], "weights": np.ones(2)}
    problem = jm.Problem(lambda x, data: x * data["y"].mean(), jm.Real(0, 1), data=data)
    with pytest.warns(RuntimeWarning, match="must average by the weights"):
        solution_bands(problem, 0.5, bayesian_bootstrap(data, 40))
    bands = solution_bands(problem, 0.5, [{"y": [3, 5]}] * 3, level=0.5)
    assert bands.upper.tolist() == [[2]]


def test_a_list_of_methods_is_not_taken_for_more_draws(front):
    with pytest.raises(TypeError, match="method must be a method object"):
        front_bands(LINE, front, SHIFTS, [jm.SMC(), jm.Exact()], level=0.6)


def test_the_front_band_follows_the_shifted_lines(front):
    bands = front_bands(LINE, front, SHIFTS, level=0.6, **SMALL)
    for surface, shift in ((bands.best, 0.25), (bands.expected, 0.1), (bands.worst, -0.05)):
        np.testing.assert_allclose(np.diff(surface[2:-2]), shift, atol=0.02)
    bands.plot().figure.canvas.draw()


def test_a_bootstrap_takes_its_own_optimism_off_the_front(front):
    bands = front_bands(LINE, front, Bootstrap(SHIFTS), level=0.6, **SMALL)
    np.testing.assert_allclose(bands.expected - front.f, np.tile([0, -0.1], (11, 1)), atol=1e-5)
    np.testing.assert_allclose(bands.worst - front.f, np.tile([0.25, -0.25], (11, 1)), atol=0.01)


def test_infeasible_draws_make_the_worse_edge_infinite(front):
    bands = front_bands(LINE, front, [{}, {}, {"least": 2.0}], level=0.5, **SMALL)
    assert np.isinf(bands.worst).all() and np.isfinite(bands.best).all()


def test_too_few_draws_are_reported():
    with pytest.warns(RuntimeWarning, match="use 39 or more"):
        solution_bands(LINE, 0.5, SHIFTS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"level": 95}, "level must be"),
        ({"draws": {"shift": np.zeros(9)}}, "list of values"),
        ({"draws": [{"shift": np.zeros(2)}]}, r"draws\[0\] has the shapes"),
        ({"draws": [{"shift": np.nan}] * 3}, "NaN or infinite"),
        ({"draws": [{"shfit": 1}]}, r"draws\[0\] names \['shfit'\]"),
        ({"x": [2.0]}, "not in the space"),
        ({"problem": jm.Problem(lambda x: x, jm.Real(0, 1))}, "no data"),
    ],
)
def test_bad_input(arguments, message):
    given = {"problem": LINE, "x": [0.5], "draws": SHIFTS, "level": 0.5} | arguments
    with pytest.raises((TypeError, ValueError), match=message):
        solution_bands(**given)
