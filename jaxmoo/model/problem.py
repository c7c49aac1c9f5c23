"""The user's statement of a problem."""

import inspect
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.aliases import PyTree, Seed
from jaxmoo.model.checks import (
    maximize_flags,
    seed_words,
    true_or_false,
    warn,
    within_limit,
)
from jaxmoo.model.data import as_arrays, typed_like
from jaxmoo.model.functions.outputs import CONSTRAINT_ROLES, ROLES, Outputs
from jaxmoo.model.functions.pitfalls import warn_of_mistakes
from jaxmoo.model.functions.simulation import Simulation, trace_objectives
from jaxmoo.model.functions.tracing import Function, Traced, trace
from jaxmoo.model.simulators.black_box import BlackBox, takes_key
from jaxmoo.model.spaces.base import Array, Space, as_space
from jaxmoo.model.spaces.bounded import Real
from jaxmoo.model.spaces.parameters import Parameters

_KEY_WORDS = 2  # a noisy function's key travels as the uint32 words of a Threefry key
_OVERHEAD_PER_VARIABLE = 10  # operations that an evaluation costs beside the user's functions


class _Signature(NamedTuple):
    """The shapes and types of the arguments for which the functions are traced."""

    values: jax.ShapeDtypeStruct
    data_structure: jax.tree_util.PyTreeDef
    data_leaves: tuple[jax.ShapeDtypeStruct, ...]


class _Functions(NamedTuple):
    """A problem's JAX functions, traced for one signature."""

    by_role: dict[str, Traced]
    simulation: Simulation | None  # all roles at once, if the objectives return constraints too


