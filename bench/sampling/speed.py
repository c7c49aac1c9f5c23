"""The exact samplers: ``python -m bench.sampling.speed [PART ...]``; by default, speed.

speed: effective samples per second over 100 weights, beside NumPyro and BlackJAX.
nuts: the same for the two vectorized NUTS alone.
stretched: the time of a first call on a stretched normal in 50 dimensions, beside both.
fronts: the range-normalized IGD and the time of ``solve`` on four published examples.
moments: errors on densities with known answers, over three seeds.
"""

import sys
import time
import warnings

import jax
import moocore
import numpy as np
from scipy.special import expit

import jaxmoo as jm
from bench.cases import hard_densities, known_densities
from bench.cases.example_fronts import example_fronts
from bench.sampling import peers
from jaxmoo.front import diagnostics

CHAINS = (jm.NUTS, jm.RandomWalk, jm.IndependenceMetropolis)
INVERSE_TEMPERATURE, SMOOTHING = 100.0, 0.02
PEER_SECONDS = 10  # after which a peer starts no further chain on the stretched normal


def timed(run, clock=time.perf_counter):
    """Return the output of a second call, its seconds, and those of the first."""
    times = []
    for seed in (0, 1):
        start = clock()
        output = jax.block_until_ready(run(seed))
        times.append(clock() - start)
    return output, times[1], times[0]


def speed(only=None):
    problem, weights = jm.problems.zdt1(peers.N_VARIABLES), jm.directions(2, 102)[1:-1]
    transform, batch = jm.unconstrain(problem), jm.Tchebycheff(weights, smoothing=SMOOTHING)

    def log_density(z, row):
        scalarization = jm.Tchebycheff(row, smoothing=SMOOTHING)
        density = jm.log_density(problem, scalarization, INVERSE_TEMPERATURE)
        return density(transform.to_x(z)) + transform.log_jacobian(z)

    def ours(method):
        return lambda seed: jm.sample(
            problem, batch, method, seed=seed, progress=False,
            inverse_temperature=INVERSE_TEMPERATURE, n_chains=peers.N_CHAINS, n_draws=peers.N_DRAWS,
        ).x  # fmt: skip

    def theirs(run, rows=slice(None)):
        return lambda seed: expit(np.asarray(run(jax.random.PRNGKey(seed), weights[rows]))), rows

    # A loop's rate does not depend on its length, so the loops run a few evenly chosen weights.
    plain, jitted = (peers.numpyro_loop(log_density, is_jitted) for is_jitted in (False, True))
    contestants = {
        "NumPyro MCMC loop, whole run jitted": theirs(jitted, slice(5, None, 10)),
        "NumPyro MCMC loop, jit_model_args": theirs(plain, slice(50, 51)),
        "BlackJAX vmapped NUTS": theirs(peers.blackjax_nuts(log_density)),
        "BlackJAX tempered SMC": theirs(peers.blackjax_smc(log_density)),
    }
    for method in [*(kind(n_warmup=peers.N_WARMUP) for kind in CHAINS), jm.SMC()]:
        contestants[f"jaxmoo {type(method).__name__}"] = ours(method), slice(None)
    contestants = {name: contestants[name] for name in only or contestants}
    print("| Sampler | Weights | First call, s | Warm, s | ESS a weight | ESS/s | Ratio | Error |")
    print("|---|---|---|---|---|---|---|---|")
    baseline, means = None, first_means(problem, weights)
    for name, (run, rows) in contestants.items():
        x, seconds, first = timed(run)
        size = diagnostics.effective_size(np.moveaxis(x, 0, 2).astype(float), "SMC" in name)
        rate = size.min(axis=1).sum() / seconds
        baseline = baseline or rate
        error = np.sqrt(np.mean((x[..., 0].mean(axis=(1, 2)) - means[rows]) ** 2))
        print(
            f"| {name} | {len(x)} | {first:.1f} | {seconds:.2f} | {size.min(axis=1).mean():.0f} | "
            f"{rate:,.0f} | {rate / baseline:.2g} | {error:.4f} |",
            flush=True,
        )
    print("\nESS is the least over the variables. Error is the RMS error in the mean of x[0].")


def nuts():
    speed(only=["BlackJAX vmapped NUTS", "jaxmoo NUTS"])


