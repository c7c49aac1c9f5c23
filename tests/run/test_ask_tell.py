import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxmoo as jm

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
    with pytest.raises(ValueError, match="another call"):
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
    with pytest.raises(ValueError, match="another call"):
        steep_search(path, seed=1)
    with pytest.warns(RuntimeWarning, match=r"0\.1\.0, which searched differently"):
        n_new = tell_steep(steep_search(path), 2)
    n_new += tell_steep(search := steep_search(path))
    old, log, result = jm.load(sample), jm.load(path), search.result()
    np.testing.assert_array_equal(log.x[: log.n_inherited], old.x)
    assert len(old.x) + n_new == len(log.x) == result.n_evaluations <= 1500
    assert n_new and result.status == "ok"
    assert np.all(result.f.min(axis=0) <= old.f.min(axis=0) * (1 + 1e-9))


@pytest.mark.filterwarnings("ignore:.*searched differently")
@pytest.mark.parametrize("version", [1, 2])
def test_each_version_of_the_file_resumes_to_the_end(tmp_path, version):
    sample = SAMPLE.with_name(f"ask-tell-v{version}-early.jaxmoo")
    search = steep_search(shutil.copy(sample, tmp_path / "log"))
    assert len(jm.load(sample).x) + tell_steep(search) == search.result().n_evaluations
    np.testing.assert_allclose(search.result().f.min(axis=0), 1e-3, rtol=0.01)
