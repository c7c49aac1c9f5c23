import chex
import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from lowering import lower_for_cuda

import jaxmoo as jm
from bench.cases.references import true_front


def finished(search, key, data=None):
    def step(state, _):
        return search.step(state), None

    return jax.lax.scan(step, search.init(key, data), length=search.n_steps)[0]


def test_many_seeds_in_one_program_each_reach_the_front():
    search = jm.algorithm(jm.problems.zdt1())
    chex.clear_trace_counter()

    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def run(key):
        state = finished(search, key)
        return search.front(state), state.done & state.converged

    for seed in (0, 1):
        front, has_converged = run(jax.random.split(jax.random.key(seed), 2))
        assert has_converged.all() and front.mask.all() and front.x.shape == (2, 100, 30)
        assert max(moocore.igd(f, true_front("zdt1")) for f in np.array(front.f)) < 0.004
    assert not np.array_equal(front.x[0], front.x[1])


def planned(x, data):
    return {"gain": data["price"] * x["count"], "cost": x["count"] ** 2 + (x["dial"] - 0.3) ** 2}


PLAN = jm.Problem(
    planned,
    {"count": jm.Integer(0, 9), "dial": jm.Real(0, 1)},
    inequalities=lambda x, data: x["count"] + x["dial"] - data["limit"],
    maximize="gain",
    data={"price": 1.0, "limit": 2.5},
)


@pytest.fixture(scope="module")
def search():
    return jm.algorithm(PLAN, jm.SMC(gradients=False), n_points=12, max_evaluations=6000)


def test_each_data_gets_its_own_front_and_the_mask_counts_its_points(search):
    data = {"price": jnp.array([2.0, 3.0, 1.0]), "limit": jnp.array([4.5, 7.1, -1.0])}
    run = jax.jit(jax.vmap(lambda data: search.front(finished(search, jax.random.key(0), data))))
    x, f, mask = jax.device_get(run(data))
    assert mask.sum(axis=1).tolist() == [5, 8, 0] and np.isnan(f[2]).all()
    assert x["count"].dtype.kind == "i" and sorted(x["count"][1, :8]) == list(range(8))
    counts = np.arange(8)[::-1]
    expected = np.c_[3 * counts, counts**2 + (counts == 7) * 0.2**2]
    np.testing.assert_allclose(f[1, :8], expected, atol=5e-3)
    assert {*map(tuple, f[0, 5:])} <= {*map(tuple, f[0, :5])}


def test_a_step_lowers_for_cuda_and_keeps_the_shapes_and_types(search):
    state = jax.eval_shape(search.init, jax.random.key(0))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, jax.eval_shape(search.step, state))
    lower_for_cuda(search.step, jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), state))


@pytest.mark.parametrize("method", [jm.RandomWalk(), jm.GDEA()], ids=lambda method: method.name)
def test_the_other_kernels_are_pure_too(method):
    search = jm.algorithm(jm.problems.yun(), method, n_points=7, max_evaluations=3000)
    with jax.enable_x64(method.dtype == "float64"):
        front = jax.eval_shape(lambda key: search.front(finished(search, key)), jax.random.key(0))
    assert (front.x.shape, front.f.shape, front.mask.shape) == ((7, 2), (7, 2), (7,))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.init(0), "key must be one key"),
        (lambda s: s.init(jax.random.key(0), {"price": 1.0}), "structure of the problem's"),
        (lambda s: s.init(jax.random.key(0), {"price": [1, 2], "limit": 3}), "problem's shapes"),
        (lambda s: s.step(None), "state must come from init"),
        (lambda _: jm.algorithm(PLAN, jm.HypE()), "HypE is not a pure search"),
        (lambda _: jm.algorithm(jm.Problem(jm.black_box(abs, 1), jm.Real(0, 1))), "black_box"),
        (lambda _: jm.algorithm(jm.Problem(abs, jm.Real(0, np.inf))), "infinite"),
    ],
)
def test_bad_input_is_refused(search, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(search)


@pytest.mark.parametrize(
    "function",
    [
        lambda seed: jm.solve(PLAN, seed=seed),
        lambda _: jm.solve(PLAN),
        lambda price: jm.solve(PLAN.with_data({"price": price, "limit": 3})),
        lambda seed: jm.sweep(PLAN, seeds=[seed]),
        lambda beta: jm.sample(PLAN, jm.WeightedSum([1, 1]), inverse_temperature=beta),
    ],
)
@pytest.mark.parametrize("transform", [jax.jit, lambda f: lambda x: jax.vmap(f)(x[None])])
def test_the_drivers_point_to_it_under_a_transformation(function, transform):
    with pytest.raises(TypeError, match=r"jaxmoo\.algorithm"):
        transform(function)(jnp.int32(1))
