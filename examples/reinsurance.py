"""How much of each layer of its claims an insurer should keep, by three measures of risk.

This is the optimal reinsurance problem of Balbás, Balbás and Balbás (2010), on invented claims.
The reinsurer charges the mean of what it pays, plus 30% and a tenth of the standard deviation.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxmoo as jm
from jaxmoo.uncertainty import balance_point, risk

INCOME, BUDGET = 150.0, 30.0
claims = stats.lognorm(0.6, scale=100).ppf((np.arange(100) + 0.5) / 100)
edges = np.linspace(0, claims.max(), 13)
layers = np.clip(claims[:, None] - edges[:-1], 0, np.diff(edges))  # each claim, cut into layers


def premium(kept):
    ceded = layers @ (1 - kept)
    return 1.3 * risk.mean(ceded) + 0.1 * jnp.sqrt(risk.variance(ceded) + 1e-6)


def risks(kept):
    wealth = INCOME - layers @ kept - premium(kept)
    return {
        "MAD": risk.mean_absolute_deviation(wealth),
        "CVaR": risk.conditional_value_at_risk(wealth, level=0.9),
        "dual power": risk.dual_power(wealth, power=1.2),
    }


problem = jm.Problem(risks, jm.Real(0, 1, 12), inequalities=lambda kept: premium(kept) - BUDGET)
point = balance_point(
    problem, direction=[1, 2, 0.5], max_evaluations=20_000, method=jm.SMC(gradients=False)
)
kept = point.result.x[0]
for name, ideal, value in zip(problem.names, point.ideal_point, point.result.f[0], strict=True):
    print(f"{name:>10}: {value:7.2f}, at best {ideal:7.2f}")
print(f"The premium is {premium(kept):.2f} of the {BUDGET:.0f} allowed.")

plt.figure(layout="constrained")
plt.plot(claims, claims, ":", label="without reinsurance")
plt.plot(claims, layers @ kept, label="at the balance point")
plt.xlabel("claims")
plt.ylabel("paid by the insurer")
plt.legend()
plt.show()
