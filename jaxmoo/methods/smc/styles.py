"""The engine's settings for the kinds of run, which the space and the budget tell apart."""

from typing import NamedTuple


class Style(NamedTuple):
    mix: tuple[float, ...]  # of the kinds of move, in the order of ``MOVES``
    fixed_share: float  # of the mix; the rest follows each kind's recent gain
    decades: tuple[float, ...]  # over which a round's random-walk steps may spread
    hot: float  # the first inverse temperature
    cooling: float  # even at its slowest, the temperature falls a thousandfold so often in a budget
    lean_until: float  # the inverse temperature past which rays stop leaning on the plain sum
    foresight: float  # the share of the ideal point's last fall that is expected of the next round
    tie_break: float  # once the exploring is over
    shares: tuple[float, float]  # of the budget, at which exploring and spreading end at the latest


AMPLE = Style((1,) * 7, 0.4, (2, 3, 4, 6), 20, 3, 3e3, 0.35, 1e-4, (0.7, 0.9))
# Few evaluations: rare escapes earn too little credit, and recombining repeats no discovery.
SCARCE = Style((3, 0.8, 1.7, 6, 0.9, 0.6, 3), 0.9, (1.8,), 200, 3.5, 1e9, 0, 0.025, (0.5, 0.95))
# Few evaluations but fewer variables still, which leaves time for the last digits and the ends.
SCARCE_AND_SMALL = SCARCE._replace(
    mix=(4, 1, 1, 1, 2, 2, 2), decades=(1.8, 2.5, 4), lean_until=3e3, tie_break=1e-3
)
# Mostly discrete: flips, swaps and copies of single values.
COMBINATORIAL = AMPLE._replace(mix=(2, 2, 3, 1, 0.5, 0.5, 2), fixed_share=0.8, foresight=0)
