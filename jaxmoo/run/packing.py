"""A run's state as plain containers that storage can hold, and back.

An object is stored as its class's name and its fields. Unpacking calls no constructor, and finds
classes only in the packages listed here, so a file cannot run code.
"""

import dataclasses
import enum
import importlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import Scalarization

_PACKAGES = ("jaxmoo", "jaxmoo_kernels")


def own_objects(arguments: Iterable[Any]) -> list[Any]:
    """List what a state may refer to, though no file can hold it, for ``known``."""
    known = []
    for argument in arguments:
        if isinstance(argument, Scalarization):
            known += [type(argument), *filter(callable, vars(argument).values())]
        elif isinstance(argument, Problem):
            known += [argument, argument.space]
        elif callable(argument):
            known.append(argument)
    return known


def pack(item: Any, known: Sequence[Any] = ()) -> Any:
    """Return ``item`` with each object replaced by a tuple that starts with a tag.

    A function or class in ``known`` comes from the caller, and only its position is stored.
    """
    if isinstance(item, jax.Array):
        if jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
            return "key", np.asarray(jax.random.key_data(item)), str(jax.random.key_impl(item))
        return "device", np.asarray(item)
    if isinstance(item, enum.Enum):
        return "member", pack(type(item), known), item.name
    if item is None or isinstance(item, str | int | float | np.ndarray | np.generic):
        return item
    if isinstance(item, list):
        return [pack(entry, known) for entry in item]
    if isinstance(item, Mapping):
        return {key: pack(value, known) for key, value in item.items()}
    if type(item) is tuple:
        return "tuple", pack(list(item), known)
    for position, other in enumerate(known):
        if item is other:
            return "known", position
    if isinstance(item, type) and item.__module__.split(".")[0] in _PACKAGES:
        return "class", item.__module__, item.__name__
    if _is_record(type(item)):
        fields = item._asdict() if hasattr(item, "_asdict") else vars(item)
        return "object", pack(type(item), known), pack(fields, known)
    raise TypeError(f"a checkpoint cannot hold {item!r}")


def unpack(item: Any, known: Sequence[Any] = ()) -> Any:
    """Undo ``pack``; raise ``ValueError`` where the classes are no longer what they were."""
    match item:
        case np.ndarray():  # newer NumPy lets an array match the sequences below
            return item
        case list():
            return [unpack(entry, known) for entry in item]
        case dict():
            return {key: unpack(value, known) for key, value in item.items()}
        case ("key", data, implementation):
            return jax.random.wrap_key_data(data, impl=implementation)
        case ("device", array):
            return jnp.asarray(array)
        case ("member", kind, name):
            return unpack(kind, known)[name]
        case ("tuple", entries):
            return tuple(unpack(entries, known))
        case ("known", position):
            return known[position]
        case ("class", module, name):
            return _find_class(module, name)
        case ("object", kind, fields):
            return _build(unpack(kind, known), unpack(fields, known))
    return item


def _is_record(kind: Any) -> bool:
    if not isinstance(kind, type):
        return False
    is_named_tuple = issubclass(kind, tuple) and hasattr(kind, "_fields")
    return is_named_tuple or issubclass(kind, Scalarization) or dataclasses.is_dataclass(kind)


def _find_class(module: str, name: str) -> Any:
    if module.split(".")[0] in _PACKAGES and "__" not in module:
        kind = getattr(importlib.import_module(module), name, None)
        if _is_record(kind) or isinstance(kind, enum.EnumType):
            return kind
    raise ValueError(f"{module}.{name} is not a part of any run's state")


def _build(kind: Any, fields: dict[str, Any]) -> Any:
    if not _is_record(kind):
        raise ValueError(f"{kind!r} is not a part of any run's state")
    if issubclass(kind, tuple):
        if tuple(fields) != kind._fields:  # type: ignore[attr-defined]
            raise ValueError(f"the fields of {kind.__name__} have changed")
        return tuple.__new__(kind, fields.values())
    item = object.__new__(kind)
    vars(item).update(fields)
    return item
