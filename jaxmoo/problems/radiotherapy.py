"""Brachytherapy planning after Ruotsalainen et al., on a synthetic anatomy: not for clinics."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.bounded import Real

_PRESCRIBED = 7.0  # Gy
_DOSE_RATE = 0.125  # Gy each second at 1 cm: about that of a fresh iridium-192 source
# Ellipsoids, in cm, with x to the side, y to the front and z along the tandem: centre, half-axes.
_ORGANS = {
    "target": (268, (0, 0, 1.4), (2.4, 1.7, 3.3)),
    "tissue": (80, (0, 0, 1.4), (3.2, 2.5, 4.1)),
    "bladder": (80, (0.3, 3.9, 2.6), (2.4, 1.8, 2.0)),
    "rectum": (80, (-0.3, -3.4, -0.2), (1.2, 1.2, 3.0)),
}


def _sources() -> np.ndarray:
    """Nine dwell positions along the tandem and four in each ovoid, 5 mm apart."""
    tandem = [(0, 0, z) for z in 0.5 * np.arange(9)]
    ovoids = [(x, y, 0) for x in (-1.3, 1.3) for y in 0.5 * np.arange(4) - 0.75]
    return np.array(tandem + ovoids)


def _surface(n: int, centre: tuple[float, ...], half_axes: tuple[float, ...]) -> np.ndarray:
    """Spread points over an ellipsoid along a golden-angle spiral."""
    height, angle = 1 - (2 * np.arange(n) + 1) / n, np.arange(n) * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - height**2)
    sphere = np.stack([radius * np.cos(angle), radius * np.sin(angle), height], axis=1)
    return sphere * half_axes + np.array(centre)


def _objectives(times: jax.Array, dose_rates: dict[str, jax.Array]) -> dict[str, jax.Array]:
    target = jnp.dot(dose_rates["target"], times, precision="highest")
    organs = ("tissue", "bladder", "rectum")
    return {
        "coverage": jnp.mean(target >= _PRESCRIBED),
        **{organ: jnp.sum(dose_rates[organ].mean(axis=0) * times) for organ in organs},
        "peak": target.max(),
    }


@cache
def brachytherapy() -> Problem:
    """17 dwell times in seconds, and the dose that they give to 508 points of four ellipsoids.

    The objectives are the share of the target's surface that gets 7 Gy, which is a step function
    and maximized; the mean dose on normal tissue, the bladder and the rectum; and the peak dose on
    the target's surface. The anatomy is synthetic, and the dose falls with the square of the
    distance alone. ``data`` holds each organ's dose rates, points by sources.
    """
    distances = {
        organ: np.linalg.norm(_surface(*shape)[:, None] - _sources(), axis=2)
        for organ, shape in _ORGANS.items()
    }
    dose_rates = {organ: _DOSE_RATE / distance**2 for organ, distance in distances.items()}
    return Problem(_objectives, Real(0, 100, 17), maximize="coverage", data=dose_rates)
