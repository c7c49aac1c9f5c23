"""The goal-programming book's cases, the sampler against Exact, and the time of a NIMBUS step."""

import argparse
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxmoo as jm
from bench.cases.references import DATA

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from decision_problems import KINDS, NURSE_GOALS, broken_roster_rules, linear_goals


def wine():
    problem, method = jm.problems.wine_supply_chain(), jm.Exact("variance")
    stem = jm.decide.STEM(problem, method, scale=1, progress=False)
    yield "Wine: least expected cost", "1,853,384.5", f"{stem.ideal_point[0]:,.1f}"
    yield "Wine: least downside risk", "4,467.3", f"{stem.ideal_point[2]:,.1f}"
    f = stem.relax(to={"variance": 1e9}).f[0]
    yield (
        "Wine: STEM's second cycle",
        "2,132,615; 1e9; 4,467.3",
        "{:,.0f}; {:.6g}; {:,.1f}".format(*f),
    )
    swt = jm.decide.SWT(problem, "expected_cost", method, progress=False)
    point = swt.explore({"variance": 748_031_500, "downside_risk": 4500})
    check = jm.decide.check_efficiency(problem, point.x, method, progress=False)
    found = f"{point.f[0, 0]:,.0f}; {'efficient' if check else 'dominated'}"
    yield "Wine: SWT's cost at variance 748,031,500", "2,143,678; efficient", found


def nurses():
    result = jm.solve_goals(
        jm.problems.nurse_schedule(), NURSE_GOALS, "lexicographic", progress=False
    )
    broken = broken_roster_rules({name: values[0] for name, values in result.x.items()})
    found = f"{result.goals.achievement.round(6).tolist()}; {len(broken)} broken"
    yield "Nurses: levels; hard constraints", "[6.5, 8, 0]; 0 broken", found


def agreement(n_seeds=2):
    """The error is the largest of any level, as a share of the exact levels' sum."""
    for kind, (achievement, is_fuzzy) in KINDS.items():
        errors = []
        for seed in range(n_seeds):
            problem, goals = linear_goals(seed, is_fuzzy)
            exact, sampled = (
                jm.solve_goals(
                    problem, goals, achievement, method, progress=False
                ).goals.achievement
                for method in (jm.Exact(), jm.SMC())
            )
            errors.append(np.abs(sampled - exact).max() / exact.sum())
        yield f"Sampler against Exact, {kind}, worst of {n_seeds}", "0.5%", f"{max(errors):.4%}"


def nimbus():
    dialogue, events, seconds = (
        jm.decide.NIMBUS(jm.problems.brachytherapy(), progress=False),
        [],
        [],
    )
    jax.monitoring.register_event_duration_secs_listener(lambda e, *_, **__: events.append(e))
    for coverage in (0.7, 0.8, 0.85, 0.9, 0.95):
        started = time.perf_counter(), time.process_time()
        dialogue.classify(aspire={"coverage": coverage}, relax={"bladder": 2.4}, free=[1, 3, 4])
        seconds.append((time.perf_counter() - started[0], time.process_time() - started[1]))
    wall, cpu = np.max(seconds, axis=0)
    compiled = sum("backend_compile" in event for event in events)
    found = f"{wall:.2f} s ({cpu:.2f} s of CPU); {compiled}"
    yield "NIMBUS step, slowest of 5; compilations", "under 1 s; 0", found


def knapsack():
    lines = (DATA / "knapsack/2KP100-50.dat").read_text().splitlines()
    numbers = np.array(" ".join(line for line in lines if "#" not in line).split(), int)
    rows, capacity = numbers[3:-1].reshape(3, 100), numbers[-1]
    problem = jm.Problem(
        lambda x: rows[:2] @ x,
        jm.Binary(100),
        inequalities=lambda x: rows[2] @ x - capacity,
        maximize=[0, 1],
    )
    found = jm.solve(problem, jm.Exact(), n_points=12, progress=False).f
    known = np.loadtxt(DATA / "knapsack/2KP100-50.min")
    hits = len({*map(tuple, found)} & {*map(tuple, known)})
    yield "Knapsack 2KP100-50: points on the known front", "12 of 12", f"{hits} of {len(found)}"


CASES = {case.__name__: case for case in (wine, nurses, agreement, nimbus, knapsack)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    table = ["| Case | Target | Measured | CPU seconds |", "|---|---|---|---|"]
    for name in parser.parse_args().cases:
        started = time.process_time()
        for row in CASES[name]():
            table.append("| {} | {} | {} | {:.1f} |".format(*row, time.process_time() - started))
            started = time.process_time()
    print("\n".join(table))
