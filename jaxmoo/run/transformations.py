"""Refusing to drive a search from inside ``jit``, ``vmap`` or ``grad``."""

from jax.extend import core


def refuse_transformation(function: str) -> None:
    """Raise if JAX is tracing the caller of ``function``, which needs numbers on the host."""
    present = core.get_opaque_trace_state()
    with core.take_current_trace():  # inside, JAX evaluates as if nothing were traced
        is_transformed = core.get_opaque_trace_state() != present
    if is_transformed:
        raise TypeError(
            f"{function} is driven from the host, and cannot run under jit, vmap, grad or scan. "
            "jaxmoo.algorithm(problem) gives the search as pure functions that can, jaxmoo.sweep "
            "runs many seeds or data, and jaxmoo.log_density gives a density for your own sampler"
        )
