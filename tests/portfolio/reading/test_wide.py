"""One asset's quotes under the headers of vendors, and assets that only sound like fields."""

import pandas as pd
import pytest
from price_files import A, B, C, assert_prices, epoch, export, quotes, read

BARS = "date open high low close volume"
INVESTING = "date close open high low size move"

EXPORTS = {
    "Yahoo": (
        "Date,Open,High,Low,Close*,Adj Close**,Volume",
        "date open high low close adjusted volume",
    ),
    "yfinance history": (
        "Date,Open,High,Low,Close,Volume,Dividends,Stock Splits,Capital Gains",
        BARS + " zero zero zero",
    ),
    "Bloomberg": ("Dates,PX_OPEN,PX_LAST,PX_VOLUME,CUR_MKT_CAP", "date open close volume cap"),
    "Refinitiv": (
        "Price History\nHigh,190,02-Mar-2023\nLow,170,09-Mar-2023\n"
        "Exchange Date,Close,Net,%Chg,Open,Low,High,Volume,Turnover - USD",
        "date close change percent open low high volume turnover",
    ),
    "Refinitiv fields": (
        "Date,TRDPRC_1,HIGH_1,LOW_1,ACVOL_UNS,OPEN_PRC",
        "date close high low volume open",
    ),
    "Stooq": ("Data,Otwarcie,Najwyższy,Najniższy,Zamknięcie,Wolumen", BARS),
    "Tiingo": (
        "date,close,high,low,open,volume,adjClose,adjVolume,divCash,splitFactor",
        "date close high low open volume adjusted volume zero one",
    ),
    "Alpha Vantage": (
        "date,1. open,2. high,3. low,4. close,5. adjusted close,6. volume",
        "date open high low close adjusted volume",
    ),
    "Nasdaq": ("Date,Close/Last,Volume,Open,High,Low", "date close volume open high low"),
    "CoinGecko": ("snapped_at,price,market_cap,total_volume", "date close cap turnover"),
    "CoinMarketCap": (
        "timeOpen,timeClose,name,open,high,low,close,volume,marketCap",
        "date date one open high low close turnover cap",
    ),
    "Tushare": (
        "ts_code,trade_date,open,high,low,close,pre_close,change,pct_chg,vol,amount",
        "code date open high low close previous change percent volume turnover",
    ),
    "AKShare": (
        "日期,开盘,收盘,最高,最低,成交量,成交额,涨跌幅",
        "date open close high low volume turnover percent",
    ),
    "KRX": (
        "일자,종가,대비,등락률,시가,고가,저가,거래량,거래대금,시가총액",
        "date close change percent open high low volume turnover cap",
    ),
    "Yahoo Japan": ("日付,始値,高値,安値,終値,出来高,調整後終値", BARS + " adjusted"),
    "B3": ("DATA,PREABE,PREMAX,PREMIN,PREULT,QUATOT,VOLTOT", BARS + " turnover"),
    "NSE": (
        "Date,series,OPEN,HIGH,LOW,PREV. CLOSE,ltp,close,VOLUME,VALUE",
        "date code open high low previous open close volume turnover",
    ),
    "J-Quants": ("Date,Close,AdjustmentOpen,AdjustmentClose", "date close open adjusted"),
    "Polygon": ("t,o,h,l,c,v", BARS),
    "a fund": ("Date,NAV,Change,% Change", "date close change percent"),
    "capitals": ("DATE,OPEN,HIGH,LOW,LAST", "date open high low close"),
    "units": ("Date,Close (USD),Volume BTC,Volume USD", "date close volume turnover"),
    "Investing es": ("Fecha,Último,Apertura,Máximo,Mínimo,Vol.,% var.", INVESTING),
    "Investing fr": ("Date,Dernier,Ouv., Plus Haut,Plus Bas,Vol.,Variation %", INVESTING),
    "Investing ru": ("Дата,Цена,Откр.,Макс.,Мин.,Объём,Изм. %", INVESTING),
    "Investing tr": ("Tarih,Şimdi,Aç\u0131l\u0131ş,Yüksek,Düşük,Hac.,Fark %", INVESTING),
    "Investing vi": ("Ngày,Lần cuối,Mở,Cao,Thấp,KL,% Thay đổi", INVESTING),
}


@pytest.mark.parametrize("vendor", EXPORTS)
def test_of_one_assets_quotes_only_the_close_is_read(vendor):
    header, fields = EXPORTS[vendor]
    prices, warning = read(export(header, fields, A[::-1], code="EQ", size="4.1M", move="-0.2%"))
    assert_prices(prices, {"prices": A["adjusted" if "adjusted" in fields else "close"]})
    assert not warning


def test_price_chooses_another_field():
    assert_prices(read(export(*EXPORTS["Stooq"]), price="otwarcie")[0], {"prices": A["open"]})
    with pytest.raises(ValueError, match="price='Mid' is not one of the columns Data, Otwarcie"):
        read(export(*EXPORTS["Stooq"]), price="Mid")


