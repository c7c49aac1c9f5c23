"""What is proved of random expressions holds at random points."""

import jax
import numpy as np
import pytest
from random_expressions import CURVED, KINKED, LINEAR, SIZE, random_problem
from scipy.optimize import linprog

from jaxmoo.model.structure.affine import lifted_form
from jaxmoo.model.structure.graph import problem_graph
from jaxmoo.model.structure.reading import read_structure
from jaxmoo.model.structure.search import Request

pytestmark = pytest.mark.filterwarnings("error:the problem's structure")


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def points(problem, random, count):
    return random.uniform(problem.space.lower, problem.space.upper, (count, SIZE))


def check_as_written(seed):
    """Return whether the problem was proved convex."""
    problem, rows, random = random_problem(seed)
    structure, ends = read_structure(problem), points(problem, random, 40).reshape(2, 20, SIZE)
    shares = np.linspace(0, 1, 5)
    y = np.array([[rows(a + t * (b - a)) for t in shares] for a, b in zip(*ends, strict=True)])
    rounding = 1e-9 * (1 + np.abs(np.nan_to_num(y)).max())
    request = Request(problem, np.ones(y.shape[2], bool), np.ones(SIZE, bool))
    with np.errstate(all="ignore"):
        outputs = request.read(problem_graph(problem)).outputs
    signed = y * np.append(problem.signs, np.ones(y.shape[2] - 1))
    assert not np.any(signed < np.concatenate([facts.low for facts in outputs]) - rounding)
    assert not np.any(signed > np.concatenate([facts.high for facts in outputs]) + rounding)
    if structure.is_convex:
        bends = np.diff(y, 2, axis=1)
        assert np.all(bends >= -rounding)
        assert np.all(bends[..., 1 + problem.n_inequalities :] <= rounding)
    if not structure.lifting.n_extra:
        for row in np.flatnonzero(structure.degree < 3):
            assert np.abs(np.diff(y[..., row], structure.degree[row] + 1)).max() <= rounding
    return structure.is_convex


def check_lifted(seed):
    """Return whether anything was lifted."""
    problem, rows, random = random_problem(seed, (LINEAR, KINKED, KINKED, CURVED))
    structure = read_structure(problem)
    lifting, x = structure.lifting, points(problem, random, 12)
    if not lifting.n_extra:
        return False

    @jax.jit
    @jax.vmap
    def evaluate(values, rise):
        original, extra = lifting.exact(problem, values)
        return original, extra, lifting.outputs(problem, values, extra + rise)

    expected = np.array([rows(values) for values in x])
    n_rows, n_signed = expected.shape[1], 1 + problem.n_inequalities
    close = {"rtol": 1e-8, "atol": 1e-8 * (1 + np.abs(np.nan_to_num(expected)).max())}
    original, extra, lifted = map(np.asarray, evaluate(x, np.zeros((len(x), lifting.n_extra))))
    np.testing.assert_allclose(original, expected, **close)
    np.testing.assert_allclose(lifted[:, :n_rows], expected, **close)
    if not np.isfinite(extra).all() or not np.isfinite(expected).all():
        return True
    for owner in np.unique(lifting.owner):
        tightest = lifted[:, n_rows:][:, lifting.owner == owner].max(axis=1)
        np.testing.assert_allclose(tightest, 0, atol=1e-8 * (1 + np.abs(extra).max()))

    # Extras that meet their pieces give no better row, however large they are.
    rise = random.exponential(5, extra.shape) * (random.random(extra.shape) < 0.5)
    for _ in range(lifting.n_extra + 1):
        raised = np.asarray(evaluate(x, rise)[2])
        lack = np.zeros_like(rise)
        np.maximum.at(lack.T, lifting.owner, raised[:, n_rows:].T)
        rise += lack
    assert not np.any(raised[:, :n_signed] < expected[:, :n_signed] - close["atol"])
    np.testing.assert_allclose(raised[:, n_signed:n_rows], expected[:, n_signed:], **close)

    start, end = np.c_[x, extra + rise], np.roll(np.c_[x, extra + rise], 1, axis=0)
    along = jax.jit(jax.vmap(lambda z: lifting.outputs(problem, z[:SIZE], z[SIZE:])))
    y = np.array([along(start + t * (end - start)) for t in np.linspace(0, 1, 5)])
    rounding = 1e-8 * (1 + np.abs(np.nan_to_num(y)).max())
    for row in np.flatnonzero(structure.degree < 3):
        assert np.abs(np.diff(y[..., row], structure.degree[row] + 1, axis=0)).max() <= rounding
    for index in np.flatnonzero(structure.is_linear_extra):
        change = along(start + np.eye(start.shape[1])[SIZE + index]) - y[0]
        assert not np.any(np.ptp(change, axis=0) > rounding)
    return True


def check_linear_program(seed):
    """Return whether the problem was affine after lifting."""
    problem, rows, random = random_problem(seed, (LINEAR, KINKED))
    (x,) = points(problem, random, 1)
    expected = rows(x)
    form = lifted_form(problem, np.ones(len(expected), bool))
    n_extra = form.rows.matrix.shape[1] - SIZE
    bounds = [*zip(x, x, strict=True), *[(None, None)] * n_extra]
    for row in np.flatnonzero(form.rows.is_affine):
        costs = form.rows.matrix[[row]].toarray()[0]
        least = linprog(costs, form.pieces.matrix, -form.pieces.offset, bounds=bounds)
        assert least.fun + form.rows.offset[row] == pytest.approx(expected[row], abs=1e-6)
    return n_extra > 0 and form.rows.is_affine.all()


def test_intervals_degrees_and_convexity_hold():
    assert sum(map(check_as_written, range(60))) >= 10


def test_lifting_changes_no_value_and_no_extra_gains():
    assert sum(map(check_lifted, range(16))) >= 3


def test_lifted_coefficients_give_the_value_back_by_linear_programming():
    assert sum(map(check_linear_program, range(30))) >= 4