@jax.tree_util.register_pytree_node_class
class Problem:
    """Objectives and constraints over a space.

    Each function takes one point ``x``, or ``(x, data)`` when ``data`` is given, and returns a
    number, a vector or a dict of named numbers.

    The functions are traced here, so what they read from outside is fixed from now on. A problem is
    a pytree whose leaves are its data.

    Args:
        objectives: A JAX function, or a ``black_box``. Where one simulation gives constraints too,
            it returns ``Outputs(f, g=..., h=...)``. These come before the outputs of
            ``inequalities`` and ``equalities``.
        space: Where ``x`` lies: a space such as ``Real``, or a dict of spaces.
        inequalities: A JAX function. A feasible point has ``inequalities(x) <= 0``.
        equalities: A JAX function. A feasible point has ``equalities(x) = 0``.
        maximize: The objectives to maximize: by name, by index or with a boolean each. ``True``
            picks all. The others are minimized.
        data: A pytree of numbers that may change. New values of the same shape never recompile.
        noisy: Whether ``objectives`` also takes a JAX random ``key`` as a keyword. Its expected
            value is then what is optimized.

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
        data: PyTree = None,
        noisy: bool = False,
    ) -> None:
        self.objectives = objectives
        self.inequalities = inequalities
        self.equalities = equalities
        self.space = as_space(space)
        self.data = as_arrays(data, is_traced=not self.is_black_box)
        _check_size(self.space)
        for role in ROLES:
            _check_function(role, getattr(self, role))
        self.noisy = _check_noisy(noisy, objectives)
        self.keys: Array = None  # of a noisy problem; see ``with_keys``
        self._traces: dict[_Signature, _Functions] = {}

        self.names, self.inequality_names, self.equality_names = self._output_names()
        if not self.names:
            raise ValueError("objectives returned nothing; return at least one number")
        needs_noisy_objectives = self.noisy and not self.has_noisy_inequalities
        warn_of_mistakes(self.space, self.traced, self.is_black_box, needs_noisy_objectives)
        self.maximize = tuple(maximize_flags(maximize, self.names).tolist())

        # Problems with equal identities share their compiled programs. The same function may read
        # other globals than it did before, so the digests of what it computes are compared too.
        self._identity = (
            *(_identify(getattr(self, role)) for role in ROLES),
            *(traced.digest for traced in self.traced.values()),
            self.space,
            self.maximize,
            self.noisy,
        )

    @property
    def n_objectives(self) -> int:
        """The length of ``f``."""
        return len(self.names)

    @property
    def n_inequalities(self) -> int:
        """The length of ``g``."""
        return len(self.inequality_names)

    @property
    def n_equalities(self) -> int:
        """The length of ``h``."""
        return len(self.equality_names)

    @property
    def signs(self) -> np.ndarray:
        """-1 for each maximized objective and 1 for the others."""
        return np.where(self.maximize, -1, 1).astype(np.int8)

    @property
    def is_black_box(self) -> bool:
        """Whether the objectives come from ``black_box``."""
        return isinstance(self.objectives, BlackBox)

    @property
    def black_box(self) -> BlackBox:
        """The objectives of a problem for which ``is_black_box`` holds."""
        assert isinstance(self.objectives, BlackBox)
        return self.objectives

    @property
    def is_cut_short(self) -> bool:
        """Whether a black box has raised or been stopped in this run, and gets no more calls."""
        return self.is_black_box and self.black_box.is_cut_short

    @property
    def is_readable(self) -> bool:
        """Whether the traced functions alone decide the outputs: no black box, and no noise."""
        return not self.is_black_box and not self.noisy

    @property
    def keeps_evaluations(self) -> bool:
        """Whether a run records its evaluations for later ones: those of a noiseless black box."""
        return self.is_black_box and not self.noisy

    @property
    def differentiable(self) -> bool:
        """Whether JAX can differentiate all the functions in reverse mode."""
        if self.is_black_box:
            return False
        return all(traced.differentiable for traced in self.traced.values())

    @property
    def has_noisy_inequalities(self) -> bool:
        """Whether the inequalities in the ``Outputs`` of a JAX function read the random key."""
        return "inequalities" in self.traced and self.traced["inequalities"].takes_key

    @property
    def cost(self) -> float:
        """A rough count of the elementwise operations in one evaluation by JAX."""
        overhead = _OVERHEAD_PER_VARIABLE * self.space.size
        if self.simulation is not None:
            return self.simulation.cost + overhead
        return sum(traced.cost for traced in self.traced.values()) + overhead

    @property
    def estimated_bytes(self) -> int:
        """A quick estimate of the memory of one evaluation by JAX, with its gradient."""
        return sum(traced.estimated_bytes for traced in self.traced.values())

    def with_data(self, data: PyTree) -> "Problem":
        """Return the same problem with other data.

        Args:
            data: The new data. With the shapes of the old, nothing is compiled again. Other shapes
                may change the number of constraints, but not the objectives.
        """
        if self.data is None or data is None:
            raise ValueError(
                "with_data swaps one data for another; build the Problem with data=..."
            )
        arrays = as_arrays(data, is_traced=not self.is_black_box)
        problem = self._with(data=typed_like(arrays, self.data))
        names, inequality_names, equality_names = problem._output_names()
        if names != self.names:
            raise ValueError(f"data changes the objectives from {self.names} to {names}")
        problem.inequality_names = inequality_names
        problem.equality_names = equality_names
        return problem

    def with_keys(self, keys: Array) -> "Problem":
        """Return a noisy problem as its mean over fixed draws.

        Args:
            keys: A row of two uint32 for each draw.
        """
        return self._with(keys=keys)

    def with_box(self, lower: np.ndarray, upper: np.ndarray) -> "Problem":
        """Return the problem over its flat values, between these bounds.

        It shares the traced functions, so those of each precision must have been traced before.
        """
        box = Real(lower, upper)
        return self._with(space=box, _identity=(*self._identity, box))

    def _with(self, **changes: object) -> "Problem":
        """Return a copy with some attributes replaced, which shares the traced functions."""
        problem = object.__new__(type(self))
        vars(problem).update(vars(self), **changes)
        return problem

    def __copy__(self) -> "Problem":
        return self._with()

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_traces": {}}  # a jaxpr cannot be pickled

    def evaluate(self, x: PyTree, *, key: Seed | None = None) -> Outputs:
        """Evaluate the objectives and the constraints at one point.

        Args:
            x: The point, as the functions take it.
            key: For a noisy problem, an int or a JAX key, which fixes the one draw that is made.

        Returns:
            The vectors ``f``, ``g`` and ``h``, with ``f`` in the user's signs.
        """
        if key is not None:
            if not self.noisy:
                raise ValueError("key is for a noisy problem; build the Problem with noisy=True")
            return self.with_keys(_as_one_draw(key)).evaluate(x)
        values = self.space.flatten(x)
        if values.ndim != 1:
            raise ValueError(
                f"x holds points in the shape {values.shape[:-1]}, but evaluate takes one; use "
                "jax.vmap(problem.evaluate) or a loop"
            )
        if self.is_black_box and not isinstance(values, jax.core.Tracer):
            return self._evaluate_on_host(x, values)
        f, g, h = self.evaluate_flat(jnp.asarray(values))
        return Outputs(f * self.signs, g, h)

    def _evaluate_on_host(self, x: PyTree, values: Array) -> Outputs:
        """Call a black box directly, so that it gets and gives float64 in any precision of JAX."""
        rows = np.asarray(values, float)[None]
        if not self.space.contains(rows).all():
            raise ValueError(f"x = {x!r} is not in the space, and a black box gets no other")
        outputs = self.black_box.run(self.space, self.data, rows, self.draws())[0]
        f, g, h = self.black_box.split(outputs)
        return self._with_constraints(Outputs(f, g, h), jnp.asarray(values))

    def draws(self) -> Array:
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
            vectors = self.call_together(list(self.traced), values)
            f, g, h = (vectors.get(role, values[:0].astype(float)) for role in ROLES)
            return Outputs(f * self.signs, g, h)
        if self.is_black_box:
            f, g, h = self.black_box.call_from_jax(self.space, self.data, values, self.draws())
        else:
            f = self.call("objectives", values)
            g = h = values[:0]
        if any(self.maximize):
            f = f * self.signs
        return self._with_constraints(Outputs(f, g, h), values)

    def _with_constraints(self, outputs: Outputs, values: jax.Array) -> Outputs:
        """Append what ``inequalities`` and ``equalities`` return to the ``g`` and ``h`` so far."""
        f, g, h = outputs
        if "inequalities" in self.traced:
            g = jnp.concatenate([g, self.call("inequalities", values)])
        if "equalities" in self.traced:
            h = jnp.concatenate([h, self.call("equalities", values)])
        return Outputs(f, g, h)

    def call(self, role: str, values: jax.Array) -> jax.Array:
        """Call one JAX function, such as ``"equalities"``, on a vector of values."""
        traced = self.traced[role]
        function = partial(traced, values.astype(float), self.data)
        if traced.takes_key:
            return jax.vmap(function)(self.draws()).mean(axis=0)
        return function()

    def call_together(self, roles: Sequence[str], values: jax.Array) -> dict[str, jax.Array]:
        """Call several JAX functions, and run a simulation that they share only once."""
        if self.simulation is None:
            return {role: self.call(role, values) for role in roles}
        simulate = partial(self.simulation, roles, values.astype(float), self.data)
        noisy_roles = [role for role in roles if self.traced[role].takes_key]
        if not noisy_roles:
            unread_key = np.zeros(_KEY_WORDS, np.uint32) if self.noisy else None
            vectors = simulate(unread_key)
            return {role: vectors[role] for role in roles}
        draws = jax.vmap(simulate)(self.draws())
        # A role without noise is the same in every draw, and a mean would only add rounding.
        return {
            role: draws[role].mean(axis=0) if role in noisy_roles else draws[role][0]
            for role in roles
        }

    @property
    def traced(self) -> dict[str, Traced]:
        """The JAX functions by role, traced for the present precision and the data's shapes."""
        return self._functions().by_role

    @property
    def simulation(self) -> Simulation | None:
        """All of ``traced`` as one function, if ``objectives`` returns constraints in Outputs."""
        return self._functions().simulation

    def _signature(self) -> _Signature:
        leaves, structure = jax.tree.flatten(self.data)
        shapes = [jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]
        values = jax.ShapeDtypeStruct((self.space.size,), jnp.result_type(float))
        return _Signature(values, structure, tuple(shapes))

    def _functions(self) -> _Functions:
        """Return the functions for the present signature, and trace them if it is new."""
        signature = self._signature()
        if signature not in self._traces:
            for role in self._changed_roles():
                warn(
                    f"{role} reads something from outside that has changed since the Problem was "
                    "built, and this precision or shape of data uses the new value; pass it as data"
                )
            self._traces[signature] = self._trace_all(signature)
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
                self._traces[signature] = self._trace_all(signature)
            except Exception as error:  # the user's own code, which may insist on float32
                return f"the functions fail in float64 ({type(error).__name__}: {error!s:.100})"
        return ""

    def _changed_roles(self) -> list[str]:
        """Return the roles whose functions no longer compute what they did when first traced.

        A new signature runs the user's functions again, and they then read today's globals. To find
        such a change, they are traced once more for the first signature.
        """
        if not self._traces:
            return []
        first_signature = next(iter(self._traces))
        before = self._traces[first_signature].by_role
        with jax.enable_x64(first_signature.values.dtype == np.float64):
            now = self._trace_all(first_signature).by_role
        return [
            role for role in before if role not in now or now[role].digest != before[role].digest
        ]

    def _trace_all(self, signature: _Signature) -> _Functions:
        values = signature.values
        data = jax.tree.unflatten(signature.data_structure, signature.data_leaves)
        key = jax.ShapeDtypeStruct((_KEY_WORDS,), np.uint32) if self.noisy else None
        if self.is_black_box:
            return _Functions(self._trace_constraints(values, data), None)

        objectives = trace_objectives(partial(self._call_user, "objectives"), values, data, key)
        constraints = self._trace_constraints(values, data)
        if isinstance(objectives, Traced):
            return _Functions({"objectives": objectives, **constraints}, None)

        simulation = objectives
        if constraints:
            simulation = simulation.joined(constraints, values, data, key)
        _refuse_noisy_equalities(simulation)
        return _Functions(simulation.by_role, simulation)

    def _trace_constraints(self, values: jax.ShapeDtypeStruct, data: PyTree) -> dict[str, Traced]:
        return {
            role: trace(role, ROLES[role], partial(self._call_user, role), values, data)
            for role in CONSTRAINT_ROLES
            if getattr(self, role) is not None
        }

    def _call_user(
        self, role: str, values: jax.Array, data: PyTree, key_words: jax.Array | None = None
    ) -> object:
        """Call one of the user's functions with the arguments that it expects."""
        arguments = () if data is None else (data,)
        keywords = {}
        if key_words is not None:
            keywords["key"] = jax.random.wrap_key_data(key_words, impl="threefry2x32")
        x = self.space.unflatten(values)
        try:
            return getattr(self, role)(x, *arguments, **keywords)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            given = f"x = {_outline(x)}"
            if data is not None:
                given += f", and data = {_outline(data)}"
            error.add_note(f"{role} was given one point, {given}.")
            raise

    def _output_names(self) -> list[tuple[str, ...]]:
        """Return the names of ``f``, of ``g`` and of ``h``; those of a black box come first."""
        names: dict[str, tuple[str, ...]] = dict.fromkeys(ROLES, ())
        if self.is_black_box:
            names = dict(zip(ROLES, self.black_box.output_names, strict=True))
        for role, traced in self.traced.items():
            names[role] += traced.names
        return list(names.values())

    def tree_flatten(self) -> tuple[tuple[PyTree, Array], "_Structure"]:
        """Split the problem into what JAX traces, its data and its keys, and what is static."""
        return (self.data, self.keys), _Structure(self)

    @classmethod
    def tree_unflatten(cls, structure: "_Structure", children: tuple[PyTree, Array]) -> "Problem":
        """Undo ``tree_flatten``."""
        data, keys = children
        problem = object.__new__(cls)
        vars(problem).update(structure.attributes, data=data, keys=keys)
        return problem

    def __repr__(self) -> str:
        objectives = ", ".join(
            f"max {name}" if is_maximized else f"min {name}"
            for name, is_maximized in zip(self.names, self.maximize, strict=True)
        )
        noise = "; noisy" if self.noisy else ""
        return (
            f"Problem({objectives}; {self.space.size} variables, "
            f"{self.n_inequalities} inequalities, {self.n_equalities} equalities{noise})"
        )


