"""The stages that suit a problem's structure."""

import jax

from jaxmoo.methods.base import Task
from jaxmoo.methods.discrete import enumeration, proof, swaps
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.handover import Finish, Particles
from jaxmoo.methods.discrete.method import Staged
from jaxmoo.methods.discrete.search import LocalSearch
from jaxmoo.methods.discrete.stage import Stage
from jaxmoo.methods.exact.reading import read_affine_part
from jaxmoo.methods.local.method import obstacle
from jaxmoo.model.deviations import Deviations
from jaxmoo.model.scalarizations import Custom
from jaxmoo.model.structure.reading import read_structure


def plan(task: Task) -> Staged | None:
    """Return the stages as one method, or None if the problem shows no structure."""
    problem = task.problem
    if problem.trace_in_float64():
        return None
    with jax.enable_x64(True):
        try:
            constraints = Constraints(*read_affine_part(problem))
        except (ArithmeticError, LookupError, TypeError, ValueError, RecursionError):
            return None  # another release of JAX may change an operation; the particles still run
        stages = _stages(task, constraints)
    return Staged(constraints, stages) if stages else None


def _stages(task: Task, constraints: Constraints) -> list[Stage]:
    is_affine = bool(constraints.is_known.all())
    if not (is_affine or task.in_cube):
        return []
    has_structure = is_affine or constraints.is_ordering.any() or constraints.ties_discrete_values
    stages: list[Stage] = []
    is_small = has_structure and enumeration.is_affordable(task)
    # Beyond two objectives, HiGHS's front of a discrete problem may be incomplete.
    is_better_whole = is_small and task.problem.n_objectives > 2
    if is_affine and proof.applies(task, constraints) and not is_better_whole:
        stages.append(proof.Proof(constraints))
    if is_small:
        return [*stages, enumeration.Enumeration(constraints)]
    has_swaps = swaps.applies(task)
    if has_structure:
        stages.append(LocalSearch(constraints))
    needs_particles = not has_structure or _needs_particles(task, constraints)
    if task.in_cube and needs_particles and (has_structure or has_swaps):
        stages.append(Particles(is_brief=has_swaps and not has_structure and _is_smooth(task)))
    if has_swaps and not is_affine:
        stages.append(swaps.Swaps())
    elif has_structure and task.in_cube and _needs_finish(task, constraints):
        stages.append(Finish())
    return stages


def _is_smooth(task: Task) -> bool:
    """Tell whether the problem is proved convex and has no kink, so that swaps can lead."""
    structure = read_structure(task.problem)
    return structure.is_convex and not structure.has_kinks and not structure.lifting.n_extra


def _needs_particles(task: Task, constraints: Constraints) -> bool:
    """Tell whether there are real variables that linear programs cannot be trusted to set."""
    problem = task.problem
    if not constraints.is_real.any():
        return False
    if isinstance(task.scalarization, Custom | Deviations):  # whose optimum may be off the front
        return True
    if constraints.is_known.all():
        return False
    has_curved_equality = not constraints.is_known[::-1][: problem.n_equalities].all()
    return has_curved_equality or constraints.has_loose_reals


def _needs_finish(task: Task, constraints: Constraints) -> bool:
    if obstacle(task.problem):
        return False
    if constraints.is_known.all():  # linear programs are exact, but aim at no scalarization
        return task.scalarization is not None
    return constraints.has_free_reals
