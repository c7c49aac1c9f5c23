"""The few directions in which a large constant Hessian is far stiffer than in the others.

A simulation smooths its inputs. So the Hessian of a tracking error is a small multiple of the
identity plus a matrix of low rank, which a diagonal preconditioner misses. That part is found once,
as a randomized Nyström approximation (Halko, Martinsson and Tropp 2011).
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxmoo.methods.local.model import Model

_RANK = 64  # for each output
_MOST_OUTPUTS = 4
_STIFFER = 1.1  # than the softest direction found; others are left to the diagonal
_DECAY = 100.0  # of the curvatures found, under which a Hessian has no part of low rank
_AGREEMENT = 0.1  # within which two probes show that a Hessian is diagonal


class StiffDirections(NamedTuple):
    """The Hessian of a curved output holds ``vector * vector'`` for each vector that it owns."""

    vectors: np.ndarray  # (directions, variables before the level)
    owners: np.ndarray  # among the curved outputs


@functools.lru_cache(maxsize=4)
def stiff_directions_of(model: Model) -> StiffDirections:
    """Return those of the first few quadratic outputs, if the model is convex."""
    outputs = model.quadratic_outputs[: _MOST_OUTPUTS if model.is_convex else 0]
    parts = [_of_output(model, output) for output in outputs]
    owners = np.repeat(outputs, [len(part) for part in parts]) if parts else np.zeros(0, int)
    return StiffDirections(np.vstack([np.zeros((0, model.level)), *parts]), owners)


def _of_output(model: Model, output: int) -> np.ndarray:
    shape = (min(_RANK, model.level), model.level)
    probes = np.random.default_rng(0).choice([-1.0, 1.0], shape)
    products = model.reference_products(output, probes)
    first, second = (probes * products)[:2]
    if np.allclose(first, second, rtol=_AGREEMENT, atol=0):
        return probes[:0]
    basis = np.linalg.qr(products.T)[0].T
    images = model.reference_products(output, basis)
    curvatures, axes = np.linalg.eigh(images @ basis.T)
    softest = max(curvatures[0], np.finfo(float).eps * curvatures[-1])
    is_stiff = (curvatures > _STIFFER * softest) & (curvatures[-1] > _DECAY * softest)
    vectors = axes.T[is_stiff] @ (images - softest * basis)
    return vectors / np.sqrt(curvatures[is_stiff] - softest)[:, None]
