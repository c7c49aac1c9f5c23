"""The one file format: a zip of a JSON header and NumPy arrays, written atomically, no pickle."""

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

PathLike = atomic_file.PathLike
_HEADER = "jaxmoo.json"
_Arrays = dict[int, tuple[int, Any]]  # by identity, so that one that comes twice is stored once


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

    def holding(self, content: Any) -> Stored:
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
        return self.rebuild(read(path, {self.kind: self.version}), path)


def write(path: PathLike, kind: str, version: int, content: Any) -> None:
    """Save nested dicts, lists, tuples, named tuples, numbers, strings, ``None`` and arrays.

    The file is replaced only once the new one is whole on disk, and keeps its permissions.
    """
    with atomic_file.replacing(path) as file:
        write_to(file, kind, version, content)


def prepare(path: PathLike) -> None:
    """Fail now if ``path`` cannot be written, and remove what a killed writer left beside it."""
    atomic_file.check_writable(path)
    atomic_file.remove_leftovers(path)


def write_to(file: IO[bytes], kind: str, version: int, content: Any) -> None:
    """Like ``write``, to an open file."""
    arrays: _Arrays = {}
    header = json.dumps({"kind": kind, "version": version, "content": _encode(content, arrays)})
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), header)
        for i, array in arrays.values():
            with archive.open(f"{i}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, _plain(array), allow_pickle=False)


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
    if file.read(2) == b"PK":
        with _unzipped(file, path) as archive:
            if _HEADER in archive.namelist():
                header = json.loads(archive.read(_HEADER))
                return Stored(str(header["kind"]), int(header["version"]), header["content"])
    raise ValueError(f"{path} is not a jaxmoo file")


@contextlib.contextmanager
def _unzipped(file: IO[bytes], path: PathLike) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(file) as archive:
            yield archive
    except (
        *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
        *(KeyError, TypeError, ValueError),
    ) as error:
        raise ValueError(f"{path} is truncated or damaged ({error})") from error


def _plain(array: Any) -> np.ndarray:
    """A JAX key, as in a problem's data, is saved as its words."""
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array)


def _encode(item: Any, arrays: _Arrays) -> Any:
    if isinstance(item, np.ndarray | np.generic | jax.Array):
        if isinstance(item, np.ndarray) and item.dtype.hasobject:
            raise TypeError(f"cannot save an array of Python objects: {item!r}")
        number, _ = arrays.setdefault(id(item), (len(arrays), item))
        return {"scalar" if isinstance(item, np.generic) else "array": number}
    if hasattr(item, "_asdict"):
        item = item._asdict()
    if isinstance(item, Mapping):
        return {"dict": [[_encode(k, arrays), _encode(v, arrays)] for k, v in item.items()]}
    if isinstance(item, list | tuple):
        entries = [_encode(entry, arrays) for entry in item]
        return entries if isinstance(item, list) else {"tuple": entries}
    if item is None or isinstance(item, str | int | float):
        return item
    raise TypeError(f"cannot save {item!r}: it is not an array, a number, a string or a container")


def _decode(item: Any, archive: zipfile.ZipFile) -> Any:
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
