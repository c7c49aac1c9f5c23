"""The file from which the same call resumes, and which opens by itself for its result.

The state is stored by the tags of the methods' classes and the names of their fields; see
``tags``. What the call has found is stored beside it, and needs neither them nor the problem.
"""

import importlib.metadata
import io
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from jaxmoo.front import storage
from jaxmoo.methods.compiled import placement
from jaxmoo.model.checks import warn
from jaxmoo.run.checkpoint.fingerprint import fingerprint
from jaxmoo.run.checkpoint.packing import own_objects, pack, unpack
from jaxmoo.run.devices import exchange, hosts
from jaxmoo.run.driver import Keeper

Outcome = TypeVar("Outcome")

_REST = 20  # times as long as the latest write took, so that writing costs 5% of a run at most
_ADVICE = "give another path, or delete the file to start again"
_SALVAGE = (
    "jaxmoo.load(path).result is what it has found, which can go to initial with another checkpoint"
)


@dataclass(frozen=True, eq=False)
class SavedCall:
    """What ``load`` tells of a checkpoint.

    Attributes:
        function: ``"solve"``, ``"sample"`` or ``"sweep"``.
        arguments: A description of each argument that decides the result.
        progress: From 0 to 1.
        release: The version of jaxmoo that wrote it.
        result: What the call returned or, if it never did, had found: a ``Result``, a
            ``Posterior`` or a sweep. It is ``None`` before a sampler has a valid draw.
    """

    function: str
    arguments: dict[str, str]
    progress: float
    release: str
    result: Any


class Growth(NamedTuple):
    """How a call goes on from the checkpoint of one with a smaller ``max_evaluations``."""

    exceeds: Callable[[int | None], bool]  # whether this call's budget exceeds a saved one
    reopen: Callable[[Any], Any]  # from the saved state to the one to go on from


def checkpointed(
    path: Any,
    function: str,
    arguments: Mapping[str, Any],
    run: Callable[[Keeper | None], Outcome],
    so_far: Callable[[Any], Outcome | None],
    growth: Growth | None = None,
) -> Outcome:
    """Call ``run`` with a keeper for the file at ``path``, or with none if that is ``None``.

    ``so_far`` tells what a state has found; it must be quick, and neither evaluate nor warn.
    """
    if path is None:
        return run(None)
    checkpoint, outcome = _Checkpoint(path, function, arguments, so_far, growth), None
    try:
        outcome = run(checkpoint)
        return outcome
    finally:
        checkpoint.close(outcome)


