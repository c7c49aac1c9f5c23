"""Ways to turn the objectives into one number to minimize.

Each is a pytree whose numbers are traced. Vectors have one entry for each objective, and a leading
axis on any of them makes a batch. Points are given in the user's units and signs. Throughout,
``z = (f - ideal_point) / scale`` with maximized objectives negated.
"""

import copy
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.checks import number_array, objective_index
from jaxmoo.model.functions.tracing import trace
from jaxmoo.model.problem import Problem

_POINTS = ("ideal_point", "reference_point", "goals", "bounds")
_VECTORS = (*_POINTS, "weights", "scale")


class Scalarization:
    """The largest of some smooth ``terms``, where no ``excess`` is positive.

    Gradient methods treat the terms and the excesses apart, and so do not stall at their kinks.
    """

    _static: ClassVar[tuple[str, ...]] = ()
    weights: Any
    ideal_point: Any = None
    scale: Any = None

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
        return scale[: self.excess(scale).size]

    def __call__(self, f: Any) -> jax.Array:
        """Return the value at one vector of minimized objectives; infinite past a hard limit."""
        f = jnp.asarray(f, float)
        if f.ndim != 1 or self.batch_shape:
            raise ValueError(
                f"one scalarization takes one vector of objectives, got a batch of shape "
                f"{self.batch_shape} and f of shape {f.shape}; use a loop or jax.vmap"
            )
        return jnp.where(jnp.any(self.excess(f) > 0), jnp.inf, self.terms(f).max())

    def _normalize(self, f: jax.Array, origin: Any) -> jax.Array:
        f = f if origin is None else f - origin
        return f if self.scale is None else f / self.scale

    def _set(self, **numbers: Any) -> None:
        for name, value in numbers.items():
            is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
            if value is not None:
                value = jnp.asarray(value) if is_traced else _checked(name, value)
            setattr(self, name, value)

    def _numbers(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in self._static and v is not None}

    def replace(self, **fields: Any) -> Self:
        """Return a copy with some fields replaced, unchecked."""
        other = copy.copy(self)
        vars(other).update(fields)
        return other

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """``(n,)`` for a batch of ``n`` scalarizations, and ``()`` for one."""
        shapes = {
            name: np.shape(value)[:-1] if name in _VECTORS else np.shape(value)
            for name, value in self._numbers().items()
        }
        sizes = set(shapes.values()) - {()}
        if len(sizes) > 1 or any(len(size) > 1 or 0 in size for size in sizes):
            raise ValueError(f"a batch needs one common, non-empty leading axis, got {shapes}")
        return sizes.pop() if sizes else ()

    def bind(self, problem: Problem) -> Self:
        """Check the lengths, negate maximized entries, and give every leaf ``batch_shape``.

        The result is a function of the problem's minimized objectives; ``vmap`` it over a batch.
        """
        m, batch, bound = problem.n_objectives, self.batch_shape, {}
        for name, value in self._numbers().items():
            if name in _VECTORS and np.ndim(value) and np.shape(value)[-1] != m:
                raise ValueError(
                    f"{name} has {np.shape(value)[-1]} entries, but the problem has {m} objectives"
                )
            full = value + np.zeros((*batch, m) if name in _VECTORS else batch, np.float32)
            bound[name] = full * problem.signs if name in _POINTS else full
        return self.replace(**bound)

    def with_estimates(self, ideal_point: np.ndarray, scale: np.ndarray) -> Self:
        """Fill in a bound scalarization's unset ideal point and scale."""
        shape = (*self.batch_shape, len(scale))
        estimates = {"ideal_point": ideal_point, "scale": scale}
        unset = [name for name in estimates if vars(self).get(name, 0) is None]
        return self.replace(**{name: np.broadcast_to(estimates[name], shape) for name in unset})

    def scaled_to(self, result: Any) -> Self:
        """Return a copy whose unset ``ideal_point`` and ``scale`` are those of a front.

        They are the best values and the ranges in ``result``, as ``solve`` estimates them. Weights
        then mean the same in ``sample`` as there.
        """
        f: Any = getattr(result, "f", None)
        if np.ndim(f) != 2 or not hasattr(result, "maximize"):
            raise TypeError(f"result must be a Result of solve, got {type(result).__name__}")
        f = np.asarray(f, float)
        ranges = np.ptp(f, axis=0) if len(f) else np.zeros(0)
        if not ranges.any():
            raise ValueError(
                f"result has {len(f)} point(s) and so no range; pass a whole front, from solve "
                "without a scalarization"
            )
        ideal_point = np.where(result.maximize, f.max(axis=0), f.min(axis=0))
        return self.with_estimates(ideal_point, np.where(ranges > 0, ranges, 1))

    def tree_flatten(self) -> tuple[list[Any], Any]:
        names = sorted(set(vars(self)) - set(self._static))
        static = tuple(getattr(self, name) for name in self._static)
        return [getattr(self, name) for name in names], (tuple(names), static)

    @classmethod
    def tree_unflatten(cls, structure: Any, leaves: Any) -> Self:
        self = object.__new__(cls)
        vars(self).update(zip((*structure[0], *cls._static), (*leaves, *structure[1]), strict=True))
        return self

    def __repr__(self) -> str:
        fields = ", ".join(f"{k}={v}" for k, v in vars(self).items() if v is not None)
        return f"{type(self).__name__}({fields})"


