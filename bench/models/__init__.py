"""Models of the kind that users bring, each with a reference front found without jaxmoo.

There are three sets. Settings may be chosen on `tuning` and `field`; `held-out` is only reported.
A set is imported when it is asked for.
"""

from importlib import import_module

SETS = {
    "tuning": "bench.models.tuning",
    "field": "bench.models.field",
    "held-out": "bench.models.held_out",
}


def builders(*names):
    """Return the function that builds each model, given names of sets or of models."""
    chosen = {}
    for name in names:
        chosen |= _members(name) if name in SETS else {name: _find(name)}
    return chosen


def _members(set_name):
    return {build.__name__: build for build in import_module(SETS[set_name]).MODELS}


def _find(name):
    for set_name in SETS:
        members = _members(set_name)
        if name in members:
            return members[name]
    raise ValueError(f"{name!r} is neither a model nor one of the sets {list(SETS)}")
