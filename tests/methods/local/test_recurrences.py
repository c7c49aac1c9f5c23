import numpy as np
import pytest
from scipy import sparse

from jaxmoo.methods.local.recurrences import as_recurrence

N = 60
RANDOM = np.random.default_rng(0)
LEAKING = np.tril(0.97 ** np.subtract.outer(np.arange(N), np.arange(N))) * RANDOM.uniform(1, 2, N)


@pytest.mark.parametrize(
    ("rows", "most_changes"),
    [
        (np.vstack([LEAKING, -3 * LEAKING]), 4 * N),
        (RANDOM.permutation(np.kron(LEAKING, np.eye(3))), 6 * N),
        (np.vstack([RANDOM.normal(size=(5, N)), np.zeros(N), np.eye(N)]), 6 * N),
    ],
    ids=["both limits", "three stores in any order", "unrelated rows"],
)
def test_a_recurrence_is_short_and_multiplies_like_its_rows(rows, most_changes):
    recurrence = as_recurrence(sparse.csr_array(rows))
    assert recurrence.changes.nnz <= most_changes
    operator, random = recurrence.operator(), np.random.default_rng(1)
    right, left = random.normal(size=(rows.shape[1], 3)), random.normal(size=(len(rows), 1))
    np.testing.assert_allclose(operator @ right, rows @ right, atol=1e-11)
    np.testing.assert_allclose(operator.T @ left, rows.T @ left, atol=1e-11)
