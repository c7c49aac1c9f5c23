"""Choosing how deep NUTS may build its trees, during the warm-up."""

import numpy as np

from jaxmoo_kernels.metropolis import Tally

FIRST_DEPTH, DEEPEST = 6, 10
_MANY_CHAINS = 64  # from which some tree is always deep, and all the others wait for it
_SHALLOWEST = 3
# The shares of the trajectories that the limit may cut short: of all, and of any member's.
_MOST_CUT, _MOST_CUT_IN_MEMBER = 0.3, 0.9


def next_depth(depth: int, tally: Tally, n_chains: int, n_sweeps: int) -> int:
    """Deepen where trajectories saturate, and lower a limit that few of them come near.

    The counts are shaped ``(chains of all members, draws)``, and a draw is ``n_sweeps`` trees.
    """

    def is_too_many(is_cut: np.ndarray) -> bool:
        shares = is_cut.reshape(len(is_cut) // n_chains, -1).mean(axis=1)
        return bool(shares.mean() > _MOST_CUT or shares.max() > _MOST_CUT_IN_MEMBER)

    if is_too_many(tally.n_saturated / n_sweeps):
        return min(depth + 1, DEEPEST)
    if is_too_many(tally.n_gradients / n_sweeps > 2 ** (depth - 1)):
        return depth
    return max(depth - 1, _SHALLOWEST if len(tally.n_gradients) >= _MANY_CHAINS else FIRST_DEPTH)
