"""Draws of a problem's ``data``: lists whose items can each take its place."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import jax
import numpy as np

from jaxmoo.model.aliases import PyTree, Seed
from jaxmoo.model.checks import as_list, seed_words, whole_number
from jaxmoo.model.data import as_arrays
from jaxmoo.model.problem import Problem


class Bootstrap(list):
    """Draws made by resampling the data itself.

    It is a plain list, whose type tells ``front_bands`` that it can correct the front's optimism.
    A slice keeps the type.
    """

    def __getitem__(self, index: Any) -> PyTree:
        items = super().__getitem__(index)
        return Bootstrap(items) if isinstance(index, slice) else items


class _Sampler(Protocol):
    """A NumPyro ``MCMC`` that has run."""

    def get_samples(self) -> Mapping[str, Any]: ...


def bayesian_bootstrap(
    data: Mapping[str, PyTree], n_draws: int = 200, *, weights: str = "weights", seed: Seed = 0
) -> Bootstrap:
    """Give the observations random weights (Rubin 1981); they are taken to be independent.

    Each draw multiplies ``data[weights]`` by a flat Dirichlet vector, and restores its sum.

    Args:
        data: A problem's data, as a dict.
        n_draws: How many draws to make.
        weights: The key of a vector with a weight for each observation. The objectives must
            average by it.
        seed: An int or a JAX key.

    Returns:
        A list of dicts like ``data``, which differ only in the weights.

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
    random = _generator(seed)
    n_draws = whole_number("n_draws", n_draws)

    # Independent exponentials, divided by their sum, are a flat Dirichlet vector.
    drawn = given * random.exponential(size=(n_draws, len(given)))
    drawn *= given.sum() / drawn.sum(axis=1, keepdims=True)
    return Bootstrap({**data, weights: row} for row in drawn)


def block_bootstrap(
    data: PyTree,
    n_draws: int = 200,
    *,
    block_length: int | None = None,
    rows: Iterable[str] | str | None = None,
    seed: Seed = 0,
) -> Bootstrap:
    """Resample rows in blocks that wrap around, which keeps their dependence over time.

    This is the circular block bootstrap of Politis and Romano.

    Args:
        data: An array with a row for each observation, or a dict or other pytree of arrays.
        n_draws: How many draws to make.
        block_length: By default the cube root of the number of rows. 1 is the plain bootstrap.
        rows: The keys of a dict's entries that have a row for each observation. By default they
            are those as long as ``data["weights"]``, or else every array that is not one number.
        seed: An int or a JAX key.

    Returns:
        A list of draws, each shaped like ``data``.

    >>> np.diff(block_bootstrap(np.arange(9), block_length=3)[0][:3]) % 9
    array([1, 1])
    """
    _refuse_problem(data)
    data = as_arrays(data, is_traced=False)
    leaves, structure = jax.tree.flatten(data)
    leaves = [np.asarray(leaf) for leaf in leaves]
    resampled = np.flatnonzero(_holds_observations(data, rows))
    n_rows = _common_length([leaves[i] for i in resampled])

    draws = Bootstrap()
    for indices in block_indices(n_rows, n_draws, block_length, seed):
        drawn = list(leaves)
        for i in resampled:
            drawn[i] = leaves[i][indices]
        draws.append(jax.tree.unflatten(structure, drawn))
    return draws


def block_indices(n_rows: int, n_draws: int, block_length: int | None, seed: Seed) -> np.ndarray:
    """Return the rows of each draw of the circular block bootstrap, shaped (draws, rows)."""
    if block_length is None:
        block_length = round(n_rows ** (1 / 3))
    block_length = whole_number("block_length", block_length)
    if block_length >= n_rows:
        raise ValueError(f"block_length must be less than the {n_rows} rows, got {block_length}")
    n_draws = whole_number("n_draws", n_draws)

    n_blocks = math.ceil(n_rows / block_length)
    starts = _generator(seed).integers(n_rows, size=(n_draws, n_blocks, 1))
    blocks = starts + np.arange(block_length)
    rows = blocks.reshape(n_draws, -1)[:, :n_rows]
    return rows % n_rows  # a block that passes the end goes on at the start


