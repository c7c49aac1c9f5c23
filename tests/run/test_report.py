import dataclasses
import warnings

import numpy as np
import pytest
from saved_calls import SAMPLES
from walking import PROBLEM, Walk

import jaxmoo as jm
from jaxmoo.front.archive import Points
from jaxmoo.methods.base import Method, Optimality, Verdict, start_search
from jaxmoo.run.report import ConvergenceWarnings

# Along the front x1 = 2, so cost = (x0 + 1)**2 - 4 and gain = 3 * x0; see ``Known``.
DESIGN = jm.Problem(
    lambda x: {"cost": (x[0] + 1) ** 2 - 2 * x[1], "gain": 3 * x[0]},
    jm.Real(0, 4, shape=2),
    maximize="gain",
    inequalities=lambda x: {"cap": 5 * (x[1] - 2), "idle": x[0] - 9},
)
X0 = np.array([0.1, 1.1, 2.1])


class Known(Method):
    """Leaves three optimal points of ``DESIGN`` as float64 values, with their multipliers."""

    def init(self, task):
        f = np.column_stack([(X0 + 1) ** 2 - 4, -3 * X0])
        points = Points(np.column_stack([X0, 2 + 0 * X0]), f, np.column_stack([0 * X0, X0 - 9]))
        return start_search(task, points)._replace(progress=0.5)

    def step(self, task, search):
        return search._replace(progress=1.0)

    def reading(self, task, search):
        return dataclasses.replace(task, in_cube=False, dtype=np.dtype(float))

    def select(self, task, search):
        return np.arange(3)

    def verdict(self, task, search):
        return Verdict(True, "it is known")

    def optimality(self, task, search, points):
        x0 = points.u[:, 0]
        weights = 7 * np.column_stack([1 + 0 * x0, 2 * (x0 + 1) / 3])
        return Optimality(1e-9 * x0, weights, np.tile([7 * 2 / 5, 0], (3, 1)))


class Hungry(Walk):
    def verdict(self, task, search):
        return Verdict(False, "the front still moved", "raise max_evaluations")


def assert_has_the_closed_forms(result, x0):
    slope = 2 * (x0 + 1) / 3  # d cost / d gain
    np.testing.assert_array_equal(result.x[:, 0], x0)
    np.testing.assert_allclose(result.stationarity, 1e-9 * x0)
    np.testing.assert_allclose(result.trade_offs, [[[1, s], [1 / s, 1]] for s in slope])
    # One more unit of cap allows 0.2 more of x1, which saves 0.4 of cost.
    np.testing.assert_allclose(result.shadow_prices, [[[0.4, 0], [0.4 / s, 0]] for s in slope])
    assert (result.converged, result.reason) == (True, "it is known")


def test_rates_are_in_the_users_units_and_signs_and_follow_their_rows(tmp_path):
    result = jm.solve(DESIGN, Known())
    assert_has_the_closed_forms(result, X0)
    assert "converged: it is known" in repr(result)
    assert_has_the_closed_forms(jm.decide.compromise(result, weights=[0, 1]), X0[2:])
    result.save(tmp_path / "result")
    assert_has_the_closed_forms(jm.load(tmp_path / "result"), X0)
    assert_has_the_closed_forms(jm.load(SAMPLES / "result-v2.jaxmoo"), X0)


def test_a_table_gives_the_first_objectives_rates_on_request():
    result = jm.solve(DESIGN, Known())
    added = result.to_pandas(optimality=True).drop(columns=result.to_pandas().columns)
    names = ["stationarity", "d cost / d gain", "cap shadow price", "idle shadow price"]
    assert list(added) == names
    np.testing.assert_allclose(added.iloc[0], [1e-10, 2.2 / 3, 0.4, 0])
    with pytest.raises(ValueError, match="by Walk has none"):
        jm.solve(PROBLEM, Walk()).to_pandas(optimality=True)


def test_a_run_under_way_is_read_as_its_method_says(tmp_path):
    class Failing(Known):
        def step(self, task, search):
            raise OSError("power cut")

    with pytest.raises(OSError, match="power cut"):
        jm.solve(DESIGN, Failing(), checkpoint=tmp_path / "run")
    found = jm.load(tmp_path / "run").result
    np.testing.assert_array_equal(found.x[:, 0], X0)
    assert found.converged is False and found.trade_offs is None


def test_only_a_default_budget_that_runs_out_warns_and_only_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        given = jm.solve(PROBLEM, Hungry(), max_evaluations=500)
        assert not caught
        default = jm.solve(PROBLEM, Hungry())
        assert len(caught) == 1
        jm.sweep(PROBLEM, Hungry(), seeds=3)
        assert len(caught) == 2
    assert all("still moved; raise max_evaluations" in str(w.message) for w in caught)
    for result in (given, default):
        assert (result.status, result.converged) == ("ok", False)
        assert "not converged: the front still moved" in repr(result)


def test_a_stopped_or_infeasible_run_has_not_converged():
    stopped = jm.solve(DESIGN, Known(), max_seconds=1e-9)
    assert (stopped.status, stopped.converged) == ("stopped", False)
    assert "stopped" in stopped.reason
    hopeless = jm.Problem(lambda x: [x, -x], jm.Real(0, 1), inequalities=lambda x: 2 - x)
    infeasible = jm.solve(hopeless, jm.Exact())
    assert (infeasible.converged, infeasible.reason) == (False, "no feasible point was found")


def test_an_older_file_does_not_say_whether_it_converged():
    for result in (jm.load(SAMPLES / "result-v1.jaxmoo"), *jm.load(SAMPLES / "sweep-v1.jaxmoo")):
        assert result.converged is result.stationarity is result.shadow_prices is None
        assert "converged" not in repr(result)


def test_each_kind_of_warning_on_convergence_is_given_once_and_others_always():
    budget = "the default budget ran out before the search converged: "
    stalled = "the result has not converged: "
    messages = [budget + "a", stalled + "b", "other: c", stalled + "d", budget + "e", "other: f"]
    once = ConvergenceWarnings()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for message in messages:
            with once.at_most_once():
                warnings.warn(message, stacklevel=1)
    assert "".join(str(warning.message)[-1] for warning in caught) == "abcf"


def test_a_maximized_zero_has_no_sign():
    problem = jm.Problem(lambda x: {"gain": x[0], "cost": x[0]}, jm.Binary(1), maximize=["gain"])
    result = jm.solve(problem)
    assert result.f.tolist() == [[0, 0], [1, 1]]
    assert not np.signbit(result.f).any()
