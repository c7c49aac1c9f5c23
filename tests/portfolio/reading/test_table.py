import pandas as pd
import pytest
from price_files import A, B, assert_prices, export, read

CLOSE = ("Date,Close", "date close")


def test_one_asset_below_another_is_refused_but_pages_are_joined():
    with pytest.raises(ValueError, match="line 24 starts another table"):
        read(f"X\n{export(*CLOSE, A[:20])}Y\n{export(*CLOSE, B[20:])}")
    prices, _ = read(f"Page 1\n{export(*CLOSE, A[:20])}Page 2\n{export(*CLOSE, A[20:])}")
    assert_prices(prices, {"Close": A["close"]})


def test_counts_of_days_in_a_first_column_without_a_label():
    content = export(",X", "date close", dates=lambda d: (d - pd.Timestamp("1899-12-30")).days)
    assert_prices(read(content)[0], {"X": A["close"]})


def test_own_dates_on_the_right_of_the_prices():
    blocks = [table["close"].reset_index().iloc[:, ::-1] for table in (A, B[7:])]
    body = pd.concat(blocks, axis=1).to_csv(header=False, index=False)
    assert_prices(read(f"X,Date,Y,Date\n{body}")[0], {"X": A["close"], "Y": B["close"][7:]})


def test_a_note_beside_a_block_does_not_name_it():
    header = "X,,Y,,Remarks\nDate,Close,Date,Close,"
    content = export(header, "date close date other note", other=B["close"], note="seen")
    assert_prices(read(content)[0], {"X": A["close"], "Y": B["close"]})


def test_a_volume_under_the_label_of_the_close_warns():
    assert "jump by factors" in read(export("Date,Volume,Close", "date close volume"))[1]
