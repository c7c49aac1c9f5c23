import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.projection import Walls, restore, shorten, slide

WALL = Walls(np.array([[0.6, 0.8]], "f"), np.array([-0.7], "f"))


def test_a_point_moves_onto_a_circle_by_its_movable_coordinates():
    def residual(u):
        return (u @ u - 1)[None] / 1e-5

    u = jax.jit(lambda u: restore(residual, u, np.array([True, True, False])))(jnp.full(3, 0.3))
    np.testing.assert_allclose(u, [0.455**0.5, 0.455**0.5, 0.3], atol=1e-5)


def test_a_point_beyond_a_wall_slides_to_its_projection():
    u = jax.jit(lambda u: slide(WALL, u, np.ones(2, bool)))(jnp.array([0.8, 0.9]))
    np.testing.assert_allclose(u, [0.5, 0.5], atol=1e-5)


def test_a_step_stops_inside_the_wall_that_it_would_cross():
    stopped = jax.jit(shorten)(WALL, jnp.zeros(2), jnp.ones(2))
    np.testing.assert_allclose(stopped, [0.5, 0.5], atol=1e-5)
    assert WALL.normals @ stopped + WALL.offsets <= 0
