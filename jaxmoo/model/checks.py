"""Argument checks whose errors name the argument, what it was and what to do."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import Any, Literal

import jax
import numpy as np

_LIMITS = {"variables": 10**6, "objectives": 255, "inequalities": 10**6, "equalities": 10**6}


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Return ``value`` as an int of at least ``minimum``; ``1e6`` counts as whole."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not float(value).is_integer() or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(value)  # type: ignore[call-overload]


def whole_fields(settings: Any, **minimums: int) -> None:
    """Make these fields of a frozen dataclass whole numbers, or None where that is the default."""
    for name, minimum in minimums.items():
        value, default = getattr(settings, name), getattr(type(settings), name)
        if value is not None or default is not None:
            object.__setattr__(settings, name, whole_number(name, value, minimum))


def one_number(
    name: str,
    value: Any,
    lower: float = -math.inf,
    upper: float = math.inf,
    *,
    exclusive: bool | Literal["lower", "upper"] = False,
    infinite: bool = False,
) -> float:
    """Return ``value`` as a float within the bounds; ``exclusive`` leaves out both or one."""
    number = number_array(name, value, infinite=infinite)
    above = exclusive in (True, "lower") and lower > -math.inf
    below = exclusive in (True, "upper") and upper < math.inf
    if not number.ndim and not isinstance(value, bool | str):
        is_excluded = (above and number == lower) or (below and number == upper)
        if lower <= number <= upper and not is_excluded:
            return float(number)
    sides = [f" {'above' if above else 'of at least'} {lower:g}"] * (lower > -math.inf)
    sides += [f" {'below' if below else 'of at most'} {upper:g}"] * (upper < math.inf)
    if len(sides) == 2 and above == below:
        sides = [f" between {lower:g} and {upper:g}" if above else f" from {lower:g} to {upper:g}"]
    raise ValueError(f"{name} must be one number{' and'.join(sides)}, got {value!r}")


def true_or_false(name: str, value: Any) -> bool:
    """Refuse anything else, since a string such as ``"no"`` would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def within_limit(what: str, count: int) -> int:
    """Refuse more variables, objectives, inequalities or equalities than any method can take."""
    if count > _LIMITS[what]:
        advice = (
            "lower the shape" if what == "variables" else "combine some with a sum or a maximum"
        )
        raise ValueError(f"{count:,} {what} are over the limit of {_LIMITS[what]:,}; {advice}")
    return count


def number_array(name: str, value: Any, *, infinite: bool = False) -> np.ndarray:
    """Return a float64 copy of ``value`` without NaN and, unless allowed, without infinity."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or an array of numbers, got {value!r}") from error
    if np.isnan(array).any():
        raise ValueError(f"{name} must not contain NaN, got {value!r}")
    if not infinite and np.isinf(array).any():
        raise ValueError(f"{name} must be finite, got {value!r}")
    return array


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def as_list(value: Any) -> list[Any]:
    """Return the items of ``value``, or ``[value]`` for one name, number or object."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def objective_index(argument: str, objective: Any, names: Sequence[str]) -> int:
    """Return the position of an objective given by its name or its index."""
    if isinstance(objective, str):
        if objective in names:
            return names.index(objective)
        close = difflib.get_close_matches(objective, names, n=1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"{argument} names {objective!r}, but the objectives are {names}{hint}")
    if isinstance(objective, bool | np.bool_) or not isinstance(objective, numbers.Integral):
        raise TypeError(f"{argument} takes objective names or indices, got {objective!r}")
    if not -len(names) <= int(objective) < len(names):
        raise ValueError(f"{argument} has index {objective}, but there are {len(names)} objectives")
    index = int(objective) % len(names)
    if str(objective) in names and names[index] != str(objective):
        raise ValueError(
            f"{argument} has {objective}, the index of {names[index]!r} but also the name of "
            "another objective; give the name as a string"
        )
    return index


def maximize_flags(maximize: Any, names: Sequence[str]) -> np.ndarray:
    """Take one flag, a flag for each objective, or names and indices."""
    if isinstance(maximize, np.ndarray | jax.Array):
        maximize = maximize.tolist()
    if isinstance(maximize, bool | np.bool_):
        return np.full(len(names), maximize)
    listed = as_list(maximize)
    if listed and all(isinstance(item, bool | np.bool_) for item in listed):
        if len(listed) != len(names):
            raise ValueError(f"maximize has {len(listed)} flags for {len(names)} objectives")
        return np.array(listed)
    chosen = [objective_index("maximize", item, names) for item in listed]
    if len(set(chosen)) < len(chosen):
        raise ValueError(
            f"maximize={maximize!r} repeats an objective; numbers are indices, so write flags as "
            "True and False"
        )
    return np.isin(np.arange(len(names)), chosen)


def by_name(argument: str, table: Any, names: Sequence[str]) -> Any:
    """Put the entries of a dict, a series or a table in the order of ``names``, on a last axis.

    Anything that has none of these labels is returned as it is, and counts by position.
    """
    labels = list(table.keys()) if hasattr(table, "keys") else []
    missing = [name for name in names if name not in labels]
    if len(missing) == len(names):
        return table
    if missing:
        raise ValueError(f"{argument} has the labels {labels}, but lacks {missing}")
    return np.stack([np.asarray(table[name]) for name in names], axis=-1)


def seed_words(seed: Any) -> tuple[int, ...]:
    """Return an int or a JAX key as the 32-bit words that seed a NumPy generator."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if isinstance(seed, numbers.Integral) and int(seed) >= 0:
        return divmod(int(seed), 2**32)
    words = np.asarray(seed)
    if words.dtype == np.uint32 and words.shape in ((2,), (4,)):
        return tuple(words.tolist())
    if words.dtype.kind in "iu" and words.shape == () and words >= 0:
        return seed_words(int(words))
    raise ValueError(f"seed must be a non-negative int or one JAX key, got {seed!r}")


def all_invalid(n_evaluations: int, x: Any) -> ValueError:
    """Return the error for a problem that gave no finite output."""
    return ValueError(
        f"all {n_evaluations:,} evaluations were NaN or infinite, for example at x = {x!r}"
    )


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package this is."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxmoo."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
