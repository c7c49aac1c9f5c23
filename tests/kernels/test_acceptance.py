import numpy as np
import pytest

from jaxmoo_kernels.acceptance import Score, is_accepted, select_rows


def test_less_violation_wins_whatever_the_energy():
    new = Score(np.array([0.5, 2, np.inf]), np.array([99, -99, -99]))
    assert is_accepted(Score(1.0, 0.0), new, allowance=1e9).tolist() == [True, False, False]


def test_an_exponential_allowance_gives_the_rate_of_metropolis():
    n, beta, rise = 40_000, 3.0, 0.4
    allowance = np.random.default_rng(0).exponential(size=n) / beta
    rate = is_accepted(Score(0, 1.0), Score(0, 1.0 + rise), allowance).mean()
    assert rate == pytest.approx(np.exp(-beta * rise), abs=4 * 0.5 / n**0.5)


def test_rows_are_selected_in_arrays_of_any_rank():
    new, old = (np.ones(2), np.ones((2, 3))), (np.zeros(2), np.zeros((2, 3)))
    flat, table = select_rows(np.array([True, False]), new, old)
    assert flat.tolist() == [1, 0] and table.tolist() == [[1, 1, 1], [0, 0, 0]]
