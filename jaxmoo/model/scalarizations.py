"""Ways to turn the objectives into one number to minimize.

Each is a pytree whose numbers are traced. Vectors have one entry for each objective, and a leading
axis on any of them makes a batch. Points are given in the user's units and signs. Throughout,
``z = (f - ideal_point) / scale`` with maximized objectives negated.
"""

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmoo.model.checks import number_array, objective_index
from jaxmoo.model.functions.tracing import trace
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Array

# The excess of a limit that does not apply. Any negative number would do, but it must be finite.
NOT_BINDING = -1

# The fields that are points of the objective space, and so change sign with a maximized objective.
_POINT_FIELDS = ("ideal_point", "reference_point", "goals", "bounds")
# The fields with an entry for each objective. Any other is one number.
_VECTOR_FIELDS = (*_POINT_FIELDS, "weights", "scale")
_TINY = 1e-30  # a divisor in place of zero, which float32 can still hold

# The static part of a pytree: the names of the traced fields, and the values of the static ones.
_Structure = tuple[tuple[str, ...], tuple[Hashable, ...]]


class Front(Protocol):
    """What ``scaled_to`` reads of a ``Result``."""

    @property
    def f(self) -> np.ndarray: ...

    @property
    def maximize(self) -> tuple[bool, ...]: ...


class Scalarization:
    """The base class: the value is ``max(terms(f))``, subject to ``excess(f) <= 0``.

    Each term and each excess is smooth. Gradient methods treat them one by one, and so do not stall
    at the kinks of the maximum.
    """

    _static: ClassVar[tuple[str, ...]] = ()  # the fields that are not traced
    weights: Array
    ideal_point: Array = None
    scale: Array = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def terms(self, f: jax.Array) -> jax.Array:
        """Return the vector whose largest entry is the value at ``f``."""
        raise NotImplementedError

    def excess(self, f: jax.Array) -> jax.Array:
        """Return a vector that is positive where ``f`` breaks a hard limit."""
        return f[:0]

    def excess_unit(self, scale: jax.Array) -> jax.Array:
        """Return the typical size of each excess, given that of each objective."""
        n_limits = self.excess(scale).size
        return scale[:n_limits]

    def __call__(self, f: ArrayLike) -> jax.Array:
        """Return the value at one vector of minimized objectives; infinite past a hard limit."""
        point = jnp.asarray(f, float)
        if point.ndim != 1 or self.batch_shape:
            raise ValueError(
                f"one scalarization takes one vector of objectives, got a batch of shape "
                f"{self.batch_shape} and f of shape {point.shape}; use a loop or jax.vmap"
            )
        breaks_limit = jnp.any(self.excess(point) > 0)
        return jnp.where(breaks_limit, jnp.inf, self.terms(point).max())

    def _normalize(self, f: jax.Array, origin: Array) -> jax.Array:
        """Return ``(f - origin) / scale``, where either may be unset."""
        if origin is not None:
            f = f - origin
        if self.scale is not None:
            f = f / self.scale
        return f

    def _set(self, **numbers: ArrayLike | None) -> None:
        """Store the constructor's arguments as arrays; traced ones cannot be checked."""
        for name, value in numbers.items():
            if value is None:
                setattr(self, name, None)
            elif any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
                setattr(self, name, jnp.asarray(value))
            else:
                setattr(self, name, _checked(name, value))

    def _numbers(self) -> dict[str, Array]:
        """Return the traced fields that are set."""
        return {
            name: value
            for name, value in vars(self).items()
            if name not in self._static and value is not None
        }

    def replace(self, **fields: object) -> Self:
        """Return a copy with some fields replaced, unchecked."""
        other = copy.copy(self)
        vars(other).update(fields)
        return other

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """``(n,)`` for a batch of ``n`` scalarizations, and ``()`` for one."""
        leading_shapes = {
            name: np.shape(value)[:-1] if name in _VECTOR_FIELDS else np.shape(value)
            for name, value in self._numbers().items()
        }
        batched = set(leading_shapes.values()) - {()}
        if not batched:
            return ()
        shape, *other_shapes = batched
        if other_shapes or len(shape) > 1 or 0 in shape:
            raise ValueError(
                f"a batch needs one common, non-empty leading axis, got {leading_shapes}"
            )
        return shape

    def bind(self, problem: Problem) -> Self:
        """Check the lengths, negate maximized entries, and give every leaf ``batch_shape``.

        The result is a function of the problem's minimized objectives; ``vmap`` it over a batch.
        """
        n_objectives = problem.n_objectives
        batch_shape = self.batch_shape
        fields = {}
        for name, value in self._numbers().items():
            is_vector = name in _VECTOR_FIELDS
            if is_vector and np.ndim(value) > 0 and np.shape(value)[-1] != n_objectives:
                raise ValueError(
                    f"{name} has {np.shape(value)[-1]} entries, but the problem has "
                    f"{n_objectives} objectives"
                )
            shape = (*batch_shape, n_objectives) if is_vector else batch_shape
            full = value + np.zeros(shape, np.float32)  # broadcasts NumPy and traced arrays alike
            fields[name] = full * problem.signs if name in _POINT_FIELDS else full
        return self.replace(**fields)

    def with_estimates(self, ideal_point: np.ndarray, scale: np.ndarray) -> Self:
        """Fill in a bound scalarization's unset ideal point and scale, if it has these fields."""
        shape = (*self.batch_shape, len(scale))
        unset = {name for name, value in vars(self).items() if value is None}
        filled = {}
        if "ideal_point" in unset:
            filled["ideal_point"] = np.broadcast_to(ideal_point, shape)
        if "scale" in unset:
            filled["scale"] = np.broadcast_to(scale, shape)
        return self.replace(**filled)

    def scaled_to(self, result: Front) -> Self:
        """Return a copy whose unset ``ideal_point`` and ``scale`` are those of a front.

        They are the front's best values and its ranges, as ``solve`` estimates them. Weights then
        mean the same in ``sample`` as they do in ``solve``.

        Args:
            result: A whole front, from ``solve`` without a scalarization.
        """
        is_front = hasattr(result, "f") and np.ndim(result.f) == 2 and hasattr(result, "maximize")
        if not is_front:
            raise TypeError(f"result must be a Result of solve, got {type(result).__name__}")
        f = np.asarray(result.f, float)
        ranges = np.ptp(f, axis=0) if len(f) else np.zeros(0)
        if not ranges.any():
            raise ValueError(
                f"result has {len(f)} point(s) and so no range; pass a whole front, from solve "
                "without a scalarization"
            )
        ideal_point = np.where(result.maximize, f.max(axis=0), f.min(axis=0))
        scale = np.where(ranges > 0, ranges, 1)
        return self.with_estimates(ideal_point, scale)

    def tree_flatten(self) -> tuple[list[Array], _Structure]:
        """Split the fields into those that JAX traces and those that are static."""
        traced_names = tuple(sorted(set(vars(self)) - set(self._static)))
        traced_values = [getattr(self, name) for name in traced_names]
        static_values = tuple(getattr(self, name) for name in self._static)
        return traced_values, (traced_names, static_values)

    @classmethod
    def tree_unflatten(cls, structure: _Structure, leaves: Iterable[Array]) -> Self:
        """Undo ``tree_flatten``."""
        traced_names, static_values = structure
        scalarization = object.__new__(cls)
        vars(scalarization).update(zip(traced_names, leaves, strict=True))
        vars(scalarization).update(zip(cls._static, static_values, strict=True))
        return scalarization

    def __repr__(self) -> str:
        fields = [f"{name}={value}" for name, value in vars(self).items() if value is not None]
        return f"{type(self).__name__}({', '.join(fields)})"


