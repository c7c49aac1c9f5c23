"""The loop's settings for the kinds of run, which the space and the budget tell apart.

Energies are in units of the front's range, and inverse temperatures in the inverse of that.
"""

from typing import NamedTuple

FROZEN = 1e3  # the inverse temperature from which discrete variables stay as they are
COLD = 1e6  # and that from which the search is a descent


class Style(NamedTuple):
    mix: tuple[float, ...]  # a weight for each kind of move, in the order of ``MOVES``
    fixed_share: float  # of the mix; the rest follows each kind's recent gain
    decades: tuple[float, ...]  # over which a round's random-walk steps may spread
    hot: float  # the first inverse temperature
    cooling: float  # even at its slowest, the temperature falls a thousandfold so often in a budget
    lean_until: float  # the inverse temperature past which rays stop leaning on the plain sum
    foresight: float  # the share of the ideal point's last fall that is expected of the next round
    tie_break: float  # the weight of the objectives' sum, once the exploring is over
    exploring_share: float  # of the budget, at which that phase ends at the latest
    spreading_share: float  # likewise
    is_scarce: bool = False  # evaluations are few: guard diversity
    is_combinatorial: bool = False  # mostly discrete: cool slowly, and cross constraints

    @property
    def keeps_trail(self) -> bool:
        """Whether every proposal is offered to the elites, and not only where a round ends."""
        return self.is_scarce or self.is_combinatorial


AMPLE = Style(
    mix=(1, 1, 1, 1, 1, 1, 1),
    fixed_share=0.4,
    decades=(2, 3, 4, 6),
    hot=20,
    cooling=3,
    lean_until=3e3,
    foresight=0.35,
    tie_break=1e-4,
    exploring_share=0.7,
    spreading_share=0.9,
)
# Few evaluations: rare escapes earn too little credit, and recombining repeats no discovery.
SCARCE = Style(
    mix=(3, 0.8, 1.7, 6, 0.9, 0.6, 3),
    fixed_share=0.9,
    decades=(1.8,),
    hot=200,
    cooling=3.5,
    lean_until=1e9,
    foresight=0,
    tie_break=0.025,
    exploring_share=0.5,
    spreading_share=0.95,
    is_scarce=True,
)
# Few evaluations but fewer variables still, which leaves time for the last digits and the ends.
SCARCE_AND_SMALL = SCARCE._replace(
    mix=(4, 1, 1, 1, 2, 2, 2),
    decades=(1.8, 2.5, 4),
    lean_until=3e3,
    tie_break=1e-3,
)
# Mostly discrete: flips, swaps and copies of single values.
COMBINATORIAL = AMPLE._replace(
    mix=(2, 2, 3, 1, 0.5, 0.5, 2),
    fixed_share=0.8,
    foresight=0,
    is_combinatorial=True,
)
