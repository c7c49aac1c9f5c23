import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.scipy import special

import jaxmoo as jm
from jaxmoo.model.structure import rules
from jaxmoo.model.structure.reading import read_structure
from jaxmoo.uncertainty import risk

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(8, 6)), RANDOM.normal(size=8)
Q, SMALL_Q, LABELS = A.T @ A, A[:, :2].T @ A[:, :2], 1.0 * (B > 0)
LOAD, BUY = RANDOM.normal(size=6), RANDOM.uniform(0.1, 0.5, 6)
SELL = 0.9 * BUY  # never above the price of its own hour, but above that of others
BOX = jm.Real(-2, 2, 6)

pytestmark = pytest.mark.filterwarnings("error:the problem's structure")


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def structure_of(function, space=BOX, **options):
    return read_structure(jm.Problem(function, space, **options))


def two_hinges(power, buy, sell):
    return buy * jnp.maximum(power, 0) - sell * jnp.maximum(-power, 0)


def two_branches(power, buy, sell):
    return jnp.where(power > 0, buy * power, sell * power)


def scanned(tariff, buy=BUY, sell=SELL):
    return lambda x: lax.scan(lambda c, row: (c + tariff(*row), None), 0.0, (x, buy, sell))[0]


def counted(tariff):
    def hour(x, i, cost):
        return cost + tariff(x[i], jnp.asarray(BUY)[i], jnp.asarray(SELL)[i])

    return lambda x: lax.fori_loop(0, 6, lambda i, cost: hour(x, i, cost), 0.0)


def regulator(x):
    def step(state, u):
        return SMALL_Q @ state / 9 + u, state @ SMALL_Q @ state + 0.1 * u * u

    return lax.scan(step, jnp.ones(2), x)[1].sum()


def peak_and_effort(x):
    def step(carry, u):
        level, effort, peak = 0.9 * carry[0] + u, carry[1] + abs(u), carry[2]
        return (level, effort, jnp.maximum(peak, abs(level - 1))), None

    return sum(lax.scan(step, (0.0, 0.0, -np.inf), x)[0][1:])


def likelihood(chance):
    return -jnp.sum(LABELS * jnp.log(chance) + (1 - LABELS) * jnp.log(1 - chance))


