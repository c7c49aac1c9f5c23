import gzip
import io

import numpy as np
import pandas as pd
import pytest

from jaxmoo.portfolio import read_prices

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
CLEAN = pd.DataFrame(
    {"Müller": [1234.5, 1240.75, 1251.125], "ACME": [np.nan, 0.875, 0.9]},
    pd.to_datetime(["2020-01-02", "2020-01-03", "2020-01-13"]).rename("date"),
)
WIDE = CLEAN.to_csv()
LONG = CLEAN.melt(ignore_index=False, var_name="Ticker", value_name="Close").dropna()


def read(content, **options):
    return read_prices(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def assert_clean(prices):
    assert prices.index.tolist() == CLEAN.index.tolist()
    assert sorted(prices) == sorted(CLEAN)
    np.testing.assert_array_equal(prices[CLEAN.columns], CLEAN)


def workbook(**sheets):
    file = io.BytesIO()
    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name, startrow=2, startcol=1)
    return file.getvalue()


SAME = {
    **{
        name: WIDE.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    **{
        style: CLEAN.to_csv(date_format=style)
        for style in (
            *("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y%m%d", "%d-%b-%y", "%a, %B %d, %Y"),
            *("%Y-%m-%d 17:30:00-05:00", "%m/%d/%Y 4:00 PM"),
        )
    },
    "gzip": gzip.compress(WIDE.encode(), mtime=0),
    "old line ends": WIDE.replace("\n", "\r"),
    "newest first": CLEAN[::-1].to_csv(),
    "tabs": CLEAN.to_csv(sep="\t"),
    "row numbers": CLEAN.reset_index().to_csv(),
    "turned": CLEAN.T.to_csv(),
    "title, gaps and total": "Prices\nExported,2024-05-01\n\n" + WIDE + ",,\nTotal,3726,1.8\n",
    "units": WIDE.replace("ACME\n", "ACME\n,EUR,USD\n"),
    "serial dates": "Date,Müller,ACME\n43832,1234.5,#N/A\n43833,1240.75,.875\n43843,1251.125,9e-1",
    "continental": "Datum;Müller;ACME\n2.1.2020;1.234,5 €;-\n3.1.2020;1\xa0240,75;0,875\n"
    "13.1.2020;1251,125;0,9",
    "thousands": WIDE.replace("1234.5", '"$1,234.5"'),
    "own dates": "Date,Müller,Date,ACME\n2020-01-02,1234.5,2020-01-03,0.875\n"
    "2020-01-03,1240.75,2020-01-13,0.9\n2020-01-13,1251.125,,",
    "fields above tickers": pd.concat(
        {"Close": CLEAN, "Volume": 7 * CLEAN}, axis=1, names=["Price", "Ticker"]
    ).to_csv(),
    "fields below tickers": pd.concat({"Open": 7 * CLEAN, "Close": CLEAN}, axis=1)
    .swaplevel(axis=1)
    .rename_axis(columns=["Ticker", "Price"])
    .to_csv(),
    "long": LONG.sample(frac=1, random_state=0).to_csv(),
    "long, adjusted": LONG.assign(Adj_Close=LONG["Close"], Close=1.0).to_csv(),
    "long, unknown labels": LONG.set_axis(["Titel", "Wert"], axis=1).to_csv(),
    "long, repeated row": pd.concat([LONG, LONG[:1]]).to_csv(),
    "long, two spellings": LONG.to_csv().replace("Müller", "MU\u0308LLER.", 1),
    "workbook": workbook(notes=pd.DataFrame({"a": ["b"]}), prices=CLEAN),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_table(form):
    assert_clean(read(SAME[form]))


@pytest.mark.parametrize(
    ("content", "message", "option", "first"),
    [
        ("d,A\n01/02/2020,1\n01/03/2020,2", "line 2.*day_first", {"day_first": True}, 1),
        ("d;A\n2020-02-01;1.234\n2020-03-01;1.250", "1.234 or 1234", {"decimal": ","}, 1234),
        (
            "d,Лилия\n2020-02-01,5\n2020-03-01,6".encode("cp1251"),
            "encoding",
            {"encoding": "cp1251"},
            5,
        ),
        ("T,A\n20200201,5\n20200301,6", "set date", {"date": "T"}, 5),
        ("d,ticker,a,b\n2020-02-01,X,1,2\n2020-03-01,X,3,4", "set price", {"price": "b"}, 2),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(content, message, option, first):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **option).loc["2020-02-01"].tolist() == [first]


@pytest.mark.parametrize(
    ("style", "spacing"), [("%d/%m/%y", "B"), ("%b-%y", "ME"), ("%m/%d/%y", "W")]
)
def test_two_digit_years_that_keep_the_rows_in_order_are_years(style, spacing):
    dates = pd.date_range("2019-11-29", periods=40, freq=spacing)
    table = pd.DataFrame({"A": 5.5}, dates.rename("Date"))
    assert read(table[::-1].to_csv(date_format=style)).index.tolist() == dates.tolist()


def test_header_line_names_the_row_of_the_assets():
    assert_clean(read("Day,Food,Tools\n" + WIDE, header_line=2))


def test_several_sheets_of_prices_need_a_choice():
    content = workbook(old=2 * CLEAN, new=CLEAN)
    with pytest.raises(ValueError, match="set sheet"):
        read(content)
    assert_clean(read(content, sheet="new"))
    assert_clean(read(content, sheet=1))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (WIDE.split("\n", 1)[1], "no header"),
        (WIDE.replace("1240.75", "about 1240"), "line 3, Müller: 'about 1240' is not a number"),
        (WIDE.replace("1240.75", "1,240.75"), "line 3 has more cells"),
        (WIDE.replace("1240.75", '"1240,75"'), "decimal point.*decimal comma"),
        (WIDE.replace("1240.75", '"1240.75'), "line 3.*quotation mark"),
        (WIDE.replace("1240.75", "-0.01"), "hold returns"),
        (WIDE.replace("2020-01-03", "2020-02-30"), "line 3: '2020-02-30' is not a date"),
        (WIDE.replace("2020-01-03", "2020-01-0x"), "line 3: '2020-01-0x' is not a date"),
        (WIDE.replace("2020-01-03", "2020-01-02"), "lines 2 and 3 give Müller two prices"),
        (WIDE.replace("ACME", "Müller"), "several columns are called Müller"),
        ("d,A\n13/01/2020,1\n01/14/2020,2", "write all dates one way"),
        ("d,A\n24-01-30,1\n24-01-31,2\n24-02-01,3", "line 2: '24-01-30' ends in a year or a day"),
        ("d,A\nJan 30,1\nJan 31,2\nFeb 01,3", "write the years with four digits"),
        (SAME["workbook"][:300], "not a readable workbook"),
        (SAME["gzip"][:30], "truncated"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_quotes_of_one_asset_take_the_name_of_the_file(tmp_path):
    path = tmp_path / "BMW.csv"
    path.write_text("Date,Open,Close,Adj Close,Volume\n2020-01-02,1,2,3,4\n2020-01-03,2,3,4,5")
    assert read_prices(path).to_dict("list") == {"BMW": [3, 4]}


def test_tickers_that_look_like_fields_stay_assets():
    prices = read("Date,LOW,NAV,GE,Stock\n2020-01-02,1,2,3,4\n2020-01-03,1,2,3,4")
    assert list(prices) == ["LOW", "NAV", "GE", "Stock"]


def test_dropped_rows_and_splits_are_reported_in_one_warning():
    steps = np.random.default_rng(0).normal(0, 0.01, (40, 2))
    table = pd.DataFrame(np.exp(steps.cumsum(0)), pd.date_range("2020", periods=40), ["A", "B"])
    table.iloc[20:, 1] /= 4
    table.iloc[5, 0] = 0
    with pytest.warns(
        RuntimeWarning, match="left out line 42.*splits of B on 2020-01-21"
    ) as caught:
        prices = read(table.to_csv() + "Average,1,1\n")
    assert len(caught) == 1 and np.isnan(prices.iloc[5, 0])
    assert prices.attrs == {
        "dropped": ["line 42, which has no date", "line 7, A: a price of 0"],
        "splits": [("B", "2020-01-21", 4)],
    }


def test_public_files_agree_with_pandas(public_data):
    wide, long = (
        public_data / "prices" / n for n in ("us20-daily-wide.csv", "eurostoxx50-weekly-long.csv")
    )
    options = {"index_col": 0, "parse_dates": True}
    tables = {
        wide: pd.read_csv(wide, **options),
        long: pd.read_csv(long, **options).pivot(columns="symbol", values="close"),
    }
    for path, table in tables.items():
        prices = read_prices(path)
        assert prices.index.tolist() == table.index.tolist()
        np.testing.assert_allclose(prices[table.columns], table, 1e-12)
