"""Argument checks whose errors name the argument, what it was and what to do.

A check takes the argument's name, for its message, and then the user's value. Most return the value
in the one form that the rest of the package works with.
"""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import Any, Literal

import jax
import numpy as np

_SIZE_LIMITS = {
    "variables": 10**6,
    "objectives": 255,
    "inequalities": 10**6,
    "equalities": 10**6,
}
_RAW_KEY_SHAPES = ((2,), (4,))  # JAX's generators have keys of two or four uint32 words


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    """Return ``value`` as an int of at least ``minimum``; ``1e6`` counts as whole."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not float(value).is_integer() or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(value)  # type: ignore[call-overload]


def whole_fields(settings: object, **minimums: int) -> None:
    """Check the named fields of a frozen dataclass with ``whole_number``, and store them as ints.

    A field whose default is None may also be None.
    """
    for name, minimum in minimums.items():
        value = getattr(settings, name)
        is_optional = getattr(type(settings), name) is None
        if value is None and is_optional:
            continue
        object.__setattr__(settings, name, whole_number(name, value, minimum))


def one_number(
    name: str,
    value: object,
    lower: float = -math.inf,
    upper: float = math.inf,
    *,
    exclusive: bool | Literal["lower", "upper"] = False,
    infinite: bool = False,
) -> float:
    """Return ``value`` as a float from ``lower`` to ``upper``.

    ``exclusive`` refuses both bounds themselves, or the one that it names. ``infinite`` allows an
    infinite value.
    """
    number = number_array(name, value, infinite=infinite)
    excludes_lower = exclusive in (True, "lower") and lower > -math.inf
    excludes_upper = exclusive in (True, "upper") and upper < math.inf
    is_one_number = number.ndim == 0 and not isinstance(value, bool | str)
    if is_one_number:
        meets_lower = number > lower if excludes_lower else number >= lower
        meets_upper = number < upper if excludes_upper else number <= upper
        if meets_lower and meets_upper:
            return float(number)
    allowed = _describe_range(lower, upper, excludes_lower, excludes_upper)
    raise ValueError(f"{name} must be one number{allowed}, got {value!r}")


def _describe_range(lower: float, upper: float, excludes_lower: bool, excludes_upper: bool) -> str:
    """Return the words that follow "one number", with a leading space unless there are none."""
    has_lower = lower > -math.inf
    has_upper = upper < math.inf
    if has_lower and has_upper:
        if excludes_lower and excludes_upper:
            return f" between {lower:g} and {upper:g}"
        if not excludes_lower and not excludes_upper:
            return f" from {lower:g} to {upper:g}"
    sides = []
    if has_lower:
        sides.append(f" above {lower:g}" if excludes_lower else f" of at least {lower:g}")
    if has_upper:
        sides.append(f" below {upper:g}" if excludes_upper else f" of at most {upper:g}")
    return " and".join(sides)


def true_or_false(name: str, value: object) -> bool:
    """Return a boolean, and refuse anything else: a string such as ``"no"`` would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def within_limit(what: str, count: int) -> int:
    """Refuse more variables, objectives, inequalities or equalities than any method can take."""
    limit = _SIZE_LIMITS[what]
    if count <= limit:
        return count
    advice = "lower the shape" if what == "variables" else "combine some with a sum or a maximum"
    raise ValueError(f"{count:,} {what} are over the limit of {limit:,}; {advice}")


def number_array(name: str, value: object, *, infinite: bool = False) -> np.ndarray:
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


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the strings in ``choices``."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, got {value!r}")


def as_list(value: object) -> list[Any]:
    """Return the items of ``value``, or ``[value]`` for one name, number or object."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return [value]


def did_you_mean(name: str, choices: Sequence[str]) -> str:
    """Return the end of a message that suggests the closest choice, or "" if none is close."""
    close = difflib.get_close_matches(name, choices, n=1)
    return f"; did you mean {close[0]!r}?" if close else ""


def objective_index(argument: str, objective: object, names: Sequence[str]) -> int:
    """Return the position of an objective given by its name or its index."""
    if isinstance(objective, str):
        if objective in names:
            return names.index(objective)
        hint = did_you_mean(objective, names)
        raise ValueError(f"{argument} names {objective!r}, but the objectives are {names}{hint}")
    if isinstance(objective, bool | np.bool_) or not isinstance(objective, numbers.Integral):
        raise TypeError(f"{argument} takes objective names or indices, got {objective!r}")
    if not -len(names) <= int(objective) < len(names):
        raise ValueError(f"{argument} has index {objective}, but there are {len(names)} objectives")
    index = int(objective) % len(names)
    is_ambiguous = str(objective) in names and names[index] != str(objective)
    if is_ambiguous:
        raise ValueError(
            f"{argument} has {objective}, the index of {names[index]!r} but also the name of "
            "another objective; give the name as a string"
        )
    return index


def maximize_flags(maximize: object, names: Sequence[str]) -> np.ndarray:
    """Return for each objective whether it is maximized.

    ``maximize`` is one flag for all objectives, a flag for each, or some names and indices.
    """
    if isinstance(maximize, np.ndarray | jax.Array):
        maximize = maximize.tolist()
    if isinstance(maximize, bool | np.bool_):
        return np.full(len(names), maximize)
    listed = as_list(maximize)
    if listed and all(isinstance(item, bool | np.bool_) for item in listed):
        if len(listed) != len(names):
            raise ValueError(f"maximize has {len(listed)} flags for {len(names)} objectives")
        return np.array(listed)
    indices = [objective_index("maximize", item, names) for item in listed]
    if len(set(indices)) < len(indices):
        raise ValueError(
            f"maximize={maximize!r} repeats an objective; numbers are indices, so write flags as "
            "True and False"
        )
    return np.isin(np.arange(len(names)), indices)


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


def seed_words(seed: object) -> tuple[int, ...]:
    """Return an int or a JAX key as the 32-bit words that seed a NumPy generator."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if isinstance(seed, numbers.Integral) and int(seed) >= 0:
        high_word, low_word = divmod(int(seed), 2**32)
        return high_word, low_word
    array = np.asarray(seed)
    if array.dtype == np.uint32 and array.shape in _RAW_KEY_SHAPES:
        return tuple(array.tolist())
    is_one_integer = array.dtype.kind in "iu" and array.shape == ()
    if is_one_integer and array >= 0:
        return seed_words(int(array))
    raise ValueError(f"seed must be a non-negative int or one JAX key, got {seed!r}")


def all_invalid(n_evaluations: int, x: object) -> ValueError:
    """Return the error for a problem that gave no finite output; ``x`` is an example."""
    return ValueError(
        f"all {n_evaluations:,} evaluations were NaN or infinite, for example at x = {x!r}"
    )


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package this is."""
    frame = inspect.currentframe()
    stack_level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxmoo."):
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, RuntimeWarning, stacklevel=stack_level)
