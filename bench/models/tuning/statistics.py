"""Estimation and risk over hundreds of observations."""

import casadi as ca
import jax.numpy as jnp
import numpy as np

import jaxmoo as jm
from bench.models.model import Model


def quantile_lasso():
    """The 90% quantile of 250 observations on 30 correlated features: loss against the L1 norm.

    The features are not standardized: their scales span a factor of 100.
    """
    n_rows, n_features, quantile, random = 250, 30, 0.9, np.random.default_rng(11)
    scales = random.permutation(np.geomspace(0.3, 30, n_features))
    common = random.normal(size=(n_rows, 1))
    features = scales * (0.7 * common + 0.7 * random.normal(size=(n_rows, n_features)))
    truth = np.where(np.arange(n_features) < 8, random.normal(0, 3, n_features) / scales, 0)
    response = 20 + features @ truth + 2 * random.standard_t(4, n_rows)

    def objectives(x, data):
        residual = data["response"] - data["features"] @ x["slopes"] - x["intercept"]
        loss = jnp.mean(jnp.maximum(quantile * residual, (quantile - 1) * residual))
        return {"loss": loss, "l1": jnp.linalg.norm(x["slopes"], 1)}

    def restate(program, x):
        residual = response - features @ x["slopes"] - x["intercept"]
        loss = ca.sum1(program.positive_part(residual) + (quantile - 1) * residual) / n_rows
        return loss, ca.sum1(program.abs(x["slopes"]))

    space = {"slopes": jm.Real(-20, 20, n_features), "intercept": jm.Real(-100, 100)}
    problem = jm.Problem(objectives, space, data={"features": features, "response": response})
    return Model(problem, True, restate)


def rebalancing():
    """20 assets over 300 scenarios: most return, least 95% CVaR (by sorting) and least turnover."""
    n_scenarios, n_assets, n_worst, random = 300, 20, 15, np.random.default_rng(13)
    exposure = np.linspace(0.1, 1.5, n_assets)
    market = 0.03 * random.standard_t(4, (n_scenarios, 1))
    own = random.uniform(0.01, 0.04, n_assets) * random.standard_t(5, (n_scenarios, n_assets))
    shocks = exposure * market + own
    returns = shocks - shocks.mean(axis=0) + 0.006 * exposure + random.uniform(0, 0.004, n_assets)
    held = random.dirichlet(np.full(n_assets, 4.0))

    def objectives(weights):
        gains = returns @ weights
        return {
            "return": gains.mean(),
            "cvar": -jnp.sort(gains)[:n_worst].mean(),
            "turnover": jnp.abs(weights - held).sum(),
        }

    def restate(program, weights):
        return (
            ca.dot(returns.mean(axis=0), weights),
            program.tail_mean(-returns @ weights, n_worst, unit=0.05),
            ca.sum1(program.abs(weights - held)),
        )

    problem = jm.Problem(objectives, jm.Simplex(n_assets, upper=0.3), maximize=["return"])
    return Model(problem, True, restate)
