import moocore
import numpy as np
import pytest

from jaxmoo.front.archive import Points
from jaxmoo.methods.surrogate.frame import frame_of


@pytest.mark.parametrize(("m", "n"), [(1, 1), (2, 200), (3, 20)])
def test_the_gain_is_the_additive_epsilon_indicator(m, n):
    f = np.ones((1, 1)) if m == 1 else moocore.generate_ndset(n, m, "simplex", seed=0) * 7
    frame = frame_of(Points(f, f, f[:, :0]), f)
    z = np.random.default_rng(0).uniform(-0.2, 1.2, (50, m))
    expected = [moocore.epsilon_additive(frame.z, row[None]) for row in z] if m > 1 else -z[:, 0]
    np.testing.assert_allclose(frame.gains(z)[0], expected, atol=1e-12)


def test_an_outlier_does_not_set_the_scale():
    t = np.linspace(0.01, 1, 30)
    f = np.vstack([np.column_stack([t, 1 - t]), [0.01 - 1e-9, 1e6]])
    np.testing.assert_allclose(frame_of(Points(f, f, f[:, :0]), f).scale, 0.99, rtol=0.05)
