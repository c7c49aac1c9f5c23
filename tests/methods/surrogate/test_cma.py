import numpy as np
import pytest
from scipy.stats import ortho_group

from jaxmoo.methods.surrogate import cma


@pytest.mark.parametrize("population", [8, 32])
def test_it_finds_the_bottom_of_a_tilted_ellipsoid_and_learns_its_inverse_hessian(population):
    root = np.geomspace(1, 300, 5)[:, None] * ortho_group.rvs(5, random_state=0)
    gaussian, random = cma.isotropic(np.zeros(5), 0.3), np.random.default_rng(0)
    for _ in range(400 if population == 8 else 120):
        x = cma.draw(gaussian, population, random)
        gaussian = cma.updated(gaussian, x[np.linalg.norm((x - 1) @ root.T, axis=1).argsort()])
        if gaussian.width < 1e-7:
            break
    np.testing.assert_allclose(gaussian.mean, 1, atol=1e-5)
    assert np.linalg.cond(root @ gaussian.covariance @ root.T) < 30  # it began at 90,000
