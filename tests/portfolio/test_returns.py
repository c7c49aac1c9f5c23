import numpy as np
import pandas as pd
import pytest

from jaxmoo.portfolio import to_returns

DAYS = pd.bdate_range("2020-01-06", periods=10)
GROWTH = pd.DataFrame({"A": 1.1 ** np.arange(10), "B": 0.9 ** np.arange(10)}, DAYS)


def test_weekly_dates_that_do_not_line_up_share_their_weeks():
    fridays = pd.date_range("2020-01-03", periods=10, freq="7D")
    thursdays = fridays - pd.Timedelta(days=1)
    prices = pd.DataFrame(
        {"A": GROWTH["A"].set_axis(fridays), "B": GROWTH["B"].set_axis(thursdays)}
    )
    returns = to_returns(prices)
    assert returns.index.tolist() == fridays[1:].tolist()
    np.testing.assert_allclose(returns, np.tile([0.1, -0.1], (9, 1)))


def test_a_holiday_loses_no_growth():
    prices = GROWTH.copy()
    prices.iloc[3, 0] = np.nan
    np.testing.assert_allclose(to_returns(prices[::-1])["A"].iloc[1:5], [0.1, 0, 0.21, 0.1])
    np.testing.assert_allclose(to_returns(prices, "week"), [[1.1**5 - 1, 0.9**5 - 1]])


def test_a_late_listing_costs_dates_or_the_asset_and_says_so():
    prices = GROWTH.assign(B=GROWTH["B"][4:])
    with pytest.warns(RuntimeWarning, match="6 of 10 dates.*B start late"):
        assert to_returns(prices).shape == (5, 2)
    with pytest.warns(RuntimeWarning, match="left out B"):
        assert to_returns(prices, keep="dates").shape == (9, 1)


def test_a_long_gap_is_reported():
    with pytest.warns(RuntimeWarning, match="B were carried"):
        to_returns(GROWTH.assign(B=GROWTH["B"].iloc[[0, 1, 8, 9]]))


def test_a_stretch_without_any_price_is_reported():
    with pytest.warns(RuntimeWarning, match="2020-01-17 to 2020-03-02 counts as one period"):
        to_returns(pd.concat([GROWTH, GROWTH.shift(8, "7D")])["A"])


def test_a_split_is_undone_in_a_copy():
    prices = GROWTH.assign(A=GROWTH["A"] / np.repeat([1, 3], 5))
    np.testing.assert_allclose(to_returns(prices, splits=[("A", DAYS[5], 3)])["A"], 0.1)
    assert prices.iloc[0, 0] == 1


@pytest.mark.parametrize(
    ("prices", "options", "message"),
    [
        (GROWTH.to_numpy(), {}, "dates as its index"),
        (GROWTH - 1, {}, "positive"),
        (GROWTH, {"every": "W"}, "every must be"),
        (GROWTH[::5], {"every": "day"}, "these are a week apart"),
        (GROWTH.assign(C="x"), {}, "numbers only, unlike C"),
        (GROWTH[["A", "A"]], {}, "prices repeats A"),
        (GROWTH, {"splits": ("BMW", DAYS[1], 2)}, "splits must list"),
        (GROWTH, {"every": "year"}, "leaves no return"),
        (GROWTH, {"splits": [("C", DAYS[1], 2)]}, "splits names 'C'"),
    ],
)
def test_bad_input(prices, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        to_returns(prices, **options)
