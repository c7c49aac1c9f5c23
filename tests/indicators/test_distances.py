import jax
import numpy as np
import pandas as pd
import pytest
from lowering import lower_for_cuda

import jaxmoo as jm
from jaxmoo.indicators import additive_epsilon, coverage, igd, igd_plus, spacing


def everything(a, b, mask=None):
    pairwise = [f(a, b, mask=mask) for f in (igd, igd_plus, additive_epsilon, coverage)]
    return [*pairwise, *spacing(a, mask=mask), spacing(a, p=1, mask=mask).std]


def brute_force(a, b):
    excess, inner = a - b[:, None], a - a[:, None]
    gaps = [np.sort(np.linalg.norm(inner, p, axis=2), axis=1)[:, 1] for p in (2, 1)]
    return [
        np.linalg.norm(excess, axis=2).min(axis=1).mean(),
        np.linalg.norm(np.maximum(excess, 0), axis=2).min(axis=1).mean(),
        excess.max(axis=2).min(axis=1).max(),
        (excess <= 0).all(axis=2).any(axis=1).mean(),
        gaps[0].mean(),
        gaps[0].std(ddof=1),
        gaps[1].std(ddof=1),
    ]


@pytest.mark.parametrize("m", [1, 2, 4, 50, 300])
def test_against_brute_force(m):
    a, b = np.random.default_rng(m).integers(-9, 9, (2, 12, m))
    b[0] = a[0]
    assert everything(a, b) == pytest.approx(brute_force(a, b))
    for indicator in (igd_plus, additive_epsilon, coverage):
        assert indicator(-a, -b, maximize=True) == indicator(a, b)


def test_masks_under_jit_and_vmap():
    a, b = np.random.default_rng(0).random((2, 12, 3))
    masks = np.arange(12) < np.array([[12], [5]])
    batch = np.where(masks[..., None], a, np.nan)
    measure = jax.vmap(everything, (0, None, 0))
    for found, mask in zip(np.transpose(jax.jit(measure)(batch, b, masks)), masks, strict=True):
        assert found == pytest.approx(brute_force(a[mask], b), 1e-5)
        assert everything(a, b, mask) == pytest.approx(brute_force(a[mask], b))
    lower_for_cuda(measure, batch, b, masks)


def test_no_points_are_infinitely_far():
    found = [f([], [[0, 1]]) for f in (igd, igd_plus, additive_epsilon, coverage)]
    assert found == [np.inf, np.inf, np.inf, 0]


@pytest.mark.parametrize(
    ("reference", "message"),
    [([], "at least one"), ([[1, 2, 3]], "reference has 3"), ([[0, np.inf]], "must be finite")],
)
def test_bad_references(reference, message):
    with pytest.raises(ValueError, match=message):
        igd([[0, 1]], reference)


def test_labels_in_another_order_are_matched_or_refused():
    table = pd.DataFrame({"cost": [1, 2], "risk": [20, 10]})
    assert igd(table, table[["risk", "cost"]]) == 0
    assert jm.hypervolume(table, {"risk": 30, "cost": 3}).value == 30
    numbered = table.set_axis([2020, 2021], axis=1)
    with pytest.raises(ValueError, match="reorder one"):
        igd(numbered, numbered[[2021, 2020]])


@pytest.mark.parametrize("name", ["igd", "igd_plus", "additive_epsilon", "coverage", "spacing"])
def test_gradients_are_finite_where_points_coincide_or_are_masked(name):
    reference = np.array([[0.0, 1.0], [1.0, 0.0]])
    points = np.array([[0, 1], [0, 1], [1.3, 0.4], [1.3, 0.4], [np.nan, np.inf]])

    def measure(points):
        others = () if name == "spacing" else (reference,)
        found = getattr(jm.indicators, name)(points, *others, mask=np.arange(5) < 4)
        return sum(found) if name == "spacing" else found

    gradient = np.asarray(jax.jit(jax.grad(measure))(points))
    assert np.isfinite(gradient).all()
    if name.startswith("igd"):  # half of the unit vector from (1, 0) to the two equal points
        np.testing.assert_allclose(gradient.sum(axis=0), [0.3, 0.4], rtol=1e-5)
