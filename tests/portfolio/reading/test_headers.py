import io

import numpy as np
import pandas as pd
import pytest
from price_files import A, B, assert_prices, read, workbook

FIELDS = {"Open": "open", "High": "high", "Low": "low", "Close": "close", "Volume": "volume"}


def download(fields=FIELDS, **assets):
    """Return columns of (field, ticker), as yfinance does."""
    assets = assets or {"LOW": A, "OPEN": B}
    columns = {(f, name): table[own] for f, own in fields.items() for name, table in assets.items()}
    return pd.DataFrame(columns).rename_axis(index="Date", columns=["Price", "Ticker"])


def as_workbook(text):
    cells = pd.read_csv(io.StringIO(text), header=None, dtype=str, names=range(12))
    return workbook(cells, header=False, index=False)


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, workbook, lambda table: table.T.to_csv()])
@pytest.mark.parametrize("is_tagged", [True, False])
@pytest.mark.parametrize("by_ticker", [True, False])
def test_tickers_and_fields_in_two_rows(write, is_tagged, by_ticker):
    table = download(FIELDS | {"Adj Close": "adjusted"})
    table = table.swaplevel(axis=1).sort_index(axis=1) if by_ticker else table
    content = write(table if is_tagged else table.rename_axis(columns=[None, None]))
    prices, warning = read(content)
    assert_prices(prices, {"LOW": A["adjusted"], "OPEN": B["adjusted"]})
    assert not warning
    assert_prices(read(content, price="Open")[0], {"LOW": A["open"], "OPEN": B["open"]})


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, workbook])
def test_one_ticker_and_numeric_tickers(write):
    assert_prices(read(write(download(X=A)))[0], {"X": A["close"]})
    prices, warning = read(write(download(**{"7203": A, "6758": B})))
    assert_prices(prices, {"7203": A["close"], "6758": B["close"]})
    assert not warning


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, workbook])
def test_an_empty_ticker_is_named(write):
    table = download(X=A, GONE=A * np.nan, Y=B)
    table.insert(0, ("Adj Close", "GONE"), np.nan)
    prices, warning = read(write(table))
    assert_prices(prices, {"X": A["close"], "Y": B["close"]})
    assert "GONE, which has no price" in warning


def test_a_mix_of_adjusted_and_plain_closes_is_reported():
    table = download(X=A, Y=B)
    table["Adj Close", "X"] = A["adjusted"]
    prices, warning = read(table.to_csv())
    assert_prices(prices[["X", "Y"]], {"X": A["adjusted"], "Y": B["close"]})
    assert "took the close of Y" in warning


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, workbook])
def test_unknown_fields_need_the_option_price(write):
    content = write(download({"Lok": "close", "Magn": "volume"}))
    with pytest.raises(ValueError, match="set price"):
        read(content)
    assert_prices(read(content, price="Lok")[0], {"LOW": A["close"], "OPEN": B["close"]})


@pytest.mark.parametrize(
    "style",
    ["{f}_{a}", "{a}_{f}", "{a}.{f}", "{f} {a}", "{a} - {f}", "('{f}', '{a}')", "{a} ({f})"],
)
@pytest.mark.parametrize("names", [("LOW", "OPEN"), ("BTC-USD", "^GSPC"), ("BRK.B", "7203.T")])
def test_tickers_and_fields_in_one_label(style, names):
    table = download(FIELDS | {"Adj Close": "adjusted"}, **dict(zip(names, [A, B], strict=True)))
    table.columns = [style.format(f=field, a=asset) for field, asset in table.columns]
    prices, warning = read(table.to_csv())
    assert_prices(prices, dict(zip(names, [A["adjusted"], B["adjusted"]], strict=True)))
    assert not warning


def test_joined_labels_beside_other_columns():
    columns = {"X_close": A["close"], "X_low": A["low"], "X_sma": A["previous"], "Gold": B["close"]}
    content = pd.DataFrame(columns).to_csv()
    assert_prices(read(content)[0], {"X": A["close"], "Gold": B["close"]})
    assert_prices(read(content, price="sma")[0], {"X": A["previous"], "Gold": B["close"]})


@pytest.mark.parametrize("write", [str, as_workbook])
@pytest.mark.parametrize(
    ("header", "fields"),
    [
        ("X,,,Y,\nDate,Close,,Date,Close", ["close"]),
        (",X,,,Y\nDate,PX_LAST,,Date,PX_LAST", ["close"]),
        ("X,,,Y,\nDatum,Wert,,Datum,Wert", ["close"]),
        ("Prices\nX,,,,Y,,\nDate,PX_VOLUME,PX_LAST,,Date,PX_VOLUME,PX_LAST", ["volume", "close"]),
        (",,X,,,,Y\nDate,Close,Open,,Date,Close,Open", ["close", "open"]),
        (",X,,,Y\n,Last Price,,,Last Price\nDates,PX_LAST,,Dates,PX_LAST", ["close"]),
        ("Date,X Open,X Close,,Date,Y Open,Y Close", ["open", "close"]),
    ],
)
def test_blocks_side_by_side_keep_their_own_dates(header, fields, write):
    short, long = A[5:20:2], B[::-1]
    left, right = (table[fields].reset_index() for table in (short, long))
    body = pd.concat([left.assign(spacer=""), right], axis=1).to_csv(header=False, index=False)
    prices, warning = read(write(f"{header}\n{body}"))
    assert_prices(prices, {"X": short["close"], "Y": long["close"]})
    assert not warning


def test_blocks_with_a_name_above_their_dates_and_no_fields():
    body = pd.concat([A["close"].reset_index(), B["close"][3:].reset_index()], axis=1)
    prices, _ = read("X,,Y,\n" + body.to_csv(header=False, index=False))
    assert_prices(prices, {"X": A["close"], "Y": B["close"][3:]})


def test_a_block_of_an_unknown_ticker_is_named():
    rows = (f"{date},{price},,#N/A Invalid Security,\n" for date, price in A["close"].items())
    prices, warning = read("X,,,GONE,\nDate,PX_LAST,,Date,PX_LAST\n" + "".join(rows))
    assert_prices(prices, {"X": A["close"]})
    assert "GONE, which has no price" in warning


@pytest.mark.parametrize(
    "row", [",Price,Total return", "Price,,", "Type,NAV,Index", ",Value,Value", "Field,Close,"]
)
def test_a_row_of_groups_loses_no_asset(row):
    table = pd.DataFrame({"X": A["close"], "NAV": B["close"]}).rename_axis("Date")
    assert_prices(read(f"{row}\n{table.to_csv()}")[0], table)
