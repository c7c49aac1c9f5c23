"""What a black box has returned in one run, so that it never gets the same point twice."""

from collections.abc import Callable

import numpy as np

_MOST_NUMBERS = 2**22  # that are remembered; only a cheap function gets that far

Entries = tuple[np.ndarray, ...]  # blocks of rows of values, each followed by its outputs
Draw = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # to outputs, and which are answers


class Ledger:
    """Answers for known points, and has only the new ones evaluated.

    Args:
        size: The length of a row of values.
        width: The length of a row of outputs.
    """

    def __init__(self, size: int, width: int) -> None:
        self.size, self.width = size, width
        self.surplus = 0  # finite rows that the method was given, less those that were evaluated
        self._blocks: list[np.ndarray] = []
        self._n_closed = 0  # the blocks of earlier rounds
        self._known: dict[bytes, np.ndarray] = {}

    def restore(self, entries: Entries) -> None:
        """Take over the entries of a run that is resumed."""
        for block in entries[len(self._blocks) :]:
            self._add(block)
        self._n_closed = len(self._blocks)

    def close_round(self) -> Entries:
        """Return all entries, with this round's as one block."""
        if new := self._blocks[self._n_closed :]:
            self._blocks[self._n_closed :] = [np.concatenate(new)]
        self._n_closed, self.surplus = len(self._blocks), 0
        return tuple(self._blocks)

    def look_up(self, values: np.ndarray, draw: Draw) -> np.ndarray:
        """Return a row of outputs for each row of values; NaN where none could be had."""
        keys = _keys(values)
        new = {key: row for row, key in enumerate(keys) if key not in self._known}
        rows = list(new.values())
        fresh: dict[bytes, np.ndarray] = {}
        if rows:
            outputs, is_answered = draw(values[rows])
            fresh = dict(zip(new, outputs, strict=True))
            self.surplus -= int(np.isfinite(outputs).all(axis=1).sum())
            if len(self._known) * (self.size + self.width) < _MOST_NUMBERS:
                self._add(np.hstack([values[rows], outputs])[is_answered])
        answers = np.array([fresh[key] if key in fresh else self._known[key] for key in keys])
        self.surplus += int(np.isfinite(answers).all(axis=1).sum())
        return answers

    def _add(self, block: np.ndarray) -> None:
        self._blocks.append(block)
        self._known.update(zip(_keys(block[:, : self.size]), block[:, self.size :], strict=True))


def _keys(values: np.ndarray) -> list[bytes]:
    rows = np.ascontiguousarray(values + 0.0)  # without negative zeros
    return rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel().tolist()