def parameter_draws(
    data: Mapping[str, PyTree],
    source: Mapping[str, Any] | _Sampler,
    n_draws: int = 200,
    *,
    seed: Seed = 0,
) -> list[dict[str, PyTree]]:
    """Draw the entries of ``data`` that a prior or a posterior names; the others stay.

    Args:
        data: A problem's data, as a dict.
        source: A NumPyro ``MCMC`` that has run, a dict of samples along a first axis, or a dict of
            NumPyro distributions. Sampled names that ``data`` lacks, such as a noise scale, are
            passed over.
        n_draws: How many draws to make. Of more samples, an evenly spaced part is taken; of fewer,
            all are.
        seed: An int or a JAX key, for the distributions.

    Returns:
        A list of dicts like ``data``.

    >>> parameter_draws({"price": 0.0, "tax": 0.2}, {"price": np.array([3.0, 4.0])})[1]
    {'price': np.float64(4.0), 'tax': 0.2}
    """
    _refuse_problem(data)
    n_draws = whole_number("n_draws", n_draws)
    if hasattr(source, "get_samples"):
        source = source.get_samples()
    if not isinstance(data, Mapping) or not isinstance(source, Mapping):
        raise TypeError(
            "data must be a dict, and source a NumPyro MCMC or a dict of samples or distributions; "
            f"got {type(data).__name__} and {type(source).__name__}"
        )
    # A posterior may hold more than the data needs, but an unused prior is probably misspelt.
    unused = [name for name in source if name not in data]
    if len(unused) == len(source) or any(_is_distribution(source[name]) for name in unused):
        raise ValueError(f"source names {unused}, but data has only {list(data)}")

    random = _generator(seed)
    samples = {
        name: _samples(name, source[name], np.shape(data[name]), n_draws, random)
        for name in data
        if name in source
    }
    counts = {name: len(values) for name, values in samples.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(f"source must give each name equally many draws, got {counts}")

    draws = []
    for i in range(min(counts.values())):
        drawn = {name: values[i] for name, values in samples.items()}
        draws.append({**data, **drawn})
    return draws


def _refuse_problem(data: object) -> None:
    if isinstance(data, Problem):
        raise TypeError("data is a Problem; pass problem.data")


def _generator(seed: Seed) -> np.random.Generator:
    return np.random.default_rng(seed_words(seed))


def _holds_observations(data: PyTree, rows: Iterable[str] | str | None) -> list[bool]:
    """Tell for each leaf of ``data`` whether it has a row for each observation."""
    if rows is not None:
        keys = as_list(rows)
        if not isinstance(data, Mapping) or not set(keys) <= set(data):
            raise ValueError(f"rows must be keys of the dict data, got {rows!r}")
        return [path[0].key in keys for path, _ in jax.tree.leaves_with_path(data)]

    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(data)]
    has_weights = isinstance(data, Mapping) and np.ndim(data.get("weights", 0)) == 1
    if not has_weights:
        return [len(shape) > 0 for shape in shapes]

    n_observations = len(data["weights"])
    if any(len(shape) > 1 and shape[1] == n_observations for shape in shapes):
        raise ValueError(
            f"an array of data has {n_observations} columns, as many as there are observations, so "
            "its shapes do not tell what to resample; set rows to the keys of the observations"
        )
    return [len(shape) > 0 and shape[0] == n_observations for shape in shapes]


def _common_length(arrays: list[np.ndarray]) -> int:
    """Return the number of rows that the arrays to resample share."""
    first_axes = sorted({array.shape[:1] for array in arrays})  # empty for a single number
    if len(first_axes) != 1 or not first_axes[0] or first_axes[0][0] < 2:
        raise ValueError(
            f"the arrays to resample must share a first axis of two or more rows, got "
            f"{first_axes}; set rows to the keys of the observations"
        )
    return len(arrays[0])


def _is_distribution(source: object) -> bool:
    """Recognize a NumPyro distribution without importing NumPyro, which is slow."""
    return hasattr(source, "event_shape")


def _samples(
    name: str, source: Any, shape: tuple[int, ...], n_draws: int, random: np.random.Generator
) -> np.ndarray:
    """Return at most ``n_draws`` values of this ``shape``, from samples or a distribution."""
    if _is_distribution(source):
        # A distribution of fewer axes than the entry is drawn independently along the leading ones.
        n_leading = max(len(shape) - len(source.shape()), 0)
        key = jax.random.key(random.integers(2**31))  # any seed that fits an int32
        source = source.sample(key, (n_draws, *shape[:n_leading]))
    values = np.asarray(source)
    if values.shape[1:] != shape or not values.ndim or not len(values):
        raise ValueError(
            f"the draws of {name!r} have shape {values.shape}, but data[{name!r}] has shape "
            f"{shape}; they need that shape after one axis of draws"
        )
    evenly_spaced = np.linspace(0, len(values) - 1, min(n_draws, len(values)))
    return values[evenly_spaced.round().astype(int)]
