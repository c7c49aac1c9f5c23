"""The check on points whose distance from the front is known, with gradients in closed form."""

import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.front.archive import Points
from jaxmoo.methods.base import start_search
from jaxmoo.methods.local.stationarity import check
from jaxmoo.run.arguments import as_task

TASK = as_task(jm.Problem(lambda x: x[:2], jm.Real(0, 1, 3)), jm.SMC(), dtype="float64")
VALLEY = np.array([[1e4 + 1, 1 - 1e4], [1 - 1e4, 1e4 + 1]])  # stiff across, and soft along (1, 1)
PENALTIES = {
    "valley": (lambda d: np.sum(d @ VALLEY * d, axis=1) / 2, lambda d: d @ VALLEY),
    "kink": (lambda d: np.abs(d).sum(axis=1), np.sign),
}


def checked(kind, offset, reach=1.0):
    """The objectives are ``x0`` and ``1 - x0``, each plus a penalty on the other variables."""
    penalty, slope = PENALTIES[kind]
    u = np.column_stack([np.linspace(0, reach, 9), np.tile(0.5 + np.array(offset), (9, 1))])
    f = np.column_stack([u[:, 0], 1 - u[:, 0]]) + penalty(u[:, 1:] - 0.5)[:, None]
    points = Points(u, f, f[:, :0])

    def gradients(u, factors):
        along = factors[:, :1] - factors[:, 1:]
        return np.hstack([along, factors.sum(axis=1, keepdims=True) * slope(u[:, 1:] - 0.5)])

    with np.errstate(all="ignore"):
        return check(TASK, start_search(TASK, points), points, gradients)


@pytest.mark.parametrize(
    ("kind", "offset", "is_stationary"),
    [
        ("valley", [0, 0], True),
        ("valley", [1e-5, -1e-5], True),  # a slope of 0.2, for a loss of 2e-6
        ("valley", [0.1, 0.1], False),  # the same slope, for a loss of 0.02
        ("kink", [1e-5, -2e-5], True),
        ("kink", [1e-5, 0.05], False),
    ],
)
def test_points_pass_by_what_they_could_gain_and_not_by_their_slope(kind, offset, is_stationary):
    assert checked(kind, offset).is_stationary == is_stationary


def test_a_front_that_stops_short_of_an_end_fails():
    assert not checked("valley", [0, 0], reach=0.99).is_stationary


def test_a_kink_is_told_from_a_narrow_valley():
    assert checked("kink", [1e-5, 0.05]).is_at_kinks
    assert not checked("valley", [0.1, 0.1]).is_at_kinks


def test_the_weights_are_the_normal_of_the_front():
    weights = checked("valley", [0, 0]).optimality.weights[1:-1]
    np.testing.assert_allclose(weights[:, 0], weights[:, 1])


@pytest.mark.parametrize(("kind", "is_at_kinks"), [("valley", False), ("kink", True)])
def test_a_short_end_is_blamed_on_kinks_only_if_there_are_some(kind, is_at_kinks):
    assert checked(kind, [1e-5, -1e-5], reach=0.9).is_at_kinks == is_at_kinks
