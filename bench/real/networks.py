"""Fronts of models with many parameters, beside a plain Adam loop or a closed form.

    python -m bench.real.networks [NAME ...] [--seeds N]

A network is raced against Adam on 20 weighted sums, vmapped, for 1,000 steps each. Both fronts are
evaluated on all the data. The hypervolume's reference lies a tenth of the loop's range beyond the
loop's front. Times are CPU seconds with compiling, so turn the compilation cache off for them.
``scaling`` prints the time and the peak memory at 10,000 and 100,000 parameters.
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optax

import jaxmoo as jm

N_WEIGHTS, N_STEPS, BATCH = 20, 1000, 64


class Network(NamedTuple):
    fresh: Callable  # a key -> parameters
    losses: Callable  # (parameters, the rows of the data) -> a vector
    n_rows: int
    rate: float  # of the Adam loop


def layers(sizes, key):
    keys = jax.random.split(key, len(sizes) - 1)
    return [
        {"w": jax.random.normal(key, (n_in, n_out)) / np.sqrt(n_in), "b": jnp.zeros(n_out)}
        for key, n_in, n_out in zip(keys, sizes, sizes[1:], strict=False)
    ]


def forward(net, inputs, activation):
    for layer in net[:-1]:
        inputs = activation(inputs @ layer["w"] + layer["b"])
    return inputs @ net[-1]["w"] + net[-1]["b"]


def squared_norm(net):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(net))


def digits(n_tasks=2, hidden=64):
    """Is a digit odd, is it large, is it round? With two tasks there are 4,290 parameters."""
    from sklearn.datasets import load_digits

    pixels, digit = (array[:600] for array in load_digits(return_X_y=True))
    pixels = jnp.asarray(pixels / 16 - 0.3, np.float32)
    tasks = [digit % 2, digit >= 5, np.isin(digit, (0, 6, 8, 9))][:n_tasks]
    labels = jnp.asarray(np.column_stack(tasks), np.float32)

    def losses(net, rows):
        logits = forward(net, pixels[rows], jnp.tanh)
        errors = optax.sigmoid_binary_cross_entropy(logits, labels[rows]).mean(axis=0)
        return errors + 1e-3 * squared_norm(net)

    return Network(partial(layers, (64, hidden, n_tasks)), losses, len(digit), 0.03)


def fairness():
    """A deep ReLU classifier's loss, against the gap in its mean score between two groups."""
    from sklearn.datasets import load_diabetes

    features, progression = load_diabetes(return_X_y=True)
    inputs = jnp.asarray(features / features.std(axis=0), np.float32)
    labels = jnp.asarray(progression > np.median(progression), np.float32)
    older = features[:, 0] > 0
    contrast = jnp.asarray(np.where(older, 1 / older.mean(), -1 / (1 - older.mean())), np.float32)

    def losses(net, rows):
        logits = forward(net, inputs[rows], jax.nn.relu)[:, 0]
        error = optax.sigmoid_binary_cross_entropy(logits, labels[rows]).mean()
        gap = jnp.mean(contrast[rows] * jax.nn.sigmoid(logits))
        return jnp.stack([error + 3e-3 * squared_norm(net), 10 * gap**2])

    return Network(partial(layers, (10, 24, 24, 1)), losses, len(labels), 0.01)


def bottleneck():
    """Two regressions that compete for a narrow layer."""
    random = np.random.default_rng(0)
    inputs = random.normal(size=(400, 12))
    targets = np.tanh(inputs @ random.normal(size=(12, 6)) / 3)
    inputs, targets = jnp.asarray(inputs, np.float32), jnp.asarray(targets, np.float32)

    def losses(net, rows):
        errors = (forward(net, inputs[rows], jax.nn.gelu) - targets[rows]) ** 2
        return errors.reshape(-1, 2, 3).mean(axis=(0, 2)) + 1e-4 * squared_norm(net)

    return Network(partial(layers, (12, 32, 3, 6)), losses, len(inputs), 0.01)


def weight_size():
    """A classifier's loss against the size of its weights, which has no end on one side."""
    from sklearn.datasets import load_breast_cancer

    features, labels = load_breast_cancer(return_X_y=True)
    inputs = jnp.asarray((features - features.mean(axis=0)) / features.std(axis=0), np.float32)
    labels = jnp.asarray(labels, np.float32)

    def losses(net, rows):
        logits = forward(net, inputs[rows], jax.nn.relu)[:, 0]
        error = optax.sigmoid_binary_cross_entropy(logits, labels[rows]).mean()
        return jnp.stack([error, 0.02 * squared_norm(net)])

    return Network(partial(layers, (30, 16, 1)), losses, len(labels), 0.01)


