import pandas as pd
import pytest
from price_files import A, B, assert_prices, epoch, export, read

BOTH = pd.concat([A.assign(name="X", code=600519), B.assign(name="Y", code=7203)])
CLOSES = {"X": A["close"], "Y": B["close"]}


@pytest.mark.parametrize(
    ("header", "fields", "dates"),
    [
        (
            "BOARDID,TRADEDATE,SHORTNAME,SECID,VALUE,OPEN,LEGALCLOSEPRICE,CLOSE",
            "board date title name turnover open low close",
            "%Y-%m-%d",
        ),
        (
            "ts_code,trade_date,open,close,pre_close,vol",
            "name date open close previous volume",
            "%Y%m%d",
        ),
        ("DATA_PREGAO,CODNEG,NOMRES,PREABE,PREULT", "date name title open close", "%Y%m%d"),
        (
            "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<CLOSE>,<VOL>",
            "name board date zero open close volume",
            "%Y%m%d",
        ),
        ("symbol,open_time,close,close_time,volume", "name date close date volume", epoch("ms")),
        ("Datum,Titel,Wert,Volumen", "date name close volume", "%d.%m.%Y"),
    ],
)
def test_long_exports(header, fields, dates):
    prices, warning = read(export(header, fields, BOTH, dates, board="TQ", title="Firm"))
    assert_prices(prices, CLOSES)
    assert not warning


def test_codes_that_are_numbers():
    prices, _ = read(export("日期,股票代码,开盘,收盘,成交量", "date code open close volume", BOTH))
    assert_prices(prices, {"600519": A["close"], "7203": B["close"]})


def melted(*fields):
    return BOTH.rename_axis("date").reset_index().melt(["date", "name"], fields, "field")


def test_a_column_of_fields_selects_rows():
    rows = melted("open", "close", "volume")
    assert_prices(read(rows.to_csv(index=False))[0], CLOSES)
    assert_prices(read(rows.to_csv(index=False), price="open")[0], {"X": A["open"], "Y": B["open"]})
    by_ticker = rows.pivot(index=["date", "field"], columns="name", values="value")
    assert_prices(read(by_ticker.to_csv())[0], CLOSES)
    alone = rows[rows["name"] == "X"].drop(columns="name")
    assert_prices(read(alone.to_csv(index=False))[0], {"value": A["close"]})


@pytest.mark.parametrize("fields", [("close", "volume"), ("high", "close", "low")])
def test_fields_in_an_unknown_language_do_not_become_assets(fields):
    rows = melted(*fields).query("name == 'X'").drop(columns="name")
    content = rows.replace({field: field[::-1] for field in fields}).to_csv(index=False)
    with pytest.raises(ValueError, match="set price"):
        read(content)
    assert_prices(read(content, price="esolc")[0], {"value": A["close"]})


@pytest.mark.parametrize(
    ("label", "field", "message"),
    [
        ("Volume", "volume", "set price"),
        ("Open", "open", "set price"),
        ("Magn", "volume", "looks like a volume"),
        ("RET", "percent", "hold returns"),
        ("r", "percent", "hold returns"),
    ],
)
def test_the_only_column_of_numbers_need_not_be_a_price(label, field, message):
    with pytest.raises(ValueError, match=message):
        read(export(f"date,ticker,{label}", f"date name {field}", BOTH))


def test_a_text_that_never_changes_does_not_name_the_assets():
    content = export("Date,Blað,Currency,Close", "date name currency close", BOTH, currency="EUR")
    assert_prices(read(content)[0], CLOSES)


def test_several_assets_need_a_header():
    with pytest.raises(ValueError, match="no header"):
        read(export("", "name date open high low close", BOTH))
