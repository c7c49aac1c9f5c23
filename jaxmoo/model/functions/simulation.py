"""A function that returns ``Outputs``, traced once and then divided by role."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from jaxmoo.model.aliases import PyTree
from jaxmoo.model.checks import within_limit
from jaxmoo.model.functions.outputs import ROLES, Outputs
from jaxmoo.model.functions.tracing import Function, Traced, as_vector, count_operations, make_jaxpr


@dataclass(frozen=True)
class Simulation:
    """One jaxpr from ``(values, data, key)`` to a vector for each role in ``names``."""

    jaxpr: core.ClosedJaxpr
    names: dict[str, tuple[str, ...]]  # of the outputs, by role, in the order of the vectors
    takes_key: bool

    def __call__(self, roles: Sequence[str], *arguments: PyTree) -> dict[str, jax.Array]:
        """Compute the vectors of some roles, and only what they need."""
        vectors = core.jaxpr_as_fun(self._pruned(roles))(*jax.tree.leaves(arguments))
        computed_roles = [role for role in self.names if role in roles]
        return dict(zip(computed_roles, vectors, strict=True))

    @cached_property
    def by_role(self) -> dict[str, Traced]:
        """Each role as a function of its own; a constraint takes the key only if it reads it."""
        functions = {}
        for role, names in self.names.items():
            may_drop_key = self.takes_key and role != "objectives"
            jaxpr = self._pruned([role], may_drop_key)
            has_all_inputs = len(jaxpr.in_avals) == len(self.jaxpr.in_avals)
            functions[role] = Traced(jaxpr, names, takes_key=self.takes_key and has_all_inputs)
        return functions

    @cached_property
    def cost(self) -> float:
        """A rough count of the elementwise operations that give all roles."""
        return count_operations(self._pruned(list(self.names)).jaxpr)

    def joined(self, others: Mapping[str, Traced], *shapes: PyTree) -> "Simulation":
        """Append the outputs of separate constraint functions to those of their roles."""
        roles = [role for role in ROLES if role in self.names or role in others]
        names = {
            role: _joined_names(role, self.names.get(role, ()), others.get(role)) for role in roles
        }

        def all_vectors(values: jax.Array, data: PyTree, key: jax.Array | None) -> list[jax.Array]:
            vectors = self(list(self.names), values, data, key)
            for role, other in others.items():
                own = vectors.get(role, values[:0])
                vectors[role] = jnp.append(own, other(values, data))
            return [vectors[role] for role in roles]

        jaxpr = make_jaxpr("objectives", all_vectors, *shapes)
        return Simulation(jaxpr, names, self.takes_key)

    def _pruned(self, roles: Sequence[str], may_drop_key: bool = False) -> core.ClosedJaxpr:
        """Return the jaxpr without the operations that only other roles need."""
        is_wanted = [role in roles for role in self.names]
        is_input_kept = [True] * len(self.jaxpr.in_avals)  # even if it is not read
        if may_drop_key:
            is_input_kept[-1] = False
        jaxpr, _ = dce_jaxpr(self.jaxpr.jaxpr, is_wanted, instantiate=is_input_kept)
        return core.ClosedJaxpr(jaxpr, self.jaxpr.consts)


def trace_objectives(
    function: Function, values: jax.ShapeDtypeStruct, data: PyTree, key: jax.ShapeDtypeStruct | None
) -> Traced | Simulation:
    """Trace ``function(values, data, key)``, which returns the objectives or ``Outputs``."""
    names: dict[str, tuple[str, ...]] = {}

    def all_vectors(values: jax.Array, data: PyTree, key: jax.Array | None) -> list[jax.Array]:
        returned = function(values, data, key)
        parts = returned if isinstance(returned, Outputs) else Outputs(returned)
        vectors = []
        for (role, letter), part in zip(ROLES.items(), parts, strict=True):
            if part is not None or role == "objectives":
                vector, names[role] = as_vector(role, letter, part, values)
                vectors.append(vector)
        return vectors

    jaxpr = make_jaxpr("objectives", all_vectors, values, data, key)
    if list(names) == ["objectives"]:
        return Traced(jaxpr, names["objectives"], takes_key=key is not None)
    return Simulation(jaxpr, names, takes_key=key is not None)


def _joined_names(role: str, own: tuple[str, ...], other: Traced | None) -> tuple[str, ...]:
    """Return the simulation's names for a role, followed by those of the separate function.

    Unnamed outputs continue the numbering. A name that both functions use is refused.
    """
    if other is None:
        return own
    letter = ROLES[role]
    count = within_limit(role, len(own) + len(other.names))
    numbered = tuple(f"{letter}{index}" for index in range(count))
    added = other.names
    is_unnamed = added == numbered[: len(added)]
    if is_unnamed:
        added = numbered[len(own) :]
    if repeated := sorted(set(own) & set(added)):
        raise ValueError(
            f"{repeated[0]!r} names both an entry of Outputs.{letter} and one of {role}; rename one"
        )
    return own + added
