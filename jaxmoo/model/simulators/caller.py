"""Calling a black box where its user would: on their thread, and with their settings.

XLA runs a callback on a thread of its own, with denormals flushed to zero and NumPy's default error
state. A database connection or a signal handler fails there. So a compiled program that may call a
black box runs on a helper thread, while the caller's thread waits for its requests.
"""

import contextlib
import contextvars
import queue
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")
_Request = tuple[Callable[[], Any], Future[Any]]

_present: contextvars.ContextVar["Caller | None"] = contextvars.ContextVar("caller", default=None)


class Caller:
    """The thread that made this object, and the settings that it had then.

    With a ``relay``, the thread works for another caller, and passes its jobs on.
    """

    def __init__(self, relay: "Relay | None" = None) -> None:
        self._relay = relay
        self.is_interrupted = False  # while it waited, so that the program should end soon
        self._thread = threading.current_thread()
        self._context = contextvars.copy_context()  # which holds NumPy's error state
        self._has_x64 = _has_x64()
        self._requests: queue.SimpleQueue[_Request | None] = queue.SimpleQueue()
        self._is_waiting = False
        self._helper = ThreadPoolExecutor(1, "jaxmoo program")

    @property
    def is_here(self) -> bool:
        """Whether this is the caller's thread."""
        return threading.current_thread() is self._thread

    def call(self, job: Callable[[], T]) -> T:
        """Return ``job()``, which runs as the caller would run it; any thread may ask."""
        if self._relay is not None:
            return self._relay.ask(job)
        if self.is_here or not self._is_waiting:
            with jax.enable_x64(self._has_x64):
                return self._context.run(job)
        answer: Future[T] = Future()
        self._requests.put((job, answer))
        return answer.result()

    def serve(self, program: Callable[[], T]) -> T:
        """Return ``program()``, which runs on the helper thread while this one takes its calls."""
        has_x64, device = _has_x64(), jax.config.jax_default_device  # type: ignore[attr-defined]

        def to_the_end() -> T:
            with jax.enable_x64(has_x64), jax.default_device(device):
                return jax.block_until_ready(program())

        self._is_waiting = True
        outcome = self._helper.submit(contextvars.copy_context().run, to_the_end)
        outcome.add_done_callback(lambda _: self._requests.put(None))
        try:
            self._answer_until(outcome)
        except BaseException:  # from a signal handler; the program must not be left waiting
            self.is_interrupted = True
            self._answer_until(outcome)
            raise
        finally:
            self._is_waiting = False
        return outcome.result()

    def _answer_until(self, outcome: Future[Any]) -> None:
        while not outcome.done():
            if (request := self._requests.get()) is None:
                continue
            error = self.fulfil(request)
            if error is not None:
                raise error

    def fulfil(self, request: _Request) -> BaseException | None:
        """Run a job, and send its result or its exception to whoever asked; return the second."""
        job, answer = request
        try:
            answer.set_result(self.call(job))
        except BaseException as error:
            answer.set_exception(error)
            return error
        return None

    def close(self) -> None:
        """Let the helper thread end."""
        self._helper.shutdown(wait=False)


class Relay:
    """Carries the jobs of a sweep's worker to the thread of the sweep's ``caller``."""

    def __init__(self, caller: Caller) -> None:
        self._caller = caller
        self._requests: queue.SimpleQueue[_Request] = queue.SimpleQueue()
        self._next: _Request | None = None

    def ask(self, job: Callable[[], T]) -> T:
        """Return ``job()``, once the caller has run it."""
        answer: Future[T] = Future()
        self._requests.put((job, answer))
        return answer.result()

    def answer(self, seconds: float) -> None:
        """Run jobs on the caller's thread for about so long.

        A job that was waited for is left to the next call. It may take hours, and the caller should
        first write its checkpoint.
        """
        deadline = time.monotonic() + seconds
        while self._next is not None:
            # The worker's run deals with an exception, as it would in ``solve``.
            self._caller.fulfil(self._next)
            self._next = None
            self._fetch(seconds)
            if time.monotonic() > deadline:
                return
        self._fetch(seconds)

    def _fetch(self, seconds: float) -> None:
        with contextlib.suppress(queue.Empty):
            self._next = self._requests.get(timeout=seconds)


def _has_x64() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def present_caller() -> Caller | None:
    """Return the caller of a black box, if this thread is one."""
    caller = _present.get()
    return caller if caller is not None and caller.is_here else None


@contextlib.contextmanager
def calling_from_here(relay: Relay | None = None) -> Iterator[Caller]:
    """Make this thread the caller, unless it is already. Our own work gets NumPy's defaults."""
    if (caller := present_caller()) is not None:
        yield caller
        return
    caller = Caller(relay)
    token = _present.set(caller)
    try:
        with np.errstate(all="warn", under="ignore"):
            yield caller
    finally:
        _present.reset(token)
        caller.close()
