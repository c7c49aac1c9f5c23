"""Gathering the device calls of many runs, each in a thread of its own, into batched calls."""

import contextlib
import functools
import threading
from collections.abc import Collection, Iterator
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxmoo.methods.compiled import AXIS, Call, Program, shard
from jaxmoo_kernels.chunking import vmap_in_chunks
from jaxmoo_kernels.jit import tuned_jit


class Batcher:
    """A runner for ``n_threads`` threads. Once all of them wait, the commonest call is made.

    Every batch is padded to one width, so a program compiles once. The arrays in ``shared`` are
    the same for all runs, and are not copied for each. The threads take turns at their work on the
    host, so that they do not contend for Python's lock.
    """

    def __init__(
        self, n_threads: int, mesh: Mesh, vectorize: bool, shared: Collection[Any]
    ) -> None:
        self._n_threads, self._mesh, self.is_vectorized = n_threads, mesh, vectorize
        self._shared = {id(array): array for array in shared}
        self._per_device = -(-n_threads // mesh.size)
        self._waiting: dict[tuple[Any, ...], list[tuple[list[Any], Future[Any]]]] = {}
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

    def __call__(self, call: Call) -> Any:
        leaves, structure = jax.tree.flatten(call.arrays)
        axes = tuple(None if id(leaf) in self._shared else 0 for leaf in leaves)
        types = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        kind = (call.program, call.static, structure, axes, types, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        outputs: Future[Any] = Future()
        self._waiting.setdefault(kind, []).append((leaves, outputs))
        self._serve()
        self._turn.release()
        try:
            return outputs.result()
        finally:
            self._turn.acquire()

    def _serve(self) -> None:
        if not 0 < self._n_threads <= sum(map(len, self._waiting.values())):
            return
        kind = max(self._waiting, key=lambda kind: len(self._waiting[kind]))
        members = self._waiting.pop(kind)
        try:
            outputs = self._run_all(kind, [leaves for leaves, _ in members])
        except BaseException as error:
            for _, future in members:
                future.set_exception(error)
        else:
            for (_, future), output in zip(members, outputs, strict=True):
                future.set_result(output)

    def _run_all(self, kind: Any, members: list[list[Any]]) -> list[Any]:
        """Make the calls, in narrower batches from now on if the device runs out of memory."""
        outputs: list[Any] = []
        while len(outputs) < len(members):
            width = self._per_device * self._mesh.size
            try:
                outputs += self._run(kind, members[len(outputs) :][:width], width)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or self._per_device == 1:
                    raise
                self._per_device //= 2
        return outputs

    def _run(self, kind: Any, members: list[list[Any]], width: int) -> list[Any]:
        program, static, structure, axes, _, x64 = kind
        padded = members + members[-1:] * (width - len(members))
        leaves = [
            column[0] if axis is None else _stack(column)
            for column, axis in zip(zip(*padded, strict=True), axes, strict=True)
        ]
        with jax.enable_x64(x64):
            outputs = batched(
                program, static, structure, axes, self._mesh, self.is_vectorized, leaves
            )
        tree: Any
        outputs, tree = jax.tree.flatten(outputs)
        outputs = [a if _is_key(a) else np.asarray(a) for a in outputs]
        # Copies, so that one run's arrays do not keep a whole batch alive.
        return [tree.unflatten([a[i, ...].copy() for a in outputs]) for i in range(len(members))]


@functools.partial(tuned_jit, n_static=6)
def batched(
    program: Program,
    static: tuple,
    structure: Any,
    axes: tuple[int | None, ...],
    mesh: Mesh,
    vectorize: bool,
    leaves: list[Any],
) -> Any:
    """Call the program for each row of the leaves that have an axis; each device takes a block."""

    def on_device(*blocks: Any) -> Any:
        def one(rows: list[Any]) -> Any:
            merged = [
                whole if row is None else row for row, whole in zip(rows, blocks, strict=True)
            ]
            return Call(program, static, structure.unflatten(merged)).run()

        rows = [None if axis is None else block for block, axis in zip(blocks, axes, strict=True)]
        return vmap_in_chunks(one)(rows) if vectorize else jax.lax.map(one, rows)

    specs = tuple(PartitionSpec() if axis is None else PartitionSpec(AXIS) for axis in axes)
    return shard(on_device, mesh, specs)(*leaves)


def _is_key(array: Any) -> bool:
    return isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _stack(column: tuple[Any, ...]) -> Any:
    return jnp.stack(column) if _is_key(column[0]) else np.stack(column)
