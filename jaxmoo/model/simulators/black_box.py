"""NumPy and simulator code as objectives."""

import contextlib
import inspect
import numbers
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxmoo.model.checks import by_name, true_or_false, whole_number, within_limit
from jaxmoo.model.functions.outputs import Outputs
from jaxmoo.model.simulators.callback import call_on_host
from jaxmoo.model.simulators.caller import Caller, calling_from_here
from jaxmoo.model.simulators.ledger import Ledger
from jaxmoo.model.simulators.lookup import Lookup
from jaxmoo.model.spaces.base import Space

FEW_EVALUATIONS = 25_000  # the default budget of a function that takes one point at a time


@dataclass
class Calls:
    """What a black box did during one run.

    An exception cannot cross compiled code, so it waits here. After one, or once ``should_stop``
    says so, the remaining points of the compiled chunk get NaN without a call.
    """

    should_stop: Callable[[], bool]
    caller: Caller | None = None
    batches: list[np.ndarray] = field(default_factory=list)  # rows of values, then their outputs
    count: int = 0
    error: BaseException | None = None
    cut_short: bool = False
    ledger: Ledger | None = None  # without one, a point that comes again is evaluated again
    inherited: Lookup | None = None  # from an earlier run, and not counted
    prepaid: Lookup | None = None  # from an earlier attempt at the same step, and counted


