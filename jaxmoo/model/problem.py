"""The user's statement of a problem."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.checks import (
    maximize_flags,
    seed_words,
    true_or_false,
    warn,
    within_limit,
)
from jaxmoo.model.data import as_arrays, typed_like
from jaxmoo.model.functions.outputs import ROLES, Outputs
from jaxmoo.model.functions.pitfalls import warn_of_mistakes
from jaxmoo.model.functions.simulation import Simulation, trace_objectives
from jaxmoo.model.functions.tracing import Function, Traced, trace
from jaxmoo.model.simulators.black_box import BlackBox, takes_key
from jaxmoo.model.spaces.base import Space, as_space
from jaxmoo.model.spaces.bounded import Real
from jaxmoo.model.spaces.parameters import Parameters


class _Functions(NamedTuple):
    """A problem's JAX functions, traced for one precision and one shape of data."""

    by_role: dict[str, Traced]
    simulation: Simulation | None  # all roles at once, if the objectives return constraints too


@jax.tree_util.register_pytree_node_class
class Problem:
    """Objectives and constraints over a space.

    Each function takes one point ``x``, or ``(x, data)`` when ``data`` is given, and returns a
    number, a vector or a dict of named numbers. Feasible means ``inequalities(x) <= 0`` and
    ``equalities(x) = 0``. Objectives are minimized, except those that ``maximize`` picks by name,
    by index or with a boolean each; ``True`` picks all. With ``noisy=True``, ``objectives`` also
    takes a JAX random ``key`` as a keyword, and its expected value is what is minimized.

    Where one simulation gives both, ``objectives`` returns ``Outputs(f, g=..., h=...)``. Its
    constraints come before those of ``inequalities`` and ``equalities``.

    The functions are traced here, so what they read from outside is fixed from now on. Put numbers
    that change in ``data``: new values of the same shape never recompile. A problem is a pytree
    whose leaves are its data.

    >>> import jaxmoo as jm
    >>> Problem(lambda x: {"cost": x, "power": x**2}, jm.Real(0, 1), maximize=["power"])
    Problem(min cost, max power; 1 variables, 0 inequalities, 0 equalities)
    """

    def __init__(
        self,
        objectives: Function,
        space: Space | Mapping[str, Any],
        *,
        inequalities: Function | None = None,
        equalities: Function | None = None,
        maximize: Iterable[str | int] | str | int = (),
        data: Any = None,
        noisy: bool = False,
    ) -> None:
        self.objectives, self.inequalities, self.equalities = objectives, inequalities, equalities
        self.space, self.data = as_space(space), as_arrays(data, not self.is_black_box)
        parts = (part for _, part, _ in self.space.parts())
        within_limit("variables", sum(p.size for p in parts if not isinstance(p, Parameters)))
        for role in ROLES:
            _check_function(role, getattr(self, role))
        self.noisy, self.keys = _check_noisy(noisy, objectives), None
        self._traces: dict[Any, _Functions] = {}
        self.names, self.inequality_names, self.equality_names = self._output_names()
        if not self.names:
            raise ValueError("objectives returned nothing; return at least one number")
        needs_noisy_objectives = self.noisy and not self.has_noisy_inequalities
        warn_of_mistakes(self.space, self.traced, self.is_black_box, needs_noisy_objectives)
        self.maximize = tuple(maximize_flags(maximize, self.names).tolist())
        # Equal functions can read other globals by now, so what they compute is compared too.
        self._identity = (
            *(_identify(getattr(self, role)) for role in ROLES),
            *(traced.digest for traced in self.traced.values()),
            self.space,
            self.maximize,
            self.noisy,
        )

    @property
    def n_objectives(self) -> int:
        return len(self.names)

    @property
    def n_inequalities(self) -> int:
        return len(self.inequality_names)

    @property
    def n_equalities(self) -> int:
        return len(self.equality_names)

    @property
    def signs(self) -> np.ndarray:
        """-1 for each maximized objective and 1 for the others."""
        return np.where(self.maximize, -1, 1).astype(np.int8)

    @property
    def is_black_box(self) -> bool:
        return isinstance(self.objectives, BlackBox)

    @property
    def differentiable(self) -> bool:
        return not self.is_black_box and all(t.differentiable for t in self.traced.values())

    @property
    def has_noisy_inequalities(self) -> bool:
        """Whether the inequalities in the ``Outputs`` of a JAX function read the random key."""
        return "inequalities" in self.traced and self.traced["inequalities"].takes_key

    @property
    def cost(self) -> float:
        """A rough count of the elementwise operations in one evaluation by JAX."""
        functions = self.traced.values() if self.simulation is None else [self.simulation]
        return sum(function.cost for function in functions) + 10 * self.space.size

    @property
    def estimated_bytes(self) -> int:
        """A quick estimate of the memory of one evaluation by JAX, with its gradient."""
        return sum(traced.estimated_bytes for traced in self.traced.values())

    def with_data(self, data: Any) -> "Problem":
        """Return the same problem with other data."""
        if self.data is None or data is None:
            raise ValueError(
                "with_data swaps one data for another; build the Problem with data=..."
            )
        problem = self._with(data=typed_like(as_arrays(data, not self.is_black_box), self.data))
        names = problem._output_names()
        if names[0] != self.names:
            raise ValueError(f"data changes the objectives from {self.names} to {names[0]}")
        problem.inequality_names, problem.equality_names = names[1:]
        return problem

    def with_keys(self, keys: Any) -> "Problem":
        """Return a noisy problem as its mean over fixed draws, one for each row of two uint32."""
        return self._with(keys=keys)

    def with_box(self, lower: np.ndarray, upper: np.ndarray) -> "Problem":
        """Return the problem over its flat values, between these bounds.

        It shares the traced functions, so those of each precision must have been traced before.
        """
        box = Real(lower, upper)
        return self._with(space=box, _identity=(*self._identity, box))

    def _with(self, **changes: Any) -> "Problem":
        problem = object.__new__(type(self))
        vars(problem).update(vars(self), **changes)
        return problem

    __copy__ = _with

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_traces": {}}  # a jaxpr cannot be pickled

    def evaluate(self, x: Any, *, key: Any = None) -> Outputs:
        """Return ``(f, g, h)`` at one point, with ``f`` in the user's signs.

        A noisy problem needs ``key``, an int or a JAX key, and gives that one draw.
        """
        if key is not None:
            if not self.noisy:
                raise ValueError("key is for a noisy problem; build the Problem with noisy=True")
            is_typed = jnp.issubdtype(jnp.result_type(key), jax.dtypes.prng_key)
            words = jax.random.key_data(key) if is_typed else np.array(seed_words(key), np.uint32)
            return self.with_keys(words[None, -2:]).evaluate(x)
        values = self.space.flatten(x)
        if values.ndim != 1:
            raise ValueError(
                f"x holds points in the shape {values.shape[:-1]}, but evaluate takes one; use "
                "jax.vmap(problem.evaluate) or a loop"
            )
        if self.is_black_box and not isinstance(values, jax.core.Tracer):
            box: Any = self.objectives
            rows = np.asarray(values, float)[None]
            if not self.space.contains(rows).all():
                raise ValueError(f"x = {x!r} is not in the space, and a black box gets no other")
            f, g, h = box.split(box.run(self.space, self.data, rows, self.draws())[0])
            return Outputs(f, *self._with_constraints(g, h, jnp.asarray(values)))
        f, g, h = self.evaluate_flat(jnp.asarray(values))
        return Outputs(f * self.signs, g, h)

    def draws(self) -> Any:
        """Return the keys to average over, or None if the problem is not noisy."""
        if self.noisy and self.keys is None:
            raise ValueError(
                "the problem is noisy, so its objectives have no fixed value; solve and sweep take "
                "it as it is, and evaluate takes a key. For anything else, average over fixed keys "
                "inside the objectives and leave out noisy=True"
            )
        return self.keys

    def evaluate_flat(self, values: jax.Array) -> Outputs:
        """Return ``(f, g, h)`` at one vector of values, with maximized objectives negated."""
        if self.simulation is not None:
            found = self.call_together(list(self.traced), values)
            f, g, h = (found.get(role, values[:0].astype(float)) for role in ROLES)
            return Outputs(f * self.signs, g, h)
        if isinstance(self.objectives, BlackBox):
            f, g, h = self.objectives.call_from_jax(self.space, self.data, values, self.draws())
        else:
            f, g, h = self.call("objectives", values), values[:0], values[:0]
        f = f * self.signs if any(self.maximize) else f
        return Outputs(f, *self._with_constraints(g, h, values))

    def _with_constraints(self, g: Any, h: Any, values: jax.Array) -> list[Any]:
        roles = ("inequalities", "equalities")
        return [
            jnp.concatenate([own, self.call(role, values)]) if role in self.traced else own
            for role, own in zip(roles, (g, h), strict=True)
        ]

    def call(self, role: str, values: jax.Array) -> jax.Array:
        """Call one JAX function, such as ``"equalities"``, on a vector of values."""
        function = partial(self.traced[role], values.astype(float), self.data)
        if self.traced[role].takes_key:
            return jax.vmap(function)(self.draws()).mean(axis=0)
        return function()

    def call_together(self, roles: Sequence[str], values: jax.Array) -> dict[str, jax.Array]:
        """Call several JAX functions, and run a simulation that they share only once."""
        if self.simulation is None:
            return {role: self.call(role, values) for role in roles}
        function = partial(self.simulation, roles, values.astype(float), self.data)
        is_noisy = {role: self.traced[role].takes_key for role in roles}
        if not any(is_noisy.values()):
            found = function(np.zeros(2, np.uint32) if self.noisy else None)  # a key, unread
            return {role: found[role] for role in roles}
        draws = jax.vmap(function)(self.draws())
        return {
            role: draws[role].mean(axis=0) if is_noisy[role] else draws[role][0] for role in roles
        }

    @property
    def traced(self) -> dict[str, Traced]:
        """The JAX functions by role, traced for the present precision and the data's shapes."""
        return self._functions().by_role

    @property
    def simulation(self) -> Simulation | None:
        """All of ``traced`` as one function, if ``objectives`` returns constraints in Outputs."""
        return self._functions().simulation

    def _signature(self) -> tuple[Any, Any, Any]:
        leaves, structure = jax.tree.flatten(self.data)
        shapes = tuple(jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)) for a in leaves)
        return jax.ShapeDtypeStruct((self.space.size,), jnp.result_type(float)), structure, shapes

    def _functions(self) -> _Functions:
        signature = self._signature()
        if signature not in self._traces:
            for role in self._changed_roles():
                warn(
                    f"{role} reads something from outside that has changed since the Problem was "
                    "built, and this precision or shape of data uses the new value; pass it as data"
                )
            self._traces[signature] = self._trace_all(*signature)
        return self._traces[signature]

    def trace_in_float64(self) -> str:
        """Trace the functions in float64; return why that cannot be done, or an empty string."""
        with jax.enable_x64(True):
            signature = self._signature()
            if signature in self._traces:
                return ""
            try:
                if changed := self._changed_roles():
                    return f"{changed[0]} reads something that has changed since; pass it as data"
                self._traces[signature] = self._trace_all(*signature)
            except Exception as error:  # the user's own code, which may insist on float32
                return f"the functions fail in float64 ({type(error).__name__}: {error!s:.100})"
        return ""

    def _changed_roles(self) -> list[str]:
        """Another precision or shape runs the functions again, which then read today's globals."""
        if not self._traces:
            return []
        signature, (before, _) = next(iter(self._traces.items()))
        with jax.enable_x64(signature[0].dtype == np.float64):
            now = self._trace_all(*signature).by_role
        return [
            role for role in before if role not in now or now[role].digest != before[role].digest
        ]

    def _trace_all(self, values: Any, structure: Any, shapes: Any) -> _Functions:
        data = jax.tree.unflatten(structure, shapes)
        words = jax.ShapeDtypeStruct((2,), np.uint32) if self.noisy else None
        objectives = None
        if not self.is_black_box:
            objectives = trace_objectives(
                partial(self._call_user, "objectives"), values, data, words
            )
        constraints = {
            role: trace(role, ROLES[role], partial(self._call_user, role), values, data)
            for role in ("inequalities", "equalities")
            if getattr(self, role) is not None
        }
        if objectives is None:
            return _Functions(constraints, None)
        if isinstance(objectives, Traced):
            return _Functions({"objectives": objectives, **constraints}, None)
        simulation = objectives
        if constraints:
            simulation = simulation.joined(constraints, values, data, words)
        _refuse_noisy_equalities(simulation)
        return _Functions(simulation.by_role, simulation)

    def _call_user(self, role: str, values: jax.Array, data: Any, words: Any = None) -> Any:
        arguments = () if data is None else (data,)
        noise = (
            {} if words is None else {"key": jax.random.wrap_key_data(words, impl="threefry2x32")}
        )
        x = self.space.unflatten(values)
        try:
            return getattr(self, role)(x, *arguments, **noise)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            given = f", and data = {_outline(data)}" * len(arguments)
            error.add_note(f"{role} was given one point, x = {_outline(x)}{given}.")
            raise

    def _output_names(self) -> tuple[tuple[str, ...], ...]:
        box = self.objectives
        own = box.output_names if isinstance(box, BlackBox) else ((), (), ())
        return tuple(
            names + (self.traced[role].names if role in self.traced else ())
            for role, names in zip(ROLES, own, strict=True)
        )

    def tree_flatten(self) -> tuple[tuple[Any, Any], "_Structure"]:
        return (self.data, self.keys), _Structure(self)

    @classmethod
    def tree_unflatten(cls, structure: "_Structure", children: tuple[Any, Any]) -> "Problem":
        problem = object.__new__(cls)
        vars(problem).update(structure.attributes, data=children[0], keys=children[1])
        return problem

    def __repr__(self) -> str:
        goals = zip(self.names, self.maximize, strict=True)
        return (
            f"Problem({', '.join(('max ' if up else 'min ') + name for name, up in goals)}; "
            f"{self.space.size} variables, {self.n_inequalities} inequalities, "
            f"{self.n_equalities} equalities{'; noisy' * self.noisy})"
        )


