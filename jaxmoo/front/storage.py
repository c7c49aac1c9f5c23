"""The one file format: a zip of a JSON header and numbered NumPy arrays.

Nothing is pickled. In the header, lists, strings, numbers and ``None`` stand as they are. Anything
else is an object with one entry, whose key tells what it is:

- ``{"dict": [[key, value], ...]}``
- ``{"tuple": [entry, ...]}``
- ``{"array": n}`` or ``{"scalar": n}``, for the contents of ``n.npy``
"""

import contextlib
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import IO, Any, NamedTuple

import jax
import numpy as np

from jaxmoo.front import atomic_file
from jaxmoo.model.spaces.base import Array

PathLike = atomic_file.PathLike
# The arrays of a file by their ids, each with its number. One that comes twice is stored once.
_Arrays = dict[int, tuple[int, Array]]

_HEADER = "jaxmoo.json"
_ZIP_MAGIC = b"PK"
# What zipfile, json and NumPy raise when they read a damaged file.
_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


class Stored(NamedTuple):
    """What a file holds, the version of that kind's layout, and the content."""

    kind: str
    version: int
    content: Any


class Layout(NamedTuple):
    """A kind of file, its latest version, and how its content at a path becomes an object."""

    kind: str
    version: int
    build: Callable[[Any, PathLike], Any]

    def holding(self, content: object) -> Stored:
        """Label content for a file of its own, or as a part of another."""
        return Stored(self.kind, self.version, content)

    def rebuild(self, stored: Stored, path: PathLike) -> Any:
        """Return the object of what was read from ``path``."""
        _check_version(stored, self.version, path)
        try:
            return self.build(stored.content, path)
        except (AttributeError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is damaged: it is not a whole {self.kind} ({error!r})"
            ) from error

    def load(self, path: PathLike) -> Any:
        """Return the object in a file of this kind."""
        return self.rebuild(read(path, {self.kind: self.version}), path)


def write(path: PathLike, kind: str, version: int, content: object) -> None:
    """Save nested dicts, lists, tuples, named tuples, numbers, strings, ``None`` and arrays.

    The file is replaced only once the new one is whole on disk, and keeps its permissions.
    """
    with atomic_file.replacing(path) as file:
        write_to(file, kind, version, content)


def prepare(path: PathLike) -> None:
    """Fail now if ``path`` cannot be written, and remove what a killed writer left beside it."""
    atomic_file.check_writable(path)
    atomic_file.remove_leftovers(path)


def write_to(file: IO[bytes], kind: str, version: int, content: object) -> None:
    """Like ``write``, to an open file."""
    arrays: _Arrays = {}
    header = json.dumps({"kind": kind, "version": version, "content": _encode(content, arrays)})
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), header)
        for number, array in arrays.values():
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, _as_numpy(array), allow_pickle=False)


def read(path: PathLike, newest: Mapping[str, int]) -> Stored:
    """Open a file of one of the kinds in ``newest``, which gives each kind's latest version."""
    with open(os.path.expanduser(path), "rb") as file:
        return read_from(file, path, newest)


def read_from(file: IO[bytes], path: PathLike, newest: Mapping[str, int]) -> Stored:
    """Like ``read``, from an open file that errors call ``path``."""
    stored = _header(file, path)
    if stored.kind not in newest:
        raise ValueError(f"{path} holds a jaxmoo {stored.kind}, not a {' or '.join(newest)}")
    _check_version(stored, newest[stored.kind], path)
    with _unzipped(file, path) as archive:
        return stored._replace(content=_decode(stored.content, archive))


def _check_version(stored: Stored, newest: int, path: PathLike) -> None:
    if stored.version > newest:
        raise ValueError(
            f"{path} has {stored.kind} format version {stored.version}, newer than version "
            f"{newest} that this jaxmoo reads; upgrade jaxmoo"
        )


def kind_of(path: PathLike) -> str:
    """Return what a file holds, without reading its arrays."""
    with open(os.path.expanduser(path), "rb") as file:
        return _header(file, path).kind


def _header(file: IO[bytes], path: PathLike) -> Stored:
    """Return what the header says, with the content still encoded."""
    if file.read(len(_ZIP_MAGIC)) == _ZIP_MAGIC:
        with _unzipped(file, path) as archive:
            if _HEADER in archive.namelist():
                header = json.loads(archive.read(_HEADER))
                return Stored(str(header["kind"]), int(header["version"]), header["content"])
    raise ValueError(f"{path} is not a jaxmoo file")


@contextlib.contextmanager
def _unzipped(file: IO[bytes], path: PathLike) -> Iterator[zipfile.ZipFile]:
    """Open the zip, and turn any failure while it is read into one error that names the file."""
    try:
        with zipfile.ZipFile(file) as archive:
            yield archive
    except _SIGNS_OF_DAMAGE as error:
        raise ValueError(f"{path} is truncated or damaged ({error})") from error


def _as_numpy(array: Array) -> np.ndarray:
    """Return an array for saving. A JAX key, as in a problem's data, is saved as its words."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.asarray(array)


def _encode(item: object, arrays: _Arrays) -> object:
    """Return ``item`` in the header's form, and add its arrays to ``arrays``."""
    if isinstance(item, np.ndarray | np.generic | jax.Array):
        if isinstance(item, np.ndarray) and item.dtype.hasobject:
            raise TypeError(f"cannot save an array of Python objects: {item!r}")
        number, _ = arrays.setdefault(id(item), (len(arrays), item))
        tag = "scalar" if isinstance(item, np.generic) else "array"
        return {tag: number}
    if hasattr(item, "_asdict"):
        item = item._asdict()
    if isinstance(item, Mapping):
        pairs = [[_encode(key, arrays), _encode(value, arrays)] for key, value in item.items()]
        return {"dict": pairs}
    if isinstance(item, list):
        return [_encode(entry, arrays) for entry in item]
    if isinstance(item, tuple):
        return {"tuple": [_encode(entry, arrays) for entry in item]}
    if item is None or isinstance(item, str | int | float):
        return item
    raise TypeError(f"cannot save {item!r}: it is not an array, a number, a string or a container")


def _decode(item: object, archive: zipfile.ZipFile) -> Any:
    """Undo ``_encode``. A named tuple comes back as a dict."""
    if isinstance(item, list):
        return [_decode(entry, archive) for entry in item]
    if not isinstance(item, dict):
        return item
    ((tag, value),) = item.items()
    if tag == "dict":
        return dict(_decode(value, archive))
    if tag == "tuple":
        return tuple(_decode(value, archive))
    with archive.open(f"{value}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # the checksum is compared at the end of the member
    return array[()] if tag == "scalar" else array
