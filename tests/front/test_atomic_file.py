import os
import stat
import struct
import sys
import time

import pytest

from jaxmoo.front import storage
from jaxmoo.front.atomic_file import replacing

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "front"
    path.write_bytes(b"old")
    return path


def save(path):
    with replacing(path) as file:
        file.write(b"new")


def mode_of(file):
    return stat.S_IMODE(os.stat(file).st_mode)


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_saving_again_keeps_the_mode(path, mode):
    path.chmod(mode)
    with replacing(path) as file:
        assert mode_of(file.name) == mode
    storage.write(path, "note", 1, "text")
    assert mode_of(path) == mode


@posix_only
def test_a_new_file_gets_the_usual_mode_and_a_link_stays(path):
    save(path.with_name("other"))
    assert mode_of(path.with_name("other")) == mode_of(path)
    link = path.with_name("link")
    link.symlink_to(path)
    path.chmod(0o640)
    save(link)
    assert link.is_symlink() and path.read_bytes() == b"new" and mode_of(path) == 0o640


@posix_only
def test_the_group_is_kept_or_its_rights_do_not_pass_to_another(path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    groups = {12345} if os.geteuid() == 0 else set(os.getgroups()) - {path.stat().st_gid}
    if not groups:
        pytest.skip("needs a second group")
    os.chown(path, -1, min(groups))
    path.chmod(0o660)
    save(path)
    assert (path.stat().st_gid, mode_of(path)) == (min(groups), 0o660)
    monkeypatch.setattr(os, "fchown", refuse)
    save(path)
    assert mode_of(path) == 0o600


def test_an_access_list_is_kept(path):
    # The owner, one named user, the group, the mask and the others, as (tag, rights, id).
    entries = [(1, 6, -1), (2, 4, 12345), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    access = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(path, "system.posix_acl_access", access)
    except (AttributeError, OSError):
        pytest.skip("needs Linux's access lists")
    save(path)
    assert os.getxattr(path, "system.posix_acl_access") == access


@posix_only
def test_the_file_is_synced_before_it_replaces_and_the_folder_after(path, monkeypatch):
    def record(descriptor):
        synced.append((os.fstat(descriptor).st_ino, path.read_bytes()))

    synced = []
    monkeypatch.setattr(os, "fsync", record)
    save(path)
    assert synced == [(path.stat().st_ino, b"old"), (path.parent.stat().st_ino, b"new")]


def test_a_folder_that_cannot_be_synced_does_not_fail_the_save(path, monkeypatch):
    def refuse_folders(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(22, "Invalid argument")

    monkeypatch.setattr(os, "fsync", refuse_folders)
    save(path)
    assert path.read_bytes() == b"new"


def hold_open(monkeypatch, seconds):
    """Refuse to replace, as Windows does, until the writer has paused for so long."""
    replace, pauses = os.replace, []

    def refuse_at_first(source, target):
        if sum(pauses) < seconds:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refuse_at_first)
    monkeypatch.setattr(time, "sleep", pauses.append)


def test_a_replace_that_is_refused_for_a_moment_is_retried(path, monkeypatch):
    hold_open(monkeypatch, seconds=2)
    save(path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"new"]


def test_a_replace_that_stays_refused_leaves_the_old_file(path, monkeypatch):
    hold_open(monkeypatch, seconds=10)
    with pytest.raises(PermissionError, match="open in another program"):
        save(path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"old"]
