"""The design of an experiment, and a sparse classifier."""

import casadi as ca
import jax.numpy as jnp
import numpy as np

import jaxmoo as jm
from bench.models.model import Model


def dose_design():
    """The shares of 200 patients over 25 doses of a sigmoid Emax model, with a weak prior.

    The information's log-determinant is maximized, against the variance of the ED50's estimate
    and the mean dose.
    """
    n_patients, effect, ed50, hill = 200, 12.0, 40.0, 2.0
    doses = np.geomspace(1, 400, 25)
    response = doses**hill / (ed50**hill + doses**hill)
    slope = effect * response * (1 - response)
    sensitivity = np.column_stack(
        [np.ones_like(doses), response, -hill / ed50 * slope, np.log(doses / ed50) * slope]
    )
    weighted, prior = n_patients / 25 * sensitivity, np.diag(1 / np.array([10, 10, 30, 2.0]) ** 2)
    of_ed50 = np.eye(4)[2]

    def objectives(shares):
        information = prior + sensitivity.T @ (shares[:, None] * weighted)
        return {
            "log_determinant": jnp.linalg.slogdet(information)[1],
            "variance": of_ed50 @ jnp.linalg.solve(information, of_ed50),
            "mean_dose": doses @ shares,
        }

    def restate(program, shares):
        information = prior + sensitivity.T @ ca.diag(shares) @ weighted
        determinant, others = ca.det(information), [0, 1, 3]
        variance = ca.det(information[others, others]) / determinant
        return ca.log(determinant), variance, ca.dot(doses, shares)

    problem = jm.Problem(objectives, jm.Simplex(len(doses)), maximize=["log_determinant"])
    return Model(problem, True, restate)


def group_lasso():
    """Logistic regression on 240 cases and 6 groups of 4 features: loss against group norms."""
    n_rows, n_groups, group_size, random = 240, 6, 4, np.random.default_rng(27)
    shared = random.normal(size=(n_rows, n_groups, 1))
    features = 0.6 * shared + 0.8 * random.normal(size=(n_rows, n_groups, group_size))
    features = (features * np.geomspace(0.5, 5, n_groups)[:, None]).reshape(n_rows, -1)
    truth = random.normal(size=(n_groups, group_size)) * np.array([[1.0, 0, 0.4, 0, 0, 0.1]]).T
    labels = np.sign(features @ truth.ravel() - 0.5 + random.logistic(size=n_rows))

    def objectives(x):
        margins = labels * (features @ x["weights"].ravel() + x["bias"])
        return {
            "loss": jnp.mean(jnp.logaddexp(0, -margins)),
            "penalty": jnp.sqrt(jnp.sum(x["weights"] ** 2, axis=1)).sum(),
        }

    def restate(program, x):
        groups = ca.horzsplit(x["weights"].T)
        margins = labels * (features @ ca.vertcat(*groups) + x["bias"])
        return ca.sum1(ca.log1p(ca.exp(-margins))) / n_rows, sum(map(program.norm, groups))

    space = {"weights": jm.Real(-5, 5, (n_groups, group_size)), "bias": jm.Real(-5, 5)}
    return Model(jm.Problem(objectives, space), True, restate)