QUADRATIC = {
    "form": lambda x: 0.5 * x @ Q @ x + LOAD @ x,
    "two matrices": lambda x: x @ A.T @ A @ x,
    "singular": lambda x: x @ (A[:2].T @ A[:2]) @ x,
    "about a target": lambda x: (x - LOAD) @ (Q @ (x - LOAD)),
    "summed": lambda x: jnp.sum((x.reshape(3, 2) @ SMALL_Q) * x.reshape(3, 2)),
    "einsum": lambda x: jnp.einsum("ti,ij,tj->", x.reshape(3, 2), SMALL_Q, x.reshape(3, 2)),
    "vmap": lambda x: jax.vmap(lambda row: row @ SMALL_Q @ row)(x.reshape(3, 2)).sum(),
    "regulator": regulator,
    "residual": lambda x: (A @ x - B) @ (A @ x - B),
    "weighted": lambda x: jnp.sum(BUY * x * x),
    "fuel curve": lambda x: (2 * x[0] + 1) * x[0],
    "variance": lambda x: jnp.var(A @ x) + risk.variance(A @ x),
    "solve": lambda x: jnp.sum(jnp.linalg.solve(Q, x) ** 2),
}
SMOOTH = {
    "logsumexp": lambda x: jax.nn.logsumexp(A @ x) + jnp.log(jnp.exp(x).sum()),
    "cross entropy": lambda x: optax.softmax_cross_entropy(x, BUY),
    "binary": lambda x: optax.sigmoid_binary_cross_entropy(A @ x, LABELS).mean(),
    "softplus": lambda x: jnp.sum(jnp.log1p(jnp.exp(x)) + jax.nn.softplus(x)),
    "sigmoid": lambda x: likelihood(jax.nn.sigmoid(A @ x)) + likelihood(1 / (1 + jnp.exp(A @ x))),
    "entropy": lambda x: jnp.sum((x + 2) * jnp.log(x + 2 + 1e-9) - special.entr(x + 2)),
    "xlogy": lambda x: special.xlogy(x + 2, x + 2).sum(),
    "huber": lambda x: optax.huber_loss(A @ x, B, delta=0.7).sum(),
    "huber by cases": lambda x: jnp.where(abs(x) <= 0.3, x**2 / 2, 0.3 * (abs(x) - 0.15)).sum(),
    "powers": lambda x: jnp.sum(1 / (x + 3) - jnp.sqrt(x + 2) + (x + 2) ** 1.5 - jnp.log(x + 3)),
    "square over linear": lambda x: x[0] ** 2 / (x[1] + 3),
    "norm away from zero": lambda x: jnp.linalg.norm(x - 3),
}
# With the number of extras.
PIECEWISE_LINEAR = {
    "abs": (lambda x: jnp.linalg.norm(A @ x - B, 1), 8),
    "largest size": (lambda x: jnp.linalg.norm(A @ x - B, np.inf), 1),
    "merged": (lambda x: jnp.maximum(x, LOAD * x).max(), 1),
    "least": (lambda x: -jnp.minimum(x.min(), 1), 1),
    "nested": (lambda x: jnp.maximum(abs(x).sum() - 1, 0), 7),
    "relu": (lambda x: jax.nn.relu(x).sum() + jax.nn.leaky_relu(A @ x).sum(), 14),
    "one side of a clip": (lambda x: jnp.clip(x, 0, 5).sum() - lax.clamp(-5.0, x, 1.0).sum(), 12),
    "some decided": (lambda x: abs(x + np.array([0, 0, 0, 3, 3, -3])).sum(), 3),
    "masked": (lambda x: jnp.where(LOAD > 0, x, -np.inf).max(), 1),
    "loop": (peak_and_effort, 12),
    "drawdown": (lambda x: (lax.cummax(A @ x) - A @ x).max(), 9),
    "two hinges": (lambda x: two_hinges(x + LOAD, BUY, SELL).sum(), 6),
    "two sums": (lambda x: BUY @ jnp.maximum(x - LOAD, 0) - SELL @ jnp.maximum(LOAD - x, 0), 6),
    "two branches": (lambda x: two_branches(x + LOAD, BUY, SELL).sum(), 6),
    "chosen price": (lambda x: jnp.sum(jnp.where(x > 0, BUY, SELL) * x), 6),
    "scanned hinges": (scanned(two_hinges), 6),
    "scanned branches": (scanned(two_branches), 6),
    "counted hinges": (counted(two_hinges), 6),
    "CVaR": (lambda x: risk.conditional_value_at_risk(A @ x, 1 + LABELS, level=0.7), 9),
    "worst three": (lambda x: -jnp.sort(A @ x)[:3].mean(), 9),
    "top k": (lambda x: lax.top_k(A @ x, 3)[0].sum(), 9),
}
KINKED = {
    "concave": lambda x: -abs(x).sum(),
    "both sides of a clip": lambda x: jnp.clip(x, 0, 1).sum(),
    "selling dearer": lambda x: two_hinges(x, SELL, BUY).sum(),
    "selling dearer once": scanned(two_hinges, sell=np.append(SELL[:5], 1.01 * BUY[5])),
    "a jump": lambda x: jnp.where(x > 0, BUY * x + 1, SELL * x).sum(),
    "a gain from risk": lambda x: -risk.conditional_value_at_risk(A @ x, level=0.7),
    "the middle": lambda x: jnp.sort(x)[2:4].sum(),
    "floor": lambda x: jnp.floor(x).sum(),
    "not quite Huber": lambda x: jnp.where(abs(x) <= 0.3, x**2 / 2, 0.3 * abs(x)).sum(),
}


@pytest.mark.parametrize("name", QUADRATIC | SMOOTH)
def test_smooth_convex_functions(name):
    function = (QUADRATIC | SMOOTH)[name]
    structure = structure_of(function)
    assert structure.is_convex and not structure.has_kinks and not structure.lifting.n_extra
    assert structure.degree.tolist() == [2 if name in QUADRATIC else 3]
    assert not structure_of(function, maximize=True).is_convex


