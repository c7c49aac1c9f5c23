import itertools

import jax
import moocore
import numpy as np
import pytest
from lowering import lower_for_cuda

from bench.analysis.hypervolume import front
from jaxmoo.indicators import contributions, hype_fitness

BASE = front("concave", 4, 3)
POINTS = np.vstack([BASE, BASE[0], BASE[1] + 0.05, [0, 0, 2]])  # repeated, dominated, outside


def brute_force(points, references, k):
    """Remove every set of ``k`` points, and share each lost cell of the grid among its owners."""
    edges = [np.unique(column) for column in np.vstack([points, references]).T]
    centres = np.array(list(itertools.product(*((e[1:] + e[:-1]) / 2 for e in edges))))
    volumes = np.prod(list(itertools.product(*map(np.diff, edges))), axis=1)
    volumes *= (centres[:, None] < np.atleast_2d(references)).all(axis=2).any(axis=1)
    owns = (points[:, None] < centres).all(axis=2)
    losses = [[] for _ in points]
    for gone in itertools.combinations(range(len(points)), k):
        is_lost = ~np.delete(owns, gone, axis=0).any(axis=0)
        for i in gone:
            losses[i].append(np.sum(owns[i] * is_lost * volumes / np.maximum(owns.sum(0), 1)))
    return np.mean(losses, axis=1)


def assert_agrees(found, exact):
    assert np.all(np.abs(found.value - exact) <= 4 * found.stderr)
    assert found.stderr.max() < 0.01 * exact.max()


@pytest.mark.parametrize("k", range(1, 8))
@pytest.mark.parametrize("ref", [[1.1, 1.2, 1.3], [[1.5, 1.5, 0.8], [0.9, 1, 1.5]]])
def test_fitness_against_brute_force(k, ref):
    assert_agrees(hype_fitness(POINTS, ref, k), brute_force(POINTS, ref, k))


def test_fitness_shares_out_the_hypervolume():
    total = hype_fitness(POINTS, 1.1).value.sum()
    assert total == pytest.approx(moocore.hypervolume(POINTS, ref=1.1), 1e-3)


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_exact_contributions(m):
    points = np.random.default_rng(m).integers(0, 5, (7, m))
    assert contributions(points, 5).value == pytest.approx(brute_force(points, [5] * m, 1))


def test_contributions_in_many_objectives():
    points = 1e4 * front("spikes", 10, 30)
    whole = moocore.hypervolume(points, ref=1.1e4)
    exact = [whole - moocore.hypervolume(np.delete(points, i, 0), ref=1.1e4) for i in range(10)]
    assert_agrees(contributions(points, 1.1e4, method="monte_carlo"), np.array(exact))


def test_masked_fitness_under_jit():
    mask = np.arange(7) != 2
    points = np.where(mask[:, None], POINTS, np.nan)
    measure = jax.jit(lambda points, mask, k: hype_fitness(points, 1.1, k, mask=mask))
    exact = np.insert(brute_force(POINTS[mask], [1.1] * 3, 3), 2, 0)
    assert_agrees(measure(points, mask, 3), exact)
    assert not measure(points, mask & False, 3).value.any()
    lower_for_cuda(measure, points, mask, 3)


def test_bad_k():
    with pytest.raises(ValueError, match="k must be at most the number of points, 7"):
        hype_fitness(POINTS, 1.1, 8)
