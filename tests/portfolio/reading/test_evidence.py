"""Files whose labels mean nothing, so that only the numbers can tell."""

import numpy as np
import pandas as pd
import pytest
from price_files import DAYS, A, B, assert_prices, export, quotes, read


def unlabelled(*columns):
    return pd.DataFrame({f"k{i}": column for i, column in enumerate(columns)}).to_csv()


@pytest.mark.parametrize("seed", range(12))
def test_the_close_is_the_one_that_the_next_open_starts_from(seed):
    random = np.random.default_rng(seed)
    table = quotes(seed, 10 ** random.uniform(1, 4), overnight=0.1)[:: random.choice([-1, 1])]
    fields = list(random.permutation(["open", "high", "low", "close", "volume", "cap", "percent"]))
    prices, warning = read(unlabelled(*(table[field] for field in fields)))
    assert_prices(prices, {"prices": table["close"]})
    assert f"'k{fields.index('close')}' was taken as the close" in warning


CLOSE = A["close"]
NOT_ALL_PRICES = {
    "high and low": ([CLOSE, A["high"], A["low"]], "always just above"),
    "fixed parts": ([CLOSE, 1.01 * CLOSE, 0.99 * CLOSE, 0.996 * CLOSE], "always just above"),
    "fixed parts, rounded": (
        [B["close"], (1.01 * B["close"]).round(2), (0.99 * B["close"]).round(2)],
        "just above",
    ),
    "fixed steps": ([CLOSE, CLOSE + 1, CLOSE - 1], "always just above"),
    "few rows": ([A[field][:4] for field in ("close", "high", "low", "open")], "always just above"),
    "adjusted too": ([A[f] for f in ("close", "high", "low", "open", "adjusted")], "just above"),
    "two quotes": ([t[f] for t in (A, B) for f in ("close", "high", "low", "open")], "just above"),
    "volume": ([CLOSE, A["volume"]], "'k1' looks like a volume"),
    "volume, few rows": ([CLOSE[:4], A["volume"][:4]], "'k1' looks like a volume"),
    "volume in lots": ([CLOSE, A["volume"] // 10_000], "'k1' looks like a volume"),
    "volume in coins": ([CLOSE, A["volume"] / 54_321], "'k1' looks like a volume"),
    "turnover": ([CLOSE, A["turnover"]], "'k1' looks like a volume"),
    "market value": ([CLOSE, B["close"], A["cap"]], "'k2' looks like the market value of 'k0'"),
    "market value in millions": ([CLOSE, (A["cap"] / 1e6).round(2)], "market value"),
    "shares": ([CLOSE, 0 * CLOSE + 73_456_789], "a number of shares"),
    "changes": ([CLOSE, A["change"], A["percent"]], "a return or a change"),
}


@pytest.mark.parametrize("case", NOT_ALL_PRICES)
def test_what_is_not_a_price_is_refused_and_the_options_settle_it(case):
    columns, doubt = NOT_ALL_PRICES[case]
    content = unlabelled(*columns)
    with pytest.raises(ValueError, match=f"{doubt}.*set price.*set columns"):
        read(content)
    assert_prices(read(content, price="k0")[0], {"prices": columns[0]})
    assert_prices(read(content, columns=["k0"])[0], {"k0": columns[0]})


def test_columns_all_overrules_the_numbers():
    prices, _ = read(unlabelled(CLOSE, A["high"], A["low"]), columns="all")
    assert_prices(prices, {"k0": CLOSE, "k1": A["high"], "k2": A["low"]})


def test_a_small_multiple_of_another_column_is_kept_with_a_warning():
    prices, warning = read(unlabelled(CLOSE, A["adjusted"], B["close"]))
    assert prices.shape[1] == 3 and "fixed multiples of others ('k0' of 'k1')" in warning


def walks(seed, levels, volatilities, spacing="B", common=0.0, n=60):
    random = np.random.default_rng(seed)
    own = random.normal(0, volatilities, (n, len(levels)))
    steps = own + random.normal(0, common, (n, 1))
    dates = pd.date_range("1960", periods=n, freq=spacing)
    return pd.DataFrame(levels * np.exp(steps.cumsum(0)), dates).add_prefix("k")


ALL_PRICES = {
    "always dearest and cheapest": lambda seed: walks(seed, [10, 50, 200], 0.01),
    "near and in order": lambda seed: walks(seed, [90, 100, 110], 0.004, common=0.01),
    "rebased": lambda seed: walks(seed, [100] * 12, 0.008, common=0.01),
    "funds on one index": lambda seed: walks(seed, [470, 475, 480], 2e-4, common=0.01).round(2),
    "won and rupiah": lambda seed: walks(seed, [7e4, 1.2e6, 5e3, 9e8], 0.03).round(-1),
    "won by month": lambda seed: walks(seed, [7e4, 1.2e6, 5e3], 0.1, "ME").round(),
    "a coin and a bond": lambda seed: walks(seed, [0.1, 100, 4e4], [0.1, 0.002, 0.04]),
    "by year": lambda seed: walks(seed, [60, 5e3, 100], [0.2, 0.3, 0.03], "YE", n=20).round(),
    "two classes of a share": lambda seed: walks(seed, [360, 5.4e5], 0.001, common=0.01),
    "pegs": lambda seed: 1 + walks(seed, [1, 1], 3e-4).diff().fillna(0),
}


@pytest.mark.parametrize("case", ALL_PRICES)
def test_real_assets_are_all_read(case):
    for seed in range(3):
        table = ALL_PRICES[case](seed)
        assert_prices(read(table.to_csv())[0], table)


RETURNS = pd.DataFrame({"X": A["percent"], "Y": B["percent"], "RF": 0.02}, DAYS)
MONTHLY = RETURNS.set_axis(pd.period_range("2001-01", periods=40, freq="M").strftime("%Y%m"))


@pytest.mark.parametrize(
    "content",
    [
        RETURNS.to_csv(),
        (RETURNS / 100).T.to_csv(),
        RETURNS.map("{}%".format).to_csv(),
        (1 + RETURNS[["X", "Y"]] / 100).to_csv(),
        "Made in 202401, from a database\n\n" + RETURNS.to_csv(date_format="%Y%m%d"),
        "Notes\n\n" + MONTHLY.to_csv() + "\nAnnual\n,X,Y,RF\n2001,5,-3,1\n\nA notice",
        MONTHLY.to_csv() + "\nEqual weighted\n" + (2 * MONTHLY).to_csv(),
        export("Price,Close\nTicker,X", "date percent"),
    ],
    ids=["percent", "turned", "signs", "gross", "days", "months and years", "two tables", "close"],
)
def test_returns_are_named_as_such(content):
    with pytest.raises(ValueError, match=r"returns, not prices.*portfolio\.problem"):
        read(content)