def _checked(name: str, value: ArrayLike) -> np.ndarray:
    """Return a constructor's argument as an array, if it is in the range that its name allows."""
    array = number_array(name, value)
    if name in ("scale", "smoothing") and np.any(array <= 0):
        raise ValueError(f"{name} must be positive, got {value!r}")
    if name in ("weights", "augmentation") and np.any(array < 0):
        raise ValueError(f"{name} must not be negative, got {value!r}; use the Problem's maximize")
    if name == "weights":
        has_positive_entry = np.any(np.atleast_1d(array) > 0, axis=-1)
        if not np.all(has_positive_entry):
            raise ValueError(f"weights needs a positive entry in every row, got {value!r}")
    if name == "p" and np.any(array < 1):
        raise ValueError(f"p must be at least 1, got {value!r}")
    return array


class WeightedSum(Scalarization):
    """The weighted sum ``sum(weights * z)``, with ``z = (f - ideal_point) / scale``.

    It reaches only the convex parts of a front.

    Args:
        weights: A non-negative number for each objective. Several rows make a batch.
        ideal_point: The origin of ``z``. Unless it is set, ``solve`` takes the front's best values
            and ``sample`` takes 0.
        scale: The unit of ``z``. Unless it is set, ``solve`` takes the front's ranges and
            ``sample`` takes 1. Pass 1 for weights in the objectives' own units.

    >>> float(WeightedSum([1, 2])([3, 4]))
    11.0
    """

    def __init__(
        self,
        weights: ArrayLike,
        *,
        ideal_point: ArrayLike | None = None,
        scale: ArrayLike | None = None,
    ) -> None:
        self._set(weights=weights, ideal_point=ideal_point, scale=scale)

    def terms(self, f: jax.Array) -> jax.Array:
        z = self._normalize(f, self.ideal_point)
        return jnp.sum(self.weights * z, keepdims=True)


