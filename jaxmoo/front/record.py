"""All that a black box returned in a run, which a result keeps so that another can go on."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class EvaluationRecord:
    """Evaluations in order. Two records are equal if their evaluations are."""

    values: np.ndarray  # a row for each evaluation
    outputs: np.ndarray  # the black box's own f, g and h, in the user's signs
    signature: dict[str, str] | None  # of the function; None for evaluations made elsewhere

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, EvaluationRecord)
            and np.array_equal(self.values, other.values)
            and np.array_equal(self.outputs, other.outputs, equal_nan=True)
        )
