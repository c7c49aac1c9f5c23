import jax
import moocore
import numpy as np

from jaxmoo_kernels import polar
from jaxmoo_kernels.replicates import Effort


def test_a_coarse_grid_and_a_tilt_leave_no_bias(monkeypatch):
    monkeypatch.setattr(polar, "_DEEPEST_POINT", 4)
    gains = np.zeros((16, 3), np.float32)
    gains[:9] = np.random.default_rng(0).uniform(0.2, 1, (9, 3))
    floors = np.array([[0, 0, 0.3], [0.25, 0.1, 0]], np.float32)
    tilt = polar.Tilt.with_means(np.array([0.3, 0.4, 0.5], np.float32))
    effort = Effort(least=np.int32(2**20), most=np.int32(2**20), rtol=np.float32(1))
    monkeypatch.setattr(polar, "_LONGEST_REPLICATE", 48)  # many replicates, each rounded anew
    estimate = jax.jit(polar.polar_volume, static_argnums=0)
    found = estimate(64, gains, floors, tilt, 1.0, np.zeros(2, np.uint32), effort)

    first, second, both = (
        moocore.hypervolume(-gains, ref=-floor) for floor in (*floors, floors.max(axis=0))
    )
    assert abs(found.mean / (first + second - both) - 1) < 4 * found.relative_error < 0.015


def test_both_platforms_find_the_entries_of_comparing_all_pairs():
    random = np.random.default_rng(0)
    boxes = random.integers(0, 40, (64, 4)).astype(np.int16)
    rays = (random.integers(0, 30, (4, 4, 50)) * (1 - np.eye(4))[..., None]).astype(np.int16)
    expected = (boxes[:, None, :, None] - rays).max(axis=2).min(axis=0)

    @jax.jit
    def entries(boxes, rays):
        candidates = polar._candidates(boxes)
        in_chunks = polar._entries_in_chunks(candidates, boxes, rays)
        return in_chunks, polar._entries_at_once(boxes, rays), candidates.counts

    in_chunks, at_once, counts = entries(boxes, rays)
    np.testing.assert_array_equal(in_chunks, expected)
    np.testing.assert_array_equal(at_once, expected)
    assert max(counts.tolist()) <= 48  # so a chunk was left out
