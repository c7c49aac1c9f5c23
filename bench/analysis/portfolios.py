"""Accuracy against HiGHS, coverage of the bands, and the regret study.

    python -m bench.analysis.portfolios

Name parts to run only those: fronts, regret, coverage, study.
"""

import sys
import time
import warnings
from functools import cache
from pathlib import Path

import moocore
import numpy as np
from scipy import stats

import jaxmoo as jm
from bench.cases.linear_programs import least_regret, least_risk
from jaxmoo.uncertainty import bands, bayesian_bootstrap, block_bootstrap, minimax_regret

PRICES = Path(__file__).resolve().parents[3] / "shared" / "data" / "prices"


@cache
def euro_stoxx():
    prices = jm.portfolio.read_prices(PRICES / "eurostoxx50-weekly-long.csv")
    return jm.portfolio.to_returns(prices["2012":"2018-05-26"], splits=prices.attrs["splits"])


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table(*labels):
    print()
    row(*labels)
    row(*["---"] * len(labels))


def fronts():
    us = jm.portfolio.to_returns(jm.portfolio.read_prices(PRICES / "us20-daily-wide.csv"))
    table("Prices", "Periods x assets", "Risk", "Most above HiGHS, 12 points", "At the least risk")
    for name, returns in (("EURO STOXX", euro_stoxx()), ("US", us)):
        for risk in ("MAD", "CVaR"):
            f = jm.solve(jm.portfolio.problem(returns, ["return", risk]), progress=False).f
            gap = max(y / least_risk(returns.to_numpy(), risk, mean) - 1 for mean, y in f[::9])
            end = f[0, 1] / least_risk(returns.to_numpy(), risk, -1) - 1
            row(name, "{} x {}".format(*returns.shape), risk, f"{gap:.3%}", f"{end:.3%}")


def regret():
    returns, lengths, weights = euro_stoxx(), (52, 104, 156, 208, 333), jm.directions(2, 5)
    problem = jm.portfolio.problem(returns, ["return", "MAD"])
    scenarios = [{"weights": 1.0 * (np.arange(333) >= 333 - length)} for length in lengths]
    windows = [returns.to_numpy()[-length:] for length in lengths]
    table("Regret over 5 windows, 5 weights", "Kind", "Largest difference from the LP")
    for make in (jm.WeightedSum, jm.Tchebycheff):
        for kind, ideal in (("absolute", None), ("relative", [0.02, 0])):
            scalarization = make(weights, ideal_point=ideal)
            found = minimax_regret(
                problem, scenarios, scalarization, kind=kind, max_evaluations=1000, progress=False
            )
            used = found.scalarization
            form = {"tchebycheff": make is jm.Tchebycheff, "relative": kind == "relative"}
            exact = [
                least_regret(windows, w, used.ideal_point, used.scale, **form) for w in weights
            ]
            row(make.__name__, kind, f"{np.abs(found.regret / exact - 1).max():.3%}")


def coverage():
    table("95% bands, 500 normal periods, 1,000 trials", "return", "variance", "MAD", "CVaR")
    for bootstrap in (bayesian_bootstrap, block_bootstrap):
        row(bootstrap.__name__, *(f"{share:.1%}" for share in fixed_coverage(bootstrap)))
    table("95% band of the front, 100 samples", "Uncorrected", "Corrected", "Its worst point")
    for n_assets, n_periods in ((10, 120), (10, 500), (30, 250)):
        plain, corrected = front_coverage(n_assets, n_periods)
        shares = (f"{share:.1%}" for share in (plain.mean(), corrected.mean(), corrected.min()))
        row(f"{n_assets} assets, {n_periods} periods", *shares)


def fixed_coverage(bootstrap):
    """Each sample has 40 independent portfolios of two assets."""
    random, x = np.random.default_rng(0), np.kron(np.eye(40), [0.5, 0.5])
    mean, spread = np.linspace(0, 0.01, 80), np.linspace(0.02, 0.06, 80)
    m, s = x @ mean, np.sqrt(x**2 @ spread**2)
    tail = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    truth, hits = np.stack([m, s**2, s * np.sqrt(2 / np.pi), s * tail - m], axis=1), []
    for seed in range(25):
        returns = random.normal(mean, spread, (500, 80))
        problem = jm.portfolio.problem(returns, ["return", "variance", "MAD", "CVaR"])
        found = bands.solution_bands(problem, x, bootstrap(problem.data, 39, seed=seed))
        hits.append((found.lower <= truth) & (truth <= found.upper))
    return np.mean(hits, axis=(0, 1))


