"""Keeping BLAS to one thread while the finish factorizes.

NumPy, SciPy and XLA each bring a pool of threads. On matrices of a few hundred rows those pools
only take the cores from each other, and their number would change the rounding.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users: list[object] = []  # the limit holds for the whole process, so the last one out lifts it
_limit = contextlib.ExitStack()


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it has its own BLAS, and a controller knows only those loaded)

    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit every BLAS that is loaded; threads may nest and overlap this."""
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _limit.close()
