import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo as jm

pytestmark = pytest.mark.filterwarnings("error")
VALUE = jnp.array([1.0, 2, 30, 40, 50])
SQUARE = jnp.outer(VALUE, VALUE)
PAIRS = SQUARE[:, :2]
TWO = VALUE[:2]
ITEMS = np.arange(5)

SLIPS = {
    "plain": lambda on: VALUE[on],
    "complement": lambda on: VALUE[1 - on],
    "inverted": lambda on: VALUE[~on],
    "take": lambda on: jnp.take(VALUE, on),
    "rows": lambda on: PAIRS[on],
    "columns": lambda on: PAIRS.T[:, on],
    "rows of one column": lambda on: PAIRS[on, 1],
    "block": lambda on: SQUARE[jnp.ix_(on, on)],
    "assigned": lambda on: VALUE.at[on].set(0),
    "added": lambda on: VALUE.at[on].add(1),
    "a part": lambda on: VALUE[1:][on[1:]],
    "both": lambda on: VALUE[on & on[::-1]],
    "jit": jax.jit(lambda on: VALUE[on]),
    "checkpoint": jax.checkpoint(lambda on: VALUE[on]),
    "branch": lambda on: jax.lax.cond(on[0] > 0, lambda: VALUE[on], lambda: VALUE),
    "loop": lambda on: jax.lax.fori_loop(0, 3, lambda _, total: total + VALUE[on], VALUE),
    "while": lambda on: jax.lax.while_loop(lambda t: t < on[0], lambda t: t + VALUE[on].sum(), 0.0),
}
SOUND = {
    "one binary, two entries": lambda on: TWO[on[0]],
    "one binary, many entries": lambda on: VALUE[on[0]],
    "one binary, broadcast": lambda on: VALUE[jnp.full(5, on[0])],
    "two entries for all": lambda on: TWO[on],
    "two binaries, two entries": lambda on: TWO[on[:2]],
    "two rows for all": lambda on: PAIRS.T[on],
    "two columns for each": lambda on: PAIRS[ITEMS, on],
    "two rows for each": lambda on: PAIRS.T[on, ITEMS],
    "two of many columns for each": lambda on: SQUARE[ITEMS, on],
    "along an axis": lambda on: jnp.take_along_axis(SQUARE, on[:, None], 1),
    "mapped": lambda on: jax.vmap(lambda row, i: row[i])(SQUARE, on),
    "scanned": lambda on: jax.lax.map(lambda i: VALUE[i], on),
    "neighbours": lambda on: PAIRS[:2][on[:-1], on[1:]],
    "two sides": lambda on: jax.ops.segment_sum(VALUE, on, 2),
    "cast": lambda on: jnp.where(on.astype(bool), VALUE, 0),
    "where": lambda on: VALUE.sum(where=on == 1),
    "product": lambda on: VALUE * on + VALUE @ on,
    "count": lambda on: VALUE[on.sum()] + VALUE[jnp.cumsum(on)],
    "positions": lambda on: VALUE[on * ITEMS] + VALUE[2 * on] + VALUE[on + on[::-1]],
    "chosen positions": lambda on: VALUE[jnp.where(on, ITEMS, 0)] + VALUE[jnp.argsort(on)],
    "indexed itself": lambda on: on[ITEMS[::-1]] * VALUE,
}


def build(function):
    """Build the problem with the Binary alone, and deep among other variables."""
    yield lambda: jm.Problem(lambda on: function(on).sum(), jm.Binary(5))
    space = {"r": jm.Real(0, 1, 2), "plant": {"n": jm.Integer(0, 4, 5), "on": jm.Binary(5)}}
    yield lambda: jm.Problem(
        lambda x: function(x["plant"]["on"]).sum() + VALUE[x["plant"]["n"]].sum(), space
    )


@pytest.mark.parametrize("name", SLIPS)
def test_a_binary_in_the_place_of_a_mask_warns_once(name):
    for variable, make in zip(["x", "plant.on"], build(SLIPS[name]), strict=True):
        with pytest.warns(RuntimeWarning, match=f"the Binary {variable} as an index") as caught:
            make()
        assert len(caught) == 1


@pytest.mark.parametrize("name", SOUND)
def test_other_uses_of_a_binary_do_not_warn(name):
    for make in build(SOUND[name]):
        assert make().n_objectives == 1


@pytest.mark.parametrize(
    "function",
    [
        lambda on: SQUARE[:3][on],
        lambda on: VALUE[on[1]],
        lambda on: jax.vmap(lambda row: VALUE[row])(on),
        lambda on: jax.vmap(lambda values, row: values[row])(SQUARE[:3], on),
        lambda on: jax.lax.map(lambda row: VALUE[row], on),
    ],
)
def test_a_matrix_of_binaries_in_a_constraint(function):
    with pytest.warns(RuntimeWarning, match="inequalities uses the Binary x as an index"):
        jm.Problem(jnp.sum, jm.Binary((3, 5)), inequalities=function)


def test_a_mask_of_data_and_of_other_variables():
    space = {"size": jm.Real(0, 1, 3), "on": jm.Binary(3)}
    with pytest.warns(RuntimeWarning, match="Binary on"):
        jm.Problem(lambda x, cost: cost[x["on"]].sum(), space, data=np.ones(3))
    with pytest.warns(RuntimeWarning, match="Binary on"):
        jm.Problem(lambda x: x["size"][x["on"]].sum(), space)
