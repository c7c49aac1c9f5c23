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
