"""The one loop behind ``solve``, ``sample`` and ``sweep``.

The time limit, progress, Ctrl-C and checkpoints act between its steps, so they cannot change a
finished result.
"""

import contextlib
import math
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar

from jaxmoo.model.checks import one_number
from jaxmoo.run.devices import exchange

_QUIET_SECONDS = 5.0  # a run shorter than this shows no progress bar unless asked


class Advancing(Protocol):
    """Everything about a run between two steps."""

    @property
    def progress(self) -> float:
        """1 when done."""


State = TypeVar("State", bound=Advancing)


class Keeper(Protocol):
    """Where a state outlives its process."""

    def resume(self) -> Any:
        """Return the state that was kept, or ``None``."""

    def keep(self, state: Any, is_last: bool) -> None:
        """Take note of a state; only the last one has to be kept."""


class CutShort(Exception):
    """Raised by a step that ended midway, with a state that can be reported but not resumed.

    ``resumable`` is the state to keep in place of the one before the step.
    """

    def __init__(self, state: Any, resumable: Any = None) -> None:
        self.state, self.resumable = state, resumable


class Stopwatch:
    """Says when and why a run must stop early."""

    def __init__(self, max_seconds: float | None) -> None:
        if max_seconds is not None:
            max_seconds = one_number("max_seconds", max_seconds, 0, exclusive=True, infinite=True)
        self.max_seconds = max_seconds
        self.started = time.monotonic()
        self.deadline = self.started + (math.inf if max_seconds is None else max_seconds)
        self.interrupted = False
        self._agreed = ""

    def reason(self) -> str:
        """Return why the run must stop, or an empty string."""
        if self.interrupted:
            return "interrupted"
        if time.monotonic() >= self.deadline:
            return f"reached max_seconds={self.max_seconds:g}"
        return self._agreed

    def must_stop(self) -> bool:
        """Tell whether any host has a reason: one that went on alone would wait for ever."""
        self._agreed = max(exchange(self.reason().encode())).decode()
        return bool(self._agreed)

    @contextlib.contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Let a first Ctrl-C end the run after its present step, and a second at once."""

        def handle(*_: Any) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def drive(
    init: Callable[[], State],
    step: Callable[[State], State],
    stopwatch: Stopwatch,
    *,
    name: str = "",
    progress: bool | None = False,
    describe: Callable[[State], str] = lambda _: "",
    checkpoint: Keeper | None = None,
    resumed: Callable[[State], State] = lambda state: state,
) -> State:
    """Step from ``init()``, or from the checkpoint, and return the last state.

    Its ``progress`` is under 1 if the run was stopped, and ``stopwatch.reason()`` then says why.
    ``step`` must leave its argument as it is. ``name`` and ``describe`` label the progress bar.
    A state from the checkpoint passes through ``resumed`` first.
    """
    state = None if checkpoint is None else checkpoint.resume()
    with stopwatch.catching_interrupts(), _bar(name, progress, stopwatch) as show:
        try:
            state = init() if state is None else resumed(state)
            while state.progress < 1 and not stopwatch.must_stop():
                if checkpoint is not None:
                    checkpoint.keep(state, False)
                show(state, describe)
                state = step(state)
            show(state, describe)
        except CutShort as cut:
            state = state if cut.resumable is None else cut.resumable
            return cut.state
        except KeyboardInterrupt:
            if state is None:
                raise
            stopwatch.interrupted = True
        finally:
            if checkpoint is not None and state is not None:
                checkpoint.keep(state, True)
    return state


def _is_watched() -> bool:
    """Tell a terminal or a notebook from a log, which a bar would fill."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def _bar(name: str, progress: bool | None, stopwatch: Stopwatch) -> Iterator[Callable[..., None]]:
    bar = None

    def show(state: Advancing, describe: Callable[[Any], str]) -> None:
        nonlocal bar
        is_long = time.monotonic() - stopwatch.started > _QUIET_SECONDS and state.progress < 1
        if bar is None and (progress or (progress is None and is_long and _is_watched())):
            with warnings.catch_warnings():  # without widgets, a notebook gets the plain bar
                warnings.filterwarnings("ignore", "IProgress not found")
                from tqdm.auto import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            bar = tqdm(
                desc=name,
                total=100,
                bar_format=layout,
                leave=bool(progress),
                miniters=0,
                mininterval=0.5,
            )
        if bar is not None:
            bar.set_postfix_str(describe(state), refresh=False)
            bar.update(int(100 * state.progress) - bar.n)

    try:
        yield show
    finally:
        if bar is not None:
            bar.close()
