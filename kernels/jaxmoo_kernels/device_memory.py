"""How much memory the device has; for the CPU, that of the host within its container's limit."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax

_CPU_WORKING_SET = 2**30  # a wider batch runs no faster on a CPU
_WORKING_SHARE = 0.25  # leaves room for data, results, and the other runs of a sweep


class Memory(NamedTuple):
    """Bytes; infinite where the system does not tell."""

    total: float
    available: float


class _GroupFiles(NamedTuple):
    """Where one version of Linux's control groups reports on memory."""

    mount: str
    limit_file: str
    used_key: str  # in memory.stat. It leaves out cached files, which give way when memory is short


_CGROUP_V1 = _GroupFiles("sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss")
_CGROUP_V2 = _GroupFiles("sys/fs/cgroup", "memory.max", "anon")


def device_memory() -> Memory:
    """Return the memory of the device on which this thread computes."""
    return _own_memory() or host_memory()


def working_set() -> int:
    """Return the bytes that one batch should stay within.

    It depends on the total memory and not on what is free now, so batches are alike in every run.
    """
    own = _own_memory()
    if own is not None:
        return int(_WORKING_SHARE * own.total)
    return int(min(_CPU_WORKING_SET, _WORKING_SHARE * host_memory().total))


def host_memory(root: Path = Path("/")) -> Memory:
    """Return the least of the machine's memory and the limits of the process's control groups.

    Args:
        root: The folder that holds ``proc`` and ``sys``.
    """
    total = math.inf
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    kilobytes = _read_number(root / "proc/meminfo", "MemAvailable:")
    available = total if kilobytes is None else 1024 * kilobytes
    limits = [Memory(total, available), *_control_groups(root)]
    return Memory(
        total=min(limit.total for limit in limits),
        available=min(limit.available for limit in limits),
    )


def current_device() -> jax.Device:
    """Return the device on which this thread computes."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _own_memory() -> Memory | None:
    """Return the memory of an accelerator; a CPU device reports none."""
    statistics = current_device().memory_stats() or {}
    if "bytes_limit" not in statistics:
        return None
    total = statistics["bytes_limit"]
    return Memory(total, total - statistics.get("bytes_in_use", 0))


def _control_groups(root: Path) -> Iterator[Memory]:
    """Yield the limit of the process's group and of each group above it, in cgroup v1 and v2."""
    for line in _read_text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            files = _CGROUP_V2
        elif "memory" in controllers.split(","):
            files = _CGROUP_V1
        else:
            continue
        own_group = Path(group.lstrip("/"))
        for path in (own_group, *own_group.parents):
            folder = root / files.mount / path
            limit = _read_number(folder / files.limit_file)
            if limit is not None:
                used = _read_number(folder / "memory.stat", files.used_key) or 0
                yield Memory(limit, limit - used)


def _read_number(path: Path, key: str = "") -> int | None:
    """Return the number that follows ``key`` at the start of a line, if there is one."""
    found = re.search(rf"^{key}\s*(\d+)", _read_text(path), re.MULTILINE)
    return int(found[1]) if found else None


def _read_text(path: Path) -> str:
    """Return a file's text, or an empty string if it cannot be read."""
    try:
        return path.read_text()
    except OSError:
        return ""