def _checked(name: str, value: Any) -> np.ndarray:
    array = number_array(name, value)
    if name in ("scale", "smoothing") and np.any(array <= 0):
        raise ValueError(f"{name} must be positive, got {value!r}")
    if name in ("weights", "augmentation") and np.any(array < 0):
        raise ValueError(f"{name} must not be negative, got {value!r}; use the Problem's maximize")
    if name == "weights" and not np.all(np.any(np.atleast_1d(array) > 0, axis=-1)):
        raise ValueError(f"weights needs a positive entry in every row, got {value!r}")
    if name == "p" and np.any(array < 1):
        raise ValueError(f"p must be at least 1, got {value!r}")
    return array


class WeightedSum(Scalarization):
    """``sum(weights * z)``. It reaches only the convex parts of a front.

    >>> float(WeightedSum([1, 2])([3, 4]))
    11.0
    """

    def __init__(self, weights: Any, *, ideal_point: Any = None, scale: Any = None) -> None:
        self._set(weights=weights, ideal_point=ideal_point, scale=scale)

    def terms(self, f: jax.Array) -> jax.Array:
        return jnp.sum(self.weights * self._normalize(f, self.ideal_point), keepdims=True)


class Compromise(Scalarization):
    """The distance to the ideal point, ``sum(|weights * z| ** p) ** (1 / p)``.

    >>> float(Compromise([1, 1], p=2)([3, 4]))
    5.0
    """

    p: Any

    def __init__(
        self, weights: Any, p: Any = 2, *, ideal_point: Any = None, scale: Any = None
    ) -> None:
        self._set(weights=weights, p=p, ideal_point=ideal_point, scale=scale)

    def terms(self, f: jax.Array) -> jax.Array:
        gaps = jnp.abs(self.weights * self._normalize(f, self.ideal_point))
        largest = jax.lax.stop_gradient(jnp.maximum(gaps.max(), 1e-30))  # against overflow
        return largest * jnp.sum((gaps / largest) ** self.p, keepdims=True) ** (1 / self.p)


class Tchebycheff(Scalarization):
    """``max(weights * z) + augmentation * sum(z)``. It reaches every point of a front.

    With ``smoothing`` the maximum is ``smoothing * logsumexp(weights * z / smoothing)``.

    >>> float(Tchebycheff([1, 2], augmentation=0.5)([3, 4]))
    11.5
    """

    augmentation: Any
    smoothing: Any

    def __init__(
        self,
        weights: Any,
        *,
        ideal_point: Any = None,
        scale: Any = None,
        augmentation: Any = 0.0,
        smoothing: Any = None,
    ) -> None:
        self._set(weights=weights, ideal_point=ideal_point, scale=scale)
        self._set(augmentation=augmentation, smoothing=smoothing)

    def terms(self, f: jax.Array) -> jax.Array:
        z = self._normalize(f, self.ideal_point)
        terms = self.weights * z
        if self.smoothing is not None:
            largest = jax.lax.stop_gradient(terms.max())  # the quotient would overflow
            below = (terms - largest) / self.smoothing
            terms = largest + self.smoothing * jax.nn.logsumexp(below, keepdims=True)
        return terms + self.augmentation * z.sum()


class Achievement(Scalarization):
    """Wierzbicki's ``max(weights * d) + augmentation * sum(d)``.

    Here ``d = (f - reference_point) / scale``. The reference point may be attainable or not.

    >>> float(Achievement([5, 5], augmentation=0)([3, 4]))
    -1.0
    """

    reference_point: Any
    augmentation: Any

    def __init__(
        self, reference_point: Any, weights: Any = 1, *, scale: Any = None, augmentation: Any = 1e-6
    ) -> None:
        self._set(reference_point=reference_point, weights=weights, scale=scale)
        self._set(augmentation=augmentation)

    def terms(self, f: jax.Array) -> jax.Array:
        distances = self._normalize(f, self.reference_point)
        return self.weights * distances + self.augmentation * distances.sum()


