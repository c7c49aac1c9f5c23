"""Exact answers to the portfolio problems that are linear programs, from HiGHS."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def least_risk(returns, measure, least_return, level=0.95):
    """The least MAD or CVaR of a long-only portfolio with at least this mean return."""
    periods, n = returns.shape
    mean = returns.mean(axis=0)
    # The variables are the shares, a threshold, and each period's shortfall below it.
    if measure == "MAD":
        outcomes, threshold, factor = returns - mean, (0, 0), 2
    else:
        outcomes, threshold, factor = returns, (None, None), 1 / (1 - level)
    rows = sparse.block_array(
        [
            [-outcomes, -np.ones((periods, 1)), -sparse.eye_array(periods)],
            [-100 * mean[None], None, None],
        ]
    )
    return linprog(
        np.r_[np.zeros(n), 1, np.full(periods, factor / periods)],
        rows,
        np.r_[np.zeros(periods), -100 * min(least_return, mean.max())],
        np.r_[np.ones(n), np.zeros(periods + 1)][None],
        [1],
        [(0, 1)] * n + [threshold] + [(0, None)] * periods,
    ).fun


def least_regret(scenarios, weights, ideal_point, scale, *, tchebycheff=False, relative=False):
    """The minimax regret of a scalarized mean return and MAD over tables of returns."""

    def solve(tables, optima, units):
        # The variables are the shares, the regret, and each table's shortfalls below its mean.
        n, blocks, bounds = tables[0].shape[1], [], []
        factor = np.asarray(weights) / scale
        for i, (table, optimum, unit) in enumerate(zip(tables, optima, units, strict=True)):
            periods, mean = len(table), table.mean(axis=0)
            shares = np.array([-factor[0] * mean, np.zeros(n)])
            shortfalls = np.outer([0, 2 * factor[1] / periods], np.ones(periods))
            constant = factor * [-ideal_point[0], ideal_point[1]]
            if not tchebycheff:
                shares, shortfalls = shares.sum(axis=0)[None], shortfalls.sum(axis=0)[None]
                constant = constant.sum(keepdims=True)
            before, after = [None] * i, [None] * (len(tables) - i - 1)
            blocks += [
                [shares, np.full((len(shares), 1), -unit), *before, shortfalls, *after],
                [mean - table, None, *before, -sparse.eye_array(periods), *after],
            ]
            bounds += [constant + optimum, np.zeros(periods)]
        rest = np.zeros(sum(map(len, tables)))
        return linprog(
            np.r_[np.zeros(n), 1, rest],
            sparse.block_array(blocks),
            np.concatenate(bounds),
            np.r_[np.ones(n), 0, rest][None],
            [1],
            [(0, 1)] * n + [(None, None)] + [(0, None)] * len(rest),
        ).fun

    optima = np.array([solve([table], [0], [1]) for table in scenarios])
    return solve(scenarios, optima, np.abs(optima) if relative else np.ones(len(optima)))
