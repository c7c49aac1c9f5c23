"""A mixture of fitted maps, on the host: jumps between its parts, and the normalizing constant.

Positions are shaped ``(sets, n, size)``, and each set has a mixture of its own. The maps cover the
first ``n_smooth`` entries, by default all. Each part may have ``Marginals`` for the other entries;
without those, a jump holds them.
"""

from typing import NamedTuple, Protocol

import numpy as np
import scipy  # its submodules load on first use, which spares every solve their time

from jaxmoo.methods.sampling.marginals import Marginals
from jaxmoo_kernels.transport import Transport, from_latents, log_density, unwarp

_FRESH_SHARE = 0.4  # of the jumps, whose latents are drawn anew
_LEAST_NOISE = 0.05  # the others keep their latents, but for a share from this to 1
_BRIDGE_ITERATIONS = 12


class Part(Protocol):
    """A one-to-one map between positions and standard normal latents."""

    def weigh(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-densities of positions, and their latents."""

    def place(self, latents: np.ndarray) -> np.ndarray:
        """Return the positions that have these latents; not finite where out of bounds."""


class Mapped(NamedTuple):
    """A ``Transport`` as a part."""

    transport: Transport

    def weigh(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return log_density(self.transport, z)

    def place(self, latents: np.ndarray) -> np.ndarray:
        return unwarp(self.transport.side, from_latents(self.transport, latents)[0])[0]


class Mixture(NamedTuple):
    """A weighted sum of the parts' densities."""

    parts: list[Part]
    log_weights: np.ndarray  # (parts, sets, 1); minus infinity where a set lacks that part
    marginals: tuple[Marginals, ...] = ()  # one for each part, or none

    @classmethod
    def of(cls, transport: Transport) -> "Mixture":
        """Return the mixture that has one part."""
        return cls([Mapped(transport)], np.zeros((1, len(transport.mean), 1)))

    @np.errstate(divide="ignore")
    def joined(
        self, parts: list[Part], weights: np.ndarray, marginals: tuple[Marginals, ...] = ()
    ) -> "Mixture":
        """Add parts with ``weights`` shaped ``(parts, sets)``; the old ones share the rest.

        Unless they have ``marginals`` of their own, they take those of the first part.
        """
        rest = self.log_weights + np.log1p(-weights.sum(axis=0))[:, None]
        return Mixture(
            [*self.parts, *parts],
            np.concatenate([rest, np.log(weights)[..., None]]),
            self.marginals + (marginals or self.marginals[:1] * len(parts)),
        )

    @np.errstate(all="ignore")
    def weigh(
        self, z: np.ndarray, n_smooth: int | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the log-density, and along a first axis each part's share of it and latents."""
        logs, latents = zip(*(part.weigh(z[..., :n_smooth]) for part in self.parts), strict=True)
        joint = np.stack(logs) + self.log_weights
        for index, marginals in enumerate(self.marginals):
            joint[index] += marginals.log_density(z[..., n_smooth:])
        joint = np.nan_to_num(joint, nan=-np.inf, neginf=-np.inf)
        total = np.logaddexp.reduce(joint, axis=0)
        return total, np.nan_to_num(np.exp(joint - total)), np.stack(latents)

    @np.errstate(all="ignore")
    def place(
        self, latents: np.ndarray, random: np.random.Generator, old: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Map each row of latents through a random part; return positions and log-densities.

        The ``old`` positions give the entries that are held. A row that lands out of bounds stays
        at its old position, with an infinite log-density, so that its importance weight is zero.
        """
        d = latents.shape[-1]
        chosen = _choose(np.exp(self.log_weights), random.random(latents.shape[:-1]))
        z = old.astype(float)
        for index, part in enumerate(self.parts):
            is_chosen = chosen == index
            z[is_chosen, :d] = part.place(latents)[is_chosen]
            if self.marginals:
                z[is_chosen, d:] = self.marginals[index].redraw(z[..., d:], random)[is_chosen]
        is_inside = np.isfinite(z).all(axis=-1)
        z[~is_inside] = old[~is_inside]
        total = self.weigh(z, d)[0]
        return z, np.where(is_inside & np.isfinite(total), total, np.inf)

    @np.errstate(all="ignore")
    def propose(
        self, z: np.ndarray, random: np.random.Generator, n_smooth: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return new positions, and the log of the ratio of proposing back against forth.

        A position takes its latents from a part that is drawn by its share of the density there,
        and lands through any part. Each step is reversible for the mixture, so the ratio is that
        of its densities. Keeping the latents lets a jump pass between modes of like shape that
        are far from normal.
        """
        before, shares, latents = self.weigh(z, n_smooth)
        source = _choose(shares, random.random(before.shape))
        own = latents[(source, *np.indices(source.shape, sparse=True))]
        exponent = (random.random((*before.shape, 1)) - _FRESH_SHARE) / (1 - _FRESH_SHARE)
        noise = _LEAST_NOISE ** np.maximum(exponent, 0)
        # Half of the jumps draw the first latent anew in any case, since it may be a driver.
        first_noise = np.where(random.random(noise.shape) < 0.5, 1, noise)
        fresh = random.standard_normal(own.shape)
        mixed = np.sqrt(1 - noise**2) * own + noise * fresh
        mixed[..., :1] = np.sqrt(1 - first_noise**2) * own[..., :1] + first_noise * fresh[..., :1]
        moved, after = self.place(mixed, random, z)
        return moved, before - after


def _choose(probabilities: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Draw indices along the first axis."""
    return np.sum(np.cumsum(probabilities, axis=0)[:-1] <= uniforms, axis=0)


@np.errstate(all="ignore")
def bridge(at_draws: np.ndarray, at_proposals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimate log normalizing constants by bridge sampling (Meng and Wong 1996).

    The arguments hold ``log(target / mixture)`` at equally many draws from each of the two, shaped
    ``(estimates, n)``. The second result is the number of draws in their overlap; the variance of
    the estimate is under its inverse.
    """
    estimate = np.median(at_draws, axis=1, keepdims=True)
    for _ in range(_BRIDGE_ITERATIONS):
        forth = scipy.special.expit(at_proposals - estimate).sum(axis=1, keepdims=True)
        back = scipy.special.expit(estimate - at_draws).sum(axis=1, keepdims=True)
        estimate = estimate + np.log(forth / back)
    return estimate[:, 0], np.nan_to_num(np.minimum(forth, back)[:, 0])
