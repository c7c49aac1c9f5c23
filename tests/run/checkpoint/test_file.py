import dataclasses
import os
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from saved_calls import CALLS
from walking import PROBLEM, Walk, assert_same

import jaxmoo as jm
from jaxmoo.front import storage
from jaxmoo.methods.superseded import superseded_state
from jaxmoo.run import driver
from jaxmoo.run.checkpoint import file as checkpoint
from jaxmoo.run.checkpoint.packing import own_objects, pack, unpack

ROOT = Path(__file__).parents[3]
SAMPLES = ROOT / "tests" / "samples"
SAMPLES_WRITTEN_WITH = ("0.10.2", (3, 11))  # JAX and Python
SPACE = PROBLEM.space


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jaxmoo"


def stop_after(monkeypatch, n_steps):
    """Let every call from now on take ``n_steps`` steps."""

    def must_stop(stopwatch):
        stopwatch.n_steps = getattr(stopwatch, "n_steps", -1) + 1
        stopwatch.interrupted = stopwatch.n_steps >= n_steps
        return stopwatch.interrupted

    monkeypatch.setattr(driver.Stopwatch, "must_stop", must_stop)


@pytest.mark.parametrize("scalarization", [None, lambda f: f[0] + 3 * f[1] ** 2])
def test_resuming_after_every_round_gives_the_same_bits(path, monkeypatch, scalarization):
    call = {"max_evaluations": 20_000, "scalarization": scalarization}
    expected = jm.solve(PROBLEM, jm.SMC(gradients=False), **call)
    stop_after(monkeypatch, 1)
    for _ in expected.history.distance[1:]:
        result = jm.solve(PROBLEM, jm.SMC(gradients=False), checkpoint=path, **call)
    assert_same(result, expected)
    assert jm.load(path).progress == 1
    np.testing.assert_equal(vars(jm.load(path).result), vars(result))


def test_killed_runs_resume_to_the_same_bits():
    command = [sys.executable, "-m", "bench.devices.kills", "--kills=2"]
    row = subprocess.run(
        command, capture_output=True, check=True, text=True, cwd=ROOT
    ).stdout.split()
    assert (row[-6], row[-2]) == ("2", "2")


def test_a_black_box_resumes_from_the_call_before_its_exception(path):
    seen = []

    def fragile(x):
        seen.append(x)
        if len(seen) == 55:
            raise OSError("the licence server is down")
        return [x @ x, (x - 1) @ (x - 1)]

    problem = jm.Problem(jm.black_box(fragile, 2), SPACE)
    with pytest.raises(OSError, match="licence"):
        jm.solve(problem, Walk(), checkpoint=path)
    resumed = jm.solve(problem, Walk(), checkpoint=path)
    assert len(seen) == resumed.n_evaluations + 1  # only the call that failed is made again
    assert_same(resumed, jm.solve(problem, Walk()))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": Walk(width=1)}, r"method was Walk\(n_rounds=6, width=0.05\), and is now Walk"),
        ({"method": jm.SMC()}, "method was Walk.*now SMC"),
        ({"problem": jm.problems.zdt1()}, r"problem was Problem\(min near.*now Problem\(min f"),
        (
            {"problem": jm.Problem(PROBLEM.objectives, jm.Real(-2, 3, 2), data=np.ones(2))},
            "problem",
        ),
        ({"problem": PROBLEM.with_data(np.zeros(2))}, r"data was \[1.0, 1.0\]"),
        ({"seed": 2**40}, f"seed was 0, and is now {2**40}"),
        ({"n_points": 5}, "n_points was 100"),
        ({"max_evaluations": 500}, "max_evaluations was None"),
        ({"dtype": "float64"}, "dtype was"),
        ({"initial": np.zeros(2)}, "initial was"),
        ({"reference_point": [0, 0]}, "reference_point or region was None"),
        ({"scalarization": jm.WeightedSum([1, 1])}, "scalarization was None"),
    ],
)
def test_another_call_is_refused_by_name_and_leaves_the_file(path, change, message):
    call = {"problem": PROBLEM, "method": Walk(), "checkpoint": path}
    jm.solve(**call)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"its {message}"):
        jm.solve(**call | change)
    assert path.read_bytes() == before