class Compromise(Scalarization):
    """Compromise programming: the distance ``sum(|weights * z| ** p) ** (1 / p)``.

    Here ``z = (f - ideal_point) / scale``.

    Args:
        weights: A non-negative number for each objective. Several rows make a batch.
        p: The order of the norm, at least 1. As it grows, the distance tends to ``Tchebycheff``.
        ideal_point: The origin of ``z``, as in ``WeightedSum``.
        scale: The unit of ``z``, as in ``WeightedSum``.

    >>> float(Compromise([1, 1], p=2)([3, 4]))
    5.0
    """

    p: Array

    def __init__(
        self,
        weights: ArrayLike,
        p: ArrayLike = 2,
        *,
        ideal_point: ArrayLike | None = None,
        scale: ArrayLike | None = None,
    ) -> None:
        self._set(weights=weights, p=p, ideal_point=ideal_point, scale=scale)

    def terms(self, f: jax.Array) -> jax.Array:
        distances = jnp.abs(self.weights * self._normalize(f, self.ideal_point))
        # The largest distance is factored out, so that the powers cannot overflow.
        largest = jax.lax.stop_gradient(jnp.maximum(distances.max(), _TINY))
        powers = (distances / largest) ** self.p
        return largest * jnp.sum(powers, keepdims=True) ** (1 / self.p)


class Tchebycheff(Scalarization):
    """The weighted maximum ``max(weights * z) + augmentation * sum(z)``.

    Here ``z = (f - ideal_point) / scale``. It reaches every point of a front.

    Args:
        weights: A non-negative number for each objective. Several rows make a batch.
        ideal_point: The origin of ``z``, as in ``WeightedSum``.
        scale: The unit of ``z``, as in ``WeightedSum``.
        augmentation: The weight of the sum. A small positive one rules out weakly dominated optima.
        smoothing: If given, the maximum becomes ``smoothing * logsumexp(weights * z / smoothing)``.

    >>> float(Tchebycheff([1, 2], augmentation=0.5)([3, 4]))
    11.5
    """

    augmentation: Array
    smoothing: Array

    def __init__(
        self,
        weights: ArrayLike,
        *,
        ideal_point: ArrayLike | None = None,
        scale: ArrayLike | None = None,
        augmentation: ArrayLike = 0.0,
        smoothing: ArrayLike | None = None,
    ) -> None:
        self._set(
            weights=weights,
            ideal_point=ideal_point,
            scale=scale,
            augmentation=augmentation,
            smoothing=smoothing,
        )

    def terms(self, f: jax.Array) -> jax.Array:
        z = self._normalize(f, self.ideal_point)
        terms = self.weights * z
        if self.smoothing is not None:
            # The largest term is taken out first, since dividing it by smoothing could overflow.
            largest = jax.lax.stop_gradient(terms.max())
            exponents = (terms - largest) / self.smoothing
            terms = largest + self.smoothing * jax.nn.logsumexp(exponents, keepdims=True)
        return terms + self.augmentation * z.sum()


class Achievement(Scalarization):
    """Wierzbicki's achievement function, ``max(weights * d) + augmentation * sum(d)``.

    Here ``d = (f - reference_point) / scale``.

    Args:
        reference_point: The values that are aspired to; they may be attainable or not. Several rows
            make a batch.
        weights: A non-negative number for each objective.
        scale: The unit of ``d``, as in ``WeightedSum``.
        augmentation: The weight of the sum. A small positive one rules out weakly dominated optima.

    >>> float(Achievement([5, 5], augmentation=0)([3, 4]))
    -1.0
    """

    reference_point: Array
    augmentation: Array

    def __init__(
        self,
        reference_point: ArrayLike,
        weights: ArrayLike = 1,
        *,
        scale: ArrayLike | None = None,
        augmentation: ArrayLike = 1e-6,
    ) -> None:
        self._set(
            reference_point=reference_point,
            weights=weights,
            scale=scale,
            augmentation=augmentation,
        )

    def terms(self, f: jax.Array) -> jax.Array:
        distances = self._normalize(f, self.reference_point)
        return self.weights * distances + self.augmentation * distances.sum()


