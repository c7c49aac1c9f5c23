import itertools

import numpy as np
import pytest

from jaxmoo.indicators import delta_error, reduce_objectives


def brute_force(z, weights):
    y = z @ np.transpose(weights)
    errors = [
        max((z[a] - z[b]).max(), 0) * np.all(y[a] <= y[b])
        for a, b in itertools.permutations(range(len(z)), 2)
    ]
    return {"maximum": max(errors), "average": np.mean(errors)}


def small_set(seed):
    """Odd seeds have many ties."""
    random = np.random.default_rng(seed)
    return random.integers(0, 4, (7, 4)).astype(float) if seed % 2 else random.random((7, 4))


def join(weights, q, r, alpha):
    return [alpha * weights[q] + (1 - alpha) * weights[r], *np.delete(weights, [q, r], axis=0)]


@pytest.mark.parametrize("seed", range(4))
def test_delta_errors(seed):
    z, weights = small_set(seed), np.random.default_rng(seed).dirichlet(np.ones(4), 2)
    for objectives, matrix in (([0, "f2"], np.eye(4)[[0, 2]]), (weights, weights)):
        found = delta_error(z, objectives, normalize=False)
        assert found._asdict() == pytest.approx(brute_force(z, matrix))


@pytest.mark.parametrize("error", ["maximum", "average"])
@pytest.mark.parametrize("seed", range(4))
def test_each_omission_step_is_the_best(seed, error):
    z, before = small_set(seed), np.empty((0, 4))
    for step in reduce_objectives(z, 4, error=error, normalize=False).steps:
        best = min(brute_force(z, [*before, unit])[error] for unit in np.eye(4))
        assert getattr(step.error, error) == pytest.approx(best)
        assert step.error._asdict() == pytest.approx(brute_force(z, step.weights))
        before = step.weights
    assert len(before) == 4


@pytest.mark.parametrize("error", ["maximum", "average"])
@pytest.mark.parametrize("seed", range(4))
def test_each_aggregation_step_is_the_best(seed, error):
    z, before = small_set(seed), np.eye(4)
    for step in reduce_objectives(z, 1, method="aggregate", error=error, normalize=False).steps:
        found, (low, high) = getattr(step.error, error), step.interval

        def at(pair, alpha, before=before):
            return brute_force(z, join(before, *pair, alpha))[error]

        pairs = itertools.combinations(range(len(before)), 2)
        grid = np.linspace(0.0013, 0.9991, 40)
        assert found <= min(at(pair, alpha) for pair in pairs for alpha in grid) + 1e-12
        for inside in (low + 1e-8, (low + high) / 2, high - 1e-8):
            assert at(step.joined, inside) == pytest.approx(found)
        for outside in (low - 1e-8, high + 1e-8):
            assert seed % 2 or not 0 < outside < 1 or at(step.joined, outside) > found
        before = step.weights
    assert before.sum() == pytest.approx(1)


def test_redundant_objectives_of_a_degenerate_front():
    random = np.random.default_rng(0)
    a, b, c = random.dirichlet(np.ones(3), 150).T
    f = np.column_stack([np.full(150, 2), a, 1e6 * a**2, b, -c, np.exp(b), 2 * c + 1])
    reduction = reduce_objectives(f, maximize=[4])
    assert reduction.names == ("f1", "f3", "f4") and reduction.error == (0, 0)
    assert reduction.omitted == ("f0", "f2", "f5", "f6")
    assert reduce_objectives(f, 2, maximize=[4]).error.maximum > 0.3


def test_a_tolerance_sees_through_noise():
    random = np.random.default_rng(0)
    t = random.random(100)
    f = np.column_stack([t, t, t, 1 - t, 1 - t]) + 1e-3 * random.random((100, 5))
    for method in ("omit", "aggregate"):
        reduction = reduce_objectives(f, tolerance=0.01, method=method)
        assert len(reduction.names) == 2 and reduction.error.maximum <= 0.01
    assert sorted(np.count_nonzero(reduction.weights, axis=1)) == [2, 3]
    ax = reduction.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == reduction.names
    assert np.array_equal(ax.collections[0].get_offsets(), reduction.f)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_objectives": 3}, "at most 2"),
        ({"n_objectives": 1, "tolerance": 0}, "not both"),
        ({"tolerance": -1}, "tolerance must be one number of at least 0"),
        ({"method": "pca"}, "method must be"),
        ({"error": "max"}, "error must be"),
        ({"points": [[0, np.inf]]}, "finite"),
        ({"points": np.zeros((5001, 2))}, "sample of a larger set"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        reduce_objectives(**{"points": [[0, 1], [1, 0]]} | options)