def test_an_empty_adjusted_close_gives_way_to_the_close():
    content = export("Date,Open,Close,Adj Close", "date open close none", none="")
    assert_prices(read(content)[0], {"prices": A["close"]})


@pytest.mark.parametrize(
    ("fields", "dates"),
    [("date time open high low close volume", "%Y.%m.%d"), (BARS + " zero", epoch("ms"))],
)
def test_metatrader_and_binance_need_no_header(fields, dates):
    prices, warning = read(export("", fields, dates=dates, time="00:00"))
    assert_prices(prices, {"prices": A["close"]})
    assert "no header" in warning


@pytest.mark.parametrize("fields", ["date close high low open", "date low high open close"])
def test_another_order_needs_a_header(fields):
    with pytest.raises(ValueError, match="no header"):
        read(export("", fields))


def test_a_header_without_a_cell_for_the_dates():
    content = export("Open High Low Close Volume", BARS, separator=" ")
    assert_prices(read(content)[0], {"prices": A["close"]})


def test_an_unquoted_thousands_mark_does_not_shift_the_close():
    with pytest.raises(ValueError, match="line 3 has more cells"):
        read("Date,Open,Close\n2020-01-02,998.5,999.5\n2020-01-03,1,001.5,1,002.5")


def three(labels, third=C["close"]):
    return dict(zip(labels.split(","), [A["close"], B["close"], third], strict=True))


@pytest.mark.parametrize(
    "labels",
    [
        *("OPEN,LOW,VOL", "OPEN,LOW,NAV", "LAST,OPEN,LOW", "C,V,O", "C,H,L", "HIGH,LOW,NAV"),
        *("open,low,nav", "NAV,VOL,GE", "Low,Medium,High", "Value,Growth,Low Vol", "Close,SPY,GLD"),
        *("C,Average,GE", "Value,Price,Growth", "Large,Mid,Price", "DAY,Month,NET"),
        *("Gold Price,Oil Price,High Yield", "A.Close,B.Close,C.Close", "VOD.L,VOD.O,VOD.C"),
        *("T. Rowe Price,Open Text,Close Brothers", "S&P 500,S&P 500 Low Vol,S&P 500 Value"),
    ],
)
def test_assets_that_sound_like_fields_are_kept(labels):
    prices, warning = read(pd.DataFrame(three(labels)).to_csv())
    assert_prices(prices, three(labels))
    assert not warning


@pytest.mark.parametrize("seed", range(10))
def test_assets_that_sound_like_fields_are_kept_at_one_level(seed):
    assets = {name: quotes(3 * seed + i)["close"] for i, name in enumerate(["OPEN", "LOW", "NAV"])}
    assert_prices(read(pd.DataFrame(assets).to_csv())[0], assets)


def test_fields_that_could_be_tickers_are_not_dropped_in_silence():
    prices, warning = read(export("DATE,OPEN,LOW,LAST", "date open low close"))
    assert_prices(prices, {"prices": A["close"]})
    assert "took OPEN, LOW as fields" in warning and "columns='all'" in warning


def test_another_asset_beside_the_quotes_is_not_dropped_in_silence():
    content = export("Date,Open,Close,Volume,SPY", "date open close volume spy", spy=B["close"])
    prices, warning = read(content)
    assert_prices(prices, {"prices": A["close"]})
    assert "column 'SPY', which may be another asset" in warning
    both = read(content, columns=["Close", "SPY"])[0]
    assert_prices(both, {"Close": A["close"], "SPY": B["close"]})
    with pytest.raises(ValueError, match="set columns"):
        read(pd.DataFrame(three("Close,SPY,GLD")).assign(Volume=A["volume"]).to_csv())


@pytest.mark.parametrize("label", ["Volume", "X Volume", "X - MARKET VALUE", "Wolumen", "成交量"])
def test_a_volume_among_assets_is_left_out_by_its_label(label):
    prices, warning = read(pd.DataFrame(three(f"X,Y,{label}", A["volume"])).to_csv())
    assert list(prices) == ["X", "Y"] and f"{label!r}, which is not a price" in warning


@pytest.mark.parametrize(
    ("header", "fields"),
    [
        ("Date,Open,High,Low,Volume", "date open high low volume"),
        ("Date,High,Low", "date high low"),
        ("Date,Open,Volume", "date open volume"),
        ("Date,Volume", "date volume"),
        ("Date,X_Open,X_Fin", "date open close"),
        ("Date,Close (USD),Close (EUR),Volume", "date close adjusted volume"),
    ],
)
def test_quotes_without_one_clear_close_are_refused(header, fields):
    with pytest.raises(ValueError, match="set price"):
        read(export(header, fields))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["Z"]}, "columns='Z' is not one of"),
        ({"columns": [1]}, "list of labels"),
        ({"columns": "all", "price": "X"}, "leave out asset and price"),
    ],
)
def test_a_wrong_choice_of_columns_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(export("Date,X", "date close"), **options)
