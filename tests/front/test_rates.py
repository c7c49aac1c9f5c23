import numpy as np

from jaxmoo.front.rates import shadow_prices, trade_offs


def test_an_objective_without_weight_has_infinite_rates_and_an_unknown_row_has_none():
    weights = np.array([[2.0, -0.0], [np.nan, np.nan]])
    multipliers = np.array([[6.0, 0.0, -4.0], [np.nan] * 3])
    rates = trade_offs(weights, np.ones(2))
    np.testing.assert_equal(rates, [[[1, 0], [-np.inf, 1]], [[1, np.nan], [np.nan, 1]]])
    prices = shadow_prices(weights, multipliers)
    np.testing.assert_equal(prices[0], [[3, 0, -2], [np.inf, 0, -np.inf]])
    assert np.isnan(prices[1]).all()
