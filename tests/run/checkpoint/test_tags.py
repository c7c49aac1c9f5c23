import dataclasses
import enum
import importlib
import inspect
import pkgutil
import typing

import numpy as np
import pytest

import jaxmoo as jm
import jaxmoo.methods
from jaxmoo.front.archive import Points
from jaxmoo.model.scalarizations import Scalarization
from jaxmoo.run.checkpoint import tags
from jaxmoo.run.checkpoint.packing import pack, tag_of, unpack
from jaxmoo.run.report import Snapshot


class Moved(typing.NamedTuple):
    """``Snapshot`` as a later release might have it."""

    f: np.ndarray
    count: int
    archive_size: int
    seconds: float = 0.5


def states_of_the_methods():
    for module in pkgutil.walk_packages(jaxmoo.methods.__path__, "jaxmoo.methods."):
        if ".densify" not in module.name:  # it takes no checkpoint
            classes = inspect.getmembers(importlib.import_module(module.name), inspect.isclass)
            yield from (kind for name, kind in classes if name.endswith("State"))


def held_by(annotation):
    """Yield the package's records and enumerations that an annotation mentions."""
    if inspect.isclass(annotation) and annotation.__module__.startswith("jaxmoo"):
        is_record = issubclass(annotation, tuple) or dataclasses.is_dataclass(annotation)
        if is_record or issubclass(annotation, enum.Enum):
            yield annotation
    for part in typing.get_args(annotation):
        yield from held_by(part)


def test_every_class_that_a_state_can_hold_has_a_tag():
    tagged = [pkgutil.resolve_name(location) for location in tags.LOCATIONS.values()]
    public = (getattr(jm, name) for name in jm.__all__)
    needed = [kind for kind in public if inspect.isclass(kind) and issubclass(kind, Scalarization)]
    needed += [kind for state in states_of_the_methods() for kind in held_by(state)]
    for kind in tagged:
        needed += [held for hint in typing.get_type_hints(kind).values() for held in held_by(hint)]
    assert [kind for kind in needed if tag_of(kind) is None] == []
    assert [tag_of(kind) for kind in tagged] == list(tags.LOCATIONS)


def test_no_tag_of_the_first_format_is_lost():
    lost = {*tags.VERSION_1_PATHS.values(), *tags.MIGRATIONS} - {*tags.LOCATIONS, *tags.SUPERSEDED}
    inside_superseded = ("Phase", "Sizes", "Style", "Layout", "Frame", "Aims", "Tuning")
    assert lost == {f"smc.{name}" for name in inside_superseded}


def test_a_class_without_a_tag_is_refused_with_the_place_to_add_it():
    with pytest.raises(TypeError, match=r"Moved.*no tag in jaxmoo\.run\.checkpoint\.tags"):
        pack(Moved(np.zeros(1), 1, 1))


@pytest.mark.parametrize("name", [("solve.Snapshot",), ("jaxmoo.run.report", "Snapshot")])
def test_a_class_may_move_and_change_its_fields(monkeypatch, name):
    kind, tag, fields = pack(Snapshot(7, 3, np.ones(2)))
    assert tag == ("class", "solve.Snapshot")
    saved = (kind, ("class", *name), fields)
    monkeypatch.setattr("jaxmoo.front.archive.Moved", Moved, raising=False)
    monkeypatch.setattr(Moved, "__module__", Points.__module__)
    monkeypatch.setitem(tags.LOCATIONS, "solve.Snapshot", f"{Points.__module__}:Moved")
    with pytest.raises(ValueError, match=r"\['count', 'n_evaluations'\] of Moved have changed"):
        unpack(saved)

    def rename(fields):
        return {"count" if key == "n_evaluations" else key: fields[key] for key in fields}

    monkeypatch.setitem(tags.MIGRATIONS, "solve.Snapshot", rename)
    assert type(unpack(saved)) is Moved
    np.testing.assert_equal(tuple(unpack(saved)), (np.ones(2), 7, 3, 0.5))
