import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.front import storage

SPACE = {"t": jm.Real(0, 1), "n": jm.Integer(0, 3)}
OPTIONS = {"n_inequalities": 1, "names": ["cost", "power"]}
SAMPLE = Path(__file__).parents[1] / "samples" / "ask-tell-v1.jaxmoo"


def simulate(x):
    return {"cost": x["t"] ** 2 + x["n"], "power": x["t"]}, 1 - x["n"]


def start(**options):
    return jm.AskTell(SPACE, 2, max_evaluations=300, maximize="power", **OPTIONS, **options)


def test_it_gives_what_solve_gives_also_when_resumed_from_its_file(tmp_path):
    search, told = start(checkpoint=tmp_path / "log"), []
    while not search.done:
        told.append(simulate(search.ask()))
        search.tell(*told[-1])
        if len(told) == 5:
            so_far = search.result()
            best = max(f["power"][g <= 0].max(initial=0) for f, g in told)
            assert (so_far.status, so_far.f[:, 1].max(), so_far.n_invalid) == ("stopped", best, 0)
            search = start(checkpoint=tmp_path / "log")
    box = jm.black_box(simulate, 2, vectorized=True, **OPTIONS)
    expected = jm.solve(jm.Problem(box, SPACE, maximize="power"), max_evaluations=300)
    np.testing.assert_equal(vars(search.result()), vars(expected))
    np.testing.assert_equal(jm.load(tmp_path / "log").g[:, 0], np.hstack([g for _, g in told]))
    assert sum(len(g) for _, g in told) == expected.n_evaluations
    with pytest.raises(RuntimeError, match="done"):
        search.ask()
    with pytest.raises(ValueError, match="another call: its seed was 0"):
        start(checkpoint=tmp_path / "log", seed=1)


def test_a_bad_tell_loses_nothing_and_nan_marks_a_failure():
    search = start()
    x = search.ask()
    f, g = simulate(x)
    with pytest.raises(ValueError, match="before the first tell"):
        search.result()
    with pytest.raises(ValueError, match=r"tell got g of shape \(0,\)"):
        search.tell(f)
    with pytest.raises(TypeError, match="booleans"):
        search.tell(f, g > 0)
    np.testing.assert_equal(search.ask(), x)
    f["cost"][0] = np.nan
    search.tell(f, g)
    with pytest.warns(RuntimeWarning, match=f"1 of {len(g)} evaluations"):
        search.result()


def test_version_1_opens_and_a_refused_file_is_left_as_it_is(tmp_path):
    log = jm.load(SAMPLE)
    t, n = log.x["t"], log.x["n"]
    np.testing.assert_allclose(np.hstack([log.f, log.g, log.h]).T, [t**2 + n, t, 1 - n])
    assert (log.names, log.maximize, log.release) == (("cost", "power"), (False, True), "0.1.0")
    shutil.copy(SAMPLE, tmp_path / "log")
    with pytest.raises(ValueError, match="another call"):
        jm.AskTell(SPACE, 2, max_evaluations=300, checkpoint=tmp_path / "log")
    assert (tmp_path / "log").read_bytes() == SAMPLE.read_bytes()


def steep_search(path, **options):
    return jm.AskTell(jm.Real(1e-3, 1e3), 2, max_evaluations=1500, checkpoint=path, **options)


def tell_steep(search, n_batches=10**6):
    """Answer with ``(x, 1 / x)``; return how many points were asked for."""
    count = 0
    while not search.done and (n_batches := n_batches - 1) >= 0:
        x = search.ask()
        search.tell(np.column_stack([x, 1 / x]))
        count += len(x)
    return count


def test_a_file_of_a_release_that_searched_differently_goes_on_from_its_evaluations(tmp_path):
    sample, path = SAMPLE.with_name("ask-tell-v1-steep.jaxmoo"), tmp_path / "log"
    shutil.copy(sample, path)
    with pytest.raises(ValueError, match="another call: its space"):
        jm.AskTell(jm.Real(1e-3, 2e3), 2, max_evaluations=1500, checkpoint=path)
    with pytest.warns(RuntimeWarning, match=r"0\.1\.0, which searched differently"):
        n_new = tell_steep(steep_search(path), 2)
    n_new += tell_steep(search := steep_search(path))
    old, log, result = jm.load(sample), jm.load(path), search.result()
    np.testing.assert_array_equal(log.x[: log.n_inherited], old.x)
    assert len(old.x) + n_new == len(log.x) == result.n_evaluations <= 1500
    assert not np.isin(log.x[log.n_inherited :], old.x).any()
    assert n_new and (result.status, result.n_invalid) == ("ok", 0)
    assert np.all(result.f.min(axis=0) <= old.f.min(axis=0) * (1 + 1e-9))


