import jax
import moocore
import numpy as np

from jaxmoo_kernels.survival import excess_matrix, survive

N_ROWS, N_KEPT = 12, 6
REFERENCE = np.full(2, 1.5, np.float32)
UNIFORMS = np.random.default_rng(0).random((4, 1024), np.float32)
compiled = jax.jit(survive, static_argnums=4)


def survivors(z, violation=0):
    violation = np.broadcast_to(violation, N_ROWS).astype(np.float32)
    return np.asarray(compiled(z.astype(np.float32), violation, REFERENCE, UNIFORMS, N_KEPT))


def test_the_excess_is_the_largest_difference():
    z = np.random.default_rng(0).random((5, 3), np.float32)
    np.testing.assert_array_equal(excess_matrix(z), (z[:, None] - z).max(axis=2))


def test_better_layers_of_dominance_survive_first():
    for z in np.random.default_rng(1).random((20, N_ROWS, 2)):
        ranks, kept = moocore.pareto_rank(z), survivors(z)
        assert len(set(kept)) == N_KEPT
        assert ranks[kept].tolist() == sorted(ranks)[:N_KEPT]


def test_infeasible_rows_follow_the_others_by_their_violation():
    z = np.random.default_rng(2).random((N_ROWS, 2))
    kept = survivors(z, np.maximum(8 - np.arange(N_ROWS), 0))
    assert set(kept[:4]) == {8, 9, 10, 11} and kept[4:].tolist() == [7, 6]


def test_one_of_each_close_pair_survives():
    t = np.repeat(np.linspace(0, 1, N_KEPT), 2) + np.tile([0, 1e-3], N_KEPT)
    assert sorted(survivors(np.column_stack([t, 1 - t])) // 2) == list(range(N_KEPT))
