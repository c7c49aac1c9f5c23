"""What a direct solver is, and what it proposes."""

from typing import NamedTuple, Protocol

import numpy as np

from jaxmoo.methods.local.iterates import Guesses
from jaxmoo.methods.local.model import Linearization, Model
from jaxmoo.methods.local.solutions import rounding_margins
from jaxmoo.methods.local.subproblems import Subproblems

MET = 1e-13  # of its range: a variable this near to a bound, or to a kink at zero, is put there
MARGIN_RANGE = (0.5, 2.0)  # of an active inequality's slack, as shares of its margin
_LEAST_ROUNDING = 1e-13  # relative: about what a direct solver's own rounding comes to


class Proposals(NamedTuple):
    """The supposed solutions of a batch of subproblems; the level is left unset."""

    variables: np.ndarray
    multipliers: np.ndarray  # of every row, and exactly zero for an inactive one
    is_found: np.ndarray


class DirectSolver(Protocol):
    """Solves subproblems from a model's constant derivatives, without evaluating anything."""

    largest_batch: int  # that is solved between two looks at the clock
    n_passes: int  # each after the first corrects the rounding of the one before

    def propose(
        self,
        subproblems: Subproblems,
        guesses: Guesses,
        local: Linearization | None,
        rounding: float,
    ) -> Proposals:
        """Solve from the guesses; ``local`` is the model at them, if it has been evaluated.

        The inequalities keep margins for a relative ``rounding``.
        """

    def balance(self, residual: np.ndarray) -> np.ndarray:
        """Return what to add to the equalities' multipliers, given the Lagrangian's gradient."""

    def gain(self, weights: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Bound how far a Lagrangian with these weights and this gradient can still fall."""


def margins(model: Model, variables: np.ndarray, rounding: float) -> np.ndarray:
    """Return the slack that each constraint of an affine model keeps: zero but for the user's."""
    magnitudes = (model.absolute @ np.abs(variables[:, : model.n_bounded]).T).T
    ranges = np.sqrt(model.squared_norms)
    kept = rounding_margins(magnitudes, ranges, max(rounding, _LEAST_ROUNDING))
    kept[:, : model.n_equalities] = 0
    kept[:, model.pieces] = 0
    return kept


def at_origin(model: Model) -> tuple[np.ndarray, Linearization]:
    """Return one row of variables, each as near to zero as it may be, and the model there.

    At zero the constant terms are read without rounding.
    """
    space = model.problem.space
    values = np.clip(0.0, space.lower, space.upper)[None].astype(float)
    variables = model.variables(values)
    return variables, model.linearize(variables, values)
