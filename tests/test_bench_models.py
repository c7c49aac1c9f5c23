import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo as jm

ca = pytest.importorskip("casadi")

from bench.models import scores  # noqa: E402
from bench.models.model import Front, Model, check_front  # noqa: E402
from bench.models.program import Solver  # noqa: E402


def tied_ends():
    """The front is `gain = spend - spend**2 / 2` up to a spend of 1, beyond which gains tie."""

    def objectives(x):
        used = jnp.minimum(x[0], 1)
        return {"spend": x[0] + jnp.abs(x[1] - 2), "gain": used - used**2 / 2}

    def restate(program, x):
        gain = (1 - program.positive_part(1 - x[0]) ** 2) / 2
        return x[0] + program.abs(x[1] - 2), gain

    return Model(jm.Problem(objectives, jm.Real(0, 3, 2), maximize="gain"), True, restate)


def test_a_traced_front_is_the_closed_form_from_end_to_end():
    front = tied_ends().find_front()
    check_front(tied_ends, front)
    spend, gain = front.f.T
    np.testing.assert_allclose(gain, spend - spend**2 / 2, atol=1e-6)
    np.testing.assert_allclose([spend.min(), spend.max()], [0, 1], atol=1e-3)
    assert np.diff(spend).max() < 0.02


@pytest.mark.parametrize(
    ("x", "fault"), [([4.0, 2.0], "outside the space"), ([0.5, 2.1], "other objectives")]
)
def test_a_wrong_reference_point_is_refused(x, fault):
    front = Front(np.array([[0.0, 2.0], x]), np.array([[0, 0], [0.5, 0.375]]))
    with pytest.raises(ValueError, match=f"point 1 .* {fault}"):
        check_front(tied_ends, front)


def test_scores_of_a_shifted_plane():
    def restate(program, x):
        program.at_most(1, ca.sum1(x))
        return ca.vertsplit(x)

    model = Model(jm.Problem(lambda x: x, jm.Real(0, 2, 3)), True, restate)
    corners, shift = np.eye(3), 0.03
    np.testing.assert_allclose(scores.shortfalls(corners + shift, corners), shift)
    # No corner dominates these points, so only the solver can tell that they lie behind.
    f = np.random.default_rng(0).dirichlet([5, 5, 5], 6) + shift
    behind = scores.distances_behind(f, corners, Solver(model.program()), f)
    np.testing.assert_allclose(behind, shift, atol=1e-7)
