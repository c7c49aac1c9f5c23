"""Objectives and constraints as one value."""

from typing import NamedTuple

from jaxmoo.model.aliases import PyTree

# The three kinds of output in the order of ``Outputs``, each with the letter of its unnamed ones.
ROLES = {"objectives": "f", "inequalities": "g", "equalities": "h"}
CONSTRAINT_ROLES = ("inequalities", "equalities")


class Outputs(NamedTuple):
    """The objectives ``f``, the inequalities ``g <= 0`` and the equalities ``h = 0`` of a point.

    Return one from a problem's ``objectives``, or from a ``black_box``, when one simulation gives
    both objectives and constraints: it then runs once for each point. Each part is a number, a
    vector, a list or a dict of named numbers. ``Problem.evaluate`` returns one too, of vectors.

    Attributes:
        f: The objectives.
        g: The inequalities, if any. A feasible point has none above zero.
        h: The equalities, if any. A feasible point has them all at zero.

    >>> import jaxmoo as jm
    >>> def beam(depth):
    ...     sag = 8 / depth**3
    ...     return Outputs({"mass": depth, "sag": sag}, g={"stress": sag * depth - 4})
    >>> problem = jm.Problem(beam, jm.Real(1, 3))
    >>> problem.names, problem.inequality_names
    (('mass', 'sag'), ('stress',))
    >>> problem.evaluate(2.0).g.tolist()
    [-2.0]
    """

    f: PyTree
    g: PyTree = None
    h: PyTree = None
