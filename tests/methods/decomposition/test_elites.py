import moocore
import numpy as np
import pytest

from jaxmoo.methods.decomposition.elites import merge
from jaxmoo.methods.decomposition.frame import Frame
from jaxmoo.methods.decomposition.state import Elites
from jaxmoo_kernels.annealing import Particles, padded

FRAME = Frame(np.zeros(2), np.ones(2), 0)


def after(batches, capacity):
    nothing = padded(Particles(np.empty((0, 2)), np.empty((0, 2))), capacity)
    elites = Elites(nothing, np.int32(0), np.zeros(capacity, bool))
    for f in batches:
        with np.errstate(invalid="ignore"):
            elites, _ = merge(FRAME, elites, Particles(f, f), np.isfinite(f).all(axis=1), 64, True)
    return elites.points.y[: elites.count]


@pytest.mark.parametrize("size", [40, 700])
def test_with_room_the_elites_are_all_non_dominated_points(size):
    batches = np.random.default_rng(size).integers(0, 60, (6, size, 2)) / 60
    batches[batches.sum(axis=2) < 0.8] = np.nan
    every = batches.reshape(-1, 2)
    expected = moocore.filter_dominated(every[np.isfinite(every).all(axis=1)])
    assert sorted(after(batches, 100).tolist()) == sorted(expected.tolist())


def test_a_flood_in_one_place_displaces_no_other_part_of_the_front():
    line, spot = np.linspace(0, 1, 200), np.random.default_rng(0).uniform(0.5, 0.51, (20, 200))
    x = after([np.c_[x, 1 - x] for x in (line, *spot)], 50)[:, 0]
    assert (len(x), x.min(), x.max()) == (50, 0, 1)
    assert np.diff(np.sort(x)).max() < 3 / 50
    assert np.diff(np.sort(x[:12])).max() < 3 / 12
