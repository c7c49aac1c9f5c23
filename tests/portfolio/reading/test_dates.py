import pandas as pd
import pytest
from price_files import A, assert_prices, epoch, export, quotes, read

HOURS = quotes(0, dates=pd.date_range("2023-03-13 09:30", periods=60, freq="90min"))


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("label", ["timestamp", "k", ""])
@pytest.mark.parametrize("table", [A, HOURS], ids=["days", "hours"])
def test_epoch_times(unit, label, table):
    content = export(f"{label},X", "date close", table, epoch(unit))
    assert_prices(read(content)[0], {"X": table["close"]})


def test_an_epoch_time_off_the_minute_needs_a_label():
    content = export("k,X", "date close", dates=lambda dates: epoch("s")(dates) + 17.5)
    with pytest.raises(ValueError, match="set date"):
        read(content)
    assert_prices(read(content, date="k")[0], {"X": A["close"]})


@pytest.mark.parametrize(
    ("header", "date", "time"),
    [
        ("<DATE>,<TIME>", "%Y.%m.%d", "%H:%M:%S"),
        ("<DATE>,<TIME>", "%Y%m%d", "%H%M%S"),
        ("d,k", "%m/%d/%Y", "%I:%M %p"),
    ],
)
def test_a_column_of_clock_times_belongs_to_the_dates(header, date, time):
    times = HOURS.index.strftime(time)
    content = export(f"{header},Open,Close", "date time open close", HOURS, date, time=times)
    assert_prices(read(content)[0], {"prices": HOURS["close"]})


@pytest.mark.parametrize(
    "cell",
    [
        *("2023년 03월 15일", "2023- 03- 15", "2023-Mar-15", "15. März 2023", "15 mars 2023"),
        *("20230315 170000", "20230315  09:30:00", "15.03.2023 00:00:00.000 GMT+0100"),
        *("2023-03-15 16:00:00 EST", "2023-03-15 00:00:00+00"),
    ],
)
def test_spellings_of_a_date(cell):
    prices, _ = read(f"k;X\n{cell};1\n{cell.replace('15', '16')};2")
    assert prices.index.tolist() == [pd.Timestamp("2023-03-15"), pd.Timestamp("2023-03-16")]


@pytest.mark.parametrize("style", ["%b %d", "%b-%d", "%y-%m-%d", "%y/%m/%d"])
@pytest.mark.parametrize(
    "dates",
    [
        pd.bdate_range("2024-01-02", "2024-01-31"),
        pd.bdate_range("2024-12-02", "2024-12-18")[::-1],
        pd.date_range("2024-01-01", "2024-01-31"),
        pd.date_range("2024-01-03", periods=4, freq="7D"),
    ],
    ids=["weekdays", "december", "every day", "weeks"],
)
def test_the_days_of_one_month_are_not_read_as_years(style, dates):
    with pytest.raises(ValueError, match="write the years with four digits"):
        read(pd.DataFrame({"X": 5.5}, dates).to_csv(date_format=style), day_first=True)


@pytest.mark.parametrize(
    ("style", "spacing", "is_doubtful"),
    [
        ("%b-%y", "YE", False),
        ("%d/%m/%y", "YE", False),
        ("%b-%y", "YE-JUN", True),
        ("%b %y", "ME", False),
    ],
)
def test_short_years_stay_years(style, spacing, is_doubtful):
    table = pd.DataFrame({"X": 5.5}, pd.date_range("2011", periods=9, freq=spacing))
    prices, warning = read(table.to_csv(date_format=style))
    assert_prices(prices, table)
    assert ("as the year" in warning) == is_doubtful