def physics():
    """A network fits measurements, and a differential equation that disagrees with them."""
    times = jnp.linspace(0, 1, 48)[:, None]
    measured = jnp.cos(7 * times[:, 0]) * jnp.exp(-times[:, 0])

    def losses(net, rows):
        def with_slope(function):
            return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))

        position = partial(forward, net, activation=jnp.tanh)
        (u, _), (_, acceleration) = with_slope(with_slope(position))(4 * times[rows] - 2)
        residual = 16 * acceleration[:, 0] / 25 + u[:, 0]
        return jnp.stack([jnp.mean((u[:, 0] - measured[rows]) ** 2), jnp.mean(residual**2)])

    return Network(partial(layers, (1, 16, 16, 1)), losses, len(times), 0.01)


def autoencoder():
    """Reconstruction, classification from the code, and the code's size: three unlike losses."""
    from sklearn.datasets import load_digits

    pixels, digit = load_digits(return_X_y=True)
    pixels, digit = jnp.asarray(pixels / 16, np.float32), jnp.asarray(digit)

    def losses(net, rows):
        code = forward(net[:1], pixels[rows], None)
        decoded = forward(net[1:], code, jax.nn.silu)
        errors = optax.softmax_cross_entropy_with_integer_labels(decoded[:, 64:], digit[rows])
        distortion = 10 * jnp.mean((decoded[:, :64] - pixels[rows]) ** 2)
        return jnp.stack([distortion, errors.mean(), jnp.mean(code**2)]) + 3e-4 * squared_norm(net)

    return Network(partial(layers, (64, 4, 16, 74)), losses, len(digit), 0.03)


def factorization():
    """Two tables of ratings share the three traits of each user."""
    random = np.random.default_rng(0)
    tables = random.normal(size=(2, 80, 3)) @ random.normal(size=(2, 3, 20)) / np.sqrt(3)
    tables = jnp.asarray(tables, np.float32)

    def fresh(key):
        user_key, item_key = jax.random.split(key)
        users = 0.1 * jax.random.normal(user_key, (80, 3))
        return users, 0.1 * jax.random.normal(item_key, (2, 3, 20))

    def losses(net, rows):
        users, items = net
        errors = (users[rows] @ items - tables[:, rows]) ** 2
        return errors.mean(axis=(1, 2)) + 1e-4 * squared_norm(net)

    return Network(fresh, losses, tables.shape[1], 0.05)


def on_all_data(network, net):
    return network.losses(net, slice(None))


def on_minibatch(network, net, key):
    return network.losses(net, jax.random.randint(key, (BATCH,), 0, network.n_rows))


def adam_loop(network, is_noisy, seed):
    """Return the trained networks, stacked."""
    adam = optax.adam(optax.cosine_decay_schedule(network.rate, N_STEPS))
    m = jax.eval_shape(lambda key: on_all_data(network, network.fresh(key)), jax.random.key(0)).size
    weights = 0.03 + (1 - 0.03 * m) * jm.directions(m, N_WEIGHTS)

    def train(weight, key):
        def total(net, key):
            losses = on_minibatch(network, net, key) if is_noisy else on_all_data(network, net)
            return weight @ losses

        def step(carry, key):
            update, state = adam.update(jax.grad(total)(carry[0], key), carry[1])
            return (optax.apply_updates(carry[0], update), state), None

        net = network.fresh(key)
        return jax.lax.scan(step, (net, adam.init(net)), jax.random.split(key, N_STEPS))[0][0]

    keys = jax.random.split(jax.random.key(seed), N_WEIGHTS)
    return jax.block_until_ready(jax.jit(jax.vmap(train))(weights, keys))


def solve_network(network, is_noisy, is_bounded, seed):
    start = network.fresh(jax.random.key(seed))
    space = jm.Parameters(start)
    losses = partial(on_minibatch if is_noisy else on_all_data, network)
    if not is_bounded:
        result = jm.solve(jm.Problem(losses, space, noisy=is_noisy), seed=seed)
        return result, result.x
    boxes = {
        str(i): {name: jm.Real(-3, 3, array.shape) for name, array in layer.items()}
        for i, layer in enumerate(start)
    }
    problem = jm.Problem(lambda x, **key: losses(list(x.values()), **key), boxes, noisy=is_noisy)
    result = jm.solve(problem, seed=seed)
    return result, list(result.x.values())


