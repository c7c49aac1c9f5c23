"""A density as normal slices across one entry, for the funnel of a hierarchical model.

Given a group's standard deviation, the other variables are often nearly normal. Gradients give that
normal distribution and its mass for any value, also deep in a neck that no particle has reached.
The idea is that of nested Laplace approximations (Rue, Martino and Chopin 2009); here they only
shape a proposal.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which spares every solve their time

from jaxmoo.methods.sampling.descent import Normals, Slopes, fit_normals, log_determinant
from jaxmoo.methods.sampling.fitting import find_drivers
from jaxmoo_kernels.transport import MOST_DRIVERS, unwarp, warp

_STRONG_EFFECT = 0.2  # of a driver that is worth slicing; see ``find_drivers``
_COARSE, _FINE = 24, 64  # slices in the pass that finds the range, and in the one that fills it
_REACH = 16.0  # of the coarse pass, in standard deviations of the draws, which may be too narrow
_LARGEST_LOGIT = 12.0
_NEGLIGIBLE = 8.0  # a fall in the log of the marginal density
_EVEN_SHARE = 0.03  # of the mass, which is spread evenly in case a slice's was underestimated


class Slices(NamedTuple):
    """A part of a ``Mixture``. Its arrays begin with the axes ``(members, slices)``."""

    is_present: np.ndarray  # (members,)
    order: np.ndarray  # (members, d): the sliced entry, then the others
    start: np.ndarray  # (members, 1): the lower edge of the first slice
    width: np.ndarray  # (members, 1)
    mass: np.ndarray
    side: np.ndarray
    mean: np.ndarray
    factor: np.ndarray

    def weigh(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-densities of positions, and their latents."""
        n_members, n_slices = self.mass.shape
        rows = np.take_along_axis(z.reshape(n_members, -1, z.shape[-1]), self.order[:, None], 2)
        place = (rows[..., 0] - self.start) / self.width
        index = place.clip(0, n_slices - 1).astype(int)
        at = np.arange(n_members)[:, None], index
        warped, log_jacobian = warp(self.side[at], rows[..., 1:])
        is_diagonal = self.factor.shape[-2] == 1
        inverse = 1 / self.factor if is_diagonal else np.linalg.inv(self.factor)
        others = _multiply(inverse, index, warped - self.mean[at])
        quantile = self.mass.cumsum(axis=1)[at] - self.mass[at] * (index + 1 - place)
        first = scipy.special.ndtri(quantile.clip(1e-12, 1 - 1e-12))
        log_normal = -(np.sum(others**2, axis=-1) + others.shape[-1] * np.log(2 * np.pi)) / 2
        log_slice = np.log(self.mass / self.width) - log_determinant(self.factor)
        is_inside = (place >= 0) & (place <= n_slices)
        log_density = np.where(is_inside, log_slice[at] + log_normal + log_jacobian, -np.inf)
        latents = np.concatenate([first[..., None], others], axis=-1)
        return log_density.reshape(z.shape[:-1]), latents.reshape(z.shape)

    def place(self, latents: np.ndarray) -> np.ndarray:
        """Return the positions that have these latents."""
        n_members = len(self.mass)
        rows = latents.reshape(n_members, -1, latents.shape[-1])
        quantile, ends = scipy.special.ndtr(rows[..., 0]), self.mass.cumsum(axis=1)
        index = np.sum(ends[:, None, :-1] < quantile[..., None], axis=-1)
        at = np.arange(n_members)[:, None], index
        first = self.start + self.width * (index + 1 - (ends[at] - quantile) / self.mass[at])
        warped = self.mean[at] + _multiply(self.factor, index, rows[..., 1:])
        ordered = np.concatenate([first[..., None], unwarp(self.side[at], warped)[0]], axis=-1)
        z = np.take_along_axis(ordered, self.order.argsort(axis=1)[:, None], axis=2)
        return z.reshape(latents.shape)


