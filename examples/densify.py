"""From forty points of a front in five pieces to a dense front, a zoom and a smooth curve."""

import matplotlib.pyplot as plt

import jaxmoo as jm

problem = jm.problems.zdt3()
few = jm.solve(problem, n_points=40)  # the points of any other optimizer would do

dense = jm.densify(problem, few.x, n_points=600)
print(dense)

# A decision maker wants designs in a stretch that holds only three.
zoom = jm.densify(problem, few.x, n_points=15, region=few.f[[14, 16]])
print(zoom.to_pandas().iloc[:5, :4])

_, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
given = {"s": 30, "facecolor": "none", "edgecolor": "C3", "label": "given"}
dense.plot(ax=left, s=2, label="new").set_title(f"{len(dense)} points from {len(few)}")
few.plot(ax=left, **given).legend()
zoom.plot(ax=middle).set_title("One stretch")
middle.scatter(*few.f[14:17].T, **given)
jm.smooth_front(few, problem).plot(ax=right).set_title("Smooth pieces")
plt.show()
