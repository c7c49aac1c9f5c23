"""The sampled hypervolume: its speed against ``moocore.hv_approx``, its error bars and its memory.

    python -m bench.analysis.hypervolume [speed] [speed8] [coverage] [distant] [memory]
        [published] [gradient]

Speed: moocore runs with its defaults. It is deterministic, so its RMS error is taken over orders of
the objectives, which leave the true value alone. Ours draws more samples until its RMS error over
eight seeds is no larger. The true value is ours, from enough samples for a quarter of moocore's
error. Times are CPU times of whole calls, once compiled. ``speed8`` runs only the fronts in eight
objectives, where the race is closest.
"""

import resource
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import jax
import moocore
import numpy as np

import jaxmoo as jm

SHAPES = ("concave", "linear", "convex", "disconnected", "spikes")
COUNTS = (8192, 32768, *(round(2 ** (k / 2)) for k in range(32, 49)))  # the first two compile anew
PUBLISHED = {  # from moocore's test suite: the reference on every axis, and the hypervolume
    "DTLZDiscontinuousShape.3d.front.1000pts.10": (10, 719.22355547519),
    "ran.1000pts.4d.10": (10, 7100.5773574630),
    "DTLZSphereShape.5d.front.500pts.10": (2, 31.49844735811),
    "DTLZLinearShape.8d.front.60pts.10": (1, 0.98899674076632),
    "DTLZLinearShape.9d.front.60pts.10": (1, 0.99064227521469),
}


def front(shape, n, m):
    """Return ``n`` non-dominated points in the unit cube, for a reference of 1.1."""
    random = np.random.default_rng([n, m])
    simplex = random.dirichlet(np.ones(m), n)
    sphere = np.abs(random.normal(size=(n, m)))
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    if shape == "disconnected":  # the front of DTLZ7
        x = random.uniform(0, 0.4794, (n, m - 1))
        x += 0.38 * (x > 0.2514)
        return np.column_stack([x / 0.86, 1 - np.sum(x * (1 + np.sin(3 * np.pi * x)), 1) / (2 * m)])
    if shape == "spikes":  # each point is good in few objectives: little of the box is dominated
        return 1 - random.dirichlet(np.full(m, 0.2), n)
    return {"concave": sphere, "linear": simplex, "convex": 1 - sphere}[shape]


def sampled(points, **options):
    return jm.hypervolume(points, 1.1, method="monte_carlo", **options)


def values_and_time(estimate, inputs):
    started = time.process_time()
    values = np.array([estimate(one) for one in inputs])
    return values, 1e3 * (time.process_time() - started) / len(inputs)


def rms_error(values, truth):
    return np.sqrt(np.mean((values / truth - 1) ** 2))


def race(points):
    """Return the RMS relative error and the milliseconds of moocore, and then ours."""
    (n, m), random = points.shape, np.random.default_rng(0)
    orders = [points[:, random.permutation(m)] for _ in range(6 if n <= 100 else 3)]
    theirs, their_time = values_and_time(lambda f: moocore.hv_approx(f, 1.1), orders)

    truth = sampled(points, n_samples=2**20, seed=99)
    while truth.relative_error > rms_error(theirs, truth.value) / 4:
        truth = sampled(points, n_samples=2 * truth.n_samples, seed=99)
    their_error = rms_error(theirs, truth.value)

    for count in COUNTS:
        estimate = partial(lambda c, seed: sampled(points, n_samples=c, seed=seed), count)
        if estimate(0).relative_error > 1.5 * their_error:  # this call also compiles
            continue
        ours, our_time = values_and_time(estimate, range(1, 9))
        our_error = rms_error(ours.astype(float), truth.value)
        if our_error <= their_error:
            return (their_error, their_time), (our_error, our_time)
    raise RuntimeError(f"{COUNTS[-1]:,} samples do not reach moocore's error")


def speed(sizes=((8, 100), (8, 1000), (20, 100), (20, 1000))):
    print("| Objectives | Points | Front | moocore | jaxmoo | Faster by |\n" + "|---" * 6 + "|")
    for m, n in sizes:
        for shape in SHAPES:
            theirs, ours = race(front(shape, n, m))
            cells = " | ".join(f"{error:.1e}, {ms:.0f} ms" for error, ms in (theirs, ours))
            print(f"| {m} | {n} | {shape} | {cells} | {theirs[1] / ours[1]:.1f} |", flush=True)


