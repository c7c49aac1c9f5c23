import itertools

import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from scipy import stats

import jaxmoo as jm

DISTANCES = np.random.default_rng(0).integers(1, 50, (2, 9, 9))


def orders(n):
    return np.array(list(itertools.permutations(range(n))))


def lengths(x):
    return jnp.asarray(DISTANCES)[:, x[:-1], x[1:]].sum(axis=1)


def front(every):
    f = DISTANCES[:, every[:, :-1], every[:, 1:]].sum(axis=2).T
    return sorted(moocore.filter_dominated(f).tolist())


def test_keys_decode_to_orders_and_back():
    space, u = jm.Permutation(6), np.random.default_rng(0).random((20, 6)).round(1)
    values = space.decode(u)
    assert space.contains(values).all() and not space.contains(np.array([0.0, 0, 2, 3, 4, 5]))
    for keys in (space.encode(values), space.settle(u), jnp.asarray(u)):
        np.testing.assert_array_equal(space.decode(keys), values)


def test_bad_input_is_named():
    problem = jm.Problem(lambda x: x[0], jm.Permutation(3))
    with pytest.raises(ValueError, match="n must"):
        jm.Permutation(0)
    with pytest.raises(ValueError, match="not in the space"):
        jm.solve(problem, initial=[0, 0, 1])
    with pytest.raises(ValueError, match="no model of a Permutation"):
        jm.solve(problem, jm.Exact())
    assert jm.decide.payoff_table(jm.Problem(lambda x: x[:2], jm.Permutation(3))).f.tolist() == [
        [0, 1],
        [1, 0],
    ]


def test_nine_items_give_the_whole_front():
    result = jm.solve(jm.Problem(lengths, jm.Permutation(9)))
    assert result.f.tolist() == front(orders(9)) and result.converged


def test_a_search_under_a_constraint_comes_near_the_front_with_a_third_of_the_points():
    problem = jm.Problem(lengths, jm.Permutation(8), inequalities=lambda x: x[0] - 3)
    result, every = jm.solve(problem, max_evaluations=7000), orders(8)
    whole = np.array(front(every[every[:, 0] <= 3]))
    volumes = [moocore.hypervolume(f, whole.max(axis=0) + 10) for f in (result.f, whole)]
    assert result.method == "LocalSearch" and result.x[:, 0].max() <= 3
    assert volumes[0] > 0.99 * volumes[1]


@pytest.mark.parametrize("method", [jm.SMC(gradients=False), jm.RandomSearch()])
def test_other_methods_search_its_keys(method):
    result = jm.solve(jm.Problem(lengths, jm.Permutation(4)), method, max_evaluations=1000)
    assert result.f.tolist() == front(orders(4))


def test_in_a_dict_it_is_solved_tabled_and_saved(tmp_path):
    space = {"route": jm.Permutation(4), "late": jm.Binary()}
    result = jm.solve(jm.Problem(lambda x: lengths(x["route"]) + x["late"], space))
    result.save(tmp_path / "routes")
    loaded = jm.load(tmp_path / "routes")
    assert loaded.space == result.space and loaded.f.tolist() == front(orders(4))
    table = loaded.to_pandas()[[f"route[{i}]" for i in range(4)]].to_numpy()
    assert table.dtype.kind == "i" and np.array_equal(table, result.x["route"])


def test_sample_follows_the_gibbs_law_over_all_orders():
    problem, every = jm.Problem(lambda x: lengths(x)[0] / 40, jm.Permutation(4)), orders(4)
    posterior = jm.sample(
        problem,
        jm.WeightedSum([1.0], ideal_point=[0], scale=[1]),
        inverse_temperature=1.0,
        method=jm.RandomWalk(),
        n_draws=2000,
    )
    x = np.reshape(posterior.x, (-1, 4))[::4]
    law = np.exp(-DISTANCES[0, every[:, :-1], every[:, 1:]].sum(axis=1) / 40)
    counts = np.all(x == every[:, None], axis=2).sum(axis=1)
    assert counts.sum() == len(x)
    assert stats.chisquare(counts, len(x) * law / law.sum()).pvalue > 1e-3


def test_feasible_points_are_uniform_where_they_are_rare():
    problem = jm.Problem(
        lambda x: 0.0, jm.Permutation(8), equalities=lambda x: x[:5] - np.arange(5)
    )
    x = jm.feasible_points(problem, 600)
    counts = np.all(x[:, 5:] == 5 + orders(3)[:, None], axis=2).sum(axis=1)
    assert counts.sum() == 600 and stats.chisquare(counts).pvalue > 1e-3
