"""The trade-off between return, variance and value at risk, and how sure it is.

    python examples/value_at_risk.py [prices.csv]

Without a file, it takes the daily prices of 20 S&P 500 stocks that the skfolio package ships.
The model follows section VI of Giagkiozis and Fleming (2012).
"""

import sys
from importlib.metadata import distribution

import matplotlib.pyplot as plt

import jaxmoo as jm

sample = "skfolio/datasets/data/sp500_dataset.csv.gz"
path = sys.argv[1] if len(sys.argv) > 1 else distribution("skfolio").locate_file(sample)
prices = jm.portfolio.read_prices(path)
weekly = jm.portfolio.to_returns(prices, "week").iloc[-260:]

problem = jm.portfolio.problem(weekly, ["return", "variance", "VaR"], level=0.95)
# VaR is a quantile, with a kink wherever two periods change places. Newton steps cannot confirm an
# optimum there, so the result says that it has not converged.
result = jm.solve(problem, max_evaluations=40_000)
print(result)

bands = jm.uncertainty.solution_bands(problem, result, jm.uncertainty.block_bootstrap(problem.data))
steadiest = bands.nondominated.argmax()
print("The portfolio that is most often non-dominated:")
print(bands.to_pandas().iloc[steadiest].round(4).to_string())
shares = result.to_pandas().iloc[steadiest, 3:]
print("Its shares:")
print(shares[shares > 0.005].round(3).to_string())

ax = result.plot(c=bands.nondominated)
plt.colorbar(ax.collections[0], ax=ax, shrink=0.6, label="probability of being non-dominated")
plt.show()