class GoalAttainment(Scalarization):
    """The least ``t`` with ``f <= goals + t * weights`` (Gembicki; Pascoletti and Serafini).

    It is the goal attainment of Jones, Tamiz and Ries (2010).

    Args:
        goals: The value that each objective should reach. Several rows make a batch.
        weights: How far each goal gives way for a unit of ``t``, in the objective's own units. A
            weight of zero makes its goal a hard limit.

    >>> float(GoalAttainment([1, 1], [1, 2])([3, 4]))
    2.0
    """

    goals: Array

    def __init__(self, goals: ArrayLike, weights: ArrayLike) -> None:
        self._set(goals=goals, weights=weights)

    def terms(self, f: jax.Array) -> jax.Array:
        is_soft = self.weights > 0
        shortfalls = f - self.goals
        divisors = jnp.where(is_soft, self.weights, 1)  # a zero would make the gradient NaN
        return jnp.where(is_soft, shortfalls / divisors, -jnp.inf)

    def excess(self, f: jax.Array) -> jax.Array:
        is_soft = self.weights > 0
        return jnp.where(is_soft, NOT_BINDING, f - self.goals)


class EpsilonConstraint(Scalarization):
    """One objective, while the others are no worse than their bounds.

    Args:
        objective: The name or the index of the objective to optimize.
        bounds: A dict from the names or indices of other objectives to their limits. Or a vector
            over all objectives, in which an infinite entry and that of ``objective`` set no limit.
            Several limits for an objective, or several rows, make a batch.

    >>> float(EpsilonConstraint(0, [np.inf, 5])([3, 4]))
    3.0
    """

    bounds: Array
    _static = ("objective", "limited")

    def __init__(self, objective: str | int, bounds: ArrayLike | Mapping[Any, ArrayLike]) -> None:
        self.objective: Any = objective  # a name or an index; ``bind`` makes it an index
        self.limited: tuple[str | int, ...] | None = None  # a dict's keys, until ``bind``
        limits: Array = bounds
        if isinstance(bounds, Mapping):
            if not bounds:
                raise ValueError("bounds is empty; limit at least one objective")
            self.limited = tuple(bounds)
            limits = np.stack(np.broadcast_arrays(*bounds.values()), axis=-1)
        if not isinstance(limits, jax.core.Tracer):
            limits = number_array("bounds", limits, infinite=True)
        self.bounds = limits

    def __call__(self, f: ArrayLike) -> jax.Array:
        if self.limited is not None or isinstance(self.objective, str):
            raise ValueError(
                "objective and bounds name objectives, which only a problem has; to call this "
                "directly, give an index and a vector"
            )
        return super().__call__(f)

    def bind(self, problem: Problem) -> Self:
        objective = objective_index("objective", self.objective, problem.names)
        bounds = self.bounds
        if self.limited is not None:
            bounds = np.full((*self.batch_shape, problem.n_objectives), np.inf)
            columns = [objective_index("bounds", name, problem.names) for name in self.limited]
            if objective in columns or len(set(columns)) < len(columns):
                raise ValueError(
                    f"bounds names {list(self.limited)}; limit each objective once, and not "
                    f"{self.objective!r}, which is optimized"
                )
            bounds[..., columns] = self.bounds
        by_position = self.replace(objective=objective, limited=None, bounds=bounds)
        return Scalarization.bind(by_position, problem)

    def terms(self, f: jax.Array) -> jax.Array:
        return f[self.objective][None]

    def excess(self, f: jax.Array) -> jax.Array:
        is_limited = jnp.isfinite(self.bounds) & (np.arange(f.size) != self.objective)
        return jnp.where(is_limited, f - self.bounds, NOT_BINDING)


class Custom(Scalarization):
    """A user's function of the objective vector, which it sees in the user's signs."""

    _static = ("function", "signs", "digest")

    def __init__(self, function: Callable[[jax.Array], Array]) -> None:
        self.function = function
        self.signs = (1,)
        self.digest = ""

    def bind(self, problem: Problem) -> Self:
        f = jax.ShapeDtypeStruct((problem.n_objectives,), jnp.result_type(float))
        traced = trace("scalarization", "s", self.function, f)
        if len(traced.names) != 1:
            raise ValueError(f"scalarization must return one number, got {len(traced.names)}")
        # The same function may read other globals by now, and must not get its old program. The
        # digest tells the two apart, but none can be taken of a function that closes over a tracer.
        has_tracer = any(isinstance(constant, jax.core.Tracer) for constant in traced.jaxpr.consts)
        digest = "" if has_tracer else traced.digest
        return self.replace(signs=tuple(problem.signs.tolist()), digest=digest)

    def terms(self, f: jax.Array) -> jax.Array:
        value = self.function(f * np.array(self.signs, f.dtype))
        return jnp.reshape(value, 1).astype(f.dtype)


def as_scalarization(scalarization: object) -> Scalarization:
    """Return a scalarization as it is, and wrap a user's function of the objective vector."""
    if isinstance(scalarization, Scalarization):
        return scalarization
    if callable(scalarization) and not isinstance(scalarization, type):
        return Custom(scalarization)
    raise TypeError(
        "scalarization must be one such as Tchebycheff(weights), or a function of the objective "
        f"vector, got {scalarization!r}"
    )
