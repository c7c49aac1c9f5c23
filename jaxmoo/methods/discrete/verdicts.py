"""Whether a local search has converged: by its bounds or, where it has none, by its late steps."""

import moocore
import numpy as np

from jaxmoo.front.focus import focused_rows
from jaxmoo.front.movement import advance
from jaxmoo.front.thinning import thin
from jaxmoo.methods.base import Verdict
from jaxmoo.methods.discrete.budget import default_evaluations
from jaxmoo.methods.discrete.gaps import END_TOLERANCE, Gaps
from jaxmoo.methods.discrete.stage import Frame, Workspace
from jaxmoo.methods.standstill import more_than

_LATE_SHARE = 0.15  # of all steps
_FEWEST_LATE_STEPS = 8  # since a program looks at only one place of the front
_NOTES_IN_LATE_STEPS = 3
# A front has converged if it moved by less in the late steps, in ranges: on average, and anywhere.
_STILL = 2e-3
_STILL_ANYWHERE = 1e-2
_MOST_SHORTFALL = 0.02  # of a converged curve, in ranges
_USUAL_POINTS = 100  # to which the curve is thinned for that test
_ADVISED_FACTOR = 3  # on the budget: a little more work would seldom close a gap

Milestones = tuple[tuple[int, np.ndarray], ...]  # recent pairs of steps and the archive's f


def by_gaps(work: Workspace, gaps: Gaps, is_exact: bool) -> Verdict:
    """Judge by the bounds, which are a proof if the programs needed no surrogate."""
    evidence = "HiGHS proved" if is_exact else "on local models of the objectives, HiGHS showed"
    are_ends_closed = not gaps.is_end[gaps.open_rows].any()
    if not len(gaps.open_rows) or (are_ends_closed and _is_close_enough(work.archive.f, gaps)):
        bound = _percent(gaps.widest)
        reason = f"{evidence} that no point beats the archive by {bound} in every objective"
        if gaps.is_end.any() and not gaps.is_end.all():
            reason += f", nor an objective's best by {_percent(END_TOLERANCE)}"
        return Verdict(True, reason)
    reason = "HiGHS had not bounded how far the front may fall short"
    if gaps.widest < 1:
        reason = f"{evidence} only that the front falls short by at most {_percent(gaps.widest)}"
    budget = max(work.task.max_evaluations or 0, default_evaluations(work.task.problem))
    return Verdict(False, reason, f"raise max_evaluations to {_ADVISED_FACTOR * budget:,} or more")


def _is_close_enough(f: np.ndarray, gaps: Gaps) -> bool:
    """Tell whether a curve's open gaps fit in what its thinning leaves of the allowed shortfall."""
    if f.shape[1] != 2:
        return False
    z = gaps.frame.normalize(f)
    loss = moocore.epsilon_additive(z[thin(z, _USUAL_POINTS)], ref=z)
    return bool(gaps.widest + loss <= _MOST_SHORTFALL)


def _percent(bound: float) -> str:
    """Write an upper bound, which must be rounded up."""
    per_mille = np.round(1000 * bound, 6)  # so that an error in the last bits is not rounded up
    return f"{np.ceil(per_mille) / 10:g}%"


def noted(milestones: Milestones, n_steps: int, f: np.ndarray) -> Milestones:
    """Take note of the front if that is due, and forget those that are no longer needed."""
    if milestones and n_steps <= (1 + _LATE_SHARE / _NOTES_IN_LATE_STEPS) * milestones[-1][0]:
        return milestones
    n_late = max(_LATE_SHARE * n_steps, _FEWEST_LATE_STEPS)
    n_old = sum(count <= n_steps - n_late for count, _ in milestones)
    return (*milestones[max(n_old - 1, 0) :], (n_steps, f))


def by_standstill(work: Workspace, milestones: Milestones, budget: int) -> Verdict:
    """Judge by the late steps, and not by the evaluations, of which the programs take few."""
    task = work.task
    earlier = milestones[0][1]
    advice = more_than(task.max_evaluations or budget)
    if not len(earlier) or len(milestones) < _NOTES_IN_LATE_STEPS:
        return Verdict(False, "the run was too short to tell", advice)
    f = work.archive.f[focused_rows(task.focus, work.archive.f)]
    optima = work.optima.f if len(work.optima.f) else None
    lately = "in the last steps"
    step = advance(earlier, f, optima)
    if step > _STILL:
        return Verdict(False, f"the front still moved by {min(step, 1):.2%} {lately}", advice)
    if optima is None and f.shape[1] == 2:  # a surface always has wide holes left to fill
        frame = Frame.around(work.archive.f)
        lead = moocore.epsilon_additive(frame.normalize(earlier), ref=frame.normalize(f))
        if lead > _STILL_ANYWHERE:
            return Verdict(False, f"a point still beat the front by {lead:.1%} {lately}", advice)
    return Verdict(True, f"the front moved by under {_STILL:.1%} {lately}")
