"""Densities whose moments and normalizing constants are known, side by side in one problem."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from scipy import special, stats

import jaxmoo as jm

CENTRE, COVARIANCE = np.array([1.0, -2.0]), np.array([[0.04, 0.057], [0.057, 0.09]])
CONCENTRATION = np.array([0.8, 2.0, 5.0])


class Known(NamedTuple):
    problem: jm.Problem
    options: dict
    mean: np.ndarray  # of the flat values
    variance: np.ndarray
    log_normalizer: float

    def sample(self, method=None, **options):
        options = {"inverse_temperature": 1, "progress": False, **self.options, **options}
        return jm.sample(self.problem, jm.WeightedSum([1]), method, **options)

    def scores(self, posterior):
        """Return the errors of all means and variances, in standard errors."""
        values = self.problem.space.flatten(posterior.x)
        draws = np.concatenate([values, (values - self.mean) ** 2], axis=-1)
        error = posterior.mean(draws) - np.concatenate([self.mean, self.variance])
        return error / (posterior.stderr(draws) + 1e-6)


def smooth():
    """A correlated normal, a truncated one, a Dirichlet, a constrained normal and a lognormal."""
    precision = np.linalg.inv(COVARIANCE)

    def energy(x):
        offset = x["correlated"] - CENTRE
        normals = offset @ precision @ offset + x["truncated"] ** 2 + jnp.sum(x["cut"] ** 2)
        return (normals + (2 * jnp.log(x["scale"])) ** 2) / 2

    space = {
        "correlated": jm.Real(-5, 5, 2),
        "truncated": jm.Real(0.5, 3),
        "shares": jm.Simplex(3),
        "cut": jm.Real(-7, 7, 2),
        "scale": jm.Real(1e-4, 1e4, log=True),
    }
    problem = jm.Problem(energy, space, inequalities=lambda x: 1 - x["cut"].sum())
    truncated, shares = stats.truncnorm(0.5, 3), stats.dirichlet(CONCENTRATION)
    along, scale = stats.truncnorm(0.5**0.5, np.inf), stats.lognorm(0.5, scale=np.exp(0.25))
    cut_mean, cut_variance = along.mean() / 2**0.5, (along.var() + 1) / 2
    masses = [
        2 * np.pi * np.linalg.det(COVARIANCE) ** 0.5,
        (2 * np.pi) ** 0.5 * (special.ndtr(3) - special.ndtr(0.5)),
        2 * np.pi * special.ndtr(-(0.5**0.5)),
        (2 * np.pi) ** 0.5 * 0.5 * np.exp(0.125),
    ]
    return Known(
        problem,
        {"prior": {"shares": distributions.Dirichlet(CONCENTRATION)}},
        np.r_[CENTRE, truncated.mean(), shares.mean(), [cut_mean] * 2, scale.mean()],
        np.r_[np.diag(COVARIANCE), truncated.var(), shares.var(), [cut_variance] * 2, scale.var()],
        np.log(masses).sum(),
    )


def mixed():
    """Whole numbers, bounded and sparse shares, and equalities; by enumeration and quadrature."""
    costs = np.array([0.0, 1.0, 2.0, 0.5])

    def energy(x):
        lattice = x["bits"] @ costs + 0.1 * (x["count"] - 3 * x["label"]) ** 2
        return lattice + 3 * x["capped"][0] + x["sparse"] @ costs + 2 * x["tied"][0]

    def equalities(x):
        line = x["tied"][0] + 2 * x["tied"][1] - x["switch"] - 1
        return [x["bits"].sum() - 2, line, 3 * line]

    space = {
        "bits": jm.Binary(4),
        "count": jm.Integer(-2, 9),
        "label": jm.Categorical(["steel", "oak", "glass"]),
        "capped": jm.Simplex(3, lower=0.1, upper=[0.5, 0.6, 0.9]),
        "sparse": jm.Simplex(4, lower=0.15, cardinality=(1, 3)),
        "switch": jm.Binary(),
        "tied": jm.Real(0, [2, 0.8]),
        "fixed": jm.Real(0.3, 0.3),
    }
    bits = np.array([b for b in np.ndindex(2, 2, 2, 2) if sum(b) == 2], float)
    pairs = np.array(list(np.ndindex(12, 3))) - [2, 0]
    capped, area = _face(3, 0.1)
    capped = capped[np.all(capped <= [0.5, 0.6, 0.9], axis=1)]
    sparse, volumes = [], []
    for held in np.array([b for b in np.ndindex(2, 2, 2, 2) if 1 <= sum(b) <= 3], bool):
        face, volume = _face(held.sum(), 0.15)
        sparse.append(face @ np.eye(4)[held])
        volumes.append(np.full(len(face), volume))
    sparse, second = np.vstack(sparse), np.tile((np.arange(8000) + 0.5) * 1e-4, 2)
    switch = np.repeat([0, 1], 8000)
    tied = np.c_[switch, 1 + switch - 2 * second, second]
    parts = [
        (bits, np.exp(-bits @ costs)),
        (pairs, np.exp(-0.1 * (pairs @ [1, -3]) ** 2)),
        (capped, area * np.exp(-3 * capped[:, 0])),
        (sparse, np.concatenate(volumes) * np.exp(-sparse @ costs)),
        (tied, 1e-4 * np.exp(-2 * tied[:, 1]) * (tied[:, 1] >= 0)),
        (np.array([[0.3]]), np.ones(1)),
    ]
    mean, square = (np.hstack([w @ v**k / w.sum() for v, w in parts]) for k in (1, 2))
    problem = jm.Problem(energy, space, equalities=equalities)
    return Known(problem, {}, mean, square - mean**2, sum(np.log(w.sum()) for _, w in parts))


def _face(k, floor, n=2**14):
    """Return even points of ``k`` shares of at least ``floor``, and the volume of each."""
    cuts = np.sort(stats.qmc.Sobol(k - 1, rng=0).random(n), axis=1) if k > 1 else np.zeros((n, 0))
    spare = 1 - k * floor
    volume = spare ** (k - 1) / special.factorial(k - 1)
    return floor + spare * np.diff(cuts, prepend=0, append=1), volume / n
