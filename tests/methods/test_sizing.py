from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.methods import sizing
from jaxmoo.methods.compiled import placed
from jaxmoo.run.arguments import as_task

CHEAP = as_task(jm.problems.zdt1(), jm.SMC())
COSTLY = as_task(
    jm.Problem(lambda x: jnp.sin(x * np.arange(20_000)).reshape(2, -1).sum(1), jm.Real(0, 1)),
    jm.SMC(),
)


def mesh_of(platform, n):
    return SimpleNamespace(devices=np.array([SimpleNamespace(platform=platform)] * n))


@pytest.mark.parametrize(("platform", "n", "factor"), [("cpu", 4, 1), ("gpu", 1, 10)])
def test_only_a_costly_problem_gets_more_evaluations_from_faster_devices(platform, n, factor):
    cheap, costly = map(sizing.default_budget, (CHEAP, COSTLY))
    with placed(mesh_of(platform, n)):
        assert sizing.default_budget(CHEAP) == cheap
        assert sizing.default_budget(COSTLY) == pytest.approx(factor * costly, rel=1e-3)
        assert sizing.default_population(CHEAP, cheap) == 256
