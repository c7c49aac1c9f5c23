"""Stock selection with six objectives, a limit on the number of stocks, and group limits.

    python examples/six_objectives.py [prices.csv]

Without a file, it takes the daily prices of 20 S&P 500 stocks that the skfolio package ships.
The model is (11) to (24) of Tsionas's paper on sequential Monte Carlo. A price file has no
dividends, earnings, volumes or sizes, so these are INVENTED here: put in your own.
"""

import sys
from importlib.metadata import distribution

import matplotlib.pyplot as plt
import numpy as np

import jaxmoo as jm

sample = "skfolio/datasets/data/sp500_dataset.csv.gz"
path = sys.argv[1] if len(sys.argv) > 1 else distribution("skfolio").locate_file(sample)
prices = jm.portfolio.read_prices(path)
weekly = jm.portfolio.to_returns(prices, "week").iloc[-183:]
market = weekly.mean(axis=1)
beta = weekly.apply(market.cov) / market.var()

random = np.random.default_rng(0)
dividend, earnings_ratio, marketability, size = random.lognormal(0, 0.4, (4, weekly.shape[1]))
favourites = weekly.mean().nlargest(3).index

problem = jm.portfolio.problem(
    weekly,
    ["return", "MAD", "beta"],
    market=market,
    maximize={"invented yield": dividend, "invented marketability": marketability},
    minimize={"invented P/E": earnings_ratio},
    cardinality=(5, 15),  # (18)
    upper=0.2,  # (19)
    lower=0.001,  # (20)
    groups={
        "losers": (weekly.mean() < 0, None, 0.05),  # (21)
        **{name: ([name], 0.05, None) for name in favourites},  # (22)
        "beta under 1": (beta < 1, 0.5, None),  # (23)
        "invented large caps": (size > np.quantile(size, 0.38), 0.65, None),  # (24)
    },
)
result = jm.solve(problem, n_points=50, max_evaluations=50_000)
print(result)
print("Stocks held:", sorted(set((result.x > 0).sum(axis=1).tolist())))

ax = result.plot(color="0.7")
jm.decide.compromise(result).plot(ax=ax, label="nearest to the ideal point")
ax.figure.legend(loc="outside upper center")
plt.show()