@pytest.mark.parametrize("name", PIECEWISE_LINEAR)
def test_piecewise_linear_functions_become_affine(name):
    function, n_extra = PIECEWISE_LINEAR[name]
    problem = jm.Problem(function, BOX)
    structure = read_structure(problem)
    lifting = structure.lifting
    assert structure.is_convex and not structure.has_kinks and lifting.n_extra == n_extra
    assert structure.degree.tolist() == [1] * (1 + lifting.n_pieces)
    assert structure.is_linear_extra.all()

    @jax.jit
    def rows(x):
        return function(x), lifting.outputs(problem, x, lifting.exact(problem, x)[1])

    value, lifted = map(np.asarray, rows(LOAD))
    assert lifted[0] == pytest.approx(value) and lifted[1:].max() == pytest.approx(0, abs=1e-12)
    assert np.isfinite(lifted).all()


@pytest.mark.parametrize("name", KINKED)
def test_kinks_that_stay(name):
    structure = structure_of(KINKED[name])
    assert structure.has_kinks and not structure.is_convex


def test_a_norm_is_convex_and_lifted_only_where_it_can_vanish():
    for norm in (jnp.linalg.norm, jnp.std, lambda x: jnp.sqrt(x @ Q @ x)):
        structure = structure_of(norm)
        assert structure.is_convex and not structure.has_kinks and structure.lifting.n_extra == 1
    on_simplex = structure_of(lambda x: jnp.sqrt(x @ Q @ x), jm.Simplex(6))
    assert not on_simplex.has_kinks and not on_simplex.lifting.n_extra


def test_smooth_functions_that_are_not_convex():
    for function in (
        lambda x: x @ (Q - 3 * np.eye(6)) @ x,
        lambda x: jax.nn.softmax(x)[0],
        lambda x: -jnp.sum(jnp.maximum(x, 0) ** 2),
    ):
        structure = structure_of(function)
        assert not (structure.is_convex or structure.has_kinks or structure.lifting.n_extra)


def test_only_the_entries_with_the_right_sign_are_lifted():
    structure = structure_of(lambda x: np.array([1, 2, 0, 0, -1, 3]) @ abs(x))
    assert structure.lifting.n_extra == 3 and structure.has_kinks


def test_an_extra_must_not_gain_beyond_the_range_of_its_maximum():
    assert not structure_of(lambda x: -((3 - abs(x[0])) ** 2)).lifting.n_extra


def test_the_piece_for_the_start_of_a_running_maximum_has_the_degree_that_it_is_given():
    problem = jm.Problem(lambda x: lax.cummax(x**2).sum(), BOX)
    structure = read_structure(problem)
    pieces = jax.jit(structure.lifting.outputs)(problem, LOAD, np.zeros(6))[1:3]
    assert pieces.tolist() == pytest.approx([LOAD[0] ** 2] * 2)
    assert structure.degree[1:3].tolist() == [2, 2]


def test_every_row_has_a_say():
    def size(x):
        return abs(x).sum() - 1

    assert structure_of(size, inequalities=size).lifting.n_extra == 6
    assert not structure_of(size, inequalities=lambda x: -size(x)).lifting.n_extra
    assert not structure_of(size, equalities=size).lifting.n_extra
    assert structure_of(lambda x: -size(x), maximize=True).lifting.n_extra == 6


def test_a_positive_factor_allows_lifting_but_is_not_linear():
    structure = structure_of(lambda x: abs(x[0]) / (x[1] + 3) + abs(x[2]))
    assert structure.is_linear_extra.tolist() == [False, True] and not structure.has_kinks


def test_discrete_variables_count_as_reals_and_make_no_kink():
    space = {"n": jm.Integer(-3, 3, 2), "r": jm.Real(0, 1)}
    structure = structure_of(lambda x: [abs(x["n"]).sum(), 2 * x["n"][0] + x["r"]], space)
    assert structure.degree.tolist() == [3, 1] and structure.is_convex and not structure.has_kinks


