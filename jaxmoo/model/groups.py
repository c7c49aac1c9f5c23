"""Finding the outputs that belong to one name."""

from collections.abc import Sequence

from jaxmoo.model.checks import did_you_mean

_MOST_LISTED = 20  # names in an error message


def group_rows(argument: str, name: str, names: Sequence[str]) -> list[int]:
    """Return the position of ``name`` or, for a vector, those of ``name[0]``, ``name[1]``, ...

    >>> group_rows("goal", "load", ["cost", "load[0]", "load[1]"])
    [1, 2]
    """
    rows = [row for row, output in enumerate(names) if name in (output, _group_of(output))]
    if rows:
        return rows
    groups = list(dict.fromkeys(map(_group_of, names)))
    listed = ", ".join(map(repr, groups[:_MOST_LISTED]))
    if len(groups) > _MOST_LISTED:
        listed += ", ..."
    hint = did_you_mean(name, groups)
    raise ValueError(f"{argument} names {name!r}, but the names are {listed}{hint}")


def _group_of(name: str) -> str:
    """Return ``"load"`` for ``"load[1]"``, and a name without an index as it is."""
    if not name.endswith("]"):
        return name
    group, _, _ = name.rpartition("[")
    return group
