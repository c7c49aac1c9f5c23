"""A run's state as plain containers that storage can hold, and back.

An object is stored as its class's tag and its fields. Unpacking calls no constructor, and finds
only the classes that ``tags`` lists, so a file cannot run code.
"""

import dataclasses
import enum
import pkgutil
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.superseded import Superseded
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import Scalarization
from jaxmoo.run.checkpoint import tags


def own_objects(arguments: Iterable[object]) -> list[object]:
    """Return the ``known`` of ``pack`` and ``unpack``, from the arguments of a call.

    These are the objects that a state may refer to and no file can hold: the problem, its space,
    and the user's functions and classes. The call that resumes supplies them again.
    """
    known: list[object] = []
    for argument in arguments:
        if isinstance(argument, Scalarization):
            known.append(type(argument))
            known += [field for field in vars(argument).values() if callable(field)]
        elif isinstance(argument, Problem):
            known += [argument, argument.space]
        elif callable(argument):
            known.append(argument)
    return known


def pack(item: object, known: Sequence[object] = ()) -> Any:
    """Return ``item`` with each object replaced by a tuple that starts with its kind.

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
    if isinstance(item, type):
        if (tag := tag_of(item)) is None:
            raise TypeError(f"a checkpoint cannot hold {item!r}: it has no tag in {tags.__name__}")
        return "class", tag
    if _is_record(type(item)):
        fields = item._asdict() if hasattr(item, "_asdict") else vars(item)
        return "object", pack(type(item), known), pack(fields, known)
    raise TypeError(f"a checkpoint cannot hold {item!r}")


def unpack(item: Any, known: Sequence[object] = ()) -> Any:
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
        case ("class", *_):
            return _find_class(_tag_in(item))
        case ("object", kind, fields) if _tag_in(kind) in tags.SUPERSEDED:
            field_with_points = tags.SUPERSEDED[_tag_in(kind)]
            return Superseded(unpack(fields[field_with_points], known))
        case ("object", kind, fields):
            return _build(unpack(kind, known), unpack(fields, known))
    return item


def _tag_in(packed_class: Sequence[object]) -> str:
    """Return the tag in a packed class; version 1 stored its module and its name."""
    name = ".".join(map(str, packed_class[1:]))
    return tags.VERSION_1_PATHS.get(name, name)


def _is_record(kind: type) -> bool:
    """Tell whether the objects of a class are no more than their fields."""
    is_named_tuple = issubclass(kind, tuple) and hasattr(kind, "_fields")
    return is_named_tuple or issubclass(kind, Scalarization) or dataclasses.is_dataclass(kind)


def tag_of(kind: type) -> str | None:
    """Return the tag of a class, or ``None`` if it has none."""
    location = f"{kind.__module__}:{kind.__qualname__}"
    for tag, tagged_location in tags.LOCATIONS.items():
        if tagged_location == location:
            return tag
    return None


def _find_class(tag: str) -> type:
    if tag not in tags.LOCATIONS:
        raise ValueError(f"{tag} is not a part of any run's state in this release")
    return pkgutil.resolve_name(tags.LOCATIONS[tag])


def _build(kind: object, fields: tags.Fields) -> object:
    """Make an object from its saved fields, without calling its constructor."""
    if not isinstance(kind, type) or not _is_record(kind):
        raise ValueError(f"{kind!r} is not a part of any run's state")
    if (tag := tag_of(kind)) in tags.MIGRATIONS:
        fields = tags.MIGRATIONS[tag](fields)
    if not issubclass(kind, Scalarization):  # which declares no fields
        fields = _with_defaults(kind, fields)
    if issubclass(kind, tuple):
        return tuple.__new__(kind, fields.values())
    item: object = object.__new__(kind)
    vars(item).update(fields)
    return item


def _with_defaults(kind: Any, saved: tags.Fields) -> tags.Fields:
    """Return today's fields of a named tuple or a dataclass, in their order.

    A field that was added since the file was written takes its default.
    """
    if dataclasses.is_dataclass(kind):
        declared = dataclasses.fields(kind)
        names = [field.name for field in declared]
        defaults = {
            field.name: field.default
            for field in declared
            if field.default is not dataclasses.MISSING
        }
    else:
        names = kind._fields
        defaults = kind._field_defaults
    fields = defaults | saved
    if changed := sorted(set(fields) ^ set(names)):
        raise ValueError(f"the fields {changed} of {kind.__name__} have changed")
    return {name: fields[name] for name in names}
