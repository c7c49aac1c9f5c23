"""What the exact method's work needs of its caller, and the error that it may raise."""

from collections.abc import Iterable
from typing import Protocol


class UnboundedError(ValueError):
    """What is minimized has no least value."""


class Options(Protocol):
    """The fields of ``Exact``."""

    @property
    def convex(self) -> Iterable[str]: ...

    @property
    def gap(self) -> float: ...

    @property
    def max_seconds(self) -> float | None: ...