def takes_key(function: Callable[..., Any]) -> bool | None:
    """Tell whether a function has a parameter ``key``; None if its signature leaves that open."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return None
    is_open = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values())
    return True if "key" in parameters else None if is_open else False


class BlackBox:
    """A function that JAX cannot trace; made by ``black_box``."""

    def __init__(
        self,
        fn: Callable[..., Any],
        output_names: tuple[tuple[str, ...], ...],
        vectorized: bool,
        executor: Executor | None,
    ) -> None:
        self.fn, self.output_names = fn, output_names
        self.vectorized, self.executor = vectorized, executor
        self.default_budget = 300_000 if vectorized else FEW_EVALUATIONS
        self.takes_key = bool(takes_key(fn))
        self._sizes = [len(names) for names in output_names]
        self._calls: Calls | None = None
        self._in_use = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        return self.fn(*arguments)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_calls": None, "_in_use": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _in_use=threading.Lock())

    @property
    def is_cut_short(self) -> bool:
        """Whether the present run has had an exception or been stopped, and gets no more calls."""
        return self._calls is not None and self._calls.cut_short

    @contextlib.contextmanager
    def recording(self, should_stop: Callable[[], bool]) -> Iterator[Calls]:
        """Record the calls of one run, and hold back its exception."""
        if not self._in_use.acquire(blocking=False):
            raise RuntimeError("this black_box is in another run; make one for each thread")
        try:
            with calling_from_here() as caller:
                self._calls = Calls(lambda: caller.is_interrupted or should_stop(), caller)
                yield self._calls
        finally:
            self._calls = None
            self._in_use.release()

    def split(self, outputs: Any) -> tuple[Any, Any, Any]:
        """Cut the last axis into objectives, inequalities and equalities."""
        m, n_inequalities, _ = self._sizes
        end = m + n_inequalities
        return outputs[..., :m], outputs[..., m:end], outputs[..., end:]

    def call_from_jax(
        self, space: Space, data: Any, values: jax.Array, keys: Any
    ) -> tuple[Any, Any, Any]:
        """Evaluate one point from traced code; under ``vmap`` the whole batch is one callback."""

        def on_host(rows: np.ndarray, shared: Any) -> np.ndarray:
            return self.run(space, shared[0], rows, shared[1])

        return self.split(call_on_host(on_host, values, (data, keys), sum(self._sizes)))

    def run(self, space: Space, data: Any, values: np.ndarray, keys: Any = None) -> np.ndarray:
        """Evaluate rows of values on the host, and return rows of ``f``, ``g`` and ``h``.

        With ``keys``, each point is evaluated once for each of them, and the mean is returned.
        """
        values = np.clip(values.astype(np.float64), space.lower, space.upper)
        if self._calls is None or self._calls.ledger is None:
            return self._unless_known(space, data, values, keys)[0]
        return self._calls.ledger.look_up(values, partial(self._unless_known, space, data))

    def _unless_known(
        self, space: Space, data: Any, values: np.ndarray, keys: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the rows that nothing has paid for yet; also tell which rows have an answer."""
        outputs = np.full((len(values), sum(self._sizes)), np.nan)
        is_answered = np.zeros(len(values), bool)
        calls = self._calls or Calls(lambda: False)
        for known in filter(None, (calls.inherited, calls.prepaid)):
            unanswered = np.flatnonzero(~is_answered)
            found, matches = known.find(values[unanswered])
            outputs[unanswered[found]] = known.outputs[matches]
            is_answered[unanswered[found]] = True
            calls.count += len(found) * (known is calls.prepaid)
        if len(rows := np.flatnonzero(~is_answered)):
            outputs[rows], done = self._mean(space, data, values[rows], keys)
            is_answered[rows[:done]] = True
        return outputs, is_answered

    def _mean(
        self, space: Space, data: Any, values: np.ndarray, keys: Any = None
    ) -> tuple[np.ndarray, int]:
        n, repeats = len(values), 1 if keys is None else len(keys)
        each = None if keys is None else np.tile(np.asarray(keys), (n, 1))
        outputs, done = self.draw(space, data, np.repeat(values, repeats, axis=0), each)
        with np.errstate(all="ignore"):
            outputs, done = outputs.reshape(n, repeats, -1).mean(axis=1), done // repeats
        if self._calls is not None and done:
            self._calls.batches.append(np.hstack([values, outputs])[:done])
        return outputs, done

    def draw(
        self, space: Space, data: Any, values: np.ndarray, keys: Any
    ) -> tuple[np.ndarray, int]:
        """Evaluate each row with its own key, if any; also return how many rows were reached."""
        calls = self._calls or Calls(lambda: False)
        job = partial(self._draw, space, data, values, keys, calls)
        return job() if calls.caller is None else calls.caller.call(job)

    def _draw(
        self, space: Space, data: Any, values: np.ndarray, keys: Any, calls: Calls
    ) -> tuple[np.ndarray, int]:
        outputs = np.full((len(values), sum(self._sizes)), np.nan)
        done = 0
        try:
            with contextlib.closing(self._results(space, data, values, keys, calls)) as results:
                for rows in results:
                    outputs[done : done + len(rows)] = rows
                    done += len(rows)
        except BaseException as error:
            failed = space.unflatten(
                values if self.vectorized else values[min(done, len(values) - 1)]
            )
            error.add_note(f"The black box was called with x = {failed!r}")
            error.jaxmoo_x = failed  # type: ignore[attr-defined]
            if self._calls is None:
                raise
            calls.error = error
        calls.cut_short |= done < len(values)
        calls.count += done
        return outputs, done

    def _results(self, space: Space, data: Any, values: np.ndarray, keys: Any, calls: Calls) -> Any:
        if calls.cut_short or (calls.count and calls.should_stop()):
            return

        def job(rows: Any) -> Callable[[], Any]:
            extra = () if data is None else (data,)
            noise = {"key": keys[rows].copy()} if keys is not None and self.takes_key else {}
            return partial(self.fn, space.unflatten(values[rows].copy()), *extra, **noise)

        jobs = [job(slice(None))] if self.vectorized else list(map(job, range(len(values))))
        futures = [self.executor.submit(job) for job in jobs] if self.executor else []
        try:
            for i, call in enumerate(jobs):
                returned = futures[i].result() if futures else call()
                n = len(values) if self.vectorized else None
                yield self.as_rows(self._parts(returned), n, "the black_box returned")
                if calls.should_stop():
                    return
        finally:
            for future in futures:
                future.cancel()

    def _parts(self, returned: Any) -> list[Any]:
        if returned is None:
            raise ValueError("the black_box returned None; return numbers, or NaN if it fails")
        if isinstance(returned, Outputs):
            return [returned.f, *(self._joined(part) for part in returned[1:])]
        is_listed = isinstance(returned, tuple | list) and len(returned) in (2, 3)
        if not any(self._sizes[1:]):
            if is_listed and len({_shape_of(part) for part in returned}) > 1:
                raise ValueError(
                    f"the black_box returned {returned!r:.200}; if that is (f, g, h), give "
                    "black_box its n_inequalities and n_equalities"
                )
            return [returned, None, None]
        if not is_listed or (self._sizes[0] > 1 and isinstance(returned[0], numbers.Number)):
            raise ValueError(
                "a constrained black_box must return (f, g, h) or jaxmoo.Outputs(f, g=g, h=h), "
                f"got {returned!r}"
            )
        return [*returned, None][:3]

    def _joined(self, constraints: Any) -> Any:
        """Join the numbers and vectors of a dict, or of one point's list, in their order."""
        if isinstance(constraints, Mapping):
            pieces = list(constraints.values())
        elif isinstance(constraints, list | tuple) and not self.vectorized:
            pieces = list(constraints)
        else:
            return constraints
        if not pieces:
            return None
        booleans = [piece for piece in pieces if np.asarray(piece).dtype == bool]
        if booleans:  # which ``as_rows`` refuses, and joining would turn into numbers
            pieces = [np.zeros(np.shape(piece), bool) for piece in pieces]
        if self.vectorized:
            return np.column_stack(pieces)
        return np.concatenate([np.ravel(piece) for piece in pieces])

    def as_rows(self, parts: list[Any], n: int | None, source: str) -> np.ndarray:
        """Check and join ``f``, ``g`` and ``h`` of one point, or of a batch of ``n``."""
        columns = []
        for letter, part, names in zip("fgh", parts, self.output_names, strict=True):
            if isinstance(part, Mapping) and set(part) != set(names):
                raise ValueError(
                    f"{source} the keys {list(part)} for {letter}; list the objectives' keys in "
                    "names=..., and give constraints as vectors"
                )
            part = by_name(f"what {source} for {letter}", part, names)
            array = _real_numbers(() if part is None else part, f"{source} {letter}")
            shape = (len(names),) if n is None else (n, len(names))
            if array.shape != shape and not (len(names) <= 1 and array.size == np.prod(shape)):
                raise ValueError(
                    f"{source} {letter} of shape {array.shape}, but n_objectives, n_inequalities "
                    f"and n_equalities call for shape {shape}"
                )
            if letter != "f" and array.size and np.asarray(part).dtype == bool:
                raise TypeError(
                    f"{source} booleans for {letter}; give numbers instead, such as x[0] - 1 to "
                    "compare x[0] with 1"
                )
            columns.append(array.reshape(n or 1, len(names)))
        return np.concatenate(columns, axis=1)


