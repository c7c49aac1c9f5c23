"""Short texts that tell one call's arguments from another's, the same in every process."""

import dataclasses
import dis
import functools
import hashlib
import inspect
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxmoo.model.problem import Problem
from jaxmoo.model.simulators.black_box import BlackBox

_LONGEST = 120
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


def fingerprint(item: Any) -> str:
    """Describe ``item`` readably, with a hash in place of what is too long to show."""
    text = _text(item)
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 20]}... #{digest(text)}"


def digest(content: str | bytes) -> str:
    """Return a short hash."""
    raw = content.encode() if isinstance(content, str) else content
    return hashlib.sha256(raw).hexdigest()[:12]


def _text(item: Any) -> str:
    if isinstance(item, np.generic):
        item = item.item()
    if item is None or isinstance(item, str | numbers.Number | np.dtype | range):
        return repr(item)
    if isinstance(item, np.ndarray | jax.Array):
        return _array(item)
    if isinstance(item, Problem):
        digests = [traced.digest for traced in item.traced.values()]
        box = item.objectives.fn if isinstance(item.objectives, BlackBox) else None
        return f"{item!r} #{digest(_text([digests, item.space.describe(), box]))}"
    if isinstance(item, Mapping):
        return f"{{{', '.join(f'{_text(k)}: {_text(v)}' for k, v in item.items())}}}"
    if isinstance(item, list | tuple):
        return f"[{', '.join(map(_text, item))}]"
    if isinstance(item, functools.partial):
        return _text([item.func, item.args, item.keywords])
    if inspect.ismethod(item):
        return f"{type(item.__self__).__name__}.{_function(item.__func__)}"
    return _function(item) if inspect.isfunction(item) else _instance(item)


def _array(array: Any) -> str:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(array) if is_key else array)
    if array.size <= 4 or array.dtype.hasobject:
        return _text(array.tolist())
    return f"{array.dtype}{list(array.shape)} #{digest(array.tobytes())}"


def _instance(item: Any) -> str:
    """Configurations and pytrees count by content; other objects change, so only by class."""
    name = type(item).__name__
    if dataclasses.is_dataclass(item) and item.__dataclass_params__.frozen:  # type: ignore[union-attr]
        return f"{name}({', '.join(_settings(item))})"
    if not jax.tree_util.all_leaves([item]):
        children, static = jax.tree_util.flatten_one_level(item)
        return f"{name}({_text(list(children))}, {_text(static)})"
    if hasattr(item, "__wrapped__"):
        return _text(item.__wrapped__)
    held = {type(value) for value in getattr(item, "__dict__", {}).values()}
    own = [kind.__name__ for kind in held if kind.__module__ not in ("builtins", "numpy")]
    return f"{name}({', '.join(sorted(own))})"


def _settings(item: Any) -> Iterator[str]:
    """Yield ``name=value`` for the fields of a frozen dataclass."""
    is_ours = type(item).__module__.startswith("jaxmoo.")
    always_shown = _ALWAYS_SHOWN.get(type(item).__name__, "").split()
    for field in dataclasses.fields(item):
        text = _text(getattr(item, field.name))
        is_default = field.default is not dataclasses.MISSING and text == _text(field.default)
        if not (is_ours and is_default) or field.name in always_shown:
            yield f"{field.name}={text}"


def _function(function: Any) -> str:
    """Hash the code, and the numbers and arrays that it reads from outside and never assigns."""
    code, outside = function.__code__, inspect.getclosurevars(function)
    assigned = {i.argval for i in dis.get_instructions(code) if i.opname.startswith("STORE_")}
    read = {
        name: _text(value)
        if _is_numeric(value)
        else getattr(value, "__name__", type(value).__name__)
        for name, value in sorted({**outside.globals, **outside.nonlocals}.items())
        if name not in assigned
    }
    defaults = [value for value in function.__defaults__ or () if _is_numeric(value)]
    return f"{function.__name__} #{digest(_text([code_parts(code), read, defaults]))}"


def _is_numeric(value: Any) -> bool:
    is_number = isinstance(value, numbers.Number) and not isinstance(value, bool)
    return is_number or isinstance(value, np.ndarray | jax.Array)


def code_parts(code: Any) -> list[Any]:
    """Return what decides the behaviour of a code object, without its place in a file."""
    constants = [code_parts(c) if inspect.iscode(c) else c for c in code.co_consts]
    return [code.co_code.hex(), code.co_names, constants]
