"""Linear and mixed-integer programming with HiGHS, and cutting planes for convex functions.

From the top down:

- ``steps`` runs one optimization in each step, at the limits that ``limits`` chooses.
- ``optimum`` solves its subproblem under each scaling of the model, and breaks ties.
- ``solver`` does so under one scaling, by outer approximation where anything is convex.
- ``master`` builds each linear or mixed program from the ``model``, the subproblem and the cuts.
- ``program`` shifts and scales it, and ``highs`` calls HiGHS.
"""
