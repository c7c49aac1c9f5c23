"""One run of each library; each imports only its own, so that a whole process can be timed."""

import sys
from functools import cache, partial

GENERATIONS = 250


def sizes(name):
    """Return the number of variables and of points."""
    return (30 if name in ("zdt1", "zdt2", "zdt3") else 10), (100 if name[0] == "z" else 300)


@cache
def _jaxmoo_problem(name):
    import jaxmoo as jm

    return getattr(jm.problems, name)(sizes(name)[0])


def run_jaxmoo(name, seed):
    import jaxmoo as jm

    result = jm.solve(_jaxmoo_problem(name), n_points=sizes(name)[1], seed=seed, progress=False)
    return result.f, result.archive.f, result.n_evaluations


def run_pymoo(algorithm, name, seed):
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    d, n = sizes(name)
    if algorithm == "NSGA-II":
        from pymoo.algorithms.moo.nsga2 import NSGA2

        method = NSGA2(pop_size=n)
    else:
        from pymoo.algorithms.moo.nsga3 import NSGA3
        from pymoo.util.ref_dirs import get_reference_directions

        method = NSGA3(get_reference_directions("das-dennis", 3, n_points=n))
    result = minimize(get_problem(name, n_var=d), method, ("n_gen", GENERATIONS), seed=seed)
    return result.F, result.F, result.algorithm.evaluator.n_eval


def run_pygmo(algorithm, name, seed):
    import pygmo

    d, n = sizes(name)
    number = int(name[-1])
    problem = pygmo.zdt(number, d) if name[0] == "z" else pygmo.dtlz(number, d, 3)
    method = (pygmo.nsga2 if algorithm == "NSGA-II" else pygmo.moead)(gen=GENERATIONS, seed=seed)
    population = pygmo.algorithm(method).evolve(pygmo.population(problem, n, seed=seed))
    return population.get_f(), population.get_f(), population.problem.get_fevals()


CONTESTANTS = {
    "jaxmoo": run_jaxmoo,
    "pymoo NSGA-II": partial(run_pymoo, "NSGA-II"),
    "pymoo NSGA-III": partial(run_pymoo, "NSGA-III"),
    "pygmo NSGA-II": partial(run_pygmo, "NSGA-II"),
    "pygmo MOEA/D": partial(run_pygmo, "MOEA/D"),
}

if __name__ == "__main__":
    CONTESTANTS[sys.argv[1]](sys.argv[2], 0)
