import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.methods.decomposition import learning
from jaxmoo.methods.decomposition.state import FINISH
from jaxmoo.run.arguments import as_task


def search_to_the_end(problem):
    """Return the front of the particles alone, and how many rounds their last phase took."""
    method = jm.SMC()
    task = as_task(problem, method)
    search, n_rounds = method.init(task), 0
    while search.progress < 1:
        n_rounds += search.state.loop.population.control.phase == FINISH
        search = method.step(task, search)
    return search.archive.f[method.select(task, search)], n_rounds


def test_a_front_that_stands_still_gets_a_shorter_last_phase_and_is_as_good(monkeypatch):
    problem = jm.problems.zdt1()
    f, n_rounds = search_to_the_end(problem)
    monkeypatch.setattr(learning, "_SETTLED_GAIN", 0)
    assert n_rounds < search_to_the_end(problem)[1]
    np.testing.assert_allclose(f[:, 1], 1 - np.sqrt(f[:, 0]), atol=5e-4)
    steps = np.linalg.norm(np.diff(f[np.argsort(f[:, 0])], axis=0), axis=1)
    assert steps == pytest.approx(steps.mean(), rel=0.15)
