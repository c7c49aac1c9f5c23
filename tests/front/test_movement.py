import numpy as np
import pytest

from jaxmoo.front.movement import advance
from jaxmoo.model.directions import directions


@pytest.mark.parametrize("m", [2, 3, 6])
def test_a_shift_is_measured_in_ranges_whatever_the_units_and_outliers(m):
    units = 10.0 ** np.arange(m)
    front = directions(m, 400) * units
    outlier = np.append(np.full(m - 1, -1e-9), 1e3) * units
    assert advance(front, front) == 0
    step = advance(front + 0.02 * units, np.vstack([front, outlier]))
    assert step == pytest.approx(0.02, rel=1e-3)


def test_one_objective_is_measured_against_its_size():
    assert advance(np.array([[-99.0]]), np.array([[-100.0]])) == pytest.approx(0.01)
    assert advance(np.zeros((1, 1)), np.zeros((1, 1))) == 0
