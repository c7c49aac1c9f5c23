from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.front.result import Archive, History
from jaxmoo.model.spaces.base import as_space
from jaxmoo.model.spaces.parameters import Parameters

SAMPLE = Path(__file__).parents[2] / "samples" / "result-v2-parameters.jaxmoo"


class Layer(NamedTuple):
    w: np.ndarray
    b: np.ndarray


class Model(eqx.Module):
    layer: Layer
    activation: object
    dropout: float
    order: np.ndarray


MODEL = Model(Layer(np.arange(6.0).reshape(2, 3), np.ones(2)), jnp.tanh, 0.5, np.array([1, 0]))
SPACE = {"model": Parameters(MODEL), "gain": jm.Real(0, 1)}


def result_of(space, values):
    """A result as ``solve`` would return it."""
    x, f, none = space.unflatten(values), values[:, :2].copy(), np.empty((len(values), 0))
    counts = np.zeros(1)
    return jm.Result(
        *(x, f, none, none, np.arange(len(f)), Archive(x, f), History(counts, counts, counts)),
        *(None, "ok", "", "GradientDescent", 1, 1, 0, ("f0", "f1"), (), (False, False), space),
    )


ROWS = np.arange(27.0).reshape(3, 9) / 27


def test_a_module_keeps_what_is_not_a_float_array():
    def objectives(x):
        model = x["model"]
        assert model.dropout == 0.5 and model.activation is jnp.tanh
        return x["gain"] * model.activation(model.layer.w.sum(axis=1) / 9)[model.order]

    found = jm.Problem(objectives, SPACE).evaluate({"model": MODEL, "gain": 0.5})
    np.testing.assert_allclose(found.f, 0.5 * np.tanh([12 / 9, 3 / 9]), rtol=1e-6)


def test_points_have_a_leading_axis_on_every_array():
    space = as_space(SPACE)
    x = space.unflatten(ROWS)
    assert x["model"].layer.w.shape == (3, 2, 3) and x["model"].order.shape == (3, 2)
    np.testing.assert_array_equal(space.flatten(x), ROWS)


def test_python_floats_and_lists_are_variables():
    space = Parameters([(np.zeros(2), 3.0), {"b": 4.0}])
    assert space.start.tolist() == [0, 0, 3, 4]
    assert space.flatten([([1, 2], 5), {"b": 6}]).tolist() == [1, 2, 5, 6]


def test_spaces_compare_by_value():
    assert Parameters({"w": np.ones(3)}) == Parameters({"w": jnp.ones(3)})
    assert Parameters({"w": np.ones(3)}) != Parameters({"w": np.zeros(3)})


@pytest.mark.parametrize("is_kept", [False, True])
def test_a_file_holds_dicts_and_opens_as_the_module_with_its_problem(is_kept, tmp_path):
    path = SAMPLE if is_kept else tmp_path / "front"
    if not is_kept:
        result_of(as_space(SPACE), ROWS).save(path)
    loaded = jm.load(path)
    np.testing.assert_array_equal(loaded.x["model"]["layer"]["b"], ROWS[:, :2])
    np.testing.assert_array_equal(loaded.space.flatten(loaded.archive.x), ROWS)
    assert loaded.to_pandas()["model.layer.w[1,2]"].tolist() == ROWS[:, 7].tolist()
    model = jm.load(path, jm.Problem(lambda x: x["model"].layer.b, SPACE)).x["model"]
    assert isinstance(model, Model) and model.activation is jnp.tanh
    np.testing.assert_array_equal(model.layer.w, ROWS[:, 2:8].reshape(3, 2, 3))
    with pytest.raises(ValueError, match="do not fit the problem's space"):
        jm.load(path, jm.Problem(lambda x: x, jm.Real(0, 1, 2)))


def test_over_a_million_parameters_make_a_small_table():
    space = Parameters({"w": np.ones((1000, 1000)), "b": np.ones(100)})
    assert jm.Problem(lambda x: x["w"].sum(), space).space.size == 1_000_100
    assert repr(space) == "Parameters(1,000,100 variables in 2 arrays)"
    table = result_of(space, np.tile(space.start, (2, 1))).to_pandas()
    assert table.iloc[0].to_dict() == {"f0": 1, "f1": 1, "norm of x.b": 10, "norm of x.w": 1000}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Parameters({"a": 0, "b": 1.5}), "write 0.0 for 0"),
        (lambda: Parameters([np.ones(2, complex)]), "real floats"),
        (lambda: Parameters({"a": jm.Real(0, 1)}), "beside the Parameters"),
        (lambda: Parameters({"f": jnp.tanh}), "at least one float array"),
        (lambda: Parameters({"a": [np.array([np.nan])]}), r"initial\.a\[0\] holds NaN"),
        (lambda: Parameters({"a": 1.0}).flatten({}), r"x\.a is missing"),
        (lambda: Parameters([1.0]).flatten([1.0, np.ones(1)]), r"x\[1\] is not in the space"),
        (lambda: Parameters(np.ones(2)).flatten(np.ones(3)), "must end in the shape"),
        (lambda: Parameters([1.0, 2.0]).flatten([np.ones(2), np.ones(3)]), "leading axes"),
        (lambda: jm.Problem(sum, [np.ones(2)]), r"Parameters\(model\)"),
        (lambda: jm.solve(jm.Problem(sum, Parameters([1.0])), jm.SMC()), "needs finite ones"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
