"""Problems unlike ZDT and DTLZ: the CEC 2009 UF set (Zhang et al. 2008), and disguised copies."""

from functools import partial

import jax.numpy as jnp
import numpy as np

import jaxmoo as jm


def _uf(number, x):
    m, n, t = 2 if number < 8 else 3, x.size, x[0]
    j = np.arange(m, n + 1)
    angle = 6 * np.pi * t + j * np.pi / n
    if number == 2:
        size = 0.3 * t**2 * jnp.cos(4 * angle) + 0.6 * t
        curve = size * jnp.where(j % 2, jnp.cos(angle), jnp.sin(angle))
    elif number == 3:
        curve = t ** (0.5 + 1.5 * (j - 2) / (n - 2))
    else:
        curve = jnp.sin(angle) if m == 2 else 2 * x[1] * jnp.sin(2 * np.pi * t + j * np.pi / n)
    y = x[m - 1 :] - curve
    groups = [(j - 1) % m == k for k in range(m)]
    return _uf_shape(number, x) + jnp.stack([_uf_distance(number, y[g], j[g]) for g in groups])


def _uf_distance(number, y, j):
    if number in (3, 6):
        waves = jnp.prod(jnp.cos(20 * np.pi * y / np.sqrt(j)))
        return 4 * (2 * jnp.sum(y**2) + 1 - waves) / len(j)
    if number == 4:
        return 2 * jnp.mean(jnp.abs(y) / (1 + jnp.exp(2 * jnp.abs(y))))
    ripples = {5: 2, 10: 4}.get(number)
    if ripples:
        return 2 * jnp.mean(ripples * y**2 + 1 - jnp.cos(2 * ripples * np.pi * y))
    return 2 * jnp.mean(y**2)


def _uf_shape(number, x):
    t = x[0]
    if number <= 4:
        return jnp.stack([t, 1 - (t**2 if number == 4 else jnp.sqrt(t))])
    if number == 5:
        return jnp.stack([t, 1 - t]) + 0.15 * jnp.abs(jnp.sin(20 * np.pi * t))
    if number == 6:
        return jnp.stack([t, 1 - t]) + jnp.maximum(0.7 * jnp.sin(4 * np.pi * t), 0)
    if number == 7:
        return jnp.stack([t**0.2, 1 - t**0.2])
    if number == 9:
        hump = jnp.maximum(1.1 * (1 - 4 * (2 * t - 1) ** 2), 0) / 2
        return jnp.stack([(hump + t) * x[1], (hump + 1 - t) * x[1], 1 - x[1]])
    cos, sin = jnp.sin(np.pi / 2 * (1 - x[:2])), jnp.sin(np.pi / 2 * x[:2])
    return jnp.stack([cos[0] * cos[1], cos[0] * sin[1], sin[0]])


def uf(number, n=30):
    """One of UF1 to UF10, whose Pareto sets are curves and surfaces."""
    free, reach = (1, 2 if number == 4 else 1) if number < 8 else (2, 2)
    lower = [0] * free + [0 if number == 3 else -reach] * (n - free)
    return jm.Problem(partial(_uf, number), jm.Real(lower, [1] * free + [reach] * (n - free)))


def disguised(name, disguise):
    """A ZDT or DTLZ problem with the same front, and its optimum off the bounds and the centre.

    Every disguise shifts the optimum of each distance variable to a random place. ``permuted``
    also shuffles the variables, ``rotated`` mixes the distance variables, and ``rescaled`` gives
    variables and objectives units that differ by up to a millionfold.
    """
    base, random = getattr(jm.problems, name)(10), np.random.default_rng(0)
    k, lower, upper = base.n_objectives - 1, base.space.lower, base.space.upper
    best = np.full(10 - k, 0.5 if name[0] == "d" else 0.0)
    shift, order = random.uniform(0.2, 0.8, 10 - k), np.arange(10)
    mixing, units, scales = np.eye(10 - k), np.ones(10), np.ones(k + 1)
    if disguise == "permuted":
        order = random.permutation(10)
    if disguise == "rotated":
        mixing = np.linalg.qr(random.normal(size=mixing.shape))[0]
    if disguise == "rescaled":
        units, scales = 10 ** random.uniform(-3, 3, 10), np.geomspace(1e-3, 1e3, k + 1)

    def objectives(x):
        u = (x / units)[order]
        offset = jnp.abs(mixing @ (u[k:] - shift)) * (upper - lower)[k:]
        return scales * base.objectives(jnp.concatenate([u[:k], best + offset]))

    return jm.Problem(objectives, jm.Real(0, units))
