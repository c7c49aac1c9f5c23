"""HiGHS's work, counted from sizes and nodes, so that a limit on it does not depend on the clock.

A unit of work is about a second of one slow core. It is a rough fit: the time at the root node of
one size of program varies tenfold, and SciPy reports nothing of it but the number of nodes.
"""

import math
from dataclasses import dataclass

_PER_CALL = 0.004  # of SciPy, whatever the program's size
_PER_ENTRY = 3e-6  # of the matrix, in a linear program
_LARGE_MATRIX = 100_000  # entries, from which the simplex method takes more than linear time
_LINEAR_PROGRAMS_AT_ROOT = 4  # as much as these, beside the first, goes into a mixed program's root
_PER_INTEGER, _PER_ROOT_OF_INTEGERS = 0.003, 0.017  # cuts and heuristics at the root; the lesser
_SMALL_MATRIX = 300  # entries, from which those grow with the root of the size
_BRANCHING_FACTOR = 3  # a root that had to branch has first tried every cut and heuristic
_PER_NODE = 1e-3  # of a small program
_ENTRIES_PER_NODE = 2000  # that double a node's work
# Without heuristics, strong branching and most cuts, the root is cheaper and a node is dearer.
_LEAN_ROOT, _LEAN_NODE = 0.25, 1.5


def linear_work(n_entries: int) -> float:
    """Return the work of a linear program."""
    return _PER_CALL + _PER_ENTRY * n_entries * (1 + n_entries / _LARGE_MATRIX)


def root_work(n_integers: int, n_entries: int) -> float:
    """Return the work of a mixed program that is solved without branching."""
    search = min(_PER_INTEGER * n_integers, _PER_ROOT_OF_INTEGERS * math.sqrt(n_integers))
    search *= math.sqrt(1 + n_entries / _SMALL_MATRIX)
    return search + _LINEAR_PROGRAMS_AT_ROOT * (linear_work(n_entries) - _PER_CALL)


def node_work(n_entries: int) -> float:
    """Return the work of each further node."""
    return _PER_NODE * (1 + n_entries / _ENTRIES_PER_NODE)


def lean_node_work(n_entries: int) -> float:
    """Return the work of each node of a program that is solved by branching alone."""
    return _LEAN_NODE * node_work(n_entries)


def lean_work(n_integers: int, n_entries: int, n_nodes: int) -> float:
    """Return the work of a mixed program that is solved by branching alone."""
    at_root = linear_work(n_entries) + _LEAN_ROOT * root_work(n_integers, n_entries)
    return at_root + n_nodes * lean_node_work(n_entries)


@dataclass
class Meter:
    """Limits the nodes of each mixed program, and adds up the work of all programs."""

    node_limit: int
    work: float = 0.0
    is_one_of_many: bool = False  # programs of a front, which cannot afford HiGHS's dear heuristics

    def charge(self, n_entries: int, n_integers: int = 0, n_nodes: int = 0) -> None:
        """Count one program; one that presolving settles has no node."""
        self.work += linear_work(n_entries)
        if n_nodes:
            factor = _BRANCHING_FACTOR if n_nodes > 1 else 1
            self.work += factor * root_work(n_integers, n_entries) + n_nodes * node_work(n_entries)
