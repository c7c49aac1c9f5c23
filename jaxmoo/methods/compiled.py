"""How a method states its device code, so that the caller decides where and how it runs.

``program`` takes the place of ``jax.jit``, and ``map_rows`` that of the ``jax.vmap`` over particles
or chains. In a lone run on one device they are just that, unless the rows need more memory than
the working set: ``map_rows`` then takes them a chunk at a time.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmoo.model.aliases import PyTree
from jaxmoo.model.simulators.caller import present_caller
from jaxmoo_kernels.chunking import vmap_in_chunks
from jaxmoo_kernels.jit import is_traced, tuned_jit

AXIS = "devices"  # the name of a mesh's one axis

StaticArguments = tuple[tuple[str, Hashable], ...]  # pairs of a name and a value


class Call(NamedTuple):
    """One call of a program, with its hashable arguments apart from its arrays."""

    program: "Program"
    static: StaticArguments
    arrays: dict[str, PyTree]  # the other arguments

    def run(self, mesh: Mesh | None = None) -> PyTree:
        """Make the call, with its rows divided over ``mesh`` if one is given."""
        return self.program.jitted(self.static, mesh, self.arrays)


class Placement(NamedTuple):
    """Where programs run: rows divided over a ``mesh``, or calls handed to a ``runner``."""

    mesh: Mesh | None = None
    runner: Callable[[Call], PyTree] | None = None


_placement: ContextVar[Placement | None] = ContextVar("placement", default=None)


def placement() -> Placement:
    """Return the placement that holds in this thread."""
    return _placement.get() or Placement()


@contextlib.contextmanager
def placed(
    mesh: Mesh | None = None, runner: Callable[[Call], PyTree] | None = None
) -> Iterator[None]:
    """Set the placement of the programs that this thread calls.

    Args:
        mesh: The devices among which ``map_rows`` divides its rows; by default there is one.
        runner: Receives each call and returns its outputs, as a sweep does to batch many calls.
    """
    token = _placement.set(Placement(mesh, runner))
    try:
        yield
    finally:
        _placement.reset(token)


class Program:
    """A compiled function of arrays; made by ``program``."""

    def __init__(
        self,
        function: Callable[..., PyTree],
        static_argnames: tuple[str, ...],
        cpu_options: dict[str, Any] | None = None,
    ) -> None:
        functools.update_wrapper(self, function)
        self._signature = inspect.signature(function)
        self._static_names = static_argnames

        def traced(static: StaticArguments, mesh: Mesh | None, arrays: dict[str, PyTree]) -> PyTree:
            by_name = dict(static) | arrays
            bound = inspect.BoundArguments(self._signature, by_name)  # type: ignore[arg-type]
            # A GPU would otherwise round the factors of a matrix product to three digits.
            with placed(mesh), jax.default_matmul_precision("highest"):
                outputs = function(*bound.args, **bound.kwargs)
            if mesh is not None and mesh.is_multi_process:  # every host reads all of the outputs
                replicated = NamedSharding(mesh, PartitionSpec())
                return jax.lax.with_sharding_constraint(outputs, replicated)
            return outputs

        traced.__name__ = traced.__qualname__ = function.__name__
        self.jitted = tuned_jit(traced, n_static=2, cpu_options=cpu_options)

    def __call__(self, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        arrays = dict(self._signature.bind(*arguments, **keywords).arguments)
        static = tuple((name, arrays.pop(name)) for name in self._static_names if name in arrays)
        call = Call(self, static, arrays)
        mesh, runner = placement()
        caller = present_caller()
        if caller is not None and not is_traced(arrays):
            return caller.serve(lambda: call.run(mesh))  # it may call a black box
        if runner is None or is_traced(arrays):
            return call.run(mesh)
        return runner(call)


def program(
    function: Callable[..., PyTree],
    *,
    static_argnames: str | tuple[str, ...] = (),
    cpu_options: dict[str, Any] | None = None,
) -> Program:
    """Compile like ``jax.jit``. In a sweep, the calls of many runs become one batched call.

    Args:
        function: A pure function of pytrees of arrays.
        static_argnames: Its hashable arguments; each new value of one compiles again.
        cpu_options: XLA's options on a CPU, in place of those that suit many small steps.

    >>> @functools.partial(program, static_argnames="power")
    ... def lift(x, power):
    ...     return map_rows(lambda row: row.sum() ** power)(x)
    >>> lift(np.ones((3, 2)), power=3).tolist()
    [8.0, 8.0, 8.0]
    """
    names = (static_argnames,) if isinstance(static_argnames, str) else tuple(static_argnames)
    return Program(function, names, cpu_options)


def map_rows(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Map over the first axis of every argument, and give each device a share of the rows.

    Args:
        function: A function of one row of each argument.
    """

    def mapped(*rows: PyTree) -> PyTree:
        mesh = placement().mesh
        if mesh is None:
            return vmap_in_chunks(function)(*rows)
        n = len(jax.tree.leaves(rows)[0])
        n_missing = -n % mesh.size
        if n_missing:  # the devices need equal shares, so the last row is repeated
            padded_rows = np.minimum(np.arange(n + n_missing), n - 1)
            outputs = mapped(*jax.tree.map(lambda array: array[padded_rows], rows))
            return jax.tree.map(lambda array: array[:n], outputs)
        with placed():  # a nested ``map_rows`` stays on its device
            return shard(vmap_in_chunks(function), mesh, PartitionSpec(AXIS))(*rows)

    return mapped


def shard(function: Callable[..., PyTree], mesh: Mesh, in_specs: PyTree) -> Callable[..., PyTree]:
    """Run a function on each device's block, and join the outputs along their first axis.

    Args:
        function: A function of one block of each argument.
        mesh: The devices.
        in_specs: A pytree of ``PartitionSpec`` that divides the arguments, as in ``jax.shard_map``.
    """
    # NumPyro's NUTS and users' loops do not say which of their values vary between devices.
    return jax.shard_map(
        function, mesh=mesh, in_specs=in_specs, out_specs=PartitionSpec(AXIS), check_vma=False
    )
