"""Portfolios of few assets: OR-Library's sets, and a factor model of 476 assets.

    python -m bench.discrete.cardinality [MOST ...] [--set {1,...,5,factors}] [--seeds N]

The reference shares no code with jaxmoo. At each of a row of returns it tries every swap, with the
exact least variance of each support, from several starts and from the supports of its neighbours.
A result is judged at its own returns, against the best of all supports that the reference kept.
"""

import argparse
import time

import numpy as np

import jaxmoo as jm
from bench.cases.references import mean_variance, orlib_portfolio

N_LEVELS, N_STARTS = 100, 2


def least_variances(mean, covariance, supports, level):
    """Return a feasible variance for each support at a return, by dropping short positions."""
    count, k = supports.shape
    system = np.zeros((count, k + 2, k + 2))
    system[:, :k, :k] = blocks = covariance[supports[:, :, None], supports[:, None]]
    system[:, :k, k], system[:, :k, k + 1] = 1, mean[supports]
    system[:, k:, :k] = system[:, :k, k:].swapaxes(1, 2)
    system[:, k:, k:] = -1e-18 * np.eye(2)
    right = np.append(np.zeros(k), [1, level])
    variances, rows = np.full(count, np.inf), np.arange(count)
    for _ in range(k - 1):
        x = np.linalg.solve(system, right[:, None])[:, :k, 0]
        is_long = x.min(axis=1) >= -1e-12
        is_met = (
            np.abs(x.sum(axis=1) - 1) + np.abs((x * mean[supports[rows]]).sum(1) - level) < 1e-8
        )
        found = np.einsum("bi,bij,bj->b", x, blocks[rows], x)
        variances[rows[is_long & is_met]] = found[is_long & is_met]
        goes_on = ~is_long & (found < variances.min())  # a drop can only raise the variance
        system, rows, worst = system[goes_on], rows[goes_on], x[goes_on].argmin(axis=1)
        system[np.arange(len(rows)), worst] = np.eye(k + 2)[worst]
    return variances


def descend(mean, covariance, support, level):
    best = np.inf
    while True:
        others, k = np.setdiff1d(np.arange(len(mean)), support), len(support)
        supports = np.tile(support, (k * len(others) + 1, 1))
        supports[np.arange(k * len(others)), np.repeat(range(k), len(others))] = np.tile(others, k)
        variances = least_variances(mean, covariance, supports, level)
        if not variances.min() < best * (1 - 1e-9):
            return best, support
        best, support = variances.min(), supports[variances.argmin()]


def swap_search(mean, covariance, most, lowest):
    """Return the best supports at a row of returns."""
    random, levels = np.random.default_rng(0), np.linspace(lowest, mean.max(), N_LEVELS + 1)[:-1]
    found = []
    for level in levels:
        starts = [support for _, support in found[-1:]]
        for _ in range(N_STARTS):
            rest = random.choice(np.argsort(mean)[:-1], most - 1, replace=False)
            starts.append(np.append(mean.argmax(), rest))
        runs = [descend(mean, covariance, start, level) for start in starts]
        found.append(min(runs, key=lambda run: run[0]))
    for i in range(N_LEVELS - 2, -1, -1):
        again = descend(mean, covariance, found[i + 1][1], levels[i])
        found[i] = min(found[i], again, key=lambda run: run[0])
    return np.array([support for _, support in found]), np.array([value for value, _ in found])


def excesses(f, mean, covariance, supports, least):
    """Return by how much each variance exceeds the reference's, and the least one its least."""
    best = np.array([least_variances(mean, covariance, supports, level).min() for level in f[:, 0]])
    return (f[:, 1] / best - 1)[np.isfinite(best)], f[:, 1].min() / least - 1


def factor_model(n_assets=476, n_weeks=264, n_sectors=10):
    """Estimate the means and covariances of weekly returns, from a market, sectors and noise."""
    random = np.random.default_rng(476)
    market = random.normal(0.0015, 0.02, (n_weeks, 1)) * random.uniform(0.4, 1.7, n_assets)
    sectors = random.normal(0, 0.015, (n_weeks, n_sectors))
    own_sector = sectors[:, random.integers(n_sectors, size=n_assets)]
    noise = random.normal(size=(n_weeks, n_assets)) * random.lognormal(-3.5, 0.35, n_assets)
    returns = market + own_sector * random.uniform(0.5, 1.5, n_assets) + noise
    return {"mean": returns.mean(axis=0), "covariance": np.cov(returns.T)}


def read_set(name):
    """Return a set's data, and a return that lies below its safest portfolio's."""
    if name == "factors":
        data = factor_model()
        return data, np.quantile(data["mean"], 0.1)
    problem, frontier = orlib_portfolio(int(name))
    data = {key: np.asarray(value, float) for key, value in problem.data.items()}
    return data, frontier[0, 0] - 0.1 * np.ptp(frontier[:, 0])


def print_row(data, lowest, most, seeds):
    mean, covariance = data["mean"], data["covariance"]
    supports, variances = swap_search(mean, covariance, most, lowest)
    space = jm.Simplex(len(mean), cardinality=(1, most))
    problem = jm.Problem(mean_variance, space, maximize=["return"], data=data)
    start = time.process_time()
    results = [jm.solve(problem, seed=seed) for seed in seeds]
    seconds = (time.process_time() - start) / len(seeds)
    runs = [excesses(result.f, mean, covariance, supports, variances.min()) for result in results]
    average = max(along.mean() for along, _ in runs)
    worst = max(along.max() for along, _ in runs)
    at_end = max(end for _, end in runs)
    n_converged = sum(result.converged for result in results)
    cells = f"{average:.3%} | {worst:.3%} | {at_end:.3%} | {n_converged} of {len(seeds)}"
    print(f"| {most} | {cells} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("most", nargs="*", type=int, default=[5, 10])
    parser.add_argument("--set", choices=[*"12345", "factors"], default="5")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    print("| Most held | Mean excess | Worst | At the safe end | Converged | CPU s |")
    print("|---" * 6 + "|")
    for most in arguments.most:
        print_row(*read_set(arguments.set), most, range(arguments.seeds))
