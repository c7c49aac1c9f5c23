"""One run of each library; each imports only its own, so that a whole process can be timed."""

import sys
from functools import cache, partial

GENERATIONS = 250
PROBLEMS = ["zdt1", "zdt2", "zdt3", "zdt4", "zdt6", "dtlz1", "dtlz2", "dtlz3"]


def sizes(name):
    """Return the number of variables and of points."""
    return (30 if name in ("zdt1", "zdt2", "zdt3") else 10), (100 if name[0] == "z" else 300)


@cache
def jaxmoo_problem(name):
    import jaxmoo as jm

    return getattr(jm.problems, name)(sizes(name)[0])


def run_jaxmoo(name, seed, **options):
    import jaxmoo as jm

    result = jm.solve(
        jaxmoo_problem(name), n_points=sizes(name)[1], seed=seed, progress=False, **options
    )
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


def run_evox(name, seed):
    """EvoX's NSGA-II on the CPU, its step not compiled; it has no ZDT, so pymoo evaluates."""
    import torch
    from evox import algorithms, core, workflows
    from pymoo.problems import get_problem

    (d, n), m = sizes(name), 2 if name[0] == "z" else 3
    problem = get_problem(name, n_var=d)

    class Objectives(core.Problem):
        def evaluate(self, x):
            out = {}
            problem._evaluate(x.numpy(), out)
            return torch.as_tensor(out["F"], dtype=x.dtype)

    torch.manual_seed(seed)
    bounds = (torch.as_tensor(bound, dtype=torch.float32) for bound in problem.bounds())
    method = algorithms.NSGA2(n, m, *bounds)
    workflow = workflows.StdWorkflow(method, Objectives())
    workflow.init_step()
    for _ in range(GENERATIONS - 1):
        workflow.step()
    f = workflow.algorithm.fit.numpy()
    return f, f, n * GENERATIONS


CONTESTANTS = {
    "jaxmoo": run_jaxmoo,
    "pymoo NSGA-II": partial(run_pymoo, "NSGA-II"),
    "pymoo NSGA-III": partial(run_pymoo, "NSGA-III"),
    "pygmo NSGA-II": partial(run_pygmo, "NSGA-II"),
    "pygmo MOEA/D": partial(run_pygmo, "MOEA/D"),
    "evox NSGA-II": run_evox,
}

if __name__ == "__main__":
    CONTESTANTS[sys.argv[1]](sys.argv[2], 0)