def front_coverage(n_assets, n_periods):
    """Mean against standard deviation over 1,000 candidates, so that each front is exact and cheap.

    The band is made as in ``front_bands``, at five points of the front.
    """
    random, spread = np.random.default_rng(1), np.linspace(0.02, 0.06, n_assets)
    mean = np.linspace(0.002, 0.008, n_assets)
    covariance = np.outer(spread, spread) * (0.3 + 0.7 * np.eye(n_assets))
    x = np.vstack([np.eye(n_assets), random.dirichlet(np.full(n_assets, 2 / n_assets), 1000)])
    truth, hits = np.stack([-x @ mean, np.sqrt(np.sum(x @ covariance * x, axis=1))], axis=1), []
    for seed in range(100):
        y = random.multivariate_normal(mean, covariance, n_periods) @ x.T
        data = {"weights": np.full(n_periods, 1 / n_periods)}
        w = np.array([draw["weights"] for draw in (data, *bayesian_bootstrap(data, 99, seed=seed))])
        own, *drawn = np.stack([-w @ y, np.sqrt(w @ y**2 - (w @ y) ** 2)], axis=2)
        front = np.unique(own[moocore.is_nondominated(own)], axis=0)
        f, unit = front[np.linspace(0, len(front) - 1, 5).astype(int)], np.ptp(front, axis=0)
        distances, rows = zip(*(bands.attain(f, each, unit) for each in drawn), strict=True)
        shortfalls = np.array([own[at] - each[at] for each, at in zip(drawn, rows, strict=True)])
        true = f[:, 0] + bands.attain(f, truth, unit)[0] * unit[0]
        both = (bands.edges(f, unit, np.array(distances), s, 0.95) for s in (None, shortfalls))
        hits.append([(best[:, 0] <= true) & (true <= worst[:, 0]) for best, worst, _ in both])
    return np.mean(hits, axis=0)


def regret_study(problem, seed=0):
    return minimax_regret(
        problem,
        bayesian_bootstrap(problem.data, 40),
        jm.WeightedSum(0.05 + 0.8 * jm.directions(4, 10)),
        kind="range",
        initial=jm.solve(problem, max_evaluations=50_000, progress=False),
        max_evaluations=2000,
        seed=seed,
        progress=False,
    )


def study():
    returns = euro_stoxx()
    train, test = returns[:"2017-05-26"], returns["2017-05-27":]
    whole = jm.portfolio.problem(returns, ["return", "MAD", "upper tail", "lower tail"])
    early = whole.with_data(whole.data | {"weights": 1.0 * returns.index.isin(train.index)})
    table("Regret study: 49 stocks, 40 draws, 10 weights", "Seconds", "CPU seconds", "Least regret")
    runs = []
    for name, problem in (("To May 2017, with compiling", early), ("To May 2018, compiled", whole)):
        start = time.perf_counter(), time.process_time()
        runs.append(regret_study(problem))
        seconds = time.perf_counter() - start[0], time.process_time() - start[1]
        row(name, *(f"{each:.1f}" for each in seconds), f"{runs[-1].regret.min():.3f}")
    x = runs[0].x[runs[0].best]
    print(f"\nThe largest holding is {returns.columns[x.argmax()]}, at {x.max():.0%}.")
    measures = jm.portfolio.backtest(train, test, {"minimax regret": x}).measures
    names = ["return", "volatility", "Sharpe", "Treynor", "Jensen"]
    table("Held out: the year to May 2018", *names, "drawdown")
    for name, m in measures.iterrows():
        cells = (f"{m[k]:.3f} ({m[k + ' lower']:.2f} to {m[k + ' upper']:.2f})" for k in names)
        row(name, *cells, f"{m['drawdown']:.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # the files' late listings and suspected splits
    for part in (fronts, regret, coverage, study):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