class _Structure:
    """The static part of a problem. JAX compares it to find a program that is already compiled."""

    def __init__(self, problem: Problem) -> None:
        self.attributes = {**vars(problem), "data": None, "keys": None}
        self._key = (problem._identity, problem.inequality_names, problem.equality_names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def check_problem(problem: object) -> None:
    """Refuse anything but a ``Problem``, with advice for the likely mistakes."""
    if isinstance(problem, Problem):
        return
    advice = ""
    if any(kind.__module__.startswith("pymoo.") for kind in type(problem).__mro__):
        advice = "; convert it with jaxmoo.from_pymoo"
    elif inspect.isfunction(problem):
        advice = "; call it, or give it to Problem with a space"
    raise TypeError(f"problem must be a jaxmoo.Problem, got {problem!r}{advice}")


def _as_one_draw(key: Array) -> Array:
    """Return an int or a JAX key as the ``keys`` of ``with_keys``, with one row."""
    if jnp.issubdtype(jnp.result_type(key), jax.dtypes.prng_key):
        words: Array = jax.random.key_data(key)  # this also works on a traced key
    else:
        words = np.array(seed_words(key), np.uint32)
    return words[None, -_KEY_WORDS:]


def _outline(tree: PyTree) -> str:
    """Describe a pytree for a message, with a type and a shape in place of each array."""

    def outline(leaf: Array) -> object:
        return f"{leaf.dtype}{list(leaf.shape)}" if hasattr(leaf, "dtype") else leaf

    return f"{jax.tree.map(outline, tree)!s:.1000}"


def _check_size(space: Space) -> None:
    """Refuse too many variables. A model's ``Parameters`` are limited by the memory alone."""
    sizes = [part.size for _, part, _ in space.parts() if not isinstance(part, Parameters)]
    within_limit("variables", sum(sizes))


def _check_function(role: str, function: object) -> None:
    is_constraint = role in CONSTRAINT_ROLES
    if is_constraint and function is None:
        return
    if not callable(function):
        advice = ""
        if isinstance(function, list | tuple):
            advice = "; join several as in lambda x: [f(x), g(x)]"
        raise TypeError(f"{role} must be one function of x, got {function!r}{advice}")
    if is_constraint and isinstance(function, BlackBox):
        raise TypeError(
            f"{role} is a black_box, which only objectives can be; let one black_box with "
            f"n_{role}=... return jaxmoo.Outputs(f, g=g, h=h)"
        )


def _check_noisy(noisy: object, objectives: Function) -> bool:
    is_noisy = true_or_false("noisy", noisy)
    # A black box may have noise of its own, and then needs no key.
    if is_noisy and not isinstance(objectives, BlackBox) and takes_key(objectives) is False:
        raise TypeError(
            "with noisy=True, objectives must take the keyword key, as in "
            "`def objectives(x, key)`, and draw its noise from it with jax.random"
        )
    return is_noisy


def _refuse_noisy_equalities(simulation: Simulation) -> None:
    equalities = simulation.by_role.get("equalities")
    if equalities is not None and equalities.takes_key:
        raise ValueError(
            "the equalities in Outputs depend on key, and a mean of random draws never meets an "
            "equality's tolerance; compute them without the noise, or allow a band with two "
            "inequalities"
        )


def _identify(function: Function | None) -> Hashable:
    """Return the function itself or, if it cannot be hashed, its id."""
    try:
        hash(function)
    except TypeError:
        return id(function)  # the structure keeps the function alive, so its id stays its own
    return function
