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
from types import FrameType
from typing import Any, Protocol, TypeVar

from jaxmoo.model.checks import one_number
from jaxmoo.run.devices import exchange

_QUIET_SECONDS = 5.0  # a run shorter than this shows no progress bar unless asked
_REDRAW_SECONDS = 0.5  # the least time between two drawings of the bar
_BAR_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"


class Advancing(Protocol):
    """Everything about a run between two steps."""

    @property
    def progress(self) -> float:
        """The share of the run that is done; 1 at its end."""


State = TypeVar("State", bound=Advancing)


class Keeper(Protocol):
    """A checkpoint: it keeps the state of a run, so that another process can resume it."""

    def resume(self) -> Any:
        """Return the state that was kept, or ``None``."""

    def keep(self, state: Any, is_last: bool) -> None:
        """Take note of ``state``. It may be skipped, unless ``is_last`` says that the run ends."""


class CutShort(Exception):
    """Raised by a step that ended midway.

    Args:
        state: What the run returns. It can be reported, but not resumed.
        resumable: What the checkpoint keeps; by default, the state before the step.
    """

    def __init__(self, state: Any, resumable: Any = None) -> None:
        self.state = state
        self.resumable = resumable


class Stopwatch:
    """Says when and why a run must stop early.

    Args:
        max_seconds: The time limit, counted from now; None for no limit.
    """

    def __init__(self, max_seconds: float | None) -> None:
        if max_seconds is not None:
            max_seconds = one_number("max_seconds", max_seconds, 0, exclusive=True, infinite=True)
        self.max_seconds = max_seconds
        self.started = time.monotonic()
        self.deadline = self.started + (math.inf if max_seconds is None else max_seconds)
        self.interrupted = False
        self._shared_reason = ""  # the one that all hosts agreed on at the last ``must_stop``

    def reason(self) -> str:
        """Return why the run must stop, or an empty string."""
        if self.interrupted:
            return "interrupted"
        if time.monotonic() >= self.deadline:
            return f"reached max_seconds={self.max_seconds:g}"
        return self._shared_reason

    def must_stop(self) -> bool:
        """Tell whether any host has a reason to stop.

        All hosts must agree, since one that went on alone would wait for the others for ever.
        """
        reasons = exchange(self.reason().encode())
        self._shared_reason = max(reasons).decode()  # any reason sorts after the empty one
        return bool(self._shared_reason)

    @contextlib.contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Let a first Ctrl-C end the run after its present step, and a second at once."""

        def handle(signal_number: int, frame: FrameType | None) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        # Only the main thread may set a handler, and one that the user has set is left alone.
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

    Args:
        init: Returns the first state.
        step: Returns the next state, and leaves its argument as it is.
        stopwatch: Is asked before each step whether the run must stop.
        name: Labels the progress bar.
        progress: Whether to show the bar. With None, a long run in a terminal or a notebook does.
        describe: Returns the text beside the bar.
        checkpoint: Is offered every state, and may supply the first one.
        resumed: A state from the checkpoint passes through this function first.
    """
    state = None if checkpoint is None else checkpoint.resume()
    with stopwatch.catching_interrupts(), _progress_bar(name, progress, stopwatch) as show:
        try:
            state = init() if state is None else resumed(state)
            while state.progress < 1 and not stopwatch.must_stop():
                if checkpoint is not None:
                    checkpoint.keep(state, False)
                show(state, describe)
                state = step(state)
            show(state, describe)
        except CutShort as cut:
            if cut.resumable is not None:
                state = cut.resumable  # for the checkpoint below
            return cut.state
        except KeyboardInterrupt:
            if state is None:  # there is nothing to return yet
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
def _progress_bar(
    name: str, progress: bool | None, stopwatch: Stopwatch
) -> Iterator[Callable[..., None]]:
    """Yield ``show(state, describe)``. The bar opens, and tqdm loads, only once it is wanted."""
    bar = None

    def is_wanted(state: Advancing) -> bool:
        if progress is not None:
            return progress
        is_long = time.monotonic() - stopwatch.started > _QUIET_SECONDS
        return is_long and state.progress < 1 and _is_watched()

    def show(state: State, describe: Callable[[State], str]) -> None:
        nonlocal bar
        if bar is None and is_wanted(state):
            with warnings.catch_warnings():  # without widgets, a notebook gets the plain bar
                warnings.filterwarnings("ignore", "IProgress not found")
                from tqdm.auto import tqdm

            bar = tqdm(
                desc=name,
                total=100,
                bar_format=_BAR_FORMAT,
                leave=bool(progress),
                miniters=0,
                mininterval=_REDRAW_SECONDS,
            )
        if bar is not None:
            bar.set_postfix_str(describe(state), refresh=False)
            bar.update(int(100 * state.progress) - bar.n)

    try:
        yield show
    finally:
        if bar is not None:
            bar.close()
