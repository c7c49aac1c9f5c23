"""The one loop that runs every method: time limit, progress and Ctrl-C live between its steps."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from jaxmoo.methods.base import Method, Search, Task

_QUIET_SECONDS = 5.0  # a run shorter than this shows no progress bar unless asked


class Stopwatch:
    """Says when and why a run must stop early."""

    def __init__(self, max_seconds: float | None) -> None:
        self.max_seconds = max_seconds
        self.started = time.monotonic()
        self.interrupted = False

    def reason(self) -> str:
        """Return why the run must stop, or an empty string."""
        if self.interrupted:
            return "interrupted"
        if self.max_seconds is not None and time.monotonic() - self.started >= self.max_seconds:
            return f"reached max_seconds={self.max_seconds:g}"
        return ""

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
    method: Method, task: Task, stopwatch: Stopwatch, progress: bool | None
) -> Iterator[Search]:
    """Yield the search after each step, until it is done or the stopwatch ends it."""
    search, bar = method.init(task), None
    try:
        yield search
        while search.progress < 1 and not stopwatch.reason():
            is_long = time.monotonic() - stopwatch.started > _QUIET_SECONDS
            if bar is None and (progress or (progress is None and is_long)):
                bar = _progress_bar(type(method).__name__, progress)
            search = method.step(task, search)
            yield search
            if bar is not None:
                counts = f"{search.n_evaluations:,} evaluations, {len(search.archive.f)} points"
                bar.set_postfix_str(counts, refresh=False)
                bar.update(int(100 * search.progress) - bar.n)
    except KeyboardInterrupt:
        stopwatch.interrupted = True
    finally:
        if bar is not None:
            bar.close()


def _progress_bar(name: str, progress: bool | None) -> Any:
    from tqdm.auto import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    return tqdm(desc=name, total=100, bar_format=layout, leave=bool(progress))
