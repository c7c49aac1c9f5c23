import contextlib
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from walking import PROBLEM, Walk, assert_same

import jaxmoo as jm
from jaxmoo.model.functions.constants import release_other_precision
from jaxmoo.run.sweep import batching

DATA = [np.ones(2), np.array([0.5, -1.0])]


@contextlib.contextmanager
def compilations():
    names = []
    # An array that an earlier test left behind would have JAX's caches cleared in the middle.
    for has_x64 in (False, True):
        with jax.enable_x64(has_x64):
            release_other_precision()

    def listen(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    ("method", "programs"),
    [
        (jm.SMC(n_particles=64), ["jit(evaluate)", "jit(gradient_moves)", "jit(kernel_moves)"]),
        (jm.SMC(), ["jit(hessian_products)", "jit(linearize)"]),  # the problem is convex
    ],
)
def test_runs_equal_the_separate_solves_and_each_program_compiles_once(method, programs):
    problem = jm.Problem(lambda x, d: [x @ x, (x - d) @ (x - d)], PROBLEM.space, data=DATA[0])
    with compilations() as names:
        runs = jm.sweep(problem, method, seeds=[7, 3, 5], data=DATA, max_evaluations=20_000)
        assert [label[1:] for label in runs.labels] == [(i, s) for i in (0, 1) for s in (7, 3, 5)]
        for (_, i, seed), result in zip(runs.labels, runs, strict=True):
            alone = jm.solve(problem.with_data(DATA[i]), method, seed=seed, max_evaluations=20_000)
            assert_same(result, alone)
    # A run whose particles are not yet stationary goes on to the finish, and compiles that.
    assert len(names) == len(set(names))
    assert set(programs) <= set(names) <= {*programs, "jit(hessian_products)", "jit(linearize)"}


@pytest.mark.parametrize("data", [None, DATA])
def test_a_vectorized_batch_serves_runs_of_any_length_and_setting_with_one_compilation(data):
    methods = [Walk(), Walk(n_rounds=3, width=0.2)]
    with compilations() as names:
        runs = jm.sweep(PROBLEM, methods, seeds=5, data=data, vectorize=True, batch_size=3)
    assert names in (["jit(batched)"], [])  # an earlier test may have compiled it
    assert (runs.labels[0].method, runs.labels[-1].method) == ("Walk", repr(methods[1]))
    for (name, i, seed), result in zip(runs.labels, runs, strict=True):
        alone = jm.solve(PROBLEM.with_data(DATA[i]), methods[name != "Walk"], seed=seed)
        np.testing.assert_allclose(result.f, alone.f, rtol=1e-5, atol=1e-6)


def test_a_batch_narrows_until_it_fits_in_memory(monkeypatch):
    widths, batched = [], batching.batched

    def small_device(*arguments):
        widths.append(len(arguments[-1][-1]))
        if widths[-1] > 3:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return batched(*arguments)

    monkeypatch.setattr(batching, "batched", small_device)
    runs = jm.sweep(PROBLEM, Walk(), seeds=12, vectorize=True)
    assert widths[:4] == [12, 6, 3, 3] and max(widths[2:]) == 3
    np.testing.assert_allclose(runs[11].f, jm.solve(PROBLEM, Walk(), seed=11).f, atol=1e-5)


def test_keys_precision_and_scalarizations_reach_every_run():
    keys = jax.random.split(jax.random.key(1), 2)
    options = {"dtype": "float64", "scalarization": jm.WeightedSum([[1, 0.1], [1, 1]])}
    for key, result in zip(keys, jm.sweep(PROBLEM, Walk(), seeds=keys, **options), strict=True):
        assert_same(result, jm.solve(PROBLEM, Walk(), seed=key, **options))
    assert not jax.config.jax_enable_x64


def test_a_black_box_is_swept_over_data():
    box = jm.black_box(lambda x, d: [x @ x, (x - d) @ (x - d)], 2)
    problem = jm.Problem(box, PROBLEM.space, data=DATA[0])
    runs = jm.sweep(problem, Walk(), seeds=2, data=DATA)
    assert_same(runs[3], jm.solve(problem.with_data(DATA[1]), Walk(), seed=1))


class Interrupting(Walk):
    """Presses Ctrl-C once, in the third round of seed 2, and notes every step."""

    def step(self, task, search):
        steps.append((task.seed, search.state))
        if steps[-1] == ((0, 2), 3) and steps.count(steps[-1]) == 1:
            signal.raise_signal(signal.SIGINT)
            time.sleep(0.5)  # for the main thread to take the signal
        return super().step(task, search)


steps = []


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_returns_every_run_and_the_checkpoint_repeats_no_step(tmp_path, capsys):
    call = {"seeds": 4, "batch_size": 1, "checkpoint": tmp_path / "sweep"}
    stopped = jm.sweep(PROBLEM, Interrupting(), **call)
    assert [result.status for result in stopped] == ["ok", "ok", "stopped", "stopped"]
    assert stopped.to_pandas().n_evaluations.tolist() == [112, 112, 64, 0]
    assert stopped[3].to_pandas().empty and "before this run began" in stopped[3].message
    resumed = jm.sweep(PROBLEM, Interrupting(), progress=True, **call)
    assert "4 of 4 runs" in capsys.readouterr().err
    jm.sweep(PROBLEM, Interrupting(), **call)
    assert len(steps) == len(set(steps)) == 4 * 6
    for seed, result in enumerate(resumed):
        assert_same(result, jm.solve(PROBLEM, Walk(), seed=seed))
    with pytest.raises(ValueError, match=r"its seeds was \[0, 1, 2, 3\], and is now \[0, 1\]"):
        jm.sweep(PROBLEM, Interrupting(), **call | {"seeds": 2})


@pytest.mark.parametrize("vectorize", [False, True])
def test_a_failed_run_is_named_and_the_others_end(vectorize):
    data = [DATA[0], np.full(2, np.nan)]
    with pytest.raises(ValueError, match=r"(?s)were NaN.*run 1 of the sweep"):
        jm.sweep(PROBLEM, Walk(), seeds=[0], data=data, vectorize=vectorize)


def test_the_runs_share_one_warning():
    problem = jm.Problem(lambda x: [jnp.sqrt(x[0]), -x[0]], PROBLEM.space)
    with pytest.warns(RuntimeWarning, match="likewise in other runs") as caught:
        jm.sweep(problem, Walk(), seeds=3)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seeds": []}, "seeds is empty"),
        ({"seeds": [0, -1]}, "seeds must list"),
        ({"seeds": jax.random.key(0)}, "seeds must list"),
        ({"data": np.ones((3, 2))}, "data must be a non-empty list"),
        ({"method": "SMC"}, "method must be a method object"),
        ({"method": [Walk(), Walk()]}, "one method twice"),
        ({"n_point": 5}, "no option 'n_point'"),
        ({"seed": 5}, "no option 'seed'"),
        ({"batch_size": 0}, "batch_size"),
        ({"vectorize": "yes"}, "vectorize"),
        ({"devices": 999}, "devices must be from 1 to"),
        ({"devices": "gpu"}, "devices must be a count"),
        ({"devices": jax.devices()[:1] * 2}, "devices must be distinct"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jm.sweep(PROBLEM, **{"seeds": 2} | arguments)