@pytest.mark.filterwarnings("ignore:.*searched differently")
@pytest.mark.parametrize("version", [1, 2])
def test_each_version_of_the_file_resumes_to_the_end(tmp_path, version):
    sample = SAMPLE.with_name(f"ask-tell-v{version}-early.jaxmoo")
    search = steep_search(shutil.copy(sample, tmp_path / "log"))
    assert len(jm.load(sample).x) + tell_steep(search) == search.result().n_evaluations
    np.testing.assert_allclose(search.result().f.min(axis=0), 1e-3, rtol=0.01)


@pytest.mark.filterwarnings("ignore:.*searched differently")
def test_version_3_knows_its_call_and_goes_on(tmp_path):
    sample = shutil.copy(SAMPLE.with_name("ask-tell-v3-early.jaxmoo"), tmp_path / "log")
    log = jm.load(sample)
    np.testing.assert_allclose(log.f, np.column_stack([log.x, 1 / log.x]))
    with pytest.raises(ValueError, match="its seed was 0"):
        steep_search(sample, seed=1)
    n_new = tell_steep(search := steep_search(sample), 1)
    assert search.result().n_evaluations == len(log.x) + n_new > len(log.x)


def bowls(x):
    return np.column_stack([np.sum(x**2, axis=1), np.sum((x - 1) ** 2, axis=1)])


def tell_bowls(search, n_batches=10**6, noise=0.0):
    """Return the batches that were asked for."""
    asked, random = [], np.random.default_rng(0)
    while not search.done and len(asked) < n_batches:
        asked.append(search.ask())
        search.tell(bowls(asked[-1]) + noise * random.normal(size=(len(asked[-1]), 2)))
    return asked


def as_of_the_first_release(path):
    content = storage.read(path, {"ask-tell": 3}).content
    del content["arguments"], content["n_inherited"]
    storage.write(path, "ask-tell", 1, content | {"release": "0.1.0"})


def test_an_old_log_goes_on_under_a_method_that_would_not_ask_for_its_points(tmp_path):
    options = {"max_evaluations": 80, "checkpoint": tmp_path / "log"}
    asked = tell_bowls(jm.AskTell(jm.Real(-2, 2, 3), 2, **options), 3)
    as_of_the_first_release(tmp_path / "log")
    with pytest.warns(RuntimeWarning, match="searched differently"):
        search = jm.AskTell(jm.Real(-2, 2, 3), 2, jm.RandomSearch(), **options)
    asked = np.vstack(asked + tell_bowls(search))
    assert 40 < len(np.unique(asked, axis=0)) == len(asked) == search.result().n_evaluations <= 80


def test_it_goes_on_with_a_larger_budget_and_from_a_result_and_asks_for_nothing_twice(tmp_path):
    def bowl_search(budget, **options):
        return jm.AskTell(jm.Real(-2, 2, 3), 2, max_evaluations=budget, **options)

    asked = tell_bowls(bowl_search(40, checkpoint=tmp_path / "log"))
    asked += tell_bowls(bowl_search(80, checkpoint=tmp_path / "log"), 2)
    asked += tell_bowls(search := bowl_search(80, checkpoint=tmp_path / "log"))
    assert search.result().n_evaluations == len(np.vstack(asked)) == 80
    with pytest.raises(ValueError, match="holds 80 evaluations"):
        bowl_search(40, checkpoint=tmp_path / "log")
    asked += tell_bowls(last := bowl_search(20, initial=search.result()))
    assert len(np.unique(np.vstack(asked), axis=0)) == 100
    assert last.result().n_evaluations == 20 and len(last.result()) > len(search.result())


@pytest.mark.parametrize(("n_batches", "status"), [(4, "ok"), (100, "stopped")])
def test_an_old_noisy_log_goes_on_too(tmp_path, n_batches, status):
    def noisy_search():
        return jm.AskTell(jm.Real(-2, 2, 2), 2, max_evaluations=100, noisy=True, checkpoint=path)

    path = tmp_path / "log"
    old = np.vstack(tell_bowls(noisy_search(), n_batches, 0.01))
    as_of_the_first_release(path)
    with pytest.warns(RuntimeWarning, match="searched differently"):
        search = noisy_search()
    first_new = tell_bowls(search, 1, 0.01)
    assert not any(np.isin(batch, old).all(axis=1).any() for batch in first_new)
    tell_bowls(search, noise=0.01)
    result, log = search.result(), jm.load(path)
    assert (result.status, result.n_invalid) == (status, 0)
    assert result.n_evaluations == len(log.x) <= 100
    np.testing.assert_array_equal(log.x[: len(old)], old)
    np.testing.assert_allclose(result.f, bowls(result.x), atol=0.05)
