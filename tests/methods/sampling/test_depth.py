import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.methods.sampling.depth import next_depth
from jaxmoo_kernels.metropolis import no_tally


@pytest.mark.parametrize(
    ("depth", "n_members", "wanted_by_one", "expected"),
    [(6, 1, 9, 7), (10, 1, 12, 10), (8, 1, 3, 7), (6, 1, 3, 6), (6, 100, 3, 5), (4, 100, 9, 5)],
)
def test_the_limit_follows_the_depths_that_trees_want(depth, n_members, wanted_by_one, expected):
    wanted = np.full((4 * n_members, 25), 3)
    wanted[:4] = wanted_by_one
    counts = {"n_gradients": 2 ** np.minimum(wanted, depth), "n_saturated": wanted > depth}
    assert next_depth(depth, no_tally(float)._replace(**counts), 4, 1) == expected


def test_a_given_limit_is_kept_even_if_it_is_the_default():
    assert jm.NUTS()._adapts_depth and not jm.NUTS(max_depth=6)._adapts_depth
