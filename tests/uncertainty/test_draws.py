import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.uncertainty import bayesian_bootstrap, block_bootstrap, parameter_draws
from jaxmoo.uncertainty.draws import Bootstrap

DATA = {"y": np.arange(40.0), "table": np.arange(80).reshape(40, 2), "cap": np.ones(2)}
WEIGHTED = DATA | {"weights": np.ones(40)}


def test_bayesian_weights_give_the_mean_its_known_variance():
    draws = bayesian_bootstrap(WEIGHTED, 4000)
    means = [np.average(DATA["y"], weights=draw["weights"]) for draw in draws]
    assert np.var(means) == pytest.approx(DATA["y"].var() / 41, rel=4 * np.sqrt(2 / 4000))
    assert isinstance(draws[:5], Bootstrap) and np.all(WEIGHTED["weights"] == 1)


def test_blocks_move_rows_together_and_leave_the_rest():
    for draw in block_bootstrap(WEIGHTED, 5, block_length=8):
        assert np.all(np.diff(draw["y"].reshape(5, 8)) % 40 == 1)
        assert np.all(draw["table"][:, 0] == 2 * draw["y"]) and draw["cap"].shape == (2,)
    assert np.all(block_bootstrap(DATA, 1, rows="y")[0]["table"] == DATA["table"])


def test_a_list_of_numbers_is_one_array():
    np.testing.assert_array_equal(block_bootstrap([0, 1, 2, 3]), block_bootstrap(np.arange(4)))


def test_a_prior_and_a_posterior_fill_the_entries_that_they_name():
    from numpyro.distributions import Uniform

    caps = np.array([draw["cap"] for draw in parameter_draws(DATA, {"cap": Uniform(2, 4)}, 1000)])
    assert caps.shape == (1000, 2) and abs(caps.mean() - 3) < 4 / np.sqrt(3 * 2000)

    class Chain:
        def get_samples(self):
            return {"cap": np.arange(18).reshape(9, 2), "noise": np.ones(9)}

    assert [draw["cap"][0] for draw in parameter_draws(DATA, Chain(), 3)] == [0, 8, 16]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bayesian_bootstrap(DATA), "or use block_bootstrap"),
        (lambda: block_bootstrap(jm.problems.brachytherapy()), "pass problem.data"),
        (lambda: block_bootstrap(DATA), "set rows"),
        (lambda: block_bootstrap({"square": np.eye(3), "weights": np.ones(3)}), "set rows"),
        (lambda: block_bootstrap(WEIGHTED, block_length=40), "block_length"),
        (lambda: parameter_draws(DATA, {"caps": np.ones((9, 2))}), "source names"),
        (lambda: parameter_draws(DATA, {"cap": np.ones((4, 9, 2))}), "one axis of draws"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
