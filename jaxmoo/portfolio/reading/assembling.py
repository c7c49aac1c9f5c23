"""From the chosen cells to a table of dates by assets."""

import math
import unicodedata

import pandas as pd

from jaxmoo.portfolio.aligning import listing
from jaxmoo.portfolio.reading.dates import parse_dates
from jaxmoo.portfolio.reading.evidence import refuse_returns, volumes
from jaxmoo.portfolio.reading.numbers import Cell, is_missing, parse_numbers
from jaxmoo.portfolio.reading.options import Report
from jaxmoo.portfolio.reading.table import ROWS_TRIED, Entry, Table


def assemble(entries: list[Entry], table: Table, report: Report) -> pd.DataFrame:
    """Return the prices of one file by ascending dates."""
    if not entries:
        raise ValueError("no named column holds prices; set price or columns to their labels")
    refuse_returns(_samples(entries), table.decimal)
    parsed = _parse(entries, table, report)
    prices = _pivot(_join_spellings(parsed, report), report)
    is_users_choice = table.options.price is not None or table.options.columns is not None
    if not is_users_choice and (jumpy := volumes(prices.tail(ROWS_TRIED))):
        report.notes.append(
            f"the prices of {listing(jumpy)} jump by factors, as volumes do; does the header match "
            "the columns?"
        )
    return prices


def _samples(entries: list[Entry]) -> list[list[Cell]]:
    """Return the first prices of each asset."""
    samples: dict[str, list[Cell]] = {}
    for entry in entries:
        sample = samples.setdefault(entry.asset, [])
        if len(sample) < ROWS_TRIED and not is_missing(entry.price):
            sample.append(entry.price)
    return list(samples.values())


def _parse(entries: list[Entry], table: Table, report: Report) -> pd.DataFrame:
    """Return the entries as a frame, having read each distinct cell once."""
    line_of_date: dict[Cell, int] = {}
    entry_of_price: dict[Cell, Entry] = {}
    for entry in entries:
        line_of_date.setdefault(entry.date, entry.line)
        entry_of_price.setdefault(entry.price, entry)
    dates = parse_dates(line_of_date, table.options.day_first, report.notes)
    places = {cell: f"line {entry.line}, {entry.asset}" for cell, entry in entry_of_price.items()}
    numbers = parse_numbers(places, table.options.decimal, table.decimal)
    for cell, number in numbers.items():
        if number < 0 or number == math.inf:
            raise ValueError(
                f"{places[cell]}: {cell!r} is not a price; does the file hold returns?"
            )
    frame = pd.DataFrame(entries, dtype=object)
    return frame.assign(
        date=pd.to_datetime(frame["date"].map(dates)),
        price=frame["price"].map(numbers).astype(float),
    )


def _join_spellings(frame: pd.DataFrame, report: Report) -> pd.DataFrame:
    """Take ``BMW``, ``bmw`` and ``BMW.`` as one asset, unless they share a date."""
    alike: dict[str, list[str]] = {}
    for name in frame["asset"].value_counts().index:
        plain_name = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        alike.setdefault(plain_name, []).append(name)
    for commonest, *others in alike.values():
        if not others:
            continue
        rows = frame["asset"].isin([commonest, *others])
        dates_of_each = frame[rows].drop_duplicates(["date", "asset"])["date"]
        if not dates_of_each.duplicated().any():
            frame.loc[rows, "asset"] = commonest
            report.notes.append(f"took {listing(map(repr, others))} as {commonest!r}")
    return frame


def _pivot(frame: pd.DataFrame, report: Report) -> pd.DataFrame:
    """Turn rows of a date, an asset and a price into dates by assets, in the file's order."""
    assets = list(frame["asset"].unique())
    frame = _without_repeats(_with_prices(frame, report), report)
    daily = frame.assign(date=frame["date"].dt.normalize())
    if not daily.duplicated(["date", "asset"]).any():
        frame = daily  # markets close at different hours of the same day
    prices = frame.pivot(index="date", columns="asset", values="price").sort_index()
    report.dropped += [f"{asset}, which has no price" for asset in assets if asset not in prices]
    kept = [asset for asset in assets if asset in prices]
    return prices[kept].set_axis(pd.Index(kept), axis="columns")


def _with_prices(frame: pd.DataFrame, report: Report) -> pd.DataFrame:
    """Keep the rows with a positive price; vendors write 0 for a missing one."""
    zeros = frame[frame["price"] == 0]
    report.dropped += [f"line {row.line}, {row.asset}: a price of 0" for row in zeros.itertuples()]
    priced = frame[frame["price"] > 0]
    if priced.empty:
        raise ValueError("no column holds prices")
    unpriced_lines = sorted(set(frame["line"]) - set(priced["line"]))
    report.dropped += [f"line {line}, which has no price" for line in unpriced_lines]
    return priced


def _without_repeats(frame: pd.DataFrame, report: Report) -> pd.DataFrame:
    """Drop exact repeats, and refuse two prices for one asset and date."""
    is_repeat = frame.duplicated(["date", "asset", "price"])
    report.dropped += [f"line {line}, a repeat" for line in frame["line"][is_repeat].unique()]
    frame = frame[~is_repeat]
    clashes = frame[frame.duplicated(["date", "asset"], keep=False)].sort_values(["asset", "date"])
    if len(clashes):
        one, other = clashes.iloc[0], clashes.iloc[1]
        raise ValueError(
            f"lines {one['line']} and {other['line']} give {one['asset']} two prices for "
            f"{one['date']:%Y-%m-%d}; remove one or, if a column tells them apart, set asset to it"
        )
    return frame
