from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

from jaxmoo_kernels import moves

N, D = 2000, 6
U = np.random.default_rng(0).random((N, D), np.float32)
NEIGHBOURS = (np.arange(N, dtype=np.int32)[:, None] + np.arange(3, dtype=np.int32)) % N
ONE_BLOCK = moves.Geometry(np.zeros(D, int), np.zeros(D, np.int32), np.full(D, D, np.int32))


@jax.jit
def proposals(shares):
    masks = moves.mask_table(np.uint32(1), D)
    return moves.once(jax.numpy.uint32(2), U, masks, ONE_BLOCK, shares, np.float32(3), NEIGHBOURS)


def only(kind):
    return np.asarray(proposals(np.eye(len(moves.MOVES), dtype=np.float32)[kind]))


@pytest.mark.parametrize("kind", range(len(moves.MOVES)), ids=moves.MOVES)
def test_every_kind_moves_and_stays_in_the_cube(kind):
    moved = only(kind)
    assert moved.min() >= 0 and moved.max() <= 1
    assert np.any(moved != U, axis=1).mean() > 0.6


def test_a_copy_takes_one_value_from_another_particle():
    rows, columns = np.nonzero((moved := only(moves.COPY)) != U)
    assert len(set(rows)) == len(rows)
    assert all(moved[i, j] in U[:, j] for i, j in zip(rows, columns, strict=True))


def test_an_exchange_between_two_entries_keeps_their_sum_unless_it_meets_a_bound():
    moved = only(moves.EXCHANGE)
    is_inside = (moved.max(axis=1) < 1) & (np.sum(moved != U, axis=1) == 2)
    assert is_inside.mean() > 0.6
    np.testing.assert_allclose(moved[is_inside].sum(axis=1), U[is_inside].sum(axis=1), rtol=1e-5)


def test_a_plan_follows_the_shares_and_keeps_to_each_pool():
    shares, mating = np.arange(1.0, 8.0), moves.Mating(NEIGHBOURS, np.int32(100))
    plan = jax.jit(partial(moves.plan, n_sweeps=3, d=D, shares=shares, decades=3.0, mating=mating))
    planned = jax.device_get(plan(np.uint32(5)))
    assert stats.chisquare(np.bincount(planned.kind.ravel()), 3 * N * shares / 28).pvalue > 1e-3
    is_local, own = planned.kind == moves.LOCAL, np.arange(N)
    assert np.all((planned.first // 100 == own // 100)[~is_local])
    assert np.all(((planned.first - own) % N < 3)[is_local])


def test_exchanges_are_left_out_where_no_values_can_be_exchanged():
    apart = ONE_BLOCK._replace(block_size=np.ones(D, np.int32))
    assert moves.usable_shares(np.ones(7), apart).tolist() == [1 / 6] * 6 + [0]
