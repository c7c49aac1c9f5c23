import jax
import moocore
import numpy as np

from jaxmoo_kernels import polar
from jaxmoo_kernels.replicates import Effort


def test_a_coarse_grid_and_a_tilt_leave_no_bias(monkeypatch):
    monkeypatch.setattr(polar, "_DEEPEST_POINT", 4)
    gains = np.zeros((32, 3), np.float32)
    gains[:9] = np.random.default_rng(0).uniform(0.2, 1, (9, 3))
    floors = np.array([[0, 0, 0.3], [0.25, 0.1, 0]], np.float32)
    tilt = polar.Tilt.with_means(np.array([0.3, 0.4, 0.5], np.float32))
    effort = Effort(least=np.int32(2**19), most=np.int32(2**19), rtol=np.float32(1))
    monkeypatch.setattr(polar, "_LONGEST_REPLICATE", 96)  # many replicates, each rounded anew
    estimate = jax.jit(polar.polar_volume, static_argnums=0)
    found = estimate(16, gains, floors, tilt, 1.0, np.zeros(2, np.uint32), effort)

    first, second, both = (
        moocore.hypervolume(-gains, ref=-floor) for floor in (*floors, floors.max(axis=0))
    )
    assert abs(found.mean / (first + second - both) - 1) < 4 * found.relative_error < 0.015


def rays_on_each_face(samples):
    return samples * (1 - np.eye(len(samples), dtype=samples.dtype))[..., None]


def test_both_platforms_find_the_entries_of_comparing_all_pairs():
    random = np.random.default_rng(0)
    boxes = random.integers(0, 40, (64, 4)).astype(np.int16)
    boxes[33:] = polar._DEEPEST  # padding, of which the last chunk is left out
    samples = random.integers(0, 30, (4, 50)).astype(np.int16)
    expected = (boxes[:, None, :, None] - rays_on_each_face(samples)).max(axis=2).min(axis=0)
    for entries in (polar._entries_in_chunks, polar._entries_at_once):
        np.testing.assert_array_equal(jax.jit(entries)(boxes, 33, samples), expected)


def test_the_exits_are_those_of_comparing_all_pairs():
    random = np.random.default_rng(0)
    floors = random.choice([0, 1, 2, 5, np.inf], (6, 4)).astype(np.float32)
    samples = random.integers(0, 4, (4, 50)).astype(np.float32)
    expected = (floors[:, None, :, None] - rays_on_each_face(samples)).min(axis=2).max(axis=0)
    np.testing.assert_array_equal(jax.jit(polar._exits)(floors, samples), expected)
