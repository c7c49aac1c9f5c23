"""Tours and flow shops beside pymoo's NSGA-II.

    python -m bench.discrete.orders [NAME ...] [--seeds N]

NSGA-II has 100 individuals, order crossover and inversion. The hypervolume is that of the returned
points, as a share of the joint front's; the reference point is a tenth of the range beyond the
worst returned values. "black box" is jaxmoo on pymoo's problem, with NSGA-II's evaluations.
"""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.operators.crossover.ox import OrderCrossover
from pymoo.operators.mutation.inversion import InversionMutation
from pymoo.operators.sampling.rnd import PermutationRandomSampling
from pymoo.optimize import minimize

import jaxmoo as jm


def tour(n=100, seed=0):
    """The length of one tour on each of two maps."""
    cities = np.random.default_rng(seed).random((2, n, 2))
    distances = np.linalg.norm(cities[:, :, None] - cities[:, None], axis=3)
    return jm.Problem(
        lambda x: jnp.asarray(distances)[:, x, jnp.roll(x, 1)].sum(axis=1), jm.Permutation(n)
    )


def flow_shop(n=20, n_machines=10, seed=0):
    """The makespan against the total tardiness."""
    random = np.random.default_rng(seed)
    times = 1.0 * random.integers(1, 100, (n, n_machines))
    due = times.sum(axis=1) * (1 + 2 * random.random(n))

    def objectives(order):
        def next_job(free, needs):
            ends = [free[0] + needs[0]]
            for machine in range(1, n_machines):
                ends.append(jnp.maximum(ends[-1], free[machine]) + needs[machine])
            return jnp.stack(ends), ends[-1]

        done = jax.lax.scan(next_job, jnp.zeros(n_machines), jnp.asarray(times)[order])[1]
        return [done[-1], jnp.maximum(done - jnp.asarray(due)[order], 0).sum()]

    return jm.Problem(objectives, jm.Permutation(n))


class ForPymoo(Problem):
    """The same compiled function, on whole populations."""

    def __init__(self, problem):
        n = problem.space.size
        super().__init__(n_var=n, n_obj=2, xl=0, xu=n - 1, vtype=int)
        self.function = jax.jit(jax.vmap(lambda x: jnp.stack(problem.objectives(x))))

    def _evaluate(self, x, out):
        padded = np.resize(x, (128 * -(-len(x) // 128), x.shape[1]))
        out["F"] = np.asarray(self.function(padded), float)[: len(x)]


def nsga2(peer, n_evaluations, seed):
    method = NSGA2(
        100,
        sampling=PermutationRandomSampling(),
        crossover=OrderCrossover(),
        mutation=InversionMutation(),
        eliminate_duplicates=True,
    )
    return minimize(peer, method, ("n_eval", n_evaluations), seed=seed).F


def compare(name, problem, seeds, n_evaluations):
    peer = ForPymoo(problem)
    box = jm.from_pymoo(peer, permutation=True)
    solvers = {
        "jaxmoo": lambda seed: jm.solve(problem, seed=seed).f,
        "jaxmoo, black box": lambda seed: jm.solve(box, seed=seed, max_evaluations=n_evaluations).f,
        "NSGA-II": lambda seed: nsga2(peer, n_evaluations, seed),
    }
    fronts, seconds = {}, {}
    for who, run in solvers.items():
        start = time.process_time()
        fronts[who] = [run(seed) for seed in seeds]
        seconds[who] = (time.process_time() - start) / len(seeds)
    joint = np.vstack([f for runs in fronts.values() for f in runs])
    reference = joint.max(axis=0) + 0.1 * np.ptp(joint, axis=0)
    for who, runs in fronts.items():
        shares = [moocore.hypervolume(f, reference) for f in runs]
        shares = np.array(shares) / moocore.hypervolume(joint, reference)
        cells = f"{np.median(shares):.1%} ({shares.min():.1%} to {shares.max():.1%})"
        print(f"| {name} | {who} | {cells} | {seconds[who]:.1f} |", flush=True)


PROBLEMS = {"tour": tour, "flow_shop": flow_shop}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--evaluations", type=int, default=50_000, help="of NSGA-II")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)  # the budget runs out on a long tour
    print("| Problem | Method | Hypervolume (range) | CPU s |\n" + "|---" * 4 + "|")
    for name in arguments.names:
        compare(name, PROBLEMS[name](), range(arguments.seeds), arguments.evaluations)
