"""What a black box reads, by which a later run tells whether the function is still the same.

A signature maps a path, such as ``fn.settings.mesh``, to a hash. It follows the function into its
closure and globals, the functions that it calls, and the attributes of objects. It cannot see
files, other programs or compiled code.
"""

import functools
import inspect
import numbers
import sys
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType

import jax
import numpy as np

from jaxmoo.run.checkpoint.fingerprint import code_parts, digest, fingerprint

Signature = dict[str, str]

# These keep the walk short, however much a function can reach.
_DEEPEST = 6  # steps from the function or the data
_MOST_ENTRIES = 200  # that are read of one container; a longer one gives evenly spaced entries
_MOST_ITEMS = 5000  # containers, functions and objects in all


def signature_of(function: object, data: object) -> Signature:
    """Return the hashes of a black box's function and data as they are now."""
    visited: dict[int, object] = {}
    signature = dict(_walk("data", data, 0, visited))
    signature.update(_walk("fn", function, 0, visited))
    return signature


def unchanged_part(before: Signature, after: Signature) -> Signature:
    """Leave out what the function has changed by itself, such as a counter or a log."""
    return {path: text for path, text in before.items() if after.get(path) == text}


def has_changed(earlier: Signature, now: Signature) -> bool:
    """Tell whether the hashes differ at any path that both signatures have."""
    return any(path in now and now[path] != text for path, text in earlier.items())


def _walk(
    path: str, item: object, depth: int, visited: dict[int, object]
) -> Iterator[tuple[str, str]]:
    """Yield the path and the hash of ``item``, and of all that it holds or reads."""
    if type(item).__module__.startswith("pandas") and hasattr(item, "to_numpy"):
        item = item.to_numpy()
    is_plain = item is None or isinstance(item, str | numbers.Number | np.generic)
    if is_plain or isinstance(item, np.ndarray | jax.Array):
        yield path, digest(fingerprint(item))
        return
    if depth > _DEEPEST or len(visited) > _MOST_ITEMS or id(item) in visited:
        return
    visited[id(item)] = item  # which keeps its id from being used again
    if isinstance(item, Mapping) and len(item) > _MOST_ENTRIES:
        item = list(item.values())
    if isinstance(item, list | tuple):
        # A list gets one hash. Entry by entry, a log that the function appends to would not show as
        # changed by it, since its early entries stay the same.
        stride = 1 + len(item) // _MOST_ENTRIES
        entries = item[::stride]
        hashes = [list(_walk("", entry, depth + 1, visited)) for entry in entries]
        yield path, digest(repr([len(item), hashes]))
        return
    code = code_parts(item.__code__) if isinstance(item, FunctionType) else None
    yield path, digest(fingerprint([type(item).__name__, code]))
    for name, part in _parts(item).items():
        yield from _walk(f"{path}.{name}", part, depth + 1, visited)


def _parts(item: object) -> Mapping[object, object]:
    """Return by name what an object holds or reads."""
    if isinstance(item, Mapping):
        return {key: item[key] for key in item if isinstance(key, str | int)}
    if isinstance(item, FunctionType):
        return _read_by(item)
    if inspect.ismethod(item):
        return {"self": item.__self__, "function": item.__func__}
    if isinstance(item, functools.partial):
        return {"function": item.func, "arguments": item.args, "keywords": item.keywords}
    kind = item if isinstance(item, type) else type(item)
    package = kind.__module__.partition(".")[0]
    if package in sys.stdlib_module_names and kind.__name__ != "SimpleNamespace":
        return {}  # a module, a lock, a logger, a connection
    members = {name: member for name, member in vars(kind).items() if not _is_special(name)}
    attributes = {} if item is kind else getattr(item, "__dict__", {})
    return {**members, **attributes}


def _is_special(name: str) -> bool:
    return name.startswith("__") and name != "__call__"


def _read_by(function: FunctionType) -> dict[object, object]:
    """Return a function's defaults and closure and, unless it is a library's, its globals."""
    code = function.__code__
    read: dict[object, object] = {
        "(defaults)": function.__defaults__,
        "(keywords)": function.__kwdefaults__,
    }
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            read[name] = cell.cell_contents
        except ValueError:  # it has not been assigned yet
            continue
    if "site-packages" not in code.co_filename:
        names = sorted(_names(code) & function.__globals__.keys())
        read |= {name: function.__globals__[name] for name in names}
    return read


def _names(code: CodeType) -> set[str]:
    """Return the global and attribute names in some code, and in the functions that it defines."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= _names(constant)
    return names
