"""Densifying NSGA-II's fronts, as in Tables I to V of Giagkiozis and Fleming, and a portfolio.

NSGA-II takes about a minute for each seed; --cache keeps its fronts in a file.
"""

import argparse
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pandas as pd
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem as PymooProblem
from pymoo.optimize import minimize
from scipy.spatial import Delaunay, KDTree

import jaxmoo as jm
from bench.cases.references import DATA

# The paper's mean IGD ratios, for two and three objectives.
PAPER = {
    "wfg2": (1.04, 2.80),
    "wfg3": (1.06, 0.80),
    "wfg6": (0.75, 0.88),
    "wfg7": (2.28, 1.20),
    "dtlz1": (4.08, 6.63),
    "dtlz2": (12.34, 1.27),
}


def batched(problem):
    function = jax.jit(jax.vmap(lambda x: problem.evaluate_flat(x).f))
    return lambda x: np.asarray(function(x), float)


class ForPymoo(PymooProblem):
    """NSGA-II moves in the unit cube, so that a portfolio's shares always sum to one."""

    def __init__(self, problem):
        super().__init__(n_var=problem.space.size, n_obj=problem.n_objectives, xl=0.0, xu=1.0)
        self.decode, self.function = problem.space.decode, batched(problem)

    def _evaluate(self, u, out):
        out["F"] = self.function(self.decode(u))


def nsga2(cache, key, problem, population, generations, seed):
    fronts = dict(np.load(cache)) if cache and cache.exists() else {}
    if key not in fronts:
        u = minimize(ForPymoo(problem), NSGA2(population), ("n_gen", generations), seed=seed).X
        fronts[key] = problem.space.decode(u)
        if cache:
            np.savez(cache, **fronts)
    return fronts[key]


def true_front(name, m):
    """About 20,000 points of the closed form, spread evenly by a grid."""
    if name == "wfg3":
        t = np.linspace(0, 1, 20_000)[:, None]
        return np.hstack([t, 1 - t] if m == 2 else [t / 2, t / 2, 1 - t]) * [2, 4, 6][:m]
    if name == "wfg2":
        grid = np.meshgrid(*[np.linspace(0, 1, 200_000 if m == 2 else 700)] * (m - 1))
        first, last = grid[0].ravel(), grid[-1].ravel() * np.pi / 2
        rise = 1 - np.cos(first * np.pi / 2)
        sides = [rise] if m == 2 else [rise * (1 - np.cos(last)), rise * (1 - np.sin(last))]
        f = np.column_stack([*sides, 1 - first * np.cos(5 * np.pi * first) ** 2])
        f = f[moocore.is_nondominated(f)] * [2, 4, 6][:m]
        return f[np.unique(np.round(f * (4000 if m == 2 else 40)), axis=0, return_index=True)[1]]
    if name == "dtlz1":
        return 0.5 * np.random.default_rng(0).dirichlet(np.ones(m), 20_000)
    rays = np.abs(np.random.default_rng(0).normal(size=(20_000, m)))
    return rays / np.linalg.norm(rays, axis=1)[:, None] * (1 if name == "dtlz2" else [2, 4, 6][:m])


def igd(f, front):
    return KDTree(f).query(front)[0].mean()


def spacing(f):
    return KDTree(f).query(f, 2, p=1)[0][:, 1].mean()


def coverage(a, b):
    """The share of ``b`` that ``a`` dominates."""
    return np.mean([np.any(np.all(a <= f, axis=1) & np.any(a < f, axis=1)) for f in b])


def compare(old, new, front):
    ratios = igd(old, front) / igd(new, front), spacing(old) / spacing(new)
    return [*ratios, coverage(old, new), coverage(new, old)]


def published(problem, x, old, n):
    """All the plain method's predictions, dominated or not, as in the paper's tables."""
    lattice = jm.directions(problem.n_objectives, n)
    return jm.inverse_map(problem, x, plain=True)(old.min(axis=0) + lattice * np.ptp(old, axis=0))


