"""The places of the front at which CMA-ES and the scans aim: each end in turn, then the middle."""

import numpy as np

from jaxmoo.methods.surrogate.frame import Frame

_TARGET_DEPTH = 0.5  # beyond the middle of the front, in its ranges


def energies(frame: Frame, aim: int, f: np.ndarray) -> np.ndarray:
    """Return what aim number ``aim`` minimizes, for each row of ``f``, in ranges of the front.

    An end is one objective alone. So it is found also where the front so far is a small part of
    the true one, in whose units the other objectives would count for too much. The middle is the
    distance from dominating a target, which unlike a maximum has no ridge.
    """
    m = len(frame.scale)
    objective = aim % (m + 1)
    if objective < m:
        return (f[:, objective] - frame.ideal[objective]) / frame.scale[objective]
    _, middle = frame.hits(np.full((1, m), 1 / m))
    missed = frame.normalize(f) - (middle - _TARGET_DEPTH)
    return np.linalg.norm(np.maximum(missed, 0), axis=1)
