"""What the driver carries through one ``solve``, and what its checkpoint keeps."""

from typing import NamedTuple

import numpy as np

from jaxmoo.methods.base import Method, Search
from jaxmoo.methods.noisy import Averaged
from jaxmoo.methods.superseded import Concluded
from jaxmoo.model.simulators.ledger import Entries
from jaxmoo.run.report import Snapshot


class Run(NamedTuple):
    """A search, and a snapshot of each of its rounds."""

    search: Search | None  # None where the method has yet to begin, from ``evaluated`` if any
    snapshots: list[Snapshot]
    evaluated: Entries = ()  # by a black box
    n_free: int = 0  # the evaluations that the search counts, less those that the user does
    n_free_invalid: int = 0
    starts: np.ndarray | None = None  # the method's initial points, if not the task's
    prepaid: np.ndarray | None = None  # the evaluations of a step that was cut short
    method: str = ""  # its kind; empty in older checkpoints

    @property
    def progress(self) -> float:
        return 0.0 if self.search is None else self.search.progress

    @property
    def counts(self) -> tuple[int, int]:
        """The evaluations that count against the user's budget, and the invalid ones of them."""
        if self.search is None:
            return -self.n_free, -self.n_free_invalid
        n_invalid = max(self.search.n_invalid - self.n_free_invalid, 0)
        return self.search.n_evaluations - self.n_free, n_invalid


def kind_of(method: Method) -> str:
    """Return what tells apart the methods that one call may be routed to."""
    return type(method.method if isinstance(method, Averaged) else method).__name__


def concluding(method: Method, is_noisy: bool) -> Method:
    """Return what reports, in the name of ``method``, a search of an engine that is gone."""
    return Averaged(Concluded(method.name)) if is_noisy else Concluded(method.name)
