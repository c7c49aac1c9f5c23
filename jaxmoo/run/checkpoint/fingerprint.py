"""Short texts that tell one call's arguments from another's, the same in every process.

Checkpoints hold these texts, so a change to them would refuse the files that are already written.
"""

import dataclasses
import dis
import functools
import hashlib
import inspect
import numbers
from collections.abc import Iterator, Mapping
from types import CodeType
from typing import Any

import jax
import numpy as np

from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Array

_LONGEST = 120  # characters; of a longer text, only the start is shown beside a hash
_SHOWN_START = 100
_HASH_DIGITS = 12
_MOST_SHOWN_ENTRIES = 4  # of an array; a larger one shows its type, its shape and a hash

# The fields that jaxmoo 0.1.0 always spelled out. Any other field of the package's own classes
# shows only where it is not at its default, so that a new option refuses no older checkpoint.
_ALWAYS_SHOWN = {
    "Exact": "convex gap max_seconds",
    "GDEA": "noise_scale n_observations observed_x observed_f n_warmup alpha",
    "GoalAttainmentGibbs": "noise_scale n_observations observed_x observed_f n_warmup",
    "HypE": "ref mating n_particles n_samples n_moves reduce_to reduce_every reduction",
    "IndependenceMetropolis": "n_warmup thin target_acceptance",
    "NUTS": "n_warmup thin target_acceptance max_depth",
    "Posterior": "x f log_density names maximize space method parameters statistics status "
    "n_evaluations n_gradients n_invalid _are_particles _settings",
    "RandomSearch": "n_particles growth sampling guided evolve project stop tolerance dominates",
    "RandomWalk": "n_warmup thin target_acceptance",
    "SMC": "n_particles move n_moves resampling effective_share gradients",
}


def fingerprint(item: object) -> str:
    """Describe ``item`` readably, with a hash in place of what is too long to show."""
    text = _describe(item)
    if len(text) <= _LONGEST:
        return text
    return f"{text[:_SHOWN_START]}... #{digest(text)}"


def digest(content: str | bytes) -> str:
    """Return a short hash."""
    raw = content.encode() if isinstance(content, str) else content
    return hashlib.sha256(raw).hexdigest()[:_HASH_DIGITS]


def _describe(item: object) -> str:
    if isinstance(item, np.generic):
        item = item.item()
    if item is None or isinstance(item, str | numbers.Number | np.dtype | range):
        return repr(item)
    if isinstance(item, np.ndarray | jax.Array):
        return _describe_array(item)
    if isinstance(item, Problem):
        return _describe_problem(item)
    if isinstance(item, Mapping):
        entries = [f"{_describe(key)}: {_describe(value)}" for key, value in item.items()]
        return "{" + ", ".join(entries) + "}"
    if isinstance(item, list | tuple):
        return "[" + ", ".join(map(_describe, item)) + "]"
    if isinstance(item, functools.partial):
        return _describe([item.func, item.args, item.keywords])
    if inspect.ismethod(item):
        return f"{type(item.__self__).__name__}.{_describe_function(item.__func__)}"
    if inspect.isfunction(item):
        return _describe_function(item)
    return _describe_instance(item)


def _describe_array(array: Array) -> str:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    if array.size <= _MOST_SHOWN_ENTRIES or array.dtype.hasobject:
        return _describe(array.tolist())
    return f"{array.dtype}{list(array.shape)} #{digest(array.tobytes())}"


def _describe_problem(problem: Problem) -> str:
    """Hash what the JAX functions compute, the space, and the code of a black box."""
    jaxpr_digests = [traced.digest for traced in problem.traced.values()]
    black_box = problem.black_box.fn if problem.is_black_box else None
    content = _describe([jaxpr_digests, problem.space.describe(), black_box])
    return f"{problem!r} #{digest(content)}"


def _describe_instance(item: Any) -> str:
    """Describe a frozen dataclass or a pytree by its content, and another object by its class.

    The content of another object may change during a run, as a counter or a cache does.
    """
    name = type(item).__name__
    if dataclasses.is_dataclass(item) and item.__dataclass_params__.frozen:  # type: ignore[union-attr]
        return f"{name}({', '.join(_describe_fields(item))})"
    is_pytree = not jax.tree_util.all_leaves([item])
    if is_pytree:
        children, static = jax.tree_util.flatten_one_level(item)
        return f"{name}({_describe(list(children))}, {_describe(static)})"
    if hasattr(item, "__wrapped__"):  # a jitted or a cached function
        return _describe(item.__wrapped__)
    held_types = {type(value) for value in getattr(item, "__dict__", {}).values()}
    notable = [kind.__name__ for kind in held_types if kind.__module__ not in ("builtins", "numpy")]
    return f"{name}({', '.join(sorted(notable))})"


def _describe_fields(item: Any) -> Iterator[str]:
    """Yield ``name=value`` for the fields of a frozen dataclass."""
    is_ours = type(item).__module__.startswith("jaxmoo.")
    always_shown = _ALWAYS_SHOWN.get(type(item).__name__, "").split()
    for field in dataclasses.fields(item):
        text = _describe(getattr(item, field.name))
        is_default = field.default is not dataclasses.MISSING and text == _describe(field.default)
        is_left_out = is_ours and is_default and field.name not in always_shown
        if not is_left_out:
            yield f"{field.name}={text}"


def _describe_function(function: Any) -> str:
    """Hash the code, and what it reads from outside and never assigns.

    Numbers and arrays count by their values, and anything else by its name.
    """
    code = function.__code__
    outside = inspect.getclosurevars(function)
    assigned = {
        instruction.argval
        for instruction in dis.get_instructions(code)
        if instruction.opname.startswith("STORE_")
    }
    read = {}
    for name, value in sorted({**outside.globals, **outside.nonlocals}.items()):
        if name in assigned:
            continue
        if _is_numeric(value):
            read[name] = _describe(value)
        else:
            read[name] = getattr(value, "__name__", type(value).__name__)
    defaults = [value for value in function.__defaults__ or () if _is_numeric(value)]
    content = _describe([code_parts(code), read, defaults])
    return f"{function.__name__} #{digest(content)}"


def _is_numeric(value: object) -> bool:
    is_number = isinstance(value, numbers.Number) and not isinstance(value, bool)
    return is_number or isinstance(value, np.ndarray | jax.Array)


def code_parts(code: CodeType) -> list[object]:
    """Return what decides the behaviour of a code object, without its place in a file."""
    constants = [
        code_parts(constant) if inspect.iscode(constant) else constant
        for constant in code.co_consts
    ]
    return [code.co_code.hex(), code.co_names, constants]
