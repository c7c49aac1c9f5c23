"""ZDT1 with noise of standard deviation 0.05, and hit-and-run on polytopes with known moments."""

import argparse

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from scipy import stats

import jaxmoo as jm

ZDT1 = jm.problems.zdt1()
T = np.linspace(0, 1, 500)
FRONT = np.column_stack([T, 1 - np.sqrt(T)])


def zdt1(x):
    g = 1 + 9 * x[:, 1:].mean(axis=1)
    return np.column_stack([x[:, 0], g - np.sqrt(x[:, 0] * g)])


def additive(x, key):
    return jnp.stack(ZDT1.objectives(x)) + 0.05 * jax.random.normal(key, (2,))


def noise_table(names, seeds):
    random = np.random.default_rng(0)
    box = jm.black_box(lambda x: zdt1(x) + random.normal(0, 0.05, (len(x), 2)), 2, vectorized=True)
    print("| Noise | Evaluations | Points | True IGD (worst) | Errors / stderr: mean, s.d. |")
    print("|---|---|---|---|---|")
    cases = {
        "key": ("From `key`", additive, None),
        "small": ("From `key`, small budget", additive, 25_000),
        "own": ("A simulator's own", box, None),
    }
    for name, objectives, budget in (cases[case] for case in cases if case in names):
        problem = jm.Problem(objectives, ZDT1.space, noisy=True)
        results = [jm.solve(problem, seed=s, max_evaluations=budget, progress=False) for s in seeds]
        igd = [moocore.igd(zdt1(r.x), FRONT) for r in results]
        errors = np.concatenate([(r.f - zdt1(r.x)) / r.stderr for r in results])
        evaluations, points = np.median([(r.n_evaluations, len(r)) for r in results], axis=0)
        print(
            f"| {name} | {evaluations:,.0f} | {points:.0f} | {np.median(igd):.4f} ({max(igd):.4f}) "
            f"| {errors.mean():+.2f}, {errors.std():.2f} |"
        )


def polytope_table():
    print("\n| Tilted simplex, axes 1 to 100,000 | Moments | Errors / stderr: s.d., largest |")
    print("|---|---|---|")
    for d in (10, 50):
        tilt = stats.ortho_group.rvs(d, random_state=0) * np.geomspace(1, 1e5, d)[:, None]
        tilt = tilt.astype(np.float32)

        def walls(x, tilt=tilt):
            return [-tilt @ x, jnp.sum(tilt @ x) - 1]

        problem = jm.Problem(lambda x: x[0], jm.Real(-1, 1, d), inequalities=walls)
        shares = jm.feasible_points(problem, 2000) @ tilt.T
        gaps = np.hstack([shares - 1 / (d + 1), shares**2 - 2 / ((d + 1) * (d + 2))])
        errors = gaps.mean(axis=0) / stats.sem(gaps)
        print(f"| {d} variables | {len(errors)} | {errors.std():.2f}, {np.abs(errors).max():.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["key", "small", "own", "polytopes"])
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    noise_table(arguments.cases, range(arguments.seeds))
    if "polytopes" in arguments.cases:
        polytope_table()
