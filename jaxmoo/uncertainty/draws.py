"""Draws of a problem's ``data``: lists whose items can each take its place."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxmoo.model.checks import as_list, seed_words, whole_number
from jaxmoo.model.data import as_arrays
from jaxmoo.model.problem import Problem


class Bootstrap(list):
    """Draws made by resampling the data itself, by which ``front_bands`` corrects its optimism."""

    def __getitem__(self, index: Any) -> Any:
        items = super().__getitem__(index)
        return Bootstrap(items) if isinstance(index, slice) else items


def bayesian_bootstrap(
    data: Mapping[str, Any], n_draws: int = 200, *, weights: str = "weights", seed: Any = 0
) -> Bootstrap:
    """Give the observations random weights (Rubin 1981); they are taken to be independent.

    ``data[weights]`` is a vector with a weight for each observation, by which the objectives must
    average. Each draw multiplies it by a flat Dirichlet vector and restores its sum.

    >>> draws = bayesian_bootstrap({"claims": np.arange(4), "weights": np.ones(4)}, 10)
    >>> len(draws), float(draws[0]["weights"].sum().round(6))
    (10, 4.0)
    """
    _refuse_problem(data)
    if not isinstance(data, Mapping) or weights not in data:
        raise ValueError(
            f"data must be a dict with a weight for each observation under {weights!r}; add one "
            "and average by it in the objectives, or use block_bootstrap, which resamples rows"
        )
    given = np.asarray(data[weights], float)
    if given.ndim != 1 or not np.all(given >= 0) or not 0 < given.sum() < np.inf:
        raise ValueError(f"data[{weights!r}] must be a vector of non-negative weights, got {given}")
    drawn = given * _random(seed).exponential(size=(whole_number("n_draws", n_draws), len(given)))
    drawn *= given.sum() / drawn.sum(axis=1, keepdims=True)
    return Bootstrap({**data, weights: row} for row in drawn)


def block_bootstrap(
    data: Any,
    n_draws: int = 200,
    *,
    block_length: int | None = None,
    rows: Iterable[str] | str | None = None,
    seed: Any = 0,
) -> Bootstrap:
    """Resample rows in blocks that wrap around, which keeps their dependence over time.

    This is the circular block bootstrap of Politis and Romano. Each draw is shaped like ``data``.

    Args:
        data: An array with a row for each observation, or a dict or other pytree of arrays.
        block_length: By default the cube root of the number of rows. 1 is the plain bootstrap.
        rows: The keys of a dict's entries that have a row for each observation. By default they
            are those as long as ``data["weights"]``, or else every array that is not one number.

    >>> np.diff(block_bootstrap(np.arange(9), block_length=3)[0][:3]) % 9
    array([1, 1])
    """
    _refuse_problem(data)
    data = as_arrays(data, False)
    leaves, structure = jax.tree.flatten(data)
    leaves = [np.asarray(leaf) for leaf in leaves]
    chosen = _observed(data, rows)
    lengths = {leaf.shape[:1] for leaf, is_row in zip(leaves, chosen, strict=True) if is_row}
    if len(lengths) != 1 or min(lengths) < (2,):
        raise ValueError(
            f"the arrays to resample must share a first axis of two or more rows, got "
            f"{sorted(lengths)}; set rows to the keys of the observations"
        )
    pairs = list(zip(leaves, chosen, strict=True))
    indices = block_indices(min(lengths)[0], n_draws, block_length, seed)
    return Bootstrap(
        jax.tree.unflatten(structure, [a[index] if yes else a for a, yes in pairs])
        for index in indices
    )


def block_indices(n_rows: int, n_draws: int, block_length: int | None, seed: Any) -> np.ndarray:
    """Return the rows of each draw of the circular block bootstrap."""
    default = round(n_rows ** (1 / 3))
    length = whole_number("block_length", default if block_length is None else block_length)
    if length >= n_rows:
        raise ValueError(f"block_length must be less than the {n_rows} rows, got {length}")
    shape = (whole_number("n_draws", n_draws), -(-n_rows // length), 1)
    blocks = _random(seed).integers(n_rows, size=shape) + np.arange(length)
    return blocks.reshape(len(blocks), -1)[:, :n_rows] % n_rows


def parameter_draws(
    data: Mapping[str, Any], source: Any, n_draws: int = 200, *, seed: Any = 0
) -> list[dict[str, Any]]:
    """Draw the entries of ``data`` that a prior or a posterior names; the others stay.

    ``source`` is a NumPyro ``MCMC`` that has run, a dict of samples along a first axis, or a dict
    of NumPyro distributions. Of more than ``n_draws`` samples, an evenly spaced part is taken.
    Sampled names that ``data`` lacks, such as a noise scale, are passed over.

    >>> parameter_draws({"price": 0.0, "tax": 0.2}, {"price": np.array([3.0, 4.0])})[1]
    {'price': np.float64(4.0), 'tax': 0.2}
    """
    _refuse_problem(data)
    n_draws = whole_number("n_draws", n_draws)
    source = source.get_samples() if hasattr(source, "get_samples") else source
    if not isinstance(data, Mapping) or not isinstance(source, Mapping):
        raise TypeError(
            "data must be a dict, and source a NumPyro MCMC or a dict of samples or distributions; "
            f"got {type(data).__name__} and {type(source).__name__}"
        )
    unused = [name for name in source if name not in data]
    if len(unused) == len(source) or any(_is_distribution(source[name]) for name in unused):
        raise ValueError(f"source names {unused}, but data has only {list(data)}")
    random = _random(seed)
    samples = {
        name: _samples(name, source[name], np.shape(data[name]), n_draws, random)
        for name in data
        if name in source
    }
    counts = {name: len(values) for name, values in samples.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(f"source must give each name equally many draws, got {counts}")
    rows = zip(*samples.values(), strict=True)
    return [{**data, **dict(zip(samples, row, strict=True))} for row in rows]


def _refuse_problem(data: Any) -> None:
    if isinstance(data, Problem):
        raise TypeError("data is a Problem; pass problem.data")


def _random(seed: Any) -> np.random.Generator:
    return np.random.default_rng(seed_words(seed))


def _observed(data: Any, rows: Iterable[str] | str | None) -> list[bool]:
    """Tell for each leaf of ``data`` whether it has a row for each observation."""
    if rows is not None:
        keys = as_list(rows)
        if not isinstance(data, Mapping) or not set(keys) <= set(data):
            raise ValueError(f"rows must be keys of the dict data, got {rows!r}")
        return [path[0].key in keys for path, _ in jax.tree.leaves_with_path(data)]
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(data)]
    if not isinstance(data, Mapping) or np.ndim(data.get("weights", 0)) != 1:
        return [bool(shape) for shape in shapes]
    length = np.shape(data["weights"])
    if any(shape[1:2] == length for shape in shapes):
        raise ValueError(
            f"an array of data has {length[0]} columns, as many as there are observations, so its "
            "shapes do not tell what to resample; set rows to the keys of the observations"
        )
    return [shape[:1] == length for shape in shapes]


def _is_distribution(source: Any) -> bool:
    return hasattr(source, "event_shape")


def _samples(
    name: str, source: Any, shape: tuple[int, ...], n_draws: int, random: np.random.Generator
) -> np.ndarray:
    if _is_distribution(source):
        outer = shape[: max(len(shape) - len(source.shape()), 0)]
        source = source.sample(jax.random.key(random.integers(2**31)), (n_draws, *outer))
    values = np.asarray(source)
    if values.shape[1:] != shape or not values.ndim or not len(values):
        raise ValueError(
            f"the draws of {name!r} have shape {values.shape}, but data[{name!r}] has shape "
            f"{shape}; they need that shape after one axis of draws"
        )
    return values[np.linspace(0, len(values) - 1, min(n_draws, len(values))).round().astype(int)]
