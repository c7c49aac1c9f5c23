import itertools

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import jaxmoo as jm
from jaxmoo.methods.discrete.quadratic import Quadratic


@pytest.mark.parametrize("seed", range(3))
def test_the_active_set_method_agrees_with_slsqp(seed):
    random = np.random.default_rng(seed)
    factor, slopes = random.normal(size=(9, 6)), 3 * random.normal(size=6)
    hessian, rows = factor.T @ factor, np.array([np.ones(6), [1, 1, 0, 0, 0, 0]])
    bounds = np.full(6, 0.05), np.full(6, 0.5)
    model = Quadratic(
        hessian, slopes, rows, np.array([1, 0.3]), np.array([True, False]), *bounds, (1, 5)
    )
    shares, values, is_feasible = model.solve(np.array([[0, 1, 2, 4, 5, -1]]))
    peer = minimize(
        lambda y: y @ hessian @ y / 2 + slopes @ y,
        np.full(6, 0.2),
        bounds=[(0.05, 0.5) if i != 3 else (0, 0) for i in range(6)],
        constraints=[LinearConstraint(rows[0], 1, 1), LinearConstraint(rows[1], ub=0.3)],
        tol=1e-12,
    )
    assert is_feasible[0] and values[0] == pytest.approx(peer.fun, abs=1e-7)
    np.testing.assert_allclose(shares[0], peer.x, atol=1e-5)


def test_three_of_twenty_assets_match_every_triple():
    random = np.random.default_rng(0)
    returns = random.normal(0.01 * random.random(20), 0.03, (60, 20)) + random.normal(
        0, 0.02, (60, 1)
    )
    problem = jm.portfolio.problem(returns, cardinality=(1, 3))
    result = jm.solve(problem, n_points=10, max_evaluations=9000)
    assert result.method == "SMC + Swaps" and result.n_evaluations <= 9000
    assert np.all((result.x > 0).sum(axis=1) <= 3)

    mean, covariance = returns.mean(axis=0), np.cov(returns.T, bias=True)
    triples = np.array(list(itertools.combinations(range(20), 3)))
    rows = np.stack([np.ones(triples.shape), mean[triples]], axis=1)
    blocks = covariance[triples[:, :, None], triples[:, None]]
    system = np.block([[blocks, rows.swapaxes(1, 2)], [rows, np.zeros((len(rows), 2, 2))]])
    for x in result.x[(result.x > 0).sum(axis=1) == 3]:
        y = np.linalg.solve(system, np.array([[0, 0, 0, 1, mean @ x]]).T)[:, :3, 0]
        least = np.einsum("bi,bij,bj->b", y, blocks, y)[y.min(axis=1) >= 0].min()
        assert x @ covariance @ x < 1.002 * least
    assert np.sum((result.x > 0).sum(axis=1) == 3) >= 5