def _shape_of(part: Any) -> Any:
    if isinstance(part, tuple | list):
        return (len(part),)
    return None if part is None else getattr(part, "shape", ())


def _real_numbers(part: Any, source: str) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        if not np.iscomplexobj(part):
            return np.asarray(part, dtype=np.float64)
    raise TypeError(f"{source} = {part!r}, which is not an array of real numbers")


def black_box(
    fn: Callable[..., Any],
    n_objectives: int,
    *,
    n_inequalities: int = 0,
    n_equalities: int = 0,
    names: Sequence[str] | None = None,
    vectorized: bool = False,
    executor: Executor | None = None,
) -> BlackBox:
    """Wrap NumPy or simulator code for use as a problem's ``objectives``.

    ``fn`` receives one valid point in float64, or a batch along the first axis if ``vectorized``.
    It returns the objectives or, with constraints, ``Outputs`` or a plain ``(f, g, h)``, where an
    absent part is ``None`` or empty. An ``executor`` evaluates a batch's points at the same time.
    Without one, ``fn`` runs on the thread that called ``solve``, with its NumPy error state.

    In a noisy problem, a ``fn`` with a parameter ``key`` gets two uint32 for each point, which can
    seed ``np.random.default_rng``. Points are then compared under the same noise.

    An exception from ``fn`` reaches the caller of ``solve`` as it is, with the point in its
    attribute ``jaxmoo_x`` and the front so far in ``jaxmoo_result``.

    >>> import numpy as np, jaxmoo as jm
    >>> box = black_box(lambda x: [np.sum(x), np.prod(1 - x)], 2, names=["cost", "risk"])
    >>> jm.Problem(box, jm.Real(0, 1, shape=2)).evaluate([0.5, 0.5]).f
    array([1.  , 0.25])
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, got {fn!r}")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}")
    counts = {
        "f": within_limit("objectives", whole_number("n_objectives", n_objectives)),
        "g": within_limit("inequalities", whole_number("n_inequalities", n_inequalities, 0)),
        "h": within_limit("equalities", whole_number("n_equalities", n_equalities, 0)),
    }
    labels = [tuple(f"{letter}{i}" for i in range(count)) for letter, count in counts.items()]
    if names is not None:
        labels[0] = (names,) if isinstance(names, str) else tuple(map(str, names))
        if not len(labels[0]) == len(set(labels[0])) == n_objectives:
            raise ValueError(f"names must hold {n_objectives} distinct names, got {names!r}")
    return BlackBox(fn, tuple(labels), true_or_false("vectorized", vectorized), executor)
