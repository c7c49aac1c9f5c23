"""BNH, OSY, TNK, the welded beam and Ma and Wang's MW1 to MW7 in JAX, as pymoo states them."""

import jax.numpy as jnp
import numpy as np

import jaxmoo as jm

ROOT_TWO = np.sqrt(2)


def bnh(x):
    f = [4 * jnp.sum(x**2), jnp.sum((x - 5) ** 2)]
    return f, [
        ((x[0] - 5) ** 2 + x[1] ** 2) / 25 - 1,
        1 - ((x[0] - 8) ** 2 + (x[1] + 3) ** 2) / 7.7,
    ]


def osy(x):
    spread = jnp.sum(np.array([25, 1, 1, 1, 1]) * (x[:5] - np.array([2, 2, 1, 4, 1])) ** 2)
    return [-spread, jnp.sum(x**2)], [
        1 - (x[0] + x[1]) / 2,
        (x[0] + x[1]) / 6 - 1,
        (x[1] - x[0]) / 2 - 1,
        (x[0] - 3 * x[1]) / 2 - 1,
        ((x[2] - 3) ** 2 + x[3]) / 4 - 1,
        1 - ((x[4] - 3) ** 2 + x[5]) / 4,
    ]


def tnk(x):
    ripple = 0.1 * jnp.cos(16 * jnp.arctan2(x[0], x[1]))
    return x, [1 + ripple - jnp.sum(x**2), 2 * jnp.sum((x - 0.5) ** 2) - 1]


def welded_beam(x):
    weld, length, height, width = x
    load, overhang = 6000, 14
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (overhang + length)
    radius, area = jnp.hypot(length, weld + height) / 2, ROOT_TWO * weld * length
    inertia = area * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twist = load / area, load * (overhang + length / 2) * radius / inertia
    shear = jnp.sqrt(direct**2 + twist**2 + direct * twist * length / radius)
    bending = 6 * load * overhang / (width * height**2)
    buckling = 64746.022 * (1 - 0.0282346 * height) * height * width**3
    limits = [shear / 13600 - 1, bending / 30000 - 1, (weld - width) / 4.875, 1 - buckling / load]
    return [cost, 2.1952 / (width * height**3)], limits


def _biased(x, m=2):
    centres = 0.5 + np.arange(m - 1, x.size) / (2 * x.size)
    return 1 + jnp.sum(1 - jnp.exp(-10 * (x[m - 1 :] ** (x.size - m) - centres) ** 2))


def _multimodal(x):
    z = 1 - jnp.exp(-10 * (x[1:] - np.arange(1, x.size) / x.size) ** 2)
    return 1 + jnp.sum(0.1 / x.size * z**2 + 1.5 * (1 - jnp.cos(2 * np.pi * z)))


def _linked(x):
    return 1 + 2 * jnp.sum((x[1:] + (x[:-1] - 0.5) ** 2 - 1) ** 2)


def _line(first, second):
    """The objectives, their sum, and the position along the front."""
    return [first, second], first + second, np.pi * ROOT_TWO * (second - first)


def _arc(x, distance, radius=1.0):
    """The objectives, their squared length, and their angle."""
    f = distance * jnp.stack([x[0], jnp.sqrt(jnp.maximum((radius - x[0]) * (radius + x[0]), 0))])
    return f, jnp.sum(f**2), jnp.arctan2(f[1], f[0])


def mw1(x):
    f, total, along = _line(x[0], _biased(x) - 0.85 * x[0])
    return f, [total - 1 - 0.5 * jnp.sin(2 * along) ** 8]


def mw2(x):
    f, total, along = _line(x[0], _multimodal(x) - x[0])
    return f, [total - 1 - 0.5 * jnp.sin(3 * along) ** 8]


def mw3(x):
    f, total, along = _line(x[0], _linked(x) - x[0])
    wave = jnp.sin(0.75 * along)
    return f, [total - 1.05 - 0.45 * wave**6, 0.85 - total + 0.3 * wave**2]


def mw4(x):
    f = _biased(x, 3) * jnp.stack([(1 - x[0]) * (1 - x[1]), (1 - x[0]) * x[1], x[0]])
    return f, [f.sum() - 1 - 0.4 * jnp.sin(2.5 * np.pi * (f[2] - f[0] - f[1])) ** 8]


def mw5(x):
    f, size, angle = _arc(x, _biased(x))
    wave = jnp.sin(6 * (np.pi / 2 - jnp.abs(2 * angle - np.pi / 2)) ** 3)
    outer = (1.7 - 0.2 * jnp.sin(2 * angle)) ** 2
    return f, [size - outer, (1 + 0.5 * wave) ** 2 - size, (1 - 0.45 * wave) ** 2 - size]


def mw6(x):
    f, _, angle = _arc(x, _multimodal(x), 1.1)
    return f, [jnp.sum((f / (1 + np.array([0.15, 0.75]) * jnp.cos(6 * angle**4) ** 10)) ** 2) - 1]


def mw7(x):
    f, size, angle = _arc(x, _linked(x))
    wave = jnp.sin(4 * angle) ** 8
    return f, [size - (1.2 + 0.4 * wave**2) ** 2, (1.15 - 0.2 * wave) ** 2 - size]


def _problem(both, *bounds):
    return jm.Problem(lambda x: both(x)[0], jm.Real(*bounds), inequalities=lambda x: both(x)[1])


_BOUNDS = {
    bnh: (0, [5, 3]),
    osy: ([0, 0, 1, 0, 1, 0], [10, 10, 5, 6, 5, 10]),
    tnk: (0, np.pi, 2),
    welded_beam: ([0.125, 0.1, 0.1, 0.125], [5, 10, 10, 5]),
    **{both: (0, 1.1 if both is mw6 else 1, 15) for both in (mw1, mw2, mw3, mw4, mw5, mw6, mw7)},
}
CONSTRAINED = {both.__name__: _problem(both, *bounds) for both, bounds in _BOUNDS.items()}
