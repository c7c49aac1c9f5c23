import pytest
from price_files import A, B, assert_prices, export, read

CLOSE = ("Date,Close", "date close")


def test_one_asset_below_another_is_refused_but_pages_are_joined():
    with pytest.raises(ValueError, match="line 24 starts another table"):
        read(f"X\n{export(*CLOSE, A[:20])}Y\n{export(*CLOSE, B[20:])}")
    prices, _ = read(f"Page 1\n{export(*CLOSE, A[:20])}Page 2\n{export(*CLOSE, A[20:])}")
    assert_prices(prices, {"Close": A["close"]})
