"""Replacing a file so that a crash leaves the old one or the new one, and never a part."""

import contextlib
import glob
import os
import secrets
import stat
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

PathLike = str | os.PathLike[str]

# Windows refuses to replace a file while a virus scanner, an indexer or a sync client has it open.
# They let go within moments, so these pauses add up to about 2.5 seconds.
_RETRY_PAUSES = (0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64, 1.28)
_ACCESS_LIST = "system.posix_acl_access"  # the extended attribute in which Linux keeps an ACL
_TOKEN_BYTES = 4  # of a partial file's random name, which keeps two writers apart


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of ``path``, with its permissions, once it is whole."""
    target = _resolve(path)
    with _partial_file(target) as file:
        _copy_permissions(target, file.fileno())  # first, so that private content is never exposed
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        _replace(file.name, target)
    _sync_folder(target.parent)


def check_writable(path: PathLike) -> None:
    """Fail if no file can be made beside ``path``."""
    with _partial_file(_resolve(path)):
        pass


def remove_leftovers(path: PathLike) -> None:
    """Remove the partial files that killed writers left beside ``path``."""
    target = _resolve(path)
    any_token = "?" * (2 * _TOKEN_BYTES)
    for leftover in target.parent.glob(f".{glob.escape(target.name)}.{any_token}.partial"):
        leftover.unlink(missing_ok=True)


def _resolve(path: PathLike) -> Path:
    """Follow links, so that the file is replaced and a link to it stays a link."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"cannot save to {target}: the folder {target.parent} does not exist"
        )
    return target


@contextlib.contextmanager
def _partial_file(target: Path) -> Iterator[IO[bytes]]:
    """Open a hidden file beside ``target``, and remove it afterwards unless it was renamed."""
    partial = target.with_name(f".{target.name}.{secrets.token_hex(_TOKEN_BYTES)}.partial")
    try:
        with open(partial, "wb") as file:
            yield file
    finally:
        partial.unlink(missing_ok=True)


def _copy_permissions(target: Path, descriptor: int) -> None:
    """Give an open file the owner, group, ACL and mode of ``target``, as far as that is allowed."""
    if sys.platform == "win32":
        return  # there a new file inherits the permissions of its folder
    try:
        old = target.stat()
    except FileNotFoundError:
        return
    mode = stat.S_IMODE(old.st_mode)
    with contextlib.suppress(OSError):  # only root may give a file away
        os.fchown(descriptor, old.st_uid, -1)
    with contextlib.suppress(OSError):  # only a member may choose the group
        os.fchown(descriptor, -1, old.st_gid)
    if os.fstat(descriptor).st_gid != old.st_gid:
        # Another group gets what its members had before, which is what everyone else has.
        others_as_group = (mode & stat.S_IRWXO) << 3
        mode = (mode & ~stat.S_IRWXG) | others_as_group
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # most files have no ACL
            os.setxattr(descriptor, _ACCESS_LIST, os.getxattr(target, _ACCESS_LIST))
    with contextlib.suppress(OSError):  # FAT and some network drives have no modes
        os.fchmod(descriptor, mode)


def _replace(source: str, target: Path) -> None:
    """Rename ``source`` to ``target``, and try again for a while if that is refused."""
    for pause in _RETRY_PAUSES:
        try:
            os.replace(source, target)
        except PermissionError:
            time.sleep(pause)
        else:
            return
    try:
        os.replace(source, target)
    except PermissionError as error:
        error.add_note(f"{target} is unchanged. Is it read-only, or open in another program?")
        raise


def _sync_folder(folder: Path) -> None:
    """Put the new name on disk; until then a power cut can bring the old file back."""
    # Windows and some network drives cannot sync a folder. The file is saved all the same.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
