"""Schedule 19 nurses for a month by lexicographic fuzzy goal programming.

The hard constraints are in jaxmoo/problems/nurses.py. Each objective has an entry for each nurse,
so each goal below stands for 19.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap

import jaxmoo as jm

goals = [
    jm.Goal("days_off", equal=7, tolerance=2, priority=1),
    jm.Goal("days_over_evenings", equal=2, tolerance=1, priority=2),
    jm.Goal("quick_returns", at_most=0, tolerance=3, priority=3),
]
result = jm.solve_goals(jm.problems.nurse_schedule(), goals, "lexicographic", jm.Exact())
print("Achievement of the three levels:", result.goals.achievement.round(6))
print("The goals that are not fully met:")
print(result.goals.to_pandas().query("membership < 1").to_string(index=False))

x = {name: values[0] for name, values in result.x.items()}
rest = np.column_stack([x["rests_first"], x["night"][:, :-1]])
duties = x["day"] + 2 * x["evening"] + 3 * x["night"] + 4 * rest
colors = ListedColormap(["white", "gold", "darkorange", "midnightblue", "lightgray"])

figure, ax = plt.subplots(figsize=(10, 5.5), layout="constrained")
cells = ax.pcolormesh(
    range(1, 31), range(19), duties, cmap=colors, vmin=-0.5, vmax=4.5, edgecolors="0.6", lw=0.4
)
ax.set(xlabel="day", ylabel="nurse (0 to 9 are senior)", yticks=range(19), ylim=(18.5, -0.5))
figure.colorbar(cells).set_ticks(range(5), labels=["off", "day", "evening", "night", "rest"])
plt.show()
