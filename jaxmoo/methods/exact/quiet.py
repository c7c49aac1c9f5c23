"""Silencing what HiGHS prints whatever its options say, and SciPy's notes on those options."""

import contextlib
import ctypes
import os
import re
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from functools import cache

_STDOUT = 1
_HIGHS_LINE = re.compile(rb"HighsMipSolverData::[^\n]*\n?")

_NOTE_ON_OPTIONS = (
    r"Unrecognized options detected: .*'(mip_pool_soft_limit|mip_heuristic_\w+|objective_bound)'"
)


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)


@contextlib.contextmanager
def _filtered_output() -> Iterator[None]:
    """Hold back the process's output, and then pass on what is not from HiGHS."""
    flush = _c_library().fflush
    with tempfile.TemporaryFile() as held, open(os.dup(_STDOUT), "wb") as original:
        os.dup2(held.fileno(), _STDOUT)
        try:
            yield
        finally:
            flush(None)
            os.dup2(original.fileno(), _STDOUT)
            held.seek(0)
            original.write(_HIGHS_LINE.sub(b"", held.read()))


def _ignore_notes_on_options() -> None:
    """SciPy warns when it passes an option on to HiGHS, and when an older HiGHS lacks it.

    Each is harmless. The filter stays, since ``catch_warnings`` is not safe among threads. It names
    this library's options, so that a user's own calls of SciPy are still warned of a misspelt one.
    """
    warnings.filterwarnings("ignore", _NOTE_ON_OPTIONS)


class _Quiet:
    """One filter for all threads, from the first that enters to the last that leaves."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_inside = 0
        self._filter = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            _ignore_notes_on_options()
            if not self._n_inside:
                with contextlib.suppress(OSError):  # no standard output, or no temporary folder
                    self._filter.enter_context(_filtered_output())
            self._n_inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_inside -= 1
            if not self._n_inside:
                self._filter.close()


quietly = _Quiet()
