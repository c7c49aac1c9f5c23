"""Two-norms that may vanish, restated so that they are lifted like maxima.

A norm ``n`` becomes ``max(n, 0)``, and so an extra ``t`` with the pieces ``n <= t`` and ``0 <= t``.
The first of these is still kinked wherever ``n`` is zero. ``cone`` states it in a form that is
kinked only where ``t`` is zero too, and rounds that tip off.
"""

from functools import partial

import jax
import jax.numpy as jnp

from jaxmoo.model.structure.algebra import Editor, edit
from jaxmoo.model.structure.facts import KINKED, has
from jaxmoo.model.structure.forward import Reading
from jaxmoo.model.structure.graph import Graph, Node
from jaxmoo.model.structure.rules import Known

# Its square is added under each root, so that the root has two finite derivatives at zero. As a
# power of two, it is taken away again without rounding.
_GUARD = 2.0**-160
# The width of a cone's rounded tip, as a share of the mean norm. A sum of norms is then too large
# by at most this share. With a narrower tip, Newton's method takes several times the steps.
_TIP = 1e-4
_NARROWEST_TIP = 1e-8  # of a norm's range, for where all norms vanish at once


def with_maxima(reading: Reading) -> Graph:
    """Put each norm that has a kink of its own under a maximum with zero."""
    return edit(reading.known.graph, lambda path: partial(_restate, reading.inside(path).known))


def _restate(known: Known, editor: Editor, node: Node) -> int | None:
    if not has(known.facts[node.output].flags, KINKED).any():
        return None
    if node.name == "library:hypot":
        root = editor.emit(node.name, *node.inputs, function=node.function)
    elif _is_root_of_squares(known, node):
        root = editor.emit("sqrt", node.inputs[0], function=_guarded_root)
    else:
        return None
    norm = editor.emit("norm", root, function=jnp.asarray)
    zero = editor.constant(0.0, editor.old.dtypes[node.output])
    return editor.emit("max", norm, zero)


def _is_root_of_squares(known: Known, node: Node) -> bool:
    """Tell whether a node takes the square root of something that is flat wherever it is zero."""
    if node.name == "pow":
        exponent = known.facts[node.inputs[1]]
        if not exponent.is_exact or (exponent.low != 0.5).any():
            return False
    elif node.name != "sqrt":
        return False
    squares = known.facts[node.inputs[0]]
    has_convex_root = 0 < known.roots.get(node.inputs[0], 1) <= 0.5
    is_smooth = not has(squares.flags, KINKED).any()
    return bool((squares.low >= 0).all()) and (is_smooth or has_convex_root)


def _guarded_root(squares: jax.Array) -> jax.Array:
    return jnp.sqrt(squares + _GUARD**2) - _GUARD


def cone(norms: jax.Array, extras: jax.Array, scale: jax.Array | None) -> jax.Array:
    """Return rows that are not positive where each extra is at least its norm.

    Each is ``sqrt(2 * (norm**2 + extra**2 + tip**2)) - 2 * extra``, which is convex in a convex
    norm. ``scale`` holds the range of each extra; without it the tips are not rounded.
    """
    squares = (norms + _GUARD) ** 2 + extras**2
    if scale is not None:
        tip = _TIP * jnp.mean(extras / scale)
        squares += scale**2 * (tip**2 + _NARROWEST_TIP**2)
    return jnp.sqrt(2 * squares) - 2 * extras
