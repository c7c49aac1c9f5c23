"""Matching the user's values to the assets and the periods of a table of returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmoo.model.checks import as_list, number_array, warn


def listing(labels: Any, most: int = 5, separator: str = ", ") -> str:
    """Name the first few labels, and count the rest."""
    labels = list(labels)
    rest = f" and {len(labels) - most} more" if len(labels) > most else ""
    return separator.join(map(str, labels[:most])) + rest


def as_floats(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Return a table of floats in which no asset repeats."""
    refuse_repeats(name, table.columns)
    dtypes = table.infer_objects().dtypes
    if others := [asset for asset, dtype in dtypes.items() if dtype.kind not in "iuf"]:
        raise TypeError(
            f"{name} must hold numbers only, unlike {listing(others)}; dates go in the index"
        )
    return table.astype(float)


def refuse_repeats(name: str, labels: pd.Index) -> None:
    if labels.has_duplicates:
        raise ValueError(f"{name} repeats {listing(labels[labels.duplicated()].unique())}")


def as_returns(name: str, returns: Any) -> pd.DataFrame:
    """Return a checked table of floats, periods by assets."""
    if np.ndim(returns) != 2 or len(returns) < 2 or not np.shape(returns)[1]:
        raise ValueError(
            f"{name} must be a table of two or more periods by assets, got shape "
            f"{np.shape(returns)}"
        )
    if not isinstance(returns, pd.DataFrame):
        returns = pd.DataFrame(np.asarray(returns)).add_prefix("asset ")
    table = as_floats(name, returns)
    missing = ~np.isfinite(table).all()
    if missing.any():
        raise ValueError(
            f"{name} has missing or infinite values for {listing(table.columns[missing])}; "
            "portfolio.to_returns(prices) gives a table without any"
        )
    _refuse_prices(name, table.to_numpy())
    return table


def _refuse_prices(name: str, values: np.ndarray) -> None:
    """Refuse what should be returns, but is always positive and mostly above 50%."""
    if values.min() > 0 and np.median(values, axis=0).max() > 0.5:
        raise ValueError(f"{name} looks like prices; pass portfolio.to_returns(prices)")


def per_asset(name: str, values: Any, assets: pd.Index, default: float | None = None) -> np.ndarray:
    """Return a number for each asset. Without a ``default``, labels must cover them all."""
    if isinstance(values, Mapping | pd.Series):
        refuse_repeats(name, pd.Index(list(values.keys())))
        given = dict(values.items())
        if default is not None:
            _check_known(name, given, assets)
        elif missing := [asset for asset in assets if asset not in given]:
            raise ValueError(f"{name} has no value for {listing(missing)}")
        values = [given.get(asset, default) for asset in assets]
    array = number_array(name, values)
    if array.shape not in ((), assets.shape):
        raise ValueError(f"{name} has shape {array.shape}, but there are {len(assets)} assets")
    return np.broadcast_to(array, assets.shape).copy()


def shares(name: str, values: Any, assets: pd.Index) -> np.ndarray:
    """Return a portfolio's share of each asset; the labels may leave out those not held."""
    array = per_asset(name, values, assets, 0.0)
    if array.min() < -1e-6 or abs(array.sum() - 1) > 1e-3:
        raise ValueError(
            f"{name} must be non-negative shares that sum to 1, got a sum of {array.sum():g} "
            f"and a least share of {array.min():g}"
        )
    return array / array.sum()


def members(name: str, group: Any, assets: pd.Index) -> np.ndarray:
    """Return the mask of a group given by names, by positions or as a mask."""
    if isinstance(group, Mapping):
        group = pd.Series(group)
    labels = as_list(group)
    if labels and all(isinstance(label, bool | np.bool_) for label in labels):
        return per_asset(name, group, assets) > 0
    if len(set(labels)) < len(labels) and set(labels) <= {0, 1}:
        raise ValueError(f"{name} repeats a position, 0 or 1; write a mask with True and False")
    if assets.dtype.kind not in "iu":
        positions: dict[Any, Any] = dict(enumerate(assets))
        labels = [label if label in assets else positions.get(label, label) for label in labels]
    _check_known(name, labels, assets)
    return assets.isin(labels)


def per_period(name: str, values: Any, table: pd.DataFrame) -> np.ndarray:
    """Return a number for each row of ``table``; a Series is matched by its index."""
    if isinstance(values, pd.DataFrame):
        values = values.squeeze("columns")
    if isinstance(values, pd.Series) and not isinstance(table.index, pd.RangeIndex):
        refuse_repeats(name, values.index)
        dates, values = values.dropna().index, values.reindex(table.index)
        if values.isna().any():
            raise ValueError(f"{name} has no value for {listing(table.index[values.isna()])}")
        n_within = np.sum((dates >= table.index.min()) & (dates <= table.index.max()))
        if n_within > 1.5 * len(table):
            warn(
                f"{name} has {n_within} dates within the {len(table)} periods, and only those that "
                "match are used; if its periods are shorter, take both from one call of to_returns"
            )
    array = number_array(name, values)
    if array.shape not in ((), table.index.shape):
        raise ValueError(f"{name} has shape {array.shape}, but there are {len(table)} periods")
    return np.broadcast_to(array, len(table)).copy()


def market_returns(market: Any, table: pd.DataFrame) -> np.ndarray:
    """Return the market's return in each period of ``table``; by default the assets' average."""
    values = per_period(
        "market", table.to_numpy().mean(axis=1) if market is None else market, table
    )
    if np.ptp(values) == 0:
        raise ValueError("beta is undefined, as the market's return never changes; pass market")
    _refuse_prices("market", values)
    return values


def _check_known(name: str, labels: Any, assets: pd.Index) -> None:
    if unknown := [label for label in labels if label not in assets]:
        raise ValueError(f"{name} names {listing(unknown)}, but the assets are {listing(assets)}")