def speed8():
    speed(((8, 100), (8, 1000)))


def coverage():
    print("| Front | Objectives | Points | Share of its box | 95% intervals that cover, of 200 |")
    print("|---" * 5 + "|")
    for shape, n, m in [(shape, 100, 6) for shape in SHAPES[:4]] + [("spikes", 16, 15)]:
        points = front(shape, n, m)
        exact = moocore.hypervolume(points, ref=1.1)
        runs = [sampled(points, seed=seed, rtol=3e-3) for seed in range(200)]
        covered = np.mean([abs(run.value - exact) <= 1.96 * run.stderr for run in runs])
        share = exact / np.prod(1.1 - points.min(axis=0))
        print(f"| {shape} | {m} | {n} | {share:.2g} | {covered:.1%} |", flush=True)


def distant():
    print("| Front | Reference | Seeds of 200 off by over 5 standard errors |\n" + "|---" * 3 + "|")
    references = {"10,000": np.full(8, 1e4), "10,000, and 1.1 in one": np.append([1e4] * 7, 1.1)}
    for shape in SHAPES:
        points = front(shape, 30, 8)
        for name, ref in references.items():
            exact = moocore.hypervolume(points, ref=ref)
            runs = (jm.hypervolume(points, ref, method="monte_carlo", seed=s) for s in range(200))
            count = sum(abs(run.value - exact) > 5 * run.stderr for run in runs)
            print(f"| {shape} | {name} | {count} |", flush=True)


def gradient_error(gradient, points, step=1e-7):
    """Return the relative error, in the Euclidean norm, against differences of moocore's value."""
    moves = step * np.eye(points.size).reshape(-1, *points.shape)
    volumes = [[moocore.hypervolume(points + s * move, ref=1.1) for s in (1, -1)] for move in moves]
    exact = np.array(volumes) @ [1, -1] / (2 * step)
    return np.linalg.norm(np.ravel(gradient) - exact) / np.linalg.norm(exact)


def gradient():
    print(f"| Objectives | Points | {' | '.join(SHAPES)} |\n" + "|---" * 7 + "|")
    slopes = jax.jit(jax.grad(lambda points: jm.hypervolume(points, 1.1).value))
    for m, n in ((2, 100), (3, 100), (5, 100), (8, 20), (12, 10)):
        # Points that float32 cannot tell apart would be a tie, where there is no derivative.
        apart = 1e-3 * np.random.default_rng(0).random((n, m))
        fronts = (front(shape, n, m) + apart for shape in SHAPES)
        cells = " | ".join(f"{gradient_error(slopes(points), points):.3%}" for points in fronts)
        print(f"| {m} | {n} | {cells} |", flush=True)


def published():
    folder = Path(__file__).resolve().parents[3] / "shared" / "data" / "fronts"
    if not folder.is_dir():
        print("The published fronts are not beside this checkout.")
        return
    print("| File | Known | Estimate | Standard errors apart |\n" + "|---" * 4 + "|")
    for name, (ref, value) in PUBLISHED.items():
        found = jm.hypervolume(np.loadtxt(folder / name), ref, method="monte_carlo")
        apart = (found.value - value) / found.stderr
        print(f"| {name} | {value:.6g} | {found.value:.6g} ± {found.stderr:.2g} | {apart:.1f} |")


def large():
    for shape in ("concave", "convex"):
        points, started = front(shape, 100_000, 10), time.process_time()
        found = sampled(points)
        seconds, peak = time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF)[2]
        print(
            f"100,000 {shape} points in 10 objectives: relative error {found.relative_error:.1e}, "
            f"{seconds:.1f} s, {peak / 2**20:.2f} GiB at the process's peak"
        )


def memory():
    subprocess.run([sys.executable, "-m", __spec__.name, "large"], check=True)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (speed, speed8, coverage, distant, memory, published, gradient, large)
    }
    for name in sys.argv[1:] or ("memory", "speed", "coverage", "distant", "published", "gradient"):
        parts[name]()
        print(flush=True)
