"""Opening any file that jaxmoo saves."""

import pkgutil
from typing import Any

from jaxmoo.front import storage
from jaxmoo.front.result import in_space
from jaxmoo.model.problem import Problem

_READERS = {  # by the kind of file; each is imported when it is needed
    "result": "jaxmoo.front.result:LAYOUT.load",
    "posterior": "jaxmoo.front.posterior:LAYOUT.load",
    "sweep": "jaxmoo.run.sweep.runs:LAYOUT.load",
    "checkpoint": "jaxmoo.run.checkpoint.file:LAYOUT.load",
    "ask-tell": "jaxmoo.run.checkpoint.evaluation_log:LAYOUT.load",
    "stochastic trade-offs": "jaxmoo.decide.stochastic_trade_offs:LAYOUT.load",
    "NIMBUS dialogue": "jaxmoo.decide:NIMBUS.load",
    "STEM dialogue": "jaxmoo.decide:STEM.load",
    "SWT dialogue": "jaxmoo.decide:SWT.load",
}


def load(path: storage.PathLike, problem: Problem | None = None) -> Any:
    """Return whatever was saved at ``path``, by this release or an earlier one.

    A file holds no code, and nothing is unpickled.

    Args:
        path: A file from a ``save`` method or a ``checkpoint`` argument.
        problem: A dialogue needs its problem again. With it, a result over ``Parameters`` has the
            model's own classes in ``x``, in place of nested dicts.

    Returns:
        The object that was saved. A checkpoint gives its call, its ``progress`` and its ``result``
        so far. That of an ``AskTell`` gives the ``x``, ``f``, ``g`` and ``h`` of every evaluation.

    >>> import tempfile, jaxmoo as jm
    >>> result = jm.solve(jm.Problem(lambda x: [x, -x], jm.Integer(1, 3)), jm.Exact())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/front.jaxmoo")
    ...     load(f"{folder}/front.jaxmoo").x
    array([1, 2, 3])
    """
    kind = storage.kind_of(path)
    if kind not in _READERS:
        raise ValueError(f"{path} holds a {kind!r}, which this jaxmoo cannot read; upgrade jaxmoo")
    if kind == "result" and problem is not None:
        return in_space(load(path), problem.space)
    needs_problem = kind.endswith("dialogue")
    if needs_problem and problem is None:
        raise TypeError(f"{path} holds a {kind}; pass its problem too")
    if not needs_problem and problem is not None:
        raise TypeError(f"{path} holds a {kind}; leave out problem")
    read = pkgutil.resolve_name(_READERS[kind])
    return read(path, problem) if needs_problem else read(path)