def timed(function, *arguments):
    started = time.process_time()
    return function(*arguments), time.process_time() - started


def shortfall(f, reference):
    """Return how far ``f`` must move to cover each point of ``reference``, at worst."""
    gaps = (f[None] - reference[:, None]) / np.ptp(reference, axis=0)
    return gaps.max(axis=2).min(axis=1).max()


def compare(f, reference):
    """Return the ratio of the hypervolumes, and the worst shortfall."""
    reference = moocore.filter_dominated(reference)
    corner = reference.max(axis=0) + 0.1 * np.ptp(reference, axis=0)
    ratio = moocore.hypervolume(f, ref=corner) / moocore.hypervolume(reference, ref=corner)
    return ratio, shortfall(f, reference)


def true_losses(network, nets):
    return np.asarray(jax.jit(jax.vmap(partial(on_all_data, network)))(nets), float)


def race(build, seed, is_noisy=False, is_bounded=False):
    network = build()
    theirs, their_time = timed(adam_loop, network, is_noisy, seed)
    (result, ours), our_time = timed(solve_network, network, is_noisy, is_bounded, seed)
    ratio, worst = compare(true_losses(network, ours), true_losses(network, theirs))
    return result, f"{ratio:.4f} | {worst:.2%} | {our_time:.1f} | {their_time:.1f}"


def concave_problem(n):
    """Fonseca and Fleming's front, from a random start and with unequal scales of the variables."""
    random = np.random.default_rng(0)
    target = random.normal(size=n)
    target /= np.linalg.norm(target)
    stretch = np.geomspace(0.3, 3, n)

    def objectives(x):
        return [1 - jnp.exp(-jnp.sum((stretch * x - sign * target) ** 2)) for sign in (1, -1)]

    t = np.linspace(-1, 1, 1001)[:, None]
    start = random.normal(size=n) / np.sqrt(n) / stretch
    return jm.Problem(objectives, jm.Parameters(start)), 1 - np.exp(-((t - [1, -1]) ** 2))


def concave(seed, n=1000):
    problem, front = concave_problem(n)
    result, seconds = timed(lambda: jm.solve(problem, seed=seed))
    ratio, worst = compare(result.f, front)
    return result, f"{ratio:.4f} | {worst:.2%} | {seconds:.1f} | "


def scaling():
    print(
        "\n| Parameters | Evaluations | Worst shortfall | CPU s | Peak GiB |\n" + "|---" * 5 + "|"
    )
    for n in (10_000, 100_000):
        problem, front = concave_problem(n)
        result, seconds = timed(jm.solve, problem)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        worst = shortfall(result.f, front)
        print(f"| {n:,} | {result.n_evaluations:,} | {worst:.2%} | {seconds:.1f} | {peak:.2f} |")


CASES = {
    "network": partial(race, digits),
    "bounded": partial(race, digits, is_bounded=True),
    "minibatches": partial(race, digits, is_noisy=True),
    "bounded-minibatches": partial(race, digits, is_noisy=True, is_bounded=True),
    "three-tasks": partial(race, partial(digits, 3, 16)),
    "fairness": partial(race, fairness),
    "bottleneck": partial(race, bottleneck),
    "concave": concave,
    "weight-size": partial(race, weight_size),
    "physics": partial(race, physics),
    "autoencoder": partial(race, autoencoder, is_noisy=True),
    "factorization": partial(race, factorization),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=[*CASES, "scaling"])
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "the default budget ran out")  # the table tells
    print(
        "| Problem | Seed | Points | Evaluations | Converged | Hypervolume ratio | Worst shortfall "
        "| CPU s | The loop's CPU s |\n" + "|---" * 9 + "|"
    )
    for name in (name for name in options.names if name != "scaling"):
        for seed in range(options.seeds):
            result, cells = CASES[name](seed)
            counts = f"{len(result)} | {result.n_evaluations:,} | {result.converged}"
            print(f"| {name} | {seed} | {counts} | {cells} |", flush=True)
    if "scaling" in options.names:
        scaling()
