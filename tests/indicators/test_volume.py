import itertools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from lowering import lower_for_cuda

from bench.analysis.hypervolume import PUBLISHED, SHAPES, front, gradient_error
from jaxmoo.indicators import hypervolume

SAMPLED = {"method": "monte_carlo", "n_samples": 65536}
POINTS = front("concave", 24, 3)


def agrees(estimate, value):
    return abs(estimate.value - value) <= 4 * estimate.stderr <= 0.02 * value


@pytest.mark.parametrize("options", [{}, SAMPLED])
@pytest.mark.parametrize(
    ("points", "ref", "value"),
    [
        ([(0, 1), (1, 0)], (1.1, 1.1), 0.21),
        ([(-1, -2, -3), (-3, -2, -1)], 0, 10),
        ([(1, 2), (2, 1)], (2.5, 2.5), 1.25),
        ([(1, 2), (2, 1), (1, 2), (0, 3), (np.inf, -np.inf), (2.5, 0), (2, 2)], 2.5, 1.25),
    ],
)
def test_known_values(points, ref, value, options):
    estimate = hypervolume(points, ref, **options)
    assert agrees(estimate, value) if options else estimate.value == pytest.approx(value, 1e-14)
    assert (estimate.stderr > 0) == bool(options)


def test_nothing_inside_the_reference():
    with pytest.warns(RuntimeWarning, match="no point is better than ref"):
        assert hypervolume([(0, 1), (1, 0)], (1, 1)).value == 0
    assert hypervolume([], (1, 1)).value == hypervolume(np.empty((0, 3)), 1, **SAMPLED).value == 0


def test_one_objective():
    assert hypervolume([[3], [1]], 5).value == 4


def test_a_published_value_of_several_blocks_of_points(public_data):
    name = "DTLZSphereShape.5d.front.500pts.10"
    ref, value = PUBLISHED[name]
    assert agrees(hypervolume(np.loadtxt(public_data / "fronts" / name), ref, **SAMPLED), value)


@pytest.mark.parametrize("shape", SHAPES)
def test_unbiased_with_an_honest_error(shape):
    points = front(shape, 16, 15)
    exact = moocore.hypervolume(points, ref=1.1)
    runs = [
        hypervolume(points, 1.1, method="monte_carlo", n_samples=8192, seed=seed)
        for seed in range(200)
    ]
    errors = np.array([run.value - exact for run in runs])
    stderr = np.array([run.stderr for run in runs])
    assert np.mean(np.abs(errors) <= 1.96 * stderr) >= 0.9
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(200)
    assert stderr.mean() < 1.3 * errors.std()
    if shape == "spikes":
        assert exact < 1e-6 * np.prod(1.1 - points.min(axis=0))


@pytest.mark.parametrize("ref", [1e4, [1e4, 1e4, 1.1]])
def test_the_error_is_honest_for_a_distant_reference(ref):
    points = front("convex", 24, 3)
    exact = moocore.hypervolume(points, ref=ref)
    runs = [hypervolume(points, ref, seed=seed, **SAMPLED) for seed in range(50)]
    assert max(abs(run.value - exact) / run.stderr for run in runs) < 4


def test_thin_spikes_that_no_ray_meets_are_counted():
    side, width = 1e-4, 3e-7  # each spike adds 9% to the volume of the cube
    gains = np.vstack([np.full(3, side), np.where(np.eye(3), 1, width)])
    exact = side**3 + 3 * (1 - side) * width**2
    assert agrees(hypervolume(-gains, 0, **SAMPLED), exact)


def test_fifty_objectives_neither_overflow_nor_underflow():
    gains = 0.1 + np.eye(50)[:3]  # three boxes that share only a cube of side 0.1
    log_value = 50 * np.log(0.1) + np.log(3 * 11 - 2)
    for unit in (1e-4, 1e6):
        estimate = hypervolume(-unit * gains, 0, **SAMPLED)
        assert agrees(estimate, np.exp(log_value + 50 * np.log(unit)))
    with pytest.warns(RuntimeWarning, match="log_value"):
        estimate = hypervolume(-1e30 * gains, 0, **SAMPLED)
    assert abs(estimate.log_value - log_value - 50 * np.log(1e30)) < 4 * estimate.relative_error


def test_a_large_offset_loses_nothing():
    assert agrees(hypervolume(POINTS + 1e9, 1e9 + 1.1, **SAMPLED), hypervolume(POINTS, 1.1).value)


@pytest.mark.parametrize("level", [1.5, 0.75])
def test_reference_set_against_inclusion_and_exclusion(level):
    references = np.array([[level, level, 0.6], [0.7, level, 2], [level, 0.5, level]])
    exact = sum(
        (-1) ** (k + 1) * moocore.hypervolume(POINTS, ref=np.min(chosen, axis=0))
        for k in (1, 2, 3)
        for chosen in itertools.combinations(references, k)
    )
    assert agrees(hypervolume(POINTS, references, n_samples=65536), exact)


def test_rtol_and_n_samples():
    loose, tight = (hypervolume(POINTS, 1.1, method="monte_carlo", rtol=r) for r in (1e-2, 5e-5))
    assert tight.stderr <= 5e-5 * tight.value and tight.n_samples > loose.n_samples
    drawn = hypervolume(POINTS, 1.1, method="monte_carlo", n_samples=100_000).n_samples
    assert 100_000 <= drawn < 100_000 * (1 + 1 / 32)
    with pytest.warns(RuntimeWarning, match="rtol=1e-07 was not reached"):
        hypervolume(POINTS, 1.1, rtol=1e-7, **SAMPLED)


