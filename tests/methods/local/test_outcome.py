from types import SimpleNamespace

import moocore
import numpy as np

import jaxmoo as jm
from jaxmoo.front.archive import Points
from jaxmoo.methods.local import outcome
from jaxmoo.methods.local.state import Phase
from jaxmoo.model.directions import directions
from jaxmoo.run.arguments import as_task


def on_sphere(rays):
    f = rays / np.linalg.norm(rays, axis=1, keepdims=True)
    return Points(f, f, f[:, :0])


def test_a_finish_that_ends_early_keeps_the_hypervolume_of_the_particles_lattice():
    lattice = on_sphere(directions(3, 55))
    archive = lattice.join(on_sphere(np.abs(np.random.default_rng(0).normal(size=(2000, 3)))))
    state = SimpleNamespace(phase=Phase.REFINE, preferred=lattice, units=np.ones(3))
    task = as_task(jm.problems.dtlz2(), jm.SMC(), n_points=55)
    rows = outcome.select(task, SimpleNamespace(state=state, archive=archive))
    assert len(rows) == 55
    assert moocore.hypervolume(archive.f[rows], 1.1) >= moocore.hypervolume(lattice.f, 1.1) - 1e-9
