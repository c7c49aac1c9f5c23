"""The fronts of the four examples in Tsionas's statistical-models paper, from their formulas."""

import moocore
import numpy as np

import jaxmoo as jm


def example_fronts(n=500):
    """Return each example's problem and ``n`` points of its front, evenly spaced along it."""
    t, root = np.linspace(0, 1, 100_001), np.sqrt(2)
    x = 2 * t - 1
    size = np.linspace(1 / root, 3, len(t))  # of the truss, whose bars Lagrange's conditions fix
    a, b, c = np.clip(size, 1, 3), np.clip(root * size, root, 3), np.clip(root * size, 1, 3)
    curves = {
        "yun": [x, x**3 - 3 * x],
        "fonseca_fleming": [1 - np.exp(-((x - 1) ** 2)), 1 - np.exp(-((x + 1) ** 2))],
        "deb_disconnected": [t, 1 - t**2 - t * np.sin(8 * np.pi * t)],
        "four_bar_truss": [
            200 * (2 * a + root * b + 2 + c),
            (2 / a + 2 * root / b - 2 + 2 / c) / 100,
        ],
    }
    return {name: (getattr(jm.problems, name)(), _even(f, n)) for name, f in curves.items()}


def _even(curve, n):
    f = moocore.filter_dominated(np.transpose(curve))
    steps = np.hypot(*(np.diff(f, axis=0) / np.ptp(f, axis=0)).T)
    length = np.cumsum(np.where(steps < 0.01, steps, 0))  # a gap has no length
    return f[np.searchsorted(length, np.linspace(0, length[-1], n))]
