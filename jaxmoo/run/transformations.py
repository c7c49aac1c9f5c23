"""Refusing to drive a search from inside ``jit``, ``vmap`` or ``grad``."""

import jax


def refuse_transformation(function: str) -> None:
    """Raise if JAX is tracing the caller of ``function``, which needs numbers on the host."""
    with jax.core.eval_context():
        untransformed = jax.core.get_opaque_trace_state()
    if jax.core.get_opaque_trace_state() != untransformed:
        raise TypeError(
            f"{function} is driven from the host, and cannot run under jit, vmap, grad or scan. "
            "jaxmoo.algorithm(problem) gives the search as pure functions that can, jaxmoo.sweep "
            "runs many seeds or data, and jaxmoo.log_density gives a density for your own sampler"
        )
