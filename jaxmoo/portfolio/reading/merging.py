"""Joining the prices of several files."""

from typing import NamedTuple

import pandas as pd

from jaxmoo.portfolio.reading.files import File
from jaxmoo.portfolio.reading.labels import field_of, may_be_ticker


class Part(NamedTuple):
    """The prices of one file."""

    file: File
    prices: pd.DataFrame


def merge(parts: list[Part]) -> pd.DataFrame:
    """Set the assets side by side; one that is in several files must have one price for a date."""
    pieces: dict[str, list[tuple[File, pd.Series]]] = {}
    generic = _generic_labels(parts)
    for file, prices in parts:
        for label, column in prices.items():
            is_generic = label in generic and prices.shape[1] == 1
            asset = file.stem if is_generic else label
            pieces.setdefault(asset, []).append((file, column.dropna()))
    columns = {asset: _join(asset, own) for asset, own in pieces.items()}
    return pd.DataFrame(columns).sort_index().rename_axis("date")


def _generic_labels(parts: list[Part]) -> set[str]:
    """Find the labels of one-column files that name a field, and not the file's asset.

    That is a word like Close, or any label under which files differ on most of their dates.
    """
    singles = [part.prices for part in parts if part.prices.shape[1] == 1]
    generic = set()
    for label in {prices.columns[0] for prices in singles}:
        joined = pd.concat(prices[label] for prices in singles if label in prices)
        n_prices = joined.groupby(level=0).nunique()  # on each date
        mostly_differ = 2 * n_prices[n_prices > 1].sum() > n_prices.sum()
        if mostly_differ or (field_of(label) is not None and not may_be_ticker(label)):
            generic.add(label)
    return generic


def _join(asset: str, pieces: list[tuple[File, pd.Series]]) -> pd.Series:
    """Join one asset's prices from several files, which must agree on the dates they share."""
    joined = pd.concat([column for _, column in pieces])
    by_date = joined.groupby(level=0)
    n_prices = by_date.nunique()
    if n_prices.max() > 1:
        date = n_prices.idxmax()
        names = [file.name for file, column in pieces if date in column.index]
        raise ValueError(
            f"{' and '.join(names)} give {asset} different prices for {date:%Y-%m-%d}; leave one "
            "out or, if they are different assets, rename one"
        )
    return by_date.first()