class _Checkpoint:
    """Keeps the driver's state for one call of ``function`` with these ``arguments``.

    The state is a tree of named tuples, dataclasses, containers, arrays, keys and numbers. It may
    also hold the problem, its space, and the functions and scalarizations among the arguments.
    """

    def __init__(
        self,
        path: Any,
        function: str,
        arguments: Mapping[str, Any],
        so_far: Callable[[Any], Any],
        growth: Growth | None,
    ) -> None:
        self._path, self._known = _as_path(path), own_objects(arguments.values())
        self._function, self._so_far, self._release = function, so_far, release()
        self._arguments = {name: fingerprint(value) for name, value in arguments.items()}
        self._writes = hosts(placement().mesh)[0] == 0  # hosts that share a run share its state
        self._resumed = self._latest = None
        self._growth = growth
        self._due = 0.0
        self._has_failed = False

    def resume(self) -> Any:
        """Return the saved state, or ``None`` if there is no file yet."""
        path = self._path
        if self._writes:
            storage.prepare(path)
        # The first host reads for all, so they need no shared disk.
        raw = exchange(b"+" + path.read_bytes() if self._writes and path.exists() else b"")[0]
        if not raw:
            return None
        stored = storage.read_from(io.BytesIO(raw[1:]), path, {LAYOUT.kind: LAYOUT.version})
        saved = LAYOUT.rebuild(stored, path)
        growth = self._growth
        if growth is not None and not growth.exceeds(saved_budget(saved.arguments)):
            growth = None
        self._check(saved, may_differ=() if growth is None else ("max_evaluations",))
        try:
            self._resumed = self._latest = unpack(stored.content["state"], self._known)
        except (AttributeError, ImportError, LookupError, TypeError, ValueError) as error:
            raise ValueError(f"cannot resume from {path}: {error}; {_SALVAGE}") from error
        if growth is not None:
            self._resumed = self._latest = growth.reopen(self._resumed)
        return self._resumed

    def _check(self, saved: SavedCall, may_differ: tuple[str, ...]) -> None:
        if saved.function != self._function:
            raise ValueError(
                f"{self._path} is a checkpoint of {saved.function}, not {self._function}; {_ADVICE}"
            )
        if changes := differences(saved.arguments, self._arguments, may_differ):
            raise ValueError(
                f"{self._path} is a checkpoint of another call: {changes}. Repeat "
                f"that call, {_ADVICE}; {_SALVAGE}"
            )
        if saved.release != self._release:
            warn(
                f"{self._path} was written by jaxmoo {saved.release} and resumes under "
                f"{self._release}, so the result may differ from that of an uninterrupted run"
            )

    def keep(self, state: Any, is_last: bool) -> None:
        """Write the state if a write is due; the last one waits for ``close``."""
        self._latest = state
        if not is_last and time.monotonic() >= self._due:
            self._write(None)

    def close(self, outcome: Any) -> None:
        """Write the last state, with what the call returns unless it raised."""
        self._write(outcome)

    def _write(self, outcome: Any) -> None:
        """A failure ends no run."""
        started, state = time.monotonic(), self._latest
        if not self._writes or state is self._resumed:
            return
        outcome = self._so_far(state) if outcome is None else outcome
        content = {
            "function": self._function,
            "arguments": self._arguments,
            "progress": float(state.progress),
            "release": self._release,
            "result": None if outcome is None else outcome._stored(),
            "state": pack(state, self._known),
        }
        try:
            storage.write(self._path, *LAYOUT.holding(content))
        except OSError as error:
            if not self._has_failed:
                warn(
                    f"cannot write the checkpoint {self._path} ({error}); the run goes on, and an "
                    "earlier file stays"
                )
            self._has_failed = True
        self._due = started + (1 + _REST) * (time.monotonic() - started)


def differences(
    saved: Mapping[str, str], now: Mapping[str, str], may_differ: tuple[str, ...]
) -> str:
    """Name the arguments whose fingerprints have changed; an empty string if none has."""
    # An argument that the file's release did not have counts as left at None.
    before = {**dict.fromkeys(now, fingerprint(None)), **saved}
    return "; ".join(
        f"its {name} was {before[name]}, and is now {value}"
        for name, value in now.items()
        if before[name] != value and name not in may_differ
    )


def saved_budget(arguments: Mapping[str, str]) -> int | None:
    """Return the ``max_evaluations`` in the fingerprints of a call's arguments."""
    text = arguments.get("max_evaluations", "")
    return int(text) if text.isdigit() else None


def _as_path(checkpoint: Any) -> Path:
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, got {checkpoint!r}")
    path = Path(os.path.abspath(os.path.expanduser(checkpoint)))
    if path.is_dir():
        raise IsADirectoryError(f"checkpoint must name a file, but {path} is a folder")
    return path


def release() -> str:
    """Return the version of jaxmoo."""
    try:
        return importlib.metadata.version("jaxmoo")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _from_content(content: Any, path: storage.PathLike) -> SavedCall:
    from jaxmoo.front import posterior, result
    from jaxmoo.run.sweep import runs

    if (found := content["result"]) is not None:
        layouts = {module.LAYOUT.kind: module.LAYOUT for module in (result, posterior, runs)}
        found = layouts[found["kind"]].rebuild(storage.Stored(**found), path)
    call = (content[name] for name in ("function", "arguments", "progress", "release"))
    return SavedCall(*call, found)  # type: ignore[call-arg]


LAYOUT = storage.Layout("checkpoint", 2, _from_content)
