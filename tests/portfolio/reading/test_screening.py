import pandas as pd
import pytest
from price_files import A, B, assert_prices, export, read, workbook

CLOSES = pd.DataFrame({"X": A["close"], "Y": B["close"]}).rename_axis("Date")


def test_row_numbers_and_parts_of_the_date_are_not_assets():
    table = CLOSES.assign(Year=2023, Month=CLOSES.index.month).reset_index().rename_axis("k")
    prices, warning = read(table.to_csv())
    assert_prices(prices, CLOSES)
    assert warning.count("which is not a price") == 3


def test_a_price_that_rises_by_one_is_no_row_number():
    assert list(read(CLOSES.assign(Z=range(1, 41)).to_csv())[0]) == ["X", "Y", "Z"]


def test_a_market_value_is_known_by_any_row_of_the_header():
    header = "Name,X,X - MARKET VALUE\nCode,X(P),X(MV)"
    prices, _ = read(export(header, "date close cap"))
    assert_prices(prices, {"X(P)": A["close"]})


def test_a_close_beside_a_volume_of_unknown_name():
    prices, warning = read(export("Date,Close,Stk", "date close volume"))
    assert_prices(prices, {"prices": A["close"]})
    assert "'Close' was taken as the close" in warning


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, workbook])
def test_one_field_above_all_assets(write):
    with pytest.raises(ValueError, match="calls every column 'Market Cap'"):
        read(write(pd.concat({"Market Cap": CLOSES}, axis=1)))
    opens = write(pd.concat({"Open": CLOSES}, axis=1))
    assert "calls every column 'Open', and none a close" in read(opens)[1]
    prices, warning = read(opens, price="Open")
    assert_prices(prices, CLOSES)
    assert not warning


def test_one_field_in_every_label():
    assert "none a close" in read(CLOSES.add_prefix("Open_").to_csv())[1]
    assert_prices(read(CLOSES.add_prefix("Open_").to_csv(), price="Open")[0], CLOSES)


@pytest.mark.parametrize("header", ["Date,Bid,Ask", "DATE,BID,ASK"])
def test_bid_and_ask_are_not_two_assets(header):
    with pytest.raises(ValueError, match="set price"):
        read(export(header, "date close ask", ask=A["close"] + 0.05))
