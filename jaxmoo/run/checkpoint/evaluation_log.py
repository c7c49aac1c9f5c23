"""The file in which ``AskTell`` keeps all that it was told."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmoo.front import storage
from jaxmoo.model.aliases import PyTree
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Space, rebuild_space
from jaxmoo.run.checkpoint.file import release


@dataclass(frozen=True, eq=False, repr=False)
class Evaluations:
    """Every point that an ``AskTell`` was told of, in order, with its ``f``, ``g`` and ``h``.

    ``x`` is shaped like ``Result.x``, and ``release`` is the version of jaxmoo that asked. The
    first ``n_inherited`` points were asked for by another search, such as one with a smaller
    budget or by an earlier release, and the present search started from them.
    """

    x: PyTree
    f: np.ndarray
    g: np.ndarray
    h: np.ndarray
    names: tuple[str, ...]
    maximize: tuple[bool, ...]
    release: str
    n_inherited: int = 0  # not in version 1

    def __repr__(self) -> str:
        return f"Evaluations: {len(self.f):,} of {', '.join(self.names)}"


def write(
    path: storage.PathLike,
    problem: Problem,
    values: np.ndarray,
    parts: tuple[np.ndarray, np.ndarray, np.ndarray],
    n_inherited: int,
    arguments: dict[str, str],
) -> None:
    """Save rows of values, and the ``f``, ``g`` and ``h`` that were told of them."""
    content = {
        "values": values,
        **dict(zip("fgh", parts, strict=True)),
        "space": problem.space.describe(),
        "names": problem.names,
        "maximize": problem.maximize,
        "release": release(),
        "n_inherited": n_inherited,
        "arguments": arguments,
    }
    storage.write(path, *LAYOUT.holding(content))


def read(path: storage.PathLike) -> tuple[Evaluations, Space, dict[str, str] | None]:
    """Return a log, its space, and the fingerprints of its call, which versions 1 and 2 lack."""
    stored = storage.read(path, {LAYOUT.kind: LAYOUT.version})
    log = LAYOUT.rebuild(stored, path)
    return log, rebuild_space(stored.content["space"]), stored.content.get("arguments")


def _from_content(content: dict[str, Any], _: storage.PathLike) -> Evaluations:
    fields = {name: item for name, item in content.items() if name != "arguments"}
    x = rebuild_space(fields.pop("space")).unflatten(fields.pop("values"))
    return Evaluations(x, **fields)


LAYOUT = storage.Layout(kind="ask-tell", version=3, build=_from_content)