def suites(cache, seeds):
    print("| Problem | Paper's IGD ratio | Plain: IGD ratio, spacing ratio, C(old, new), "
          "C(new, old) | Default: the same | Least IGD ratio | Points | Evaluations "
          "| Seconds, with compilation |")  # fmt: skip
    print("|---" * 8 + "|")
    for m, population, n in ((2, 101, 1000), (3, 276, 3003)):
        for name, paper in PAPER.items():
            size, generations = (24, 300) if name.startswith("wfg") else (10, 500)
            problem, front, rows = getattr(jm.problems, name)(size, m), true_front(name, m), []
            function = batched(problem)
            for seed in range(seeds):
                x = nsga2(cache, f"{name}-{m}-{seed}", problem, population, generations, seed)
                old, start = function(x), time.perf_counter()
                result = jm.densify(problem, x, n_points=n, seed=seed)
                cost = [len(result), result.n_evaluations, time.perf_counter() - start]
                plain = compare(old, function(published(problem, x, old, n)), front)
                rows.append([*plain, *compare(old, result.f, front), *cost])
            mean = np.mean(rows, axis=0)
            plain, ours = (", ".join(f"{v:.2f}" for v in mean[i : i + 4]) for i in (0, 4))
            print(f"| {name.upper()}, {m} | {paper[m - 2]} | {plain} | {ours} "
                  f"| {min(row[4] for row in rows):.2f} | {mean[8]:,.0f} "
                  f"| {mean[9]:,.0f} | {mean[10]:.1f} |", flush=True)  # fmt: skip


def return_variance_var(x, data):
    losses = -(data["returns"] @ x)
    value_at_risk = jax.lax.top_k(losses, len(losses) // 20)[0][-1]
    return jnp.stack([losses.mean(), x @ data["covariance"] @ x, value_at_risk])


def portfolio(cache):
    """The stocks with 3,000 days of prices; NSGA-II as in the paper's section VI-C."""
    prices = pd.read_csv(DATA / "prices" / "us20-daily-wide.csv", index_col=0).tail(3001)
    returns = prices.dropna(axis=1).pct_change().dropna().to_numpy()
    data = {"returns": returns, "covariance": np.cov(returns.T)}
    problem = jm.Problem(return_variance_var, jm.Simplex(returns.shape[1]), data=data)
    function = batched(problem)
    x = nsga2(cache, "portfolio", problem, 300, 350, 0)
    old = function(x)
    scale = np.ptp(old, axis=0)
    plain = function(published(problem, x, old, 3003))
    share = moocore.is_nondominated(np.vstack([old, plain]))[len(old) :].mean()
    print("\n| Portfolio | New and non-dominated, of those asked for | Spacing ratio "
          "| Times the points in the region | Evaluations |\n|---|---|---|---|---|")  # fmt: skip
    print(f"| Whole front, plain | {share:.0%} of 3,003 | | | {len(x) + 3003:,} |")

    def show(label, n, region=None, **options):
        result = jm.densify(problem, x, n_points=n, region=region, **options)
        before, after = (old if region is None else region) / scale, result.f / scale
        is_new = KDTree(old / scale).query(after)[0] > 1e-5
        gain = (
            ""
            if region is None
            else f"{n_inside(after, before) / n_inside(old / scale, before):.0f}"
        )
        print(f"| {label} | {is_new.sum() / n:.0%} of {n:,} "
              f"| {spacing(before) / spacing(after):.1f} | {gain} "
              f"| {result.n_evaluations:,} |")  # fmt: skip

    for n_moves in (0, 2, 10):
        show(f"Whole front, n_moves={n_moves}", 3003, n_moves=n_moves)
    for quantile in (0.25, 0.5, 0.75):
        centre = old[np.argsort(old[:, 0])[int(quantile * len(old))]]
        near = old[KDTree(old / scale).query(centre / scale, 8)[1]]
        show(f"Hull of 8 points, {quantile:.0%} along the front", 300, near)


def n_inside(z, corners):
    """Count the rows in the corners' convex hull, seen along the diagonal."""
    hull = Delaunay(corners[:, :2] - corners[:, 2:])
    return np.sum(hull.find_simplex(z[:, :2] - z[:, 2:], tol=1e-6) >= 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="an .npz file for NSGA-II's fronts")
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    suites(arguments.cache, arguments.seeds)
    portfolio(arguments.cache)
