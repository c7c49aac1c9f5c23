import signal
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxmoo as jm

UNIT = jm.Real(0, 1)
ZDT1 = jm.problems.zdt1()
# With s = 1 the front is (t^2, (1 - t)^2) for t in [0, 1].
BOWLS = jm.Problem(
    lambda x, s: [x[0] ** 2 + x[1] ** 2, (x[0] - s) ** 2 + x[1] ** 2], jm.Real(-2, 2, 2), data=1.0
)


@pytest.mark.parametrize(
    ("scalarization", "t"),
    [
        (jm.WeightedSum([[1, 3], [1, 1], [1, 0]]), [0.75, 0.5, 0]),
        (jm.WeightedSum([1, 1], scale=[3, 1]), [0.75]),
        (jm.Tchebycheff([4, 1]), [1 / 3]),
        (jm.Compromise([1, 1], 3), [0.5]),
        (jm.Achievement([0.25, 0.05]), [0.6]),
        (jm.GoalAttainment([0.09, 0], [0, 1]), [0.3]),
        (jm.EpsilonConstraint(1, {0: [0.04, 0.64]}), [0.2, 0.8]),
        (lambda f: jnp.sum((f - np.array([2.25, 0.25])) ** 2), [1.5]),
    ],
)
def test_scalarizations_reach_their_closed_forms(scalarization, t):
    result = jm.solve(BOWLS, scalarization=scalarization)
    np.testing.assert_allclose(result.x[:, 0], t, atol=2e-3)


def test_a_zero_weight_gives_no_weakly_dominated_point():
    problem = jm.Problem(lambda x: [x[0], 1 - x[0] + x[1]], jm.Real(0, 1, 2))
    result = jm.solve(problem, scalarization=jm.WeightedSum([1, 0]))
    np.testing.assert_allclose(result.f, [[0, 1]], atol=1e-5)


def test_limits_that_cannot_be_met_are_reported():
    with pytest.warns(RuntimeWarning, match="no point is within"):
        result = jm.solve(BOWLS, scalarization=jm.EpsilonConstraint(1, {0: [-1, 0.25]}))
    assert result.index.tolist() == [1]


def test_focus():
    f = jm.solve(ZDT1, region=([0.2, 0], [0.4, 1])).f
    np.testing.assert_allclose(f[[0, -1], 0], [0.2, 0.4], atol=5e-3)
    near = jm.solve(ZDT1, reference_point=[0.6, 0.15]).f
    assert len(f) == len(near) == 100
    assert 0.4 < near[:, 0].min() < 0.64 < near[:, 0].max() < 0.9


def test_new_seeds_data_and_weights_do_not_compile():
    fresh = jm.Problem(BOWLS.objectives, jm.Real(-2, 3, 2), data=1.0)

    def run(i):
        problem = fresh.with_data(1 + i / 40)
        jm.solve(problem, seed=i)
        return jm.solve(problem, seed=i, scalarization=jm.Tchebycheff([1, 1 + i])).x[0, 0]

    def listen(event, *_, **__):
        events.append(event)

    events = []
    jax.monitoring.register_event_duration_secs_listener(listen)
    run(0)
    assert any("compile" in event for event in events)
    events.clear()
    assert len({run(i) for i in range(1, 20)}) == 19
    jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "compile" in event]


def test_a_seed_fixes_the_result_across_processes_and_progress(tmp_path):
    code = "import sys, jaxmoo as jm; jm.solve(jm.problems.zdt1(), seed=7, progress=True)"
    root = Path(__file__).parents[2]
    code = f"import sys; sys.path[:0] = {[str(root), str(root / 'kernels')]}; {code}.save('r')"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert b"100%" in done.stderr
    here = jm.solve(ZDT1, seed=jax.random.key(7), progress=False)
    np.testing.assert_array_equal(jm.load(tmp_path / "r").x, here.x)


@pytest.mark.parametrize("budget", [1, 30, 5000])
def test_the_budget_is_used_and_never_exceeded(budget):
    result = jm.solve(ZDT1, max_evaluations=budget)
    assert result.status == "ok"
    assert 0.7 * budget <= result.n_evaluations <= budget