class GoalAttainment(Scalarization):
    """The least ``t`` with ``f <= goals + t * weights`` (Gembicki; Pascoletti and Serafini).

    Weights are in the objectives' units. A weight of zero makes its goal a hard limit.

    >>> float(GoalAttainment([1, 1], [1, 2])([3, 4]))
    2.0
    """

    goals: Any

    def __init__(self, goals: Any, weights: Any) -> None:
        self._set(goals=goals, weights=weights)

    def terms(self, f: jax.Array) -> jax.Array:
        soft = self.weights > 0
        return jnp.where(soft, (f - self.goals) / jnp.where(soft, self.weights, 1), -jnp.inf)

    def excess(self, f: jax.Array) -> jax.Array:
        return jnp.where(self.weights > 0, -1, f - self.goals)


class EpsilonConstraint(Scalarization):
    """One ``objective``, with the others no worse than their ``bounds``.

    ``bounds`` maps names or indices to limits, or is a vector over all objectives in which an
    infinite entry, and that of ``objective``, set no limit.

    >>> float(EpsilonConstraint(0, [np.inf, 5])([3, 4]))
    3.0
    """

    bounds: Any
    _static = ("objective", "limited")

    def __init__(self, objective: str | int, bounds: Any) -> None:
        self.objective: Any = objective
        self.limited = tuple(bounds) if isinstance(bounds, Mapping) else None
        if isinstance(bounds, Mapping):
            if not bounds:
                raise ValueError("bounds is empty; limit at least one objective")
            bounds = np.stack(np.broadcast_arrays(*bounds.values()), axis=-1)
        is_traced = isinstance(bounds, jax.core.Tracer)
        self.bounds = bounds if is_traced else number_array("bounds", bounds, infinite=True)

    def __call__(self, f: Any) -> jax.Array:
        if self.limited is not None or isinstance(self.objective, str):
            raise ValueError(
                "objective and bounds name objectives, which only a problem has; to call this "
                "directly, give an index and a vector"
            )
        return super().__call__(f)

    def bind(self, problem: Problem) -> Self:
        bounds, objective = self.bounds, objective_index("objective", self.objective, problem.names)
        if self.limited is not None:
            bounds = np.full((*self.batch_shape, problem.n_objectives), np.inf)
            columns = [objective_index("bounds", name, problem.names) for name in self.limited]
            if len({objective, *columns}) <= len(columns):
                raise ValueError(
                    f"bounds names {list(self.limited)}; limit each objective once, and not "
                    f"{self.objective!r}, which is optimized"
                )
            bounds[..., columns] = self.bounds
        complete = self.replace(objective=objective, limited=None, bounds=bounds)
        return Scalarization.bind(complete, problem)

    def terms(self, f: jax.Array) -> jax.Array:
        return f[self.objective][None]

    def excess(self, f: jax.Array) -> jax.Array:
        limited = jnp.isfinite(self.bounds) & (np.arange(f.size) != self.objective)
        return jnp.where(limited, f - self.bounds, -1)


class Custom(Scalarization):
    """A user's function of the objective vector, which it sees in the user's signs."""

    _static = ("function", "signs", "digest")

    def __init__(self, function: Callable[[jax.Array], Any]) -> None:
        self.function, self.signs, self.digest = function, (1,), ""

    def bind(self, problem: Problem) -> Self:
        f = jax.ShapeDtypeStruct((problem.n_objectives,), jnp.result_type(float))
        traced = trace("scalarization", "s", self.function, f)
        if len(traced.names) != 1:
            raise ValueError(f"scalarization must return one number, got {len(traced.names)}")
        # The same function may read other globals by now, and must not get its old program.
        is_open = any(isinstance(constant, jax.core.Tracer) for constant in traced.jaxpr.consts)
        digest = "" if is_open else traced.digest
        return self.replace(signs=tuple(problem.signs.tolist()), digest=digest)

    def terms(self, f: jax.Array) -> jax.Array:
        return jnp.reshape(self.function(f * np.array(self.signs, f.dtype)), 1).astype(f.dtype)


def as_scalarization(scalarization: Any) -> Scalarization:
    """Return a scalarization as it is, and wrap a user's function of the objective vector."""
    if isinstance(scalarization, Scalarization):
        return scalarization
    if callable(scalarization) and not isinstance(scalarization, type):
        return Custom(scalarization)
    raise TypeError(
        "scalarization must be one such as Tchebycheff(weights), or a function of the objective "
        f"vector, got {scalarization!r}"
    )
