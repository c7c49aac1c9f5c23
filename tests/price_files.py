"""Invented quotes, and the means to write them as a vendor would."""

import io
import warnings

import numpy as np
import pandas as pd

from jaxmoo.portfolio import read_prices

DAYS = pd.bdate_range("2023-03-01", periods=40)


def quotes(seed, level=100.0, dates=DAYS, volatility=0.015, overnight=0.3):
    """Return the bars of a random walk, with what vendors write beside them."""
    random = np.random.default_rng(seed)
    n = len(dates)
    steps = random.normal(0, volatility / 4, (n, 17))
    steps[:, 0] *= 4 * overnight
    path = level * np.exp(steps.cumsum().reshape(n, 17))
    bars = {"open": path[:, 0], "high": path.max(1), "low": path.min(1), "close": path[:, -1]}
    table = pd.DataFrame(bars, dates).round(2)
    volume = np.exp(random.normal(14, 0.4, n)).astype(int)
    return table.assign(
        adjusted=(table["close"] * np.where(np.arange(n) < n // 2, 0.95, 0.96)).round(4),
        volume=volume,
        turnover=(volume * table["close"]).round(2),
        cap=(table["close"] * 73_456_789).round(),
        previous=table["close"].shift().bfill(),
        change=table["close"].diff().fillna(0).round(2),
        percent=(100 * table["close"].pct_change()).fillna(0).round(2),
        zero=0,
        one=1.0,
    )


A, B, C = quotes(1, 180), quotes(2, 40), quotes(3, 2500)


def export(header, fields, table=A, dates="%Y-%m-%d", separator=",", comma=False, **constants):
    """Write a header, and under it the fields that are listed with spaces; ``date`` is one."""
    stamps = table.index.strftime(dates) if isinstance(dates, str) else dates(table.index)
    frame = table.assign(date=stamps, **constants)[fields.split()]
    body = frame.to_csv(sep=separator, decimal="," if comma else ".", header=False, index=False)
    return f"{header}\n{body}" if header else body


def epoch(unit):
    return lambda dates: (dates - pd.Timestamp(0)) // pd.Timedelta(1, unit)


def workbook(table, **options):
    file = io.BytesIO()
    table.to_excel(file, engine="openpyxl", **options)
    return file.getvalue()


def read(content, **options):
    """Return the prices and the text of the warning, if any."""
    file = io.BytesIO(content.encode() if isinstance(content, str) else content)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prices = read_prices(file, **options)
    return prices, " ".join(str(warning.message) for warning in caught)


def assert_prices(prices, expected):
    """Compare with a dict of Series, in its order."""
    expected = pd.DataFrame(expected).sort_index()
    assert list(prices) == list(expected)
    assert prices.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(prices, expected, rtol=1e-12)