def test_functions_are_told_apart_by_code_and_by_the_numbers_that_they_read(path):
    def box(shift):
        return jm.Problem(jm.black_box(lambda x: [x[0], shift - x[0]], 2), SPACE)

    jm.solve(box(1.0), Walk(), checkpoint=path)
    assert jm.solve(box(1.0), Walk(), checkpoint=path).status == "ok"
    for other in (box(2.0), jm.Problem(jm.black_box(lambda x: [x[0], x[1]], 2), SPACE)):
        with pytest.raises(ValueError, match="its problem was"):
            jm.solve(other, Walk(), checkpoint=path)


def test_other_files_and_bad_paths_are_refused_before_any_work(path, monkeypatch):
    result = jm.solve(PROBLEM, Walk(), checkpoint=path)
    whole = path.read_bytes()
    with pytest.raises(ValueError, match="a checkpoint of solve, not sweep"):
        jm.sweep(PROBLEM, Walk(), seeds=1, checkpoint=path)
    monkeypatch.setattr(Walk, "init", None)
    for write, message in [
        (lambda: path.write_bytes(whole[:-50]), "truncated"),
        (lambda: path.write_text("my thesis"), "not a jaxmoo file"),
        (lambda: path.write_text(""), "not a jaxmoo file"),
        (lambda: result.save(path), "holds a jaxmoo result, not a checkpoint"),
        (lambda: storage.write(path, "checkpoint", 99, {}), "upgrade jaxmoo"),
        (lambda: storage.write(path, "checkpoint", 1, {}), "not a whole checkpoint"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            jm.solve(PROBLEM, Walk(), checkpoint=path)
    for bad, message in [(True, "path of a file"), (path.parent, "folder"), (path / "a", "folder")]:
        with pytest.raises((TypeError, OSError), match=message):
            jm.solve(PROBLEM, Walk(), checkpoint=bad)


def test_a_failed_write_leaves_the_last_good_file_and_the_run_goes_on(path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        stop_after(patch, 2)
        jm.solve(PROBLEM, Walk(), checkpoint=path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.warns(RuntimeWarning, match="No space left") as caught:
        assert_same(jm.solve(PROBLEM, Walk(), checkpoint=path), jm.solve(PROBLEM, Walk()))
    assert len(caught) == 1 and path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_state_keeps_its_types_and_a_file_names_no_foreign_class(path):
    state = {"key": jax.random.key(3), "plain": ("class", 1.5, np.float32(2), [None, np.inf])}
    storage.write(path, "state", 1, pack(state))
    back = unpack(storage.read(path, {"state": 1}).content)
    assert back["key"] == state["key"] and repr(back["plain"]) == repr(state["plain"])
    for module, name in [("os", "system"), ("jaxmoo.__main__", "main"), ("jaxmoo", "solve")]:
        with pytest.raises(ValueError, match="not a part of any run's state"):
            unpack(("object", ("class", module, name), {}))


def test_the_first_format_gives_what_was_found_and_that_can_start_a_search():
    """The sample is ``PROBLEM`` under ``SMC``, ended by an exception in its third round."""
    saved = jm.load(SAMPLES / "checkpoint-v1.jaxmoo")
    assert (saved.function, saved.arguments["seed"], saved.release) == ("solve", "4", "0.1.0")
    found = saved.result
    assert 0 < saved.progress < 1 and (found.status, len(found)) == ("stopped", 5)
    for x, f in (found.archive, (found.x, found.f)):
        np.testing.assert_allclose(f.T, [np.sum(x**2, 1), np.sum((x - 1) ** 2, 1)], atol=1e-5)
    later = jm.solve(PROBLEM, jm.RandomSearch(), initial=found, max_evaluations=5)
    np.testing.assert_allclose(later.x, found.x, atol=1e-6)


def is_superseded(sample):
    content = storage.read(sample, {"checkpoint": checkpoint.LAYOUT.version}).content
    run = unpack(content["state"], own_objects([PROBLEM, jm.Tchebycheff([1, 1])]))
    return superseded_state(getattr(run, "search", None)) is not None


def resume_sample(call, sample, path, monkeypatch):
    """Resume a copy of a sample, with no way to start afresh; return the result and warnings."""
    path.write_bytes(sample.read_bytes())
    saved, describe = jm.load(path), checkpoint.fingerprint
    if (jax.__version__, sys.version_info[:2]) != SAMPLES_WRITTEN_WITH:
        # The text of a traced function is JAX's own, and bytecode is Python's.
        problem = saved.arguments["problem"]
        monkeypatch.setattr(
            checkpoint,
            "fingerprint",
            lambda item: problem if isinstance(item, jm.Problem) else describe(item),
        )
    # A sweep may have runs left to begin, and the first release's engines begin from their points.
    if saved.function != "sweep" and not is_superseded(sample):
        for name in ("SMC", "Exact", "GDEA", "HypE", "RandomSearch", "RandomWalk", "NUTS"):
            monkeypatch.setattr(getattr(jm, name), "init", None)
            monkeypatch.setattr(getattr(jm, name), "begin", None, raising=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        outcome = call(checkpoint=path)
    assert saved.progress < 1 == jm.load(path).progress
    return outcome, " ".join(str(warning.message) for warning in caught)


def assert_is_on_the_front(result):
    """All the samples' problems minimize the squared distances to (0, 0) and to (1, 1)."""
    assert result.status == "ok" and result.converged is not None
    distances = np.linalg.norm([result.x, result.x - 1], axis=2)
    np.testing.assert_allclose(result.f.T, distances**2, atol=0.02)
    np.testing.assert_allclose(distances.sum(axis=0), np.sqrt(2), atol=0.15)


def test_the_first_format_resumes_under_a_later_release(path, monkeypatch):
    sample = SAMPLES / "checkpoint-v1.jaxmoo"
    monkeypatch.setattr(checkpoint, "release", lambda: "99")
    call = partial(jm.solve, PROBLEM, seed=4, n_points=5, max_evaluations=400)
    result, warned = resume_sample(call, sample, path, monkeypatch)
    assert "0.1.0 and resumes under 99" in warned
    assert jm.load(sample).result.n_evaluations < result.n_evaluations <= 400
    assert result.status == "ok"
    np.testing.assert_allclose(np.sqrt(result.f).sum(axis=1), np.sqrt(2), atol=0.1)


def test_a_superseded_run_goes_on_from_its_points_or_ends_with_them(path, monkeypatch):
    sample = SAMPLES / "checkpoint-v1.jaxmoo"
    found = jm.load(sample).result
    call = partial(jm.solve, PROBLEM, seed=4, n_points=5, max_evaluations=400)
    resumed, _ = resume_sample(call, sample, path, monkeypatch)
    is_covered = resumed.archive.f[:, None] <= found.archive.f + 1e-5
    assert is_covered.all(axis=2).any(axis=0).all()

    monkeypatch.setattr("jaxmoo.methods.superseded._FEWEST_EVALUATIONS", 400)
    ended, _ = resume_sample(call, sample, path, monkeypatch)
    assert (ended.status, ended.n_evaluations) == ("ok", found.n_evaluations)
    np.testing.assert_equal(ended.archive, found.archive)


RESUMABLE = [s for name in CALLS for s in sorted(SAMPLES.glob(f"checkpoint-v?-{name}.jaxmoo"))]


@pytest.mark.parametrize("sample", RESUMABLE, ids=lambda sample: sample.stem)
def test_every_kind_of_call_resumes_from_its_samples(sample, path, monkeypatch):
    name, found = sample.stem.split("-", 2)[2], jm.load(sample).result
    outcome, _ = resume_sample(CALLS[name][0], sample, path, monkeypatch)
    if name.startswith("sample"):
        assert outcome.status == "ok" and outcome.x.shape[:2] == (2, 20)
        np.testing.assert_allclose(outcome.f[..., 0], np.sum(outcome.x**2, -1), atol=1e-5)
    elif name == "sweep-partly-done":
        assert found[0].status == "ok"
        np.testing.assert_equal(outcome[0].f, found[0].f)
        assert outcome[0].converged == found[0].converged
        assert_is_on_the_front(outcome[2])
    elif name == "sweep":
        assert len(outcome) == 2
        for result in outcome:
            assert_is_on_the_front(result)
    else:
        n_earlier = len(found.history.distance)
        assert len(outcome.history.distance) > n_earlier
        assert outcome.history.n_evaluations[n_earlier] >= found.history.n_evaluations[-1]
        assert outcome.n_evaluations <= CALLS[name][0].keywords.get("max_evaluations", np.inf)
        assert_is_on_the_front(outcome)


@pytest.mark.parametrize("sample", sorted(SAMPLES.glob("checkpoint-v?-*")), ids=lambda p: p.stem)
def test_the_state_in_every_sample_unpacks(sample):
    content = storage.read(sample, {"checkpoint": checkpoint.LAYOUT.version}).content
    state = unpack(content["state"], own_objects([PROBLEM, jm.Tchebycheff([1, 1])]))
    assert 0 < state.progress == jm.load(sample).progress < 1


def test_an_option_that_a_later_release_adds_refuses_no_checkpoint_at_its_default():
    fields = [("novelty", int, 3)]
    later = dataclasses.make_dataclass("SMC", fields, bases=(jm.SMC,), frozen=True)
    later.__module__ = jm.SMC.__module__
    released = jm.load(SAMPLES / "checkpoint-v1.jaxmoo").arguments["method"]
    assert checkpoint.fingerprint(later()) == released != checkpoint.fingerprint(later(novelty=4))


def test_what_was_found_outlives_the_classes_of_the_state(path, monkeypatch):
    stop_after(monkeypatch, 2)
    stopped = jm.solve(PROBLEM, Walk(), checkpoint=path)
    monkeypatch.delattr("jaxmoo.methods.base.Search")
    with pytest.raises(ValueError, match=r"cannot resume.*Search.*load\(path\).result"):
        jm.solve(PROBLEM, Walk(), checkpoint=path)
    np.testing.assert_equal(vars(jm.load(path).result), vars(stopped))


def test_a_call_that_never_returns_leaves_its_points_in_the_users_signs(path):
    class Failing(Walk):
        def step(self, task, search):
            if search.state == 3:
                raise OSError("power cut")
            return super().step(task, search)

    problem = jm.Problem(lambda x: [x @ x, x[0]], SPACE, maximize=1)
    with pytest.raises(OSError, match="power cut"):
        jm.solve(problem, Failing(), n_points=4, checkpoint=path)
    found = jm.load(path).result
    np.testing.assert_equal(found.archive, jm.solve(problem, Walk(n_rounds=2)).archive)
    np.testing.assert_allclose(found.f.T, [np.sum(found.x**2, 1), found.x[:, 0]], atol=1e-6)
    assert (len(found), found.status, found.n_evaluations) == (4, "stopped", 48)


def test_a_sweep_under_way_gives_its_finished_and_its_begun_runs(path):
    seen = []

    class Watching(Walk):
        def step(self, task, search):
            deadline = time.monotonic() + 30
            while (task.seed, search.state) == ((0, 1), 3) and not seen:
                runs = jm.load(path).result if path.exists() else []
                if [run.n_evaluations for run in runs] == [112, 48] or time.monotonic() > deadline:
                    seen.append(runs)
                time.sleep(0.02)
            return super().step(task, search)

    runs = jm.sweep(PROBLEM, Watching(), seeds=3, batch_size=1, checkpoint=path)
    assert [run.status for run in seen[0]] == ["ok", "stopped"]
    assert seen[0].labels == runs.labels[:2]
    assert_same(seen[0][0], runs[0])
    assert_same(jm.load(path).result[2], runs[2])


def test_chains_under_way_give_their_draws_so_far(path, monkeypatch):
    problem = jm.Problem(lambda x, _: x**2, jm.Real(-3, 3), data=jax.random.key(0))
    call = {"inverse_temperature": 1, "n_draws": 500, "checkpoint": path}
    arguments = (problem, jm.WeightedSum(1), jm.RandomWalk())
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        stop_after(patch, 5)
        jm.sample(*arguments, **call)
    assert jm.load(path).result is None
    with monkeypatch.context() as patch:
        stop_after(patch, 20)
        jm.sample(*arguments, **call)
    early = jm.load(path).result
    assert (early.status, early.x.shape) == ("stopped", (4, 250))
    np.testing.assert_array_equal(early.x, jm.sample(*arguments, **call).x[:, :250])
