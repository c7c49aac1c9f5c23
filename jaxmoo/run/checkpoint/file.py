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
from typing import Any, NamedTuple, Protocol, TypeVar

from jaxmoo.front import storage
from jaxmoo.methods.compiled import placement
from jaxmoo.model.checks import warn
from jaxmoo.run.checkpoint.fingerprint import fingerprint
from jaxmoo.run.checkpoint.packing import own_objects, pack, unpack
from jaxmoo.run.devices import exchange, hosts
from jaxmoo.run.driver import Keeper

# The pause after a write is this many times as long as the write, which so costs under 5% of a run.
_REST = 20
_FILE_EXISTS = b"+"  # precedes a file's bytes between hosts, to tell an empty file from none
_ADVICE = "give another path, or delete the file to start again"
_SALVAGE = (
    "jaxmoo.load(path).result is what it has found, which can go to initial with another checkpoint"
)


class _Storable(Protocol):
    """What a call returns: a ``Result``, a ``Posterior`` or a sweep."""

    def _stored(self) -> storage.Stored: ...


Outcome = TypeVar("Outcome", bound=_Storable | None)
RunState = Any  # the driver's state; each of the three calls has its own kind, with a ``progress``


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
    reopen: Callable[[RunState], RunState]  # from the saved state to the one to go on from


def checkpointed(
    path: storage.PathLike | None,
    function: str,
    arguments: Mapping[str, object],
    run: Callable[[Keeper | None], Outcome],
    so_far: Callable[[RunState], Outcome | None],
    growth: Growth | None = None,
) -> Outcome:
    """Run a call under a checkpoint, and return its outcome.

    Args:
        path: The user's ``checkpoint`` argument. With ``None``, nothing is kept.
        function: The name of the call, such as ``"solve"``.
        arguments: Those that decide the result. A file resumes only if they are the same.
        run: Does the work, and resumes from and reports to the keeper that it is given.
        so_far: Tells what a state has found. It must be quick, and neither evaluate nor warn.
        growth: Lets the call go on from a file that had a smaller budget.
    """
    if path is None:
        return run(None)
    checkpoint = _Checkpoint(path, function, arguments, so_far, growth)
    outcome = None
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
        path: storage.PathLike,
        function: str,
        arguments: Mapping[str, object],
        so_far: Callable[[RunState], _Storable | None],
        growth: Growth | None,
    ) -> None:
        self._path = _as_path(path)
        self._function = function
        self._known = own_objects(arguments.values())
        self._arguments = {name: fingerprint(value) for name, value in arguments.items()}
        self._so_far = so_far
        self._growth = growth
        self._release = release()
        # Hosts that share a run share its state. The first reads and writes for all, so they need
        # no shared disk.
        rank, _ = hosts(placement().mesh)
        self._is_first_host = rank == 0
        self._resumed: RunState = None
        self._latest: RunState = None
        self._next_write_time = 0.0
        self._has_warned = False

    def resume(self) -> RunState:
        """Return the saved state, or ``None`` if there is no file yet."""
        stored = self._read()
        if stored is None:
            return None
        saved = LAYOUT.rebuild(stored, self._path)
        growth = self._growth
        if growth is not None and not growth.exceeds(saved_budget(saved.arguments)):
            growth = None
        self._check(saved, may_differ=() if growth is None else ("max_evaluations",))
        try:
            state = unpack(stored.content["state"], self._known)
        except (AttributeError, ImportError, LookupError, TypeError, ValueError) as error:
            raise ValueError(f"cannot resume from {self._path}: {error}; {_SALVAGE}") from error
        if growth is not None:
            state = growth.reopen(state)
        self._resumed = self._latest = state
        return state

    def _read(self) -> storage.Stored | None:
        """Return on every host what the first one finds in the file, or ``None`` without one."""
        message = b""
        if self._is_first_host:
            storage.prepare(self._path)
            if self._path.exists():
                message = _FILE_EXISTS + self._path.read_bytes()
        from_first_host = exchange(message)[0]
        if not from_first_host:
            return None
        file = io.BytesIO(from_first_host.removeprefix(_FILE_EXISTS))
        return storage.read_from(file, self._path, {LAYOUT.kind: LAYOUT.version})

    def _check(self, saved: SavedCall, may_differ: tuple[str, ...]) -> None:
        """Refuse the file of another call, and warn of one from another release."""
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

    def keep(self, state: RunState, is_last: bool) -> None:
        """Write the state if a write is due; the last one waits for ``close``."""
        self._latest = state
        if not is_last and time.monotonic() >= self._next_write_time:
            self._write(None)

    def close(self, outcome: _Storable | None) -> None:
        """Write the last state, with what the call returns unless it raised."""
        self._write(outcome)

    def _write(self, outcome: _Storable | None) -> None:
        """Write the latest state. If that fails, warn once and let the run go on."""
        started = time.monotonic()
        state = self._latest
        has_advanced = state is not self._resumed
        if not self._is_first_host or not has_advanced:
            return
        if outcome is None:
            outcome = self._so_far(state)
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
            if not self._has_warned:
                warn(
                    f"cannot write the checkpoint {self._path} ({error}); the run goes on, and an "
                    "earlier file stays"
                )
            self._has_warned = True
        finished = time.monotonic()
        self._next_write_time = finished + _REST * (finished - started)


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


def _as_path(checkpoint: storage.PathLike) -> Path:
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


def _from_content(content: dict[str, Any], path: storage.PathLike) -> SavedCall:
    from jaxmoo.front import posterior, result
    from jaxmoo.run.sweep import runs

    outcome = None
    if content["result"] is not None:
        layouts = {module.LAYOUT.kind: module.LAYOUT for module in (result, posterior, runs)}
        stored = storage.Stored(**content["result"])
        outcome = layouts[stored.kind].rebuild(stored, path)
    return SavedCall(
        function=content["function"],
        arguments=content["arguments"],
        progress=content["progress"],
        release=content["release"],
        result=outcome,
    )


LAYOUT = storage.Layout(kind="checkpoint", version=2, build=_from_content)