class _Structure:
    """All of a problem but its data: what a compiled program is looked up by."""

    def __init__(self, problem: Problem) -> None:
        self.attributes = {**vars(problem), "data": None, "keys": None}
        self._key = (problem._identity, problem.inequality_names, problem.equality_names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        advice = "; call it, or give it to Problem with a space" * inspect.isfunction(problem)
        if any(kind.__module__.startswith("pymoo.") for kind in type(problem).__mro__):
            advice = "; convert it with jaxmoo.from_pymoo"
        raise TypeError(f"problem must be a jaxmoo.Problem, got {problem!r}{advice}")


def _outline(tree: Any) -> str:
    def outline(leaf: Any) -> Any:
        return f"{leaf.dtype}{list(leaf.shape)}" if hasattr(leaf, "dtype") else leaf

    return f"{jax.tree.map(outline, tree)!s:.1000}"


def _check_function(role: str, function: Any) -> None:
    if not callable(function) and (role == "objectives" or function is not None):
        advice = "; join several as in lambda x: [f(x), g(x)]" * isinstance(function, list | tuple)
        raise TypeError(f"{role} must be one function of x, got {function!r}{advice}")
    if role != "objectives" and isinstance(function, BlackBox):
        raise TypeError(
            f"{role} is a black_box, which only objectives can be; let one black_box with "
            f"n_{role}=... return jaxmoo.Outputs(f, g=g, h=h)"
        )


def _check_noisy(noisy: Any, objectives: Function) -> bool:
    noisy = true_or_false("noisy", noisy)
    if noisy and not isinstance(objectives, BlackBox) and takes_key(objectives) is False:
        raise TypeError(
            "with noisy=True, objectives must take the keyword key, as in "
            "`def objectives(x, key)`, and draw its noise from it with jax.random"
        )
    return noisy


def _refuse_noisy_equalities(simulation: Simulation) -> None:
    equalities = simulation.by_role.get("equalities")
    if equalities is not None and equalities.takes_key:
        raise ValueError(
            "the equalities in Outputs depend on key, and a mean of random draws never meets an "
            "equality's tolerance; compute them without the noise, or allow a band with two "
            "inequalities"
        )


def _identify(function: Any) -> Any:
    try:
        hash(function)
    except TypeError:
        return id(function)  # the structure keeps the function alive, so its id stays its own
    return function
