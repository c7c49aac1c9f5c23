"""Trace the front of a program: its lexicographic ends, then an even lattice of projections.

A projection minimizes the largest of `(f - anchor) / span` (Pascoletti and Serafini 1984), which
also reaches concave parts and both sides of a gap. Objectives are minimized here.
"""

from collections import deque
from itertools import compress, permutations

import moocore
import numpy as np

LATTICE_STEP = {2: 1 / 75, 3: 1 / 18}  # by objectives; about 150 points, or several hundred
END_SLACKS = (1e-9, 1e-8, 1e-7)  # of the range: what a minimized objective may give back
ZERO = 2e-7  # of the range: a best value this small is zero, up to the slack above
STARTS_AT_ENDS = 8  # random starts, where the model is not convex
SITES_PER_START = 8
NEW_POINT = 0.25  # of a step from all others; beyond the front's edge, projections crowd together
IMPROVEMENT = 1e-3  # of the range: more than the augmentation can explain


def trace_front(solver, convex, grid=()):
    """Return the variables and the objectives of the front's points."""
    random = np.random.default_rng(0)
    n_starts = 0 if convex else STARTS_AT_ENDS
    starts = [solver.program.start, *(solver.random_start(random) for _ in range(n_starts))]
    guides = _best_of(grid, solver)
    if guides:
        starts += [guides[row].unknowns for row in np.argmin([p.f for p in guides], axis=0)]

    # The ranges are not known at first, so the ends are found again in units of the last ones.
    span = np.abs(solver.read(solver.random_start(random))[0].f)
    span[span == 0] = 1
    ends = []
    for _ in range(2):
        ends = _lexicographic_ends(solver, span, starts + [end.unknowns for end in ends])
        span = np.ptp([end.f for end in ends], axis=0)

    lattice = _Lattice(solver, ends, span)
    lattice.points += guides
    if solver.n_objectives == 2:
        lattice.fill_curve()
    else:
        lattice.fill_surface()
    if not convex:
        lattice.search_branches(random)

    points = ends + _distinct(lattice.points[len(ends) + len(guides) :], span)
    x, f = np.array([point.x for point in points]), np.array([point.f for point in points])
    f[np.abs(f) < ZERO * span] = 0
    keep = np.flatnonzero(moocore.is_nondominated(f))
    keep = keep[np.argsort(f[keep, 0])]
    return x[keep], f[keep]


def _best_of(grid, solver):
    points = [solver.read(solver.program.start_at(x))[0] for x in grid]
    return points and list(compress(points, moocore.is_nondominated([p.f for p in points])))


def _lexicographic_ends(solver, span, starts):
    n_objectives, ends = solver.n_objectives, []
    for first in range(n_objectives):
        no_caps = np.full(n_objectives, np.inf)
        found = [solver.minimize(first, no_caps, span, start) for start in starts]
        if not any(found):
            raise RuntimeError(f"no start led to a minimum of objective {first}")
        best = min(filter(None, found), key=lambda point: point.f[first])
        for others in permutations(set(range(n_objectives)) - {first}):
            ends.append(_break_ties(solver, best, [first, *others], span))
    return ends


def _break_ties(solver, point, order, span):
    """Minimize each later objective in turn, and hold those before it."""
    for stage in range(1, len(order)):
        held, index = order[:stage], order[stage]
        for slack in END_SLACKS:
            caps = np.full(len(order), np.inf)
            caps[held] = (point.f + slack * span)[held]
            found = solver.minimize(index, caps, span, point.unknowns)
            if found:
                point = min(point, found, key=lambda candidate: candidate.f[index])
                break
    return point


class _Lattice:
    """Anchors at whole steps from the ideal point, and the points projected from them.

    A site counts the steps in each objective. Its last entry is zero, since moving an anchor
    equally in all objectives does not change its projection.
    """

    def __init__(self, solver, ends, span):
        self.solver, self.span = solver, span
        self.step = LATTICE_STEP[solver.n_objectives]
        self.ideal = np.min([end.f for end in ends], axis=0)
        self.points = list(ends)
        self.reached = {}  # the best achievement of a projection from each site

    def fill_curve(self):
        """Project every site between the two ends, so that no gap stops the lattice."""
        last = round(1 / self.step)
        for position in range(1 - last, last):
            self.keep(self.project((position, 0)))

    def fill_surface(self):
        """Grow the lattice from the ends for as long as it finds new points."""
        positions = self._positions()
        corners = [tuple(site) for site in np.round(positions - positions[:, -1:]).astype(int)]
        queue = deque(near for corner in corners for near in _neighbours(corner))
        while queue:
            site = queue.popleft()
            found = None if site in self.reached else self.project(site)
            if found and self._is_new(found):
                self.keep(found)
                queue.extend(_neighbours(site))

    def search_branches(self, random):
        """Project from random starts, and follow whatever is better to the sites around it."""
        sites = list(self.reached)
        for site in sites[::SITES_PER_START]:
            before = self._achievements(site).min()
            found = self.project(site, self.solver.random_start(random))
            if found and self.reached[site] < before - IMPROVEMENT:
                self.keep(found)
        for site in [*reversed(sites), *sites]:
            if self._achievements(site).min() < self.reached[site] - IMPROVEMENT:
                self.keep(self.project(site))

    def project(self, site, start=None):
        """Project one site, by default from the known point that is best for it."""
        anchor = self.ideal + self.span * self.step * np.array(site)
        if start is None:
            best = self.points[self._achievements(site).argmin()]
            found = self.solver.project(anchor, self.span, best.unknowns, best.multipliers)
        else:
            found = self.solver.project(anchor, self.span, start)
        achieved = np.max((found.f - anchor) / self.span) if found else np.inf
        self.reached[site] = min(achieved, self.reached.get(site, np.inf))
        return found

    def keep(self, point):
        if point is not None:
            self.points.append(point)

    def _positions(self):
        return (np.array([point.f for point in self.points]) - self.ideal) / self.span / self.step

    def _achievements(self, site):
        return self.step * (self._positions() - site).max(axis=1)

    def _is_new(self, point):
        position = (point.f - self.ideal) / self.span / self.step
        return np.abs(self._positions() - position).max(axis=1).min() > NEW_POINT


def _neighbours(site):
    for direction in np.eye(len(site), dtype=int):
        for moved in (site + direction, site - direction):
            yield tuple(moved - moved[-1])


def _distinct(points, span):
    """Drop the points that were found twice."""
    cells = np.round(np.array([point.f for point in points]) / span, 5)
    firsts = np.unique(cells, axis=0, return_index=True)[1]
    return [points[row] for row in firsts]
