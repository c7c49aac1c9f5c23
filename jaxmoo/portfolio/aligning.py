"""Matching the user's values to the assets and the periods of a table of returns.

The first argument of most functions here, ``name``, is what an error calls the value.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmoo.model.checks import as_list, number_array, warn

Returns: TypeAlias = pd.DataFrame | ArrayLike  # periods by assets
PerAsset: TypeAlias = ArrayLike | Mapping[Any, float] | pd.Series  # one for all, in order, or named
PerPeriod: TypeAlias = ArrayLike | pd.Series  # one for all, in order, or by date
Group: TypeAlias = Hashable | Iterable[Hashable]  # names, positions, or a mask

_NUMERIC_KINDS = "iuf"  # NumPy's codes for integers, unsigned integers and floats
_HIGHEST_TYPICAL_RETURN = 0.5  # a positive series whose median is above this is a price
# How far given shares may be off: below zero by a solver's rounding, and in their sum by a table's.
_NEGATIVE_SHARE_TOLERANCE = 1e-6
_SUM_TOLERANCE = 1e-3
_MOST_DATES_PER_PERIOD = 1.5  # a series with more probably has shorter periods than the table


def listing(labels: Iterable[object], most: int = 5, separator: str = ", ") -> str:
    """Name the first few labels, and count the rest."""
    texts = [str(label) for label in labels]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return separator.join(texts[:most]) + rest


def as_floats(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Return a table of floats in which no asset repeats."""
    refuse_repeats(name, table.columns)
    dtypes = table.infer_objects().dtypes
    others = [asset for asset, dtype in dtypes.items() if dtype.kind not in _NUMERIC_KINDS]
    if others:
        raise TypeError(
            f"{name} must hold numbers only, unlike {listing(others)}; dates go in the index"
        )
    return table.astype(float)


def refuse_repeats(name: str, labels: pd.Index) -> None:
    """Refuse labels of which some occur twice."""
    if labels.has_duplicates:
        raise ValueError(f"{name} repeats {listing(labels[labels.duplicated()].unique())}")


def as_returns(name: str, returns: Returns) -> pd.DataFrame:
    """Return a checked table of floats, periods by assets."""
    shape = np.shape(returns)
    if len(shape) != 2 or shape[0] < 2 or shape[1] == 0:
        raise ValueError(
            f"{name} must be a table of two or more periods by assets, got shape {shape}"
        )
    if not isinstance(returns, pd.DataFrame):
        returns = pd.DataFrame(np.asarray(returns)).add_prefix("asset ")
    table = as_floats(name, returns)
    has_gap = ~np.isfinite(table).all()
    if has_gap.any():
        raise ValueError(
            f"{name} has missing or infinite values for {listing(table.columns[has_gap])}; "
            "portfolio.to_returns(prices) gives a table without any"
        )
    _refuse_prices(name, table.to_numpy())
    return table


def _refuse_prices(name: str, values: np.ndarray) -> None:
    """Refuse what should be returns, but is always positive and mostly above 50%."""
    if values.min() > 0 and np.median(values, axis=0).max() > _HIGHEST_TYPICAL_RETURN:
        raise ValueError(f"{name} looks like prices; pass portfolio.to_returns(prices)")


def per_asset(
    name: str, values: PerAsset, assets: pd.Index, default: float | None = None
) -> np.ndarray:
    """Return a number for each asset.

    Named values must cover all assets, and may name others. With a ``default`` it is the other way
    round: they may leave assets out, so an unknown name is probably misspelt.
    """
    if isinstance(values, Mapping | pd.Series):
        refuse_repeats(name, pd.Index(list(values.keys())))
        given = dict(values.items())
        if default is not None:
            _refuse_unknown(name, given, assets)
        elif missing := [asset for asset in assets if asset not in given]:
            raise ValueError(f"{name} has no value for {listing(missing)}")
        array = number_array(name, [given.get(asset, default) for asset in assets])
    else:
        array = number_array(name, values)
    if array.shape not in ((), assets.shape):
        raise ValueError(f"{name} has shape {array.shape}, but there are {len(assets)} assets")
    return np.broadcast_to(array, assets.shape).copy()


def shares(name: str, values: PerAsset, assets: pd.Index) -> np.ndarray:
    """Return a portfolio's share of each asset; the labels may leave out those not held."""
    array = per_asset(name, values, assets, default=0.0)
    if array.min() < -_NEGATIVE_SHARE_TOLERANCE or abs(array.sum() - 1) > _SUM_TOLERANCE:
        raise ValueError(
            f"{name} must be non-negative shares that sum to 1, got a sum of {array.sum():g} "
            f"and a least share of {array.min():g}"
        )
    return array / array.sum()


def members(name: str, group: Group, assets: pd.Index) -> np.ndarray:
    """Return the mask of a group given by names, by positions or as a mask."""
    given: Any = pd.Series(group) if isinstance(group, Mapping) else group
    labels = as_list(given)
    is_mask = bool(labels) and all(isinstance(label, bool | np.bool_) for label in labels)
    if is_mask:
        return per_asset(name, given, assets) > 0
    has_repeats = len(set(labels)) < len(labels)
    if has_repeats and set(labels) <= {0, 1}:
        raise ValueError(f"{name} repeats a position, 0 or 1; write a mask with True and False")

    are_assets_numbered = assets.dtype.kind in "iu"  # a number is then a name, never a position
    if not are_assets_numbered:
        at_position = dict(enumerate(assets))
        labels = [label if label in assets else at_position.get(label, label) for label in labels]
    _refuse_unknown(name, labels, assets)
    return assets.isin(labels)


def per_period(name: str, values: PerPeriod, table: pd.DataFrame) -> np.ndarray:
    """Return a number for each row of ``table``; a Series is matched by its index."""
    if isinstance(values, pd.DataFrame):
        values = values.squeeze("columns")
    if isinstance(values, pd.Series) and not isinstance(table.index, pd.RangeIndex):
        values = _on_dates(name, values, table.index)
    array = number_array(name, values)
    if array.shape not in ((), table.index.shape):
        raise ValueError(f"{name} has shape {array.shape}, but there are {len(table)} periods")
    return np.broadcast_to(array, len(table)).copy()


def _on_dates(name: str, series: pd.Series, dates: pd.Index) -> pd.Series:
    """Return a series's values on these dates; warn if it has many more between them."""
    refuse_repeats(name, series.index)
    matched = series.reindex(dates)
    if matched.isna().any():
        raise ValueError(f"{name} has no value for {listing(dates[matched.isna()])}")
    own_dates = series.dropna().index
    n_within = np.sum((own_dates >= dates.min()) & (own_dates <= dates.max()))
    if n_within > _MOST_DATES_PER_PERIOD * len(dates):
        warn(
            f"{name} has {n_within} dates within the {len(dates)} periods, and only those that "
            "match are used; if its periods are shorter, take both from one call of to_returns"
        )
    return matched


def market_returns(market: PerPeriod | None, table: pd.DataFrame) -> np.ndarray:
    """Return the market's return in each period of ``table``; by default the assets' average."""
    if market is None:
        market = table.to_numpy().mean(axis=1)
    values = per_period("market", market, table)
    if np.ptp(values) == 0:
        raise ValueError("beta is undefined, as the market's return never changes; pass market")
    _refuse_prices("market", values)
    return values


def _refuse_unknown(name: str, labels: Iterable[Hashable], assets: pd.Index) -> None:
    unknown = [label for label in labels if label not in assets]
    if unknown:
        raise ValueError(f"{name} names {listing(unknown)}, but the assets are {listing(assets)}")
