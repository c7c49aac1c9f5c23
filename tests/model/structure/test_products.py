import numpy as np
import pytest

from jaxmoo.model.structure import products
from jaxmoo.model.structure.facts import CURVED, NOT_CONCAVE, VARIES, between, exact


@pytest.mark.parametrize("is_constant", [True, False])
def test_large_products_cover_what_is_proved_term_by_term(is_constant, monkeypatch):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(2, 4, 3)) * (random.random((2, 4, 3)) < 0.6)
    low = np.where(random.random((2, 5, 3)) < 0.1, -np.inf, random.normal(size=(2, 5, 3)))
    flags = random.choice([0, VARIES, VARIES | CURVED | NOT_CONCAVE], low.shape)
    a = exact(matrix) if is_constant else between(matrix, matrix + 1, np.full(matrix.shape, VARIES))
    b = between(low, np.maximum(low, 0) + 1, flags)
    with np.errstate(invalid="ignore"):
        expected = products.contract(a, b)
        monkeypatch.setattr(products, "_MOST_SINGLE_TERMS", 0)
        found = products.contract(a, b)
    assert np.all(found.low <= expected.low + 1e-12) and np.all(found.high >= expected.high - 1e-12)
    assert not np.any(expected.flags & ~found.flags)
    if is_constant:
        for part, expected_part in zip(found, expected, strict=True):
            np.testing.assert_allclose(part, expected_part, atol=1e-12)
