"""The devices of a call, and what its hosts must tell each other."""

import contextlib
import numbers
from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmoo.methods.compiled import AXIS, map_rows, placed, placement, program
from jaxmoo.model.problem import Problem

Devices: TypeAlias = int | Sequence[jax.Device] | Mesh  # a count, a list or a mesh


def usable_devices(problem: Problem, platform: str | None = None) -> list[jax.Device]:
    """Return a platform's devices; for a black box one CPU, where its calls are made."""
    return jax.local_devices(backend="cpu")[:1] if problem.is_black_box else jax.devices(platform)


def as_mesh(devices: Devices | None, problem: Problem) -> Mesh | None:
    """Check ``devices``: a count, a list of JAX devices or a mesh. ``None`` is JAX's default."""
    if devices is None:
        stays_on_cpu = problem.is_black_box and jax.default_backend() != "cpu"
        return Mesh(usable_devices(problem), (AXIS,)) if stays_on_cpu else None
    if isinstance(devices, numbers.Integral) and not isinstance(devices, bool):
        if not 1 <= int(devices) <= jax.device_count():
            raise ValueError(f"devices must be from 1 to {jax.device_count()}, got {devices}")
        devices = jax.devices()[: int(devices)]
    listed = np.ravel(np.array(devices.devices if isinstance(devices, Mesh) else devices, object))
    if not len(listed) or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(
            f"devices must be a count, a mesh or a list such as jax.devices(), got {devices!r}"
        )
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise ValueError(f"devices must be distinct and of one kind, got {devices!r}")
    if jax.process_index() not in {device.process_index for device in listed}:
        raise ValueError(f"devices has none of process {jax.process_index()}, got {devices!r}")
    if problem.is_black_box and len(listed) > 1:
        raise ValueError(
            f"a black_box runs on the host and cannot use {len(listed)} devices; leave out devices "
            "and give it an executor"
        )
    return Mesh(listed, (AXIS,))


def using(mesh: Mesh | None) -> contextlib.AbstractContextManager[object]:
    """Run this thread's programs on the devices of the mesh."""
    if mesh is not None and mesh.size > 1:
        return placed(mesh)
    default = jax.config.jax_default_device or jax.local_devices()[0]  # type: ignore[attr-defined]
    if mesh is None or mesh.devices[0] == default:  # naming the default would compile again
        return contextlib.nullcontext()
    return jax.default_device(mesh.devices[0])


def hosts(mesh: Mesh | None) -> tuple[int, int]:
    """Return this process's rank among those of the mesh, and their number."""
    if mesh is None:
        return 0, 1
    processes = sorted({device.process_index for device in mesh.devices})
    return processes.index(jax.process_index()), len(processes)


def exchange(message: bytes) -> list[bytes]:
    """Return the message of every host of the present mesh, by rank. All of them must call it."""
    mesh = placement().mesh
    if mesh is None or not mesh.is_multi_process:
        return [message]
    sizes = _gather(mesh, np.array([len(message)], np.uint32))[:, 0]
    width = 1 << int(sizes.max()).bit_length()  # few widths, and so few compilations
    rows = _gather(mesh, np.frombuffer(message.ljust(width), np.uint8))
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


def _gather(mesh: Mesh, row: np.ndarray) -> np.ndarray:
    """Return the ``row`` of every host, sent through the first device of each."""
    first = {device.process_index: device for device in mesh.devices[::-1]}
    mesh = Mesh([first[process] for process in sorted(first)], (AXIS,))
    sharding = jax.NamedSharding(mesh, jax.sharding.PartitionSpec(AXIS))
    rows = jax.make_array_from_callback((mesh.size, len(row)), sharding, lambda _: row[None])
    with placed(mesh):
        return np.asarray(_share(rows))


@program
def _share(rows: jax.Array) -> jax.Array:
    return map_rows(lambda row: row)(rows)
