"""Sensitivities beside finite differences of fronts that are solved again.

    python -m bench.real.sensitivities [NAME ...] [--seeds N]

The data move both ways along a random direction. At five points of the default front, the first
objective is then minimized again with the second held. The error is the largest difference between
the two derivatives, over the derivative's size at that point.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxmoo as jm

STEP = 1e-3


def portfolio(random):
    factors = random.normal(size=(8, 3)) / 10
    data = {"mean": random.uniform(0.02, 0.1, 8), "own": random.uniform(0.01, 0.04, 8), "cap": 0.3}
    return jm.Problem(
        lambda x, data: [jnp.sum((x @ factors) ** 2) + data["own"] @ x**2, data["mean"] @ x],
        jm.Simplex(8),
        inequalities=lambda x, data: x - data["cap"],
        maximize=[1],
        data=data,
    )


def epidemic(random):
    def objectives(distancing, data):
        def week(state, effort):
            healthy, ill = state
            new = data["contact"] * (1 - effort) * healthy * ill
            return (healthy - new, ill + new - data["recovery"] * ill), new

        cases = jax.lax.scan(week, (0.99 + 0 * distancing[0], 0.01 + 0 * distancing[0]), distancing)
        return [cases[1].sum(), jnp.mean(distancing**2)]

    data = {"contact": random.uniform(0.5, 0.7), "recovery": random.uniform(0.2, 0.3)}
    return jm.Problem(objectives, jm.Real(0, 0.8, 15), data=data)


def concave(random):
    def objectives(x, centres):
        return 1 - jnp.exp(-jnp.sum((x - centres) ** 2, axis=1))

    return jm.Problem(objectives, jm.Real(-2, 2, 4), data=random.uniform(-0.8, 0.8, (2, 4)))


def battery(random):
    """The bill has kinks where the battery just covers the load, and where the peaks are level."""

    def objectives(discharge, data):
        bought = jnp.maximum(data["load"] - discharge, 0)
        return [data["price"] @ bought + 0.5 * bought.max(), discharge @ discharge]

    data = {"load": random.uniform(0.2, 2, 12), "price": random.uniform(0.1, 1, 12), "size": 6.0}
    return jm.Problem(
        objectives,
        jm.Real(0, 1.5, 12),
        inequalities=lambda discharge, data: discharge.sum() - data["size"],
        data=data,
    )


def worst_error(build, seed):
    random = np.random.default_rng(seed)
    problem = build(random)
    result = jm.solve(problem, seed=seed)
    rows = np.linspace(0.1, 0.9, 5) * len(result)
    rows = rows.astype(int)
    direction = jax.tree.map(lambda a: a * random.uniform(0.5, 1.5, a.shape), problem.data)
    slopes = jax.tree.map(
        lambda slope, move: (slope * move).reshape(len(result), -1).sum(axis=1),
        jm.sensitivity(problem, result, 0).data,
        direction,
    )
    found = sum(jax.tree.leaves(slopes))[rows]

    def optima(step):
        moved = problem.with_data(jax.tree.map(lambda a, d: a + step * d, problem.data, direction))
        held = jm.EpsilonConstraint(0, {1: result.f[rows, 1]})
        options = {"scalarization": held, "initial": result, "dtype": "float64"}
        return jm.solve(moved, jm.Continuation(), **options).f[:, 0]

    return np.max(np.abs(found / ((optima(STEP) - optima(-STEP)) / (2 * STEP)) - 1))


CASES = {build.__name__: build for build in (portfolio, epidemic, concave, battery)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    print("| Problem | Worst relative error |\n|---|---|")
    for name in options.names:
        worst = max(worst_error(CASES[name], seed) for seed in range(options.seeds))
        print(f"| {name} | {worst:.3%} |", flush=True)