def test_new_data_gives_an_equal_lifting_while_the_sites_are_the_same():
    problem = jm.Problem(lambda x, weights: weights @ abs(x), BOX, data=BUY)
    first, other = read_structure(problem), read_structure(problem.with_data(SELL))
    assert first is read_structure(problem.with_data(BUY.copy())) and first is not other
    assert first.lifting == other.lifting and hash(first.lifting) == hash(other.lifting)
    assert first.lifting != read_structure(problem.with_data(LOAD)).lifting
    value = jax.jit(first.lifting.outputs)(problem.with_data(SELL), np.zeros(6), np.ones(6))[0]
    assert value == pytest.approx(SELL.sum())


def test_a_lifting_refuses_another_precision():
    problem = jm.Problem(lambda x: abs(x).sum(), BOX)
    lifting = read_structure(problem).lifting
    with jax.enable_x64(False), pytest.raises(ValueError, match="enable_x64"):
        lifting.exact(problem, LOAD)


def test_a_shared_simulation_runs_once():
    def simulate(x):
        levels = lax.scan(lambda level, u: (0.9 * level + u,) * 2, 0.0, x)[1]
        return jm.Outputs(abs(levels).sum(), g=levels - 1)

    problem = jm.Problem(simulate, BOX)
    program = jax.make_jaxpr(read_structure(problem).lifting.outputs)(problem, LOAD, LOAD)
    assert str(program).count("scan[") == 1


@jax.custom_vjp
def reversed_gradient(x):
    return x


reversed_gradient.defvjp(lambda x: (x, None), lambda _, slope: (-slope,))
UNKNOWN = {
    "while": lambda y: lax.while_loop(lambda z: z.sum() < 50, lambda z: z + 1, y),
    "callback": lambda y: jax.pure_callback(np.negative, jax.ShapeDtypeStruct((6,), float), y),
    "custom_vjp": reversed_gradient,
    "keys": lambda y: jax.random.permutation(jax.random.key(0), y) * y,
    "complex": lambda y: jnp.fft.fft(y).real,
    "half precision": lambda y: y.astype(jnp.bfloat16).astype(float),
    "cond": lambda y: lax.cond(y[0] > 1, jnp.negative, jnp.sin, y),
    "look-up": lambda y: y[y.astype(int)],
}


@pytest.mark.parametrize("name", UNKNOWN)
def test_nothing_is_claimed_through_what_is_not_understood(name):
    structure = structure_of(lambda x: UNKNOWN[name](abs(x)).sum())
    assert structure.degree.tolist() == [3] and not structure.is_convex and structure.has_kinks


def test_a_maximum_after_a_differential_equation_is_lifted():
    diffrax = pytest.importorskip("diffrax")

    def miss(x):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, x[0], args=x[1])
        return abs(solution.ys[0] - 1)

    structure = structure_of(miss)
    assert structure.lifting.n_extra == 1 and structure.degree.tolist() == [1, 3, 3]
    assert not structure.has_kinks


def test_an_operation_that_cannot_be_read_is_a_warning(monkeypatch):
    monkeypatch.setitem(rules.RULES, "cumsum", lambda _, node, x: node.parameters["renamed"])
    with pytest.warns(RuntimeWarning, match="structure could not be read"):
        structure = structure_of(lambda x: jnp.cumsum(x)[-1])
    assert structure.degree.tolist() == [3] and not structure.is_convex


def test_reading_compiles_nothing_and_imports_no_solver():
    code = """
import sys, jax, jax.numpy as jnp, numpy as np, jaxmoo as jm
from jaxmoo.model.structure.reading import read_structure
problem = jm.Problem(lambda x: abs(x.at[np.array([0, 2])].add(1)).max(), jm.Real(-2, 2, 3))
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
assert read_structure(problem).lifting.n_extra == 1
assert not any("backend_compile" in name for name in events)
assert not {"scipy.sparse", "scipy.optimize"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
