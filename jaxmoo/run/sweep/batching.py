"""Gathering the device calls of many runs, each in a thread of its own, into batched calls."""

import contextlib
import functools
import math
import threading
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxmoo.methods.compiled import AXIS, Call, Program, StaticArguments, shard
from jaxmoo.model.aliases import PyTree
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.chunking import vmap_in_chunks
from jaxmoo_kernels.jit import tuned_jit

_Leaves: TypeAlias = list[Array]  # the flattened arrays of one call
_Structure: TypeAlias = Any  # a ``PyTreeDef``, whose methods JAX does not declare


class _Kind(NamedTuple):
    """What calls must have in common to be made in one batch."""

    program: Program
    static: StaticArguments
    structure: _Structure
    axes: tuple[int | None, ...]  # of each leaf: 0, or None if all runs share it
    types: tuple[object, ...]  # of each leaf: its shape and dtype
    is_x64: bool


class _Request(NamedTuple):
    """The call for which one thread waits."""

    leaves: _Leaves
    outputs: Future[PyTree]


class Batcher:
    """A runner for ``n_threads`` threads. Once all of them wait, the commonest call is made.

    Every batch is padded to one width, so a program compiles once. The arrays in ``shared`` are
    the same for all runs, and are not copied for each. The threads take turns at their work on the
    host, so that they do not contend for Python's lock.
    """

    def __init__(
        self, n_threads: int, mesh: Mesh, vectorize: bool, shared: Collection[Array]
    ) -> None:
        self.is_vectorized = vectorize
        self._n_threads = n_threads
        self._mesh = mesh
        self._shared = {id(array): array for array in shared}
        self._per_device = math.ceil(n_threads / mesh.size)
        self._waiting: dict[_Kind, list[_Request]] = {}
        self._turn = threading.Lock()

    @contextlib.contextmanager
    def taking_part(self) -> Iterator[None]:
        """Let the thread that enters this work in its turn. Once it leaves, none waits for it."""
        with self._turn:
            try:
                yield
            finally:
                self._n_threads -= 1
                self._serve()

    def __call__(self, call: Call) -> PyTree:
        """Queue the call, and give up this thread's turn until its outputs are there."""
        leaves, structure = jax.tree.flatten(call.arrays)
        axes = tuple(None if id(leaf) in self._shared else 0 for leaf in leaves)
        types = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        is_x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        kind = _Kind(call.program, call.static, structure, axes, types, is_x64)
        outputs: Future[PyTree] = Future()
        self._waiting.setdefault(kind, []).append(_Request(leaves, outputs))
        self._serve()
        self._turn.release()
        try:
            return outputs.result()
        finally:
            self._turn.acquire()

    def _serve(self) -> None:
        """Once every thread waits, make the calls of the commonest kind."""
        n_waiting = sum(len(requests) for requests in self._waiting.values())
        if not 0 < self._n_threads <= n_waiting:
            return
        kind = max(self._waiting, key=lambda kind: len(self._waiting[kind]))
        requests = self._waiting.pop(kind)
        try:
            outputs = self._run_all(kind, [request.leaves for request in requests])
        except BaseException as error:
            for request in requests:
                request.outputs.set_exception(error)
        else:
            for request, output in zip(requests, outputs, strict=True):
                request.outputs.set_result(output)

    def _run_all(self, kind: _Kind, members: list[_Leaves]) -> list[PyTree]:
        """Make the calls, in narrower batches from now on if the device runs out of memory."""
        outputs: list[PyTree] = []
        while len(outputs) < len(members):
            width = self._per_device * self._mesh.size
            n_done = len(outputs)
            try:
                outputs += self._run(kind, members[n_done : n_done + width], width)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or self._per_device == 1:
                    raise
                self._per_device //= 2
        return outputs

    def _run(self, kind: _Kind, members: list[_Leaves], width: int) -> list[PyTree]:
        """Make one batched call, padded to ``width`` with copies of the last member."""
        program, static, structure, axes, _, is_x64 = kind
        padded = members + members[-1:] * (width - len(members))
        leaves = [
            column[0] if axis is None else _stack(column)
            for column, axis in zip(zip(*padded, strict=True), axes, strict=True)
        ]
        with jax.enable_x64(is_x64):
            outputs = batched(
                program, static, structure, axes, self._mesh, self.is_vectorized, leaves
            )
        tree: _Structure
        arrays, tree = jax.tree.flatten(outputs)
        arrays = [array if _is_key(array) else np.asarray(array) for array in arrays]
        # Copies, so that one run's arrays do not keep a whole batch alive.
        rows = [[array[i, ...].copy() for array in arrays] for i in range(len(members))]
        return [tree.unflatten(row) for row in rows]


@functools.partial(tuned_jit, n_static=6)
def batched(
    program: Program,
    static: StaticArguments,
    structure: _Structure,
    axes: tuple[int | None, ...],
    mesh: Mesh,
    vectorize: bool,
    leaves: _Leaves,
) -> PyTree:
    """Call the program for each row of the leaves that have an axis; each device takes a block."""

    def on_device(*blocks: jax.Array) -> PyTree:
        def one(rows: list[jax.Array | None]) -> PyTree:
            merged = [
                whole if row is None else row for row, whole in zip(rows, blocks, strict=True)
            ]
            return Call(program, static, structure.unflatten(merged)).run()

        rows = [None if axis is None else block for block, axis in zip(blocks, axes, strict=True)]
        return vmap_in_chunks(one)(rows) if vectorize else jax.lax.map(one, rows)

    specs = tuple(PartitionSpec() if axis is None else PartitionSpec(AXIS) for axis in axes)
    return shard(on_device, mesh, specs)(*leaves)


def _is_key(array: object) -> bool:
    return isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _stack(column: Sequence[Array]) -> Array:
    return jnp.stack(column) if _is_key(column[0]) else np.stack(column)
