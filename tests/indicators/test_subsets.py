import itertools

import moocore
import numpy as np
import pytest

from bench.analysis.hypervolume import SHAPES, front
from jaxmoo.indicators import best_subset, subsets


def share_of_best(points, size):
    rows = best_subset(points, 1.1, size)
    assert len(set(rows)) == size
    best = max(moocore.hypervolume(c, ref=1.1) for c in itertools.combinations(points, size))
    return moocore.hypervolume(points[rows], ref=1.1) / best


@pytest.mark.parametrize("shape", SHAPES)
def test_against_brute_force(shape):
    for size in (1, 2, 4, 9):
        assert share_of_best(front(shape, 11, 2), size) == pytest.approx(1, 1e-12)
        assert share_of_best(front(shape, 11, 3), size) > 0.98


def test_a_line_is_divided_evenly():
    t = np.linspace(0, 1, 10_001)
    assert best_subset(np.column_stack([t, 1 - t]), 1, 9).tolist() == list(
        range(1000, 10_000, 1000)
    )


def test_groups_of_candidates_lose_little(monkeypatch):
    points = front("concave", 128, 3)
    whole = moocore.hypervolume(points[best_subset(points, 1.1, 8)], ref=1.1)
    monkeypatch.setattr(subsets, "_CANDIDATES", 32)
    assert moocore.hypervolume(points[best_subset(points, 1.1, 8)], ref=1.1) > 0.99 * whole


def test_useless_points_only_make_up_the_number():
    points = [[5, 5], [0, 1], [0, 1], [1, 1], [1, 0]]
    assert best_subset(points, 2, 2).tolist() == [1, 4]
    assert {1, 4} < set(best_subset(points, 2, 3))
    with pytest.raises(ValueError, match="n_points must be at most"):
        best_subset(points, 2, 6)