def test_every_way_to_maximize():
    value, signs = hypervolume(POINTS, 1.1).value, np.array([1, -1, 1])
    assert hypervolume(-POINTS, -1.1, maximize=True).value == value
    for maximize in ([False, True, False], np.array([False, True, False]), [1], 1):
        assert hypervolume(POINTS * signs, 1.1 * signs, maximize=maximize).value == value


def test_masked_fronts_under_jit_and_vmap():
    masks = np.arange(24) < np.array([24, 5, 0, 24])[:, None]
    batch = np.where(masks[..., None], POINTS, np.nan)
    batch[3, 0, 0] = np.nan

    def measure(points, mask, seed):
        return hypervolume(points, 1.1, mask=mask, seed=seed, n_samples=65536)

    compiled = jax.jit(jax.vmap(measure))
    found = compiled(batch, masks, jnp.arange(4))
    for i, n in enumerate((24, 5)):
        assert agrees(jax.tree.map(lambda a, i=i: a[i], found), hypervolume(POINTS[:n], 1.1).value)
    assert found.value[2] == found.stderr[2] == 0 and np.isnan(found.value[3])
    assert found.value[0] == pytest.approx(hypervolume(POINTS, 1.1, **SAMPLED).value, 1e-5)
    lower_for_cuda(compiled, batch, masks, jnp.arange(4))


def test_keys_and_double_precision():
    expected = hypervolume(POINTS, 1.1, seed=7, **SAMPLED)
    assert hypervolume(POINTS, 1.1, seed=jax.random.key(7), **SAMPLED) == expected
    assert hypervolume(POINTS, 1.1, seed=8, **SAMPLED) != expected
    with jax.enable_x64():
        found = jax.eval_shape(lambda p, k: hypervolume(p, 1.1, seed=k), POINTS, jax.random.key(7))
    assert found.value.dtype == np.float64


def test_new_numbers_do_not_recompile():
    hypervolume(POINTS, 1.1, **SAMPLED)
    with jax.no_tracing():
        found = hypervolume(POINTS[:9], [2, 3, 4], method="monte_carlo", rtol=0.01, seed=3)
    assert agrees(found, hypervolume(POINTS[:9], [2, 3, 4]).value)


def test_two_objectives_are_exact_under_jit_and_grad():
    def volume(points):
        return hypervolume(points, np.array([3.0, 4.0])).value

    points = jnp.array([[0.0, 2.0], [2.0, -1.0]])
    value, gradient = jax.jit(jax.value_and_grad(volume))(points)
    assert value == 9 and gradient.tolist() == [[-2, -2], [-3, -1]]


def test_ties_masks_and_empty_fronts_have_a_finite_gradient():
    random = np.random.default_rng(0)
    batch, masks = random.integers(0, 5, (40, 9, 2)).astype(float), random.random((40, 9)) < 0.7
    masks[0] = False
    batch[~masks] = np.nan

    def volume(points, ref, mask):
        return hypervolume(points, ref, mask=mask).value

    compiled = jax.jit(jax.vmap(jax.value_and_grad(volume, (0, 1)), (0, None, 0)))
    values, (gradients, of_ref) = compiled(batch, np.full(2, 4.0), masks)
    exact = [moocore.hypervolume(f[at], ref=4) for f, at in zip(batch[1:], masks[1:], strict=True)]
    assert values.tolist() == [0, *exact] and not gradients[~masks].any()
    # The area is homogeneous of degree 2 in the gains, whichever subgradient is taken at a tie.
    np.testing.assert_array_equal(np.nansum(gradients * (batch - 4), axis=(1, 2)), 2 * values)
    np.testing.assert_array_equal(of_ref, -gradients.sum(axis=1))


def test_a_sampled_volume_has_the_gradient_of_the_exact_one():
    signs = np.array([1, -1, 1])
    found = jax.grad(lambda f: hypervolume(f * signs, 1.1 * signs, maximize=[1], **SAMPLED).value)
    assert gradient_error(found(POINTS), POINTS) < 1e-4


def test_a_sampled_volume_refuses_second_derivatives():
    with pytest.raises(TypeError, match="gradient of a sampled hypervolume has no gradient"):
        jax.eval_shape(jax.hessian(lambda points: hypervolume(points, 1.1).value), POINTS)


def test_a_reference_set_has_no_gradient():
    with pytest.raises(TypeError, match="set of reference points has no gradient"):
        jax.grad(lambda points: hypervolume(points, 1 + np.eye(3)).value)(POINTS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": [1, 2]}, "a row for each point"),
        ({"points": [[1, np.nan]]}, "NaN, but row 0"),
        ({"points": [[1, -np.inf]]}, "infinite hypervolume"),
        ({"points": "front"}, "points must be an array"),
        ({"ref": [1, 2, 3]}, "ref must be a number, a point of 2"),
        ({"ref": np.inf}, "ref must be finite"),
        ({"method": "mc"}, "method must be one of"),
        ({"method": "exact", "ref": [[3, 4], [4, 3]]}, "one reference point"),
        ({"method": "exact", "points": np.zeros((1, 32))}, "at most 31"),
        ({"rtol": 0}, "rtol must be"),
        ({"n_samples": 0.5}, "n_samples must be"),
        ({"seed": -1}, "seed must be"),
        ({"mask": [0]}, "mask must hold"),
        ({"maximize": [True]}, "1 flags for 2"),
        ({"maximize": [1, 1]}, "repeats an objective"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hypervolume(**{"points": [[1, 2]], "ref": 3} | options)
