"""From a path, a folder, an open file or a list of these to named contents."""

import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple

from jaxmoo.portfolio.reading.options import Report

Source = str | os.PathLike[str] | IO[str] | IO[bytes]

ZIP_SIGNATURE = b"PK\x03\x04"  # the first bytes of such a file
_GZIP_SIGNATURE = b"\x1f\x8b"

_PACKED = (".gz", ".zip")
_TABLES = (".csv", ".tsv", ".txt", ".prn", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", *_PACKED)
_HIDDEN = (".", "~$", "__MACOSX")  # Excel's lock files begin with ~$


class File(NamedTuple):
    """A file that has been read."""

    name: str
    content: bytes
    encoding: str | None  # known only if the file was opened as text

    @property
    def stem(self) -> str:
        """The name for an asset that the file itself does not name."""
        path = Path(self.name)
        if path.suffix.lower() in _PACKED and Path(path.stem).suffix.lower() in _TABLES:
            return Path(path.stem).stem
        return path.stem


def is_collection(source: object) -> bool:
    """Tell whether this is a folder or a list of files, however many they hold."""
    if isinstance(source, str | os.PathLike):
        return Path(source).expanduser().is_dir()
    return isinstance(source, list | tuple | set | Iterator) and not hasattr(source, "read")


def read_file(source: object, default_name: str = "prices") -> File:
    """Read a path or an open file."""
    if isinstance(source, str | os.PathLike):
        return File(os.fspath(source), Path(source).expanduser().read_bytes(), None)
    if not hasattr(source, "read"):
        raise TypeError(
            f"path must be a path, an open file or a list of them, got a {type(source).__name__}; "
            "a table of prices goes straight to to_returns"
        )
    name = str(getattr(source, "name", default_name))
    content = source.read()
    if isinstance(content, str):
        return File(name, content.encode(), "utf-8")
    return File(name, content, None)


def read_files(sources: Source | Sequence[Source], report: Report) -> list[File]:
    """Read the files of a list in its order, or the tables in a folder by name."""
    listed: list[object]
    if isinstance(sources, str | os.PathLike):
        listed = list(_tables_in(Path(sources).expanduser(), report))
    elif isinstance(sources, set):
        listed = sorted(sources, key=str)
    else:
        listed = list(sources)
    if not listed:
        raise ValueError(f"path={sources!r} holds no CSV file or workbook")
    return [read_file(source, f"prices {i}") for i, source in enumerate(listed, 1)]


def _tables_in(folder: Path, report: Report) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.name.startswith(_HIDDEN):
            continue
        if path.is_file() and path.suffix.lower() in _TABLES:
            yield path
        else:
            report.dropped.append(f"{path.name}, which is not a CSV file or a workbook")


def unpack(content: bytes) -> bytes:
    """Undo gzip, or a zip of one file. A workbook is a zip of several, and stays as it is."""
    if content.startswith(_GZIP_SIGNATURE):
        try:
            return gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"the gzip file is truncated or damaged ({error})") from error
    if content.startswith(ZIP_SIGNATURE):
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                names = [name for name in archive.namelist() if not name.startswith(_HIDDEN)]
                if len(names) == 1 and names[0].lower().endswith(_TABLES):
                    return archive.read(names[0])
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
            return content  # the workbook reader says what may be wrong with it
    return content