def in_turn(chain):
    """Run a peer's chains one after another; return their draws, and the seconds for all four.

    That is NumPyro's way on one CPU device. The chains are independent, so those that are left
    out are taken to last as long as those that ran.
    """
    start = time.perf_counter()
    compiled = jax.jit(chain).lower(jax.random.PRNGKey(0)).compile()
    compiling, chains, running = time.perf_counter() - start, [], 0.0
    while len(chains) < peers.N_CHAINS and running < PEER_SECONDS:
        chains.append(np.asarray(compiled(jax.random.PRNGKey(len(chains)))))
        running = time.perf_counter() - start - compiling
    return np.stack(chains), compiling + running * peers.N_CHAINS / len(chains)


def stretched():
    jax.config.update("jax_enable_compilation_cache", False)  # so that all pay for compiling
    case = hard_densities.stretched()

    def ours(method):
        start = time.perf_counter()
        return case.sample(method).x, time.perf_counter() - start

    contestants = {
        "jaxmoo SMC": lambda: ours(jm.SMC()),
        "NumPyro NUTS": lambda: in_turn(peers.numpyro_chain(case.problem)),
        "BlackJAX NUTS": lambda: in_turn(peers.blackjax_chain(case.problem)),
        "jaxmoo NUTS": lambda: ours(jm.NUTS()),
    }
    print("| Sampler | Chains run | Seconds for 4 | Least ESS of 4 | ESS/s | Estimate of 100 |")
    print("|---|---|---|---|---|---|")
    for name, run in contestants.items():
        x, seconds = run()
        x = x.astype(float)
        size = diagnostics.bulk_effective_size(x).min() * peers.N_CHAINS / len(x)
        print(
            f"| {name} | {len(x)} | {seconds:.0f} | {size:.0f} | {size / seconds:.1f} | "
            f"{case.quantity(x).mean():.1f} |",
            flush=True,
        )
    print("\nTimes include compiling. Where fewer chains ran, times and ESS are scaled to four.")


def first_means(problem, weights):
    """By quadrature over x[0] and the sum of the other variables, on which alone ZDT1 depends."""
    n, grid = peers.N_VARIABLES - 1, (np.arange(400) + 0.5) / 400
    first, total = (a.ravel() for a in np.meshgrid(grid, grid))
    volume = total ** (n - 1)  # Irwin and Hall's density below 1; the mass beyond is negligible
    x = np.column_stack([first, *[total / n] * n])
    f = np.asarray(jax.vmap(lambda x: problem.evaluate(x).f)(x), float)
    means = []
    for row in weights:
        energy = SMOOTHING * np.logaddexp(*(row * f / SMOOTHING).T)
        means.append(np.average(first, weights=volume * np.exp(-INVERSE_TEMPERATURE * energy)))
    return np.array(means)


def fronts():
    print("| Example | " + " | ".join(kind.__name__ for kind in CHAINS) + " |\n|---|---|---|---|")
    for name, (problem, front) in example_fronts().items():
        cells, span = [], np.ptp(front, axis=0)
        for kind in CHAINS:
            result, seconds, _ = timed(
                lambda seed, p=problem, k=kind: jm.solve(p, k(), seed=seed, progress=False)
            )
            cells.append(f"{moocore.igd(result.f / span, front / span):.4f}, {seconds:.2f} s")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def moments():
    print("| Density | Sampler | Largest error, standard errors | Least ESS | Normalizer's error |")
    print("|---|---|---|---|---|")
    moves = [jm.SMC(move=kind()) for kind in CHAINS]
    for build in (known_densities.smooth, known_densities.mixed):
        known = build()
        for method in [
            jm.SMC(),
            *(kind() for kind in CHAINS),
            *moves * (build.__name__ == "smooth"),
        ]:
            runs = [known.sample(method, seed=seed) for seed in range(3)]
            largest = max(np.abs(known.scores(run)).max() for run in runs)
            size = np.median([run.summary().effective_sample_size.min() for run in runs])
            errors = [
                r.log_normalizer.value - known.log_normalizer for r in runs if r.log_normalizer
            ]
            error = f"{np.sqrt(np.mean(np.square(errors))):.3f}" if errors else ""
            move = getattr(method, "move", None)
            name = type(method).__name__ + (f" with {type(move).__name__}" if move else "")
            print(
                f"| {build.__name__} | {name} | {largest:.1f} | {size:.0f} | {error} |", flush=True
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # the tables show how well the chains mixed
    for part in sys.argv[1:] or ["speed"]:
        {run.__name__: run for run in (speed, nuts, stretched, fronts, moments)}[part]()
