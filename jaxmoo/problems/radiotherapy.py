"""Brachytherapy planning after Ruotsalainen et al., on a synthetic anatomy: not for clinics."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.bounded import Real


class _Ellipsoid(NamedTuple):
    """In cm, with x to the side, y to the front and z along the tandem."""

    n_points: int  # on its surface, at which the dose is computed
    centre: tuple[float, float, float]
    half_axes: tuple[float, float, float]


_PRESCRIBED_DOSE = 7.0  # Gy
_DOSE_RATE = 0.125  # Gy each second at 1 cm: about that of a fresh iridium-192 source
_LONGEST_DWELL = 100  # seconds
_DWELL_SPACING = 0.5  # cm
_OVOID_OFFSET = 1.3  # cm to each side of the tandem
_ORGANS = {
    "target": _Ellipsoid(n_points=268, centre=(0, 0, 1.4), half_axes=(2.4, 1.7, 3.3)),
    "tissue": _Ellipsoid(n_points=80, centre=(0, 0, 1.4), half_axes=(3.2, 2.5, 4.1)),
    "bladder": _Ellipsoid(n_points=80, centre=(0.3, 3.9, 2.6), half_axes=(2.4, 1.8, 2.0)),
    "rectum": _Ellipsoid(n_points=80, centre=(-0.3, -3.4, -0.2), half_axes=(1.2, 1.2, 3.0)),
}


def _dwell_positions() -> np.ndarray:
    """Return nine positions along the tandem, and four in each of the two ovoids."""
    tandem = [(0, 0, z) for z in _DWELL_SPACING * np.arange(9)]
    along_ovoid = _DWELL_SPACING * (np.arange(4) - 1.5)  # centred on the tandem
    ovoids = [(x, y, 0) for x in (-_OVOID_OFFSET, _OVOID_OFFSET) for y in along_ovoid]
    return np.array(tandem + ovoids)


def _surface_points(organ: _Ellipsoid) -> np.ndarray:
    """Spread points over an ellipsoid along a golden-angle spiral."""
    i = np.arange(organ.n_points)
    height = 1 - (2 * i + 1) / organ.n_points
    angle = i * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - height**2)
    on_sphere = np.stack([radius * np.cos(angle), radius * np.sin(angle), height], axis=1)
    return on_sphere * organ.half_axes + np.array(organ.centre)


def _objectives(times: jax.Array, dose_rates: dict[str, jax.Array]) -> dict[str, jax.Array]:
    target_doses = jnp.dot(dose_rates["target"], times, precision="highest")
    objectives = {"coverage": jnp.mean(target_doses >= _PRESCRIBED_DOSE)}
    for organ in ("tissue", "bladder", "rectum"):
        objectives[organ] = jnp.sum(dose_rates[organ].mean(axis=0) * times)
    objectives["peak"] = target_doses.max()
    return objectives


@cache
def brachytherapy() -> Problem:
    """17 dwell times in seconds, and the dose that they give to 508 points of four ellipsoids.

    The objectives are the share of the target's surface that gets 7 Gy, which is a step function
    and maximized; the mean dose on normal tissue, the bladder and the rectum; and the peak dose on
    the target's surface. The anatomy is synthetic, and the dose falls with the square of the
    distance alone. ``data`` holds each organ's dose rates, points by dwell positions.

    It is modelled on Ruotsalainen et al., in Jones, Tamiz and Ries (eds.), 2010.
    """
    positions = _dwell_positions()
    dose_rates = {}
    for name, organ in _ORGANS.items():
        distances = np.linalg.norm(_surface_points(organ)[:, None] - positions, axis=2)
        dose_rates[name] = _DOSE_RATE / distances**2
    space = Real(0, _LONGEST_DWELL, len(positions))
    return Problem(_objectives, space, maximize="coverage", data=dose_rates)
