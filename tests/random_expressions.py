"""Random functions of a vector, each of which runs in NumPy and in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import jaxmoo as jm

SIZE = 3


def _scan(xp, step, carry, rows):
    if xp is jnp:
        return jax.lax.scan(step, carry, rows)
    outputs = []
    for row in zip(*rows, strict=True):
        carry, output = step(carry, row)
        outputs.append(output)
    return carry, np.stack(outputs)


def _fori(xp, step, carry):
    if xp is jnp:
        return jax.lax.fori_loop(0, SIZE, step, carry)
    for i in range(SIZE):
        carry = step(i, carry)
    return carry


def _special(xp):
    return jax.scipy.special if xp is jnp else scipy.special


def _cummax(xp, a):
    return jax.lax.cummax(a) if xp is jnp else np.maximum.accumulate(a)


def _huber(xp, a, k):
    capped = xp.minimum(abs(a), k)
    return 0.5 * capped**2 + k * (abs(a) - capped)


def _tariff(xp, p, buy, sell):
    return buy * xp.maximum(p, 0) - sell * xp.maximum(-p, 0)


# Each takes two vectors a and b, constant vectors c and d, a number k > 0 and a matrix m.
LINEAR = [
    lambda xp, a, b, c, d, k, m: a + b,
    lambda xp, a, b, c, d, k, m: a + k * b,
    lambda xp, a, b, c, d, k, m: a - b,
    lambda xp, a, b, c, d, k, m: -a,
    lambda xp, a, b, c, d, k, m: c * a,
    lambda xp, a, b, c, d, k, m: a / k - c,
    lambda xp, a, b, c, d, k, m: a + 3 * k,
    lambda xp, a, b, c, d, k, m: m @ a,
    lambda xp, a, b, c, d, k, m: a @ abs(m),
    lambda xp, a, b, c, d, k, m: xp.cumsum(a[::-1]),
    lambda xp, a, b, c, d, k, m: a[np.array([2, 0, 0])],
    lambda xp, a, b, c, d, k, m: xp.concatenate([a[1:], b[:1]]),
    lambda xp, a, b, c, d, k, m: xp.where(c > 0, a, b),
    lambda xp, a, b, c, d, k, m: a.mean() + b,
    lambda xp, a, b, c, d, k, m: _scan(xp, lambda s, r: (r[1] * s + r[0],) * 2, b[0], (a, c))[1],
]
KINKED = [
    lambda xp, a, b, c, d, k, m: abs(a),
    lambda xp, a, b, c, d, k, m: abs(a - c),
    lambda xp, a, b, c, d, k, m: xp.maximum(a, b),
    lambda xp, a, b, c, d, k, m: xp.maximum(a, c),
    lambda xp, a, b, c, d, k, m: xp.minimum(a, b),
    lambda xp, a, b, c, d, k, m: -xp.minimum(a, 0),
    lambda xp, a, b, c, d, k, m: xp.clip(a, 0, 4 * k),
    lambda xp, a, b, c, d, k, m: a.max() + c,
    lambda xp, a, b, c, d, k, m: abs(a).max() + c,
    lambda xp, a, b, c, d, k, m: b - a.min(),
    lambda xp, a, b, c, d, k, m: _cummax(xp, a),
    lambda xp, a, b, c, d, k, m: xp.sort(a)[1:].sum() + c,
    lambda xp, a, b, c, d, k, m: c - xp.sort(a)[:2].mean(),
    lambda xp, a, b, c, d, k, m: _tariff(xp, a, abs(c) + d * (k > 1), abs(c) / 2),
    lambda xp, a, b, c, d, k, m: xp.where(a > 0, abs(c) * a, d * a),
    lambda xp, a, b, c, d, k, m: xp.where(a < k, 0.5, k) * (a - k),
    lambda xp, a, b, c, d, k, m: xp.where(a > b, a, b),
    lambda xp, a, b, c, d, k, m: _scan(
        xp, lambda s, r: (s + _tariff(xp, *r), s), b[0], (a, abs(c), abs(c) * k)
    )[1],
    lambda xp, a, b, c, d, k, m: _scan(
        xp, lambda s, r: (xp.maximum(r[1] * s + r[0], 0),) * 2, b[0], (a, c + k)
    )[1],
    lambda xp, a, b, c, d, k, m: _fori(xp, lambda i, s: s + abs(a[i]) * xp.asarray(c + k)[i], b),
]
CURVED = [
    lambda xp, a, b, c, d, k, m: a * b,
    lambda xp, a, b, c, d, k, m: a * a,
    lambda xp, a, b, c, d, k, m: (c * a + d) * (k - a),
    lambda xp, a, b, c, d, k, m: (a - k) ** 2,
    lambda xp, a, b, c, d, k, m: -((3 * k - a) ** 2),
    lambda xp, a, b, c, d, k, m: a**3,
    lambda xp, a, b, c, d, k, m: abs(a) ** (1 + k),
    lambda xp, a, b, c, d, k, m: a @ (m.T @ m) @ a + c,
    lambda xp, a, b, c, d, k, m: a @ (m + k * np.eye(SIZE)) @ a + c,
    lambda xp, a, b, c, d, k, m: xp.sum(a[::-1] * (m.T @ m @ a)) + c,
    lambda xp, a, b, c, d, k, m: xp.sum((c * a) * (m.T @ m @ a + d)) + c,
    lambda xp, a, b, c, d, k, m: (c * a) @ a + d,
    lambda xp, a, b, c, d, k, m: xp.sqrt(xp.sum(a**2) + abs(c)),
    lambda xp, a, b, c, d, k, m: xp.sqrt(abs(a) + k),
    lambda xp, a, b, c, d, k, m: xp.hypot(a, b),
    lambda xp, a, b, c, d, k, m: xp.exp(xp.tanh(a)),
    lambda xp, a, b, c, d, k, m: xp.exp(a / 4),
    lambda xp, a, b, c, d, k, m: xp.log(a + 4),
    lambda xp, a, b, c, d, k, m: xp.log1p(xp.exp(a / 4)),
    lambda xp, a, b, c, d, k, m: xp.log(1 - _special(xp).expit(a / 4)),
    lambda xp, a, b, c, d, k, m: (a + 4 * k) * xp.log(a + 4),
    lambda xp, a, b, c, d, k, m: _special(xp).logsumexp(a) + c,
    lambda xp, a, b, c, d, k, m: xp.logaddexp(a, b),
    lambda xp, a, b, c, d, k, m: a**2 / (b + 4),
    lambda xp, a, b, c, d, k, m: c / (a + 3 * k),
    lambda xp, a, b, c, d, k, m: xp.sin(k * a + c),
    lambda xp, a, b, c, d, k, m: xp.cos(a / 4),
    lambda xp, a, b, c, d, k, m: _huber(xp, a, k),
    lambda xp, a, b, c, d, k, m: xp.where(a > c, a, k),
    lambda xp, a, b, c, d, k, m: xp.floor(a),
]


def expression(random, depth, kinds):
    """Return ``function(xp, x)``, a vector like ``x``."""
    if depth == 0:
        return lambda xp, x: x
    kind = kinds[random.integers(len(kinds))]
    operation = kind[random.integers(len(kind))]
    a, b = expression(random, depth - 1, kinds), expression(random, random.integers(depth), kinds)
    c, d = random.normal(size=(2, SIZE))
    constants = c, d, float(random.uniform(0.2, 1.5)), random.normal(size=(SIZE, SIZE))
    return lambda xp, x: operation(xp, a(xp, x), b(xp, x), *constants)


def random_problem(seed, kinds=(LINEAR, KINKED, CURVED)):
    """Return a problem, its ``concatenate([f, g, h])`` in NumPy, and a generator."""
    random = np.random.default_rng(seed)
    inner = expression(random, random.integers(1, 3), kinds)
    outer = expression(random, random.integers(0, 3), kinds)
    sign = random.choice([1, 1, 1, -1])
    n_inequalities, n_equalities = int(random.random() < 0.4), int(random.random() < 0.1)
    lower = random.choice([-2.0, -1.0, 0.0, 0.5], SIZE)

    def f(xp, x):
        return outer(xp, inner(xp, x)).sum()

    def rows(x):
        with np.errstate(all="ignore"):
            shared = inner(np, x)
            return np.r_[sign * f(np, x), shared[: 2 * n_inequalities], shared[2:][:n_equalities]]

    problem = jm.Problem(
        lambda x: f(jnp, x),
        jm.Real(lower, lower + random.uniform(1, 4, SIZE)),
        inequalities=(lambda x: inner(jnp, x)[:2]) if n_inequalities else None,
        equalities=(lambda x: inner(jnp, x)[2]) if n_equalities else None,
        maximize=bool(sign < 0),
    )
    return problem, rows, random
