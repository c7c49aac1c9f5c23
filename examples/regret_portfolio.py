"""A minimax regret portfolio of four objectives, with its last year held out.

    python examples/regret_portfolio.py [prices.csv]

Without a file, it takes the daily prices of 20 S&P 500 stocks that the skfolio package ships.
The study follows section 4 of Tsionas, "Multi-Objective Optimization using Statistical Models".
"""

import sys
from importlib.metadata import distribution

import matplotlib.pyplot as plt

import jaxmoo as jm

sample = "skfolio/datasets/data/sp500_dataset.csv.gz"
path = sys.argv[1] if len(sys.argv) > 1 else distribution("skfolio").locate_file(sample)
prices = jm.portfolio.read_prices(path)
weekly = jm.portfolio.to_returns(prices, "week").iloc[-333:]
train, test = weekly.iloc[:-52], weekly.iloc[-52:]

problem = jm.portfolio.problem(train, ["return", "MAD", "upper tail", "lower tail"])
regret = jm.uncertainty.minimax_regret(
    problem,
    jm.uncertainty.bayesian_bootstrap(problem.data, 20),
    jm.WeightedSum(0.05 + 0.8 * jm.directions(4, 10)),
    kind="range",
    max_evaluations=1000,
)
print("The least regret under each row of weights:")
print(regret.to_pandas().iloc[:, :6].round(3).to_string())
print("Rows within 25% of the least regret:", regret.select(0.25))

portfolios = {
    "minimax regret": regret.x[regret.best],
    "each draw's optimum": regret.scenario_x[regret.best],
}
report = jm.portfolio.backtest(train, test, portfolios, level=0.9)
print("\nThe held-out year:")
print(report)

_, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
regret.plot("weight", objective="upper tail", ax=left).set_title("Regret on the training years")
report.plot(ax=right).set_title("The held-out year")
plt.show()
