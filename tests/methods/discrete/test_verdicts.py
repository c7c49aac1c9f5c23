from types import SimpleNamespace

import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.methods.discrete import verdicts
from jaxmoo.methods.discrete.gaps import Gaps, Regions

TASK = SimpleNamespace(
    focus=None, max_evaluations=None, problem=jm.Problem(lambda x: x, jm.Binary(2))
)


def line(n):
    first = np.linspace(0, 1, n)
    return np.c_[first, 1 - first]


def workspace(f):
    none = SimpleNamespace(f=f[:0])
    return SimpleNamespace(task=TASK, archive=SimpleNamespace(f=f), optima=none)


@pytest.mark.parametrize(
    ("n", "gap", "end_gap", "is_converged"),
    [
        (1001, 0.014, 0, True),
        (1001, 0.018, 0, False),  # thinning adds half a percent
        (51, 0.018, 0, True),
        (51, 0.021, 0, False),
        (51, 0.014, 0.008, False),
    ],
)
def test_a_curve_has_converged_if_its_ends_and_100_points_are_close(n, gap, end_gap, is_converged):
    corner_height = 0.5 + 0.5 / (n - 1)
    empty = Regions(
        caps=np.full((3, 2), np.inf),
        weights=np.array([[0.5, 0.5], [1, 0], [0, 1]]),
        levels=np.array([corner_height - gap, -end_gap, 0]),
        origins=np.zeros((3, 2)),
        bends=np.zeros((3, 2)),
    )
    work = workspace(line(n))
    verdict = verdicts.by_gaps(work, Gaps(work, empty), is_exact=True)
    assert verdict.converged == is_converged == (not verdict.advice)
    assert f" {max(gap, 0.015):.1%}" in verdict.reason


def test_one_late_point_is_enough_to_deny_a_standstill():
    f = line(201)
    milestones = ()
    for n_steps in range(20):
        with_hole = np.delete(f, slice(97, 104), axis=0)
        milestones = verdicts.noted(milestones, n_steps, with_hole if n_steps < 15 else f)
    verdict = verdicts.by_standstill(workspace(f), milestones, 1000)
    assert not verdict.converged and "2.0%" in verdict.reason and "1,000" in verdict.advice
    for n_steps in range(20, 30):
        milestones = verdicts.noted(milestones, n_steps, f)
    assert verdicts.by_standstill(workspace(f), milestones, 1000).converged