def _multiply(matrices: np.ndarray, index: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Multiply each row by the matrix of its member and slice, without a copy for every row."""
    if matrices.shape[-2] == 1:  # diagonal ones
        return rows * matrices[np.arange(len(rows))[:, None], index, 0]
    products = np.empty_like(rows)
    for member, own in enumerate(index):
        order = np.argsort(own)
        slices, firsts = np.unique(own[order], return_index=True)
        blocks = zip(np.split(rows[member, order], firsts[1:]), slices, strict=True)
        products[member, order] = np.vstack([block @ matrices[member, k].T for block, k in blocks])
    return products


def fit_slices(
    slopes: Slopes,
    draws: np.ndarray,
    n_points: int,
    random: np.random.Generator,
    *,
    is_dense: bool = True,
) -> list[Slices]:
    """Slice across each strong driver of ``draws``, shaped ``(members, n, d)``.

    ``n_points`` and ``is_dense`` are as in ``fit_normals``.
    """
    is_driver = find_drivers(draws, _STRONG_EFFECT)
    members, ranked = np.arange(len(draws)), np.argsort(~is_driver, axis=1, kind="stable")
    parts = []
    for entry in ranked.T[:MOST_DRIVERS]:
        is_present = is_driver[members, entry]
        if is_present.any():
            slices = _slice_across(slopes, draws, entry, n_points, random, is_dense)
            parts.append(slices._replace(is_present=is_present))
    return parts


def _slice_across(
    slopes: Slopes,
    draws: np.ndarray,
    entry: np.ndarray,
    n_points: int,
    random: np.random.Generator,
    is_dense: bool,
) -> Slices:
    """Find the range of each member's ``entry`` with coarse slices, and fill it with fine ones."""
    order = np.argsort(np.arange(draws.shape[2]) != entry[:, None], axis=1, kind="stable")
    draws = np.take_along_axis(draws.astype(float), order[:, None], axis=2)
    centre, reach = np.median(draws, axis=1, keepdims=True), _REACH * draws[..., :1].std(axis=1)

    def fit(knots: np.ndarray, centres: np.ndarray) -> Normals:
        def conditional(others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            ordered = np.concatenate([np.repeat(knots, n_points, axis=1)[..., None], others], -1)
            height, gradient = slopes(np.take_along_axis(ordered, order.argsort(1)[:, None], 2))
            return height, np.take_along_axis(gradient, order[:, None, 1:], axis=2)

        return fit_normals(conditional, centres, n_points, random, is_dense=is_dense)

    limit = np.maximum(_LARGEST_LOGIT, np.abs(centre[..., 0]) + _NEGLIGIBLE)
    start = np.maximum(centre[..., 0] - reach, -limit)
    width = (np.minimum(centre[..., 0] + reach, limit) - start) / _COARSE
    knots = start + width * (np.arange(_COARSE) + 0.5)
    coarse = fit(knots, np.repeat(centre[..., 1:], _COARSE, axis=1))

    matters = coarse.log_mass >= coarse.log_mass.max(axis=1, keepdims=True) - _NEGLIGIBLE
    start = np.where(matters, knots, np.inf).min(axis=1, keepdims=True) - width
    width = (np.where(matters, knots, -np.inf).max(axis=1, keepdims=True) + width - start) / _FINE
    fine_knots = start + width * (np.arange(_FINE) + 0.5)
    nearest = np.abs(fine_knots[..., None] - knots[:, None]).argmin(axis=2)
    centres = coarse.centres()[np.arange(len(draws))[:, None], nearest]
    fine = fit(fine_knots, centres)

    mass = scipy.special.softmax(np.maximum(fine.log_mass, -1e300), axis=1)
    mass = (1 - _EVEN_SHARE) * mass + _EVEN_SHARE / _FINE
    side, mean = fine.side[:, :, 0], fine.mean[:, :, 0]
    return Slices(np.ones(len(draws), bool), order, start, width, mass, side, mean, fine.factor)