def test_a_warm_start_is_kept_even_if_it_outnumbers_the_particles():
    first = jm.solve(ZDT1, n_points=103)
    again = jm.solve(ZDT1, n_points=103, initial=first.archive.x, max_evaluations=5000)
    assert np.all(again.archive.f.min(axis=0) <= first.archive.f.min(axis=0))
    t = np.linspace(0, 1, 10_000)
    assert cdist(again.f, np.c_[t**2, 1 - t]).min(axis=1).max() < 2e-3


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_and_the_time_limit_return_the_front_so_far():
    class Interrupted(jm.SMC):
        def step(self, task, search):
            signal.raise_signal(signal.SIGINT)
            return super().step(task, search)

    for result in (jm.solve(ZDT1, Interrupted()), jm.solve(ZDT1, max_seconds=1e-6)):
        assert result.status == "stopped"
        assert len(result) > 0
        assert len(result.history.distance) <= 2


def test_values_that_are_not_finite_are_rejected_with_one_warning():
    def objectives(x):
        return [jnp.where(x > 0.8, jnp.nan, x), jnp.where(x < 0.2, -jnp.inf, 1 - x)]

    with pytest.warns(RuntimeWarning, match="NaN or infinite") as caught:
        result = jm.solve(jm.Problem(objectives, UNIT))
    assert len(caught) == 1
    np.testing.assert_allclose(result.x, np.linspace(0.2, 0.8, 100), atol=3e-3)
    with pytest.raises(ValueError, match=r"all .* NaN .* x = "):
        jm.solve(jm.Problem(lambda x: [x * jnp.nan, x], UNIT), max_evaluations=500)


def test_lost_resolution_is_reported_and_float64_restores_it():
    problem = jm.Problem(lambda x: [1e8 + x, 1e8 - x], UNIT)
    with pytest.warns(RuntimeWarning, match='dtype="float64"'):
        jm.solve(problem)
    assert len(jm.solve(problem, dtype="float64")) == 100
    assert not jax.config.jax_enable_x64


def test_nothing_feasible(tmp_path):
    problem = jm.Problem(lambda x: [x, -x], UNIT, inequalities=lambda x: {"far": 2 - x, "ok": -x})
    jm.solve(problem).save(tmp_path / "r")
    result = jm.load(tmp_path / "r")
    assert (result.status, result.f.shape, len(result.to_pandas())) == ("infeasible", (0, 2), 0)
    assert (result.least_violating.x, result.least_violating.constraints) == (1, {"far": 1})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scalarization": jm.WeightedSum([1, 1, 1])}, "weights has 3 entries"),
        ({"scalarization": jm.WeightedSum([1])}, "weights has 1 entries"),
        ({"n_point": 5}, "n_point"),
        ({"n_points": 0}, "n_points"),
        ({"n_points": 10**9}, "GiB.*n_points"),
        ({"method": jm.SMC(n_particles=10**9)}, "GiB.*n_particles"),
        ({"method": "SMC"}, "method"),
        ({"seed": 0.5}, "seed"),
        ({"dtype": "int8"}, "dtype"),
        ({"initial": np.full(30, 2.0)}, "point 0 of initial"),
        ({"reference_point": [1]}, "reference_point"),
        ({"problem": jm.Problem(jnp.sin, jm.Real(0, np.inf))}, "infinite lower or upper"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises((TypeError, ValueError, MemoryError), match=cause):
        jm.solve(**{"problem": ZDT1, **options})


@pytest.mark.parametrize(
    "method", [jm.SMC(gradients=False), jm.Continuation(), jm.HypE(), jm.RandomSearch()], ids=repr
)
def test_many_given_points_on_an_equality_leave_it_its_tolerance(method):
    """Their own misses are roundings, and say nothing of the equality's scale."""
    problem = jm.Problem(lambda x: x, jm.Real(0, 3, 2), equalities=lambda x: x @ x - 4)
    angles = np.linspace(0.01, 1.56, 400)
    given = 2.000001 * np.column_stack([np.cos(angles), np.sin(angles)])
    with warnings.catch_warnings(action="ignore"):
        result = jm.solve(problem, method, initial=given, max_evaluations=450)
    assert len(result) == 100
    np.testing.assert_allclose(np.linalg.norm(result.x, axis=1), 2, atol=1e-4)
