import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import lower_programs
from numpyro import distributions
from scipy import integrate, special

import jaxmoo as jm
from bench.cases import known_densities

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SMOOTH, MIXED = known_densities.smooth(), known_densities.mixed()
ONE = jm.WeightedSum([1])
SETTINGS = {"mass": 0.25, "centre": 0.0, "least": -9.0, "nan_below": -9.0, "shift": 0.0}


def two_modes(x, data):
    """Minus the log of a mixture of normals at ``centre`` -+ 3, with standard deviations 0.1."""
    logs = jnp.log(jnp.array([data["mass"], 1 - data["mass"]]))
    logs -= 50 * (x - data["centre"] - jnp.array([-3, 3])) ** 2
    return jnp.where(x < data["nan_below"], jnp.nan, data["shift"] - jnp.logaddexp(*logs))


MIXTURE = jm.Problem(
    two_modes, jm.Real(-6, 6), inequalities=lambda x, data: data["least"] - x, data=SETTINGS
)
LOG_MASS = np.log(0.1 * (2 * np.pi) ** 0.5)


def mixture(method=None, options=(), **data):
    options = {"inverse_temperature": 1, "progress": False, **dict(options)}
    return jm.sample(MIXTURE.with_data(SETTINGS | data), ONE, method, **options)


def assert_mean(posterior, draws, expected):
    assert np.all(np.abs(posterior.mean(draws) - expected) <= 4 * posterior.stderr(draws))


def assert_normalizer(posterior, expected):
    value, stderr = posterior.log_normalizer
    assert np.all(stderr < 0.15)
    assert np.all(np.abs(value - expected) < 4 * np.maximum(stderr, 0.02))  # from 4 groups only


@pytest.mark.parametrize(
    ("known", "method"),
    [
        (SMOOTH, None),
        (SMOOTH, jm.SMC(resampling="residual")),
        (SMOOTH, jm.SMC(resampling="multinomial", effective_share=0.8)),
        (SMOOTH, jm.RandomWalk()),
        (SMOOTH, jm.IndependenceMetropolis()),
        (SMOOTH, jm.NUTS()),
        (MIXED, None),
    ],
)
def test_means_and_variances_are_within_four_standard_errors(known, method):
    posterior = known.sample(method)
    assert np.abs(known.scores(posterior)).max() < 4
    assert np.nanmin(posterior.summary().effective_sample_size) > 300
    density = jm.log_density(known.problem, ONE, 1, **known.options)
    x = {name: draws[1, 7] for name, draws in posterior.x.items()}
    assert density(x) == pytest.approx(posterior.log_density[1, 7], abs=1e-3)
    if posterior._are_particles:
        assert_normalizer(posterior, known.log_normalizer)
    if isinstance(method, jm.RandomWalk):
        assert posterior.statistics["acceptance"].mean() == pytest.approx(0.25, abs=0.05)
    if isinstance(method, jm.NUTS):
        assert posterior.statistics["blocked"].any() and posterior.n_gradients > 4000
        assert posterior.statistics["n_steps"].max() <= 2**method.max_depth
    if known is MIXED:
        assert posterior.x["count"].dtype.kind == "i" and np.all(posterior.x["fixed"] == 0.3)


def test_divergences_are_reported():
    with pytest.warns(RuntimeWarning) as caught:
        posterior = SMOOTH.sample(jm.NUTS(target_acceptance=0.05), n_draws=200)
    assert posterior.n_divergences > 0
    assert any("diverged" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("move", [None, jm.NUTS(max_depth=3)])
def test_smc_recovers_the_masses_of_a_mixture_and_its_normalizer(move):
    posterior = mixture(jm.SMC(move=move))
    assert_mean(posterior, posterior.x < 0, 0.25)
    assert_normalizer(posterior, LOG_MASS)
    assert posterior.statistics["stage_effective_share"].min() > 0.59


def test_chains_in_different_modes_warn():
    with pytest.warns(RuntimeWarning, match="have not mixed"):
        posterior = mixture(jm.RandomWalk(), {"initial": [-3.0, 3.0]})
    assert set(posterior.x.mean(axis=1).round()) == {-3, 3}


def test_smc_moves_on_from_a_saved_posterior(tmp_path):
    mixture().save(tmp_path / "earlier")
    options = {"initial": jm.load(tmp_path / "earlier"), "seed": 1}
    later = mixture(None, options, mass=0.5, centre=0.05, shift=1.0)
    assert_mean(later, later.x < 0, 0.5)
    assert_mean(later, np.abs(later.x - 0.05), 3)
    assert_normalizer(later, LOG_MASS - 1)
    assert later.n_evaluations < options["initial"].n_evaluations


def test_smc_starts_afresh_where_moving_on_would_be_wrong():
    with pytest.warns(RuntimeWarning, match="feasible that were not so"):
        later = mixture(None, {"initial": mixture(least=3.0)})
    assert_mean(later, later.x < 0, 0.25)
    other = jm.Posterior(**vars(later) | {"log_density": later.log_density + later.x})
    with pytest.warns(RuntimeWarning, match="differs from this call"):
        assert_normalizer(mixture(None, {"initial": other}), LOG_MASS)


@pytest.mark.parametrize("method", [jm.SMC(), jm.RandomWalk()])
def test_awkward_feasible_sets_and_outputs(method):
    tiny = mixture(method, {"inverse_temperature": 0}, least=5.999)
    assert_mean(tiny, "x", 5.9995)
    with pytest.warns(RuntimeWarning, match="were NaN or infinite, and were rejected"):
        assert mixture(method, nan_below=3.0).x.min() >= 3
    with pytest.raises(ValueError, match=r"all .* were NaN or infinite, for example at x ="):
        mixture(method, nan_below=7.0)
    with pytest.raises(ValueError, match=r"no feasible point .* g0 = 1\b"):
        mixture(method, least=7.0)
    with pytest.warns(RuntimeWarning) as caught:
        mixture(method, least=0.0, shift=1e7)
    assert any('dtype="float64"' in str(warning.message) for warning in caught)


def test_a_batch_of_weights_and_new_numbers_share_one_program():
    traces = []

    def objectives(x):
        return {"near": x**2, "far": -((x - 2) ** 2)}

    class Counting(jm.WeightedSum):
        def terms(self, f):
            traces.append(1)
            return super().terms(f)

    problem = jm.Problem(objectives, jm.Real(-5, 5), maximize="far")
    for seed, (w, h) in enumerate([(np.array([0.1, 0.5, 0.8]), 10), (np.array([1, 0.3, 0]), 99.0)]):
        before = len(traces)
        posterior = jm.sample(
            problem, Counting(np.c_[w, 1 - w]), jm.RandomWalk(), inverse_temperature=h,
            prior=distributions.Normal(1.0, 1 / (1 + seed)), seed=seed, n_chains=3, n_draws=777,
        )  # fmt: skip
        precision = 2 * h + (1 + seed) ** 2
        assert posterior.f.shape == (3, 3, 777, 2)
        assert_mean(posterior, "x", (4 * h * (1 - w) + (1 + seed) ** 2) / precision)
        np.testing.assert_allclose(posterior.f[..., 1], -((posterior.x - 2) ** 2), atol=1e-5)
    assert len(traces) == before > 0


def test_joint_weights_under_a_gamma_prior_match_quadrature():
    problem = jm.Problem(lambda x: [x**2, 0.1 + (x - 1) ** 2], jm.Real(0, 1))
    options = {
        "inverse_temperature": distributions.Gamma(6.0, 0.5),
        "weight_prior": distributions.Dirichlet(np.array([2.0, 3.0])),
    }
    posterior = jm.sample(problem, jm.WeightedSum(1, ideal_point=0), **options)

    def integral(factor):
        def density(x, w):
            energy = w * x**2 + (1 - w) * (0.1 + (x - 1) ** 2)
            return factor(x, w) * (1 + 2 * energy) ** -6 * w * (1 - w) ** 2 / special.beta(2, 3)

        return integrate.dblquad(density, 0, 1, 0, 1)[0]

    mass = integral(lambda x, w: 1)
    assert_mean(posterior, "x", integral(lambda x, w: x) / mass)
    assert_mean(posterior, posterior.weights[..., 0], integral(lambda x, w: w) / mass)
    assert_normalizer(posterior, np.log(mass))
    with pytest.raises(ValueError, match="give the scalarization an ideal_point"):
        jm.sample(problem, jm.WeightedSum(1, ideal_point=1), **options)


def test_a_black_box_sees_valid_points_and_its_error_comes_through():
    seen, limit = [], [np.inf]

    def simulate(x):
        seen.append(x)
        if len(seen) > limit[0]:
            raise OSError("licence expired")
        return -np.log(x[:, 0])

    problem = jm.Problem(jm.black_box(simulate, 1, vectorized=True), jm.Simplex(3, upper=0.8))
    options = {"method": jm.RandomWalk(n_warmup=100, thin=2), "inverse_temperature": 1}
    posterior, points = jm.sample(problem, ONE, n_draws=600, **options), np.vstack(seen)
    assert posterior.n_evaluations == len(points) and problem.space.contains(points).all()
    share = np.linspace(0, 0.8, 4001)
    weight = share * np.minimum(1 - share, 0.6 + share)
    assert_mean(posterior, posterior.x[..., 0], np.average(share, weights=weight))
    limit[0] = len(seen) + 5
    with pytest.raises(OSError, match="licence expired"):
        jm.sample(problem, ONE, n_draws=600, **options)
    with pytest.raises(ValueError, match="NUTS needs gradients"):
        jm.sample(problem, ONE, jm.NUTS(), inverse_temperature=1)


@pytest.mark.parametrize(("method", "n_steps"), [(jm.RandomWalk(), 30), (jm.SMC(), 1)])
def test_an_interrupted_run_resumes_to_the_same_draws(method, n_steps, tmp_path, monkeypatch):
    whole, advance, steps = mixture(method, least=0.0), type(method).advance, []

    def interrupting(*arguments):
        steps.append(1)
        if len(steps) == n_steps:
            raise KeyboardInterrupt
        return advance(*arguments)

    monkeypatch.setattr(type(method), "advance", interrupting)
    options = {"checkpoint": tmp_path / "run"}
    if isinstance(method, jm.SMC):
        with pytest.raises(KeyboardInterrupt):
            mixture(method, options, least=0.0)
    else:
        part = mixture(method, options, least=0.0)
        assert part.status == "stopped" and 0 < part.x.shape[1] < 1000
        np.testing.assert_array_equal(part.x, whole.x[:, : part.x.shape[1]])
    np.testing.assert_array_equal(mixture(method, options, least=0.0).x, whole.x)
    with pytest.raises(ValueError, match="its inverse_temperature was 1"):
        mixture(method, options | {"inverse_temperature": 2}, least=0.0)


@pytest.mark.parametrize(
    ("known", "method", "names"),
    [
        (SMOOTH, jm.NUTS(), ["walk", "slopes"]),
        (SMOOTH, jm.IndependenceMetropolis(), ["walk", "slopes"]),
        (MIXED, None, ["reweight", "temper", "slopes", "hop"]),
    ],
)
def test_the_programs_lower_for_cuda(known, method, names):
    assert lower_programs(lambda: known.sample(method)) == {"evaluate", *names}


def plane(space=None, **constraints):
    return jm.Problem(lambda x: x[0], space or jm.Real(0, 1, 3), **constraints)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (plane(equalities=lambda x: x[0] * x[1] - 0.2), {}, "are nonlinear"),
        (plane(jm.Simplex(3, cardinality=(1, 2)), equalities=lambda x: x[0] - 0.2), {}, "cardinal"),
        (plane(jm.Simplex(3, 0.5, 0.5, (2, 2))), {}, "fix held shares"),
        (plane(jm.Real(0, np.inf, 2)), {}, "infinite lower or upper"),
        (
            jm.Problem(lambda x, key: x + jax.random.normal(key), jm.Real(0, 1), noisy=True),
            {},
            "noisy problem",
        ),
        (plane(jm.Binary(2)), {"method": jm.NUTS()}, "no smooth variable"),
        (plane(), {"method": "NUTS"}, "method must be a sampler"),
        (plane(), {"inverse_temperature": None}, "inverse_temperature is needed"),
        (plane(), {"inverse_temperature": -1}, "inverse_temperature must"),
        (plane(), {"inverse_temperature": distributions.Normal()}, "must be one Gamma"),
        (plane(), {"prior": distributions.Normal(np.zeros(2))}, r"prior is over .* \(2,\)"),
        (plane(), {"weight_prior": 3}, "weight_prior must be a NumPyro"),
        (MIXED.problem, {"prior": {"cont": None}}, "keys among"),
        (plane(), {"n_draws": 10**9}, "lower n_draws"),
        (plane(), {"method": jm.SMC(n_particles=10)}, "cannot give n_draws"),
        (plane(), {"initial": np.zeros(3)}, "earlier Posterior"),
        (plane(), {"initial": np.full(3, 2), "method": jm.RandomWalk()}, "not in the space"),
    ],
)
def test_what_has_no_density_or_makes_no_sense_is_refused(problem, options, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        jm.sample(problem, ONE, **{"inverse_temperature": 1} | options)


@pytest.mark.parametrize(
    ("method", "setting", "value"),
    [
        (jm.SMC, "resampling", "stratified"),
        (jm.SMC, "move", "NUTS"),
        (jm.SMC, "effective_share", 1),
        (jm.NUTS, "max_depth", 40),
        (jm.RandomWalk, "target_acceptance", 25),
        (jm.RandomWalk, "thin", 0),
    ],
)
def test_a_bad_setting_is_named(method, setting, value):
    with pytest.raises((TypeError, ValueError), match=f"^{setting} must"):
        method(**{setting: value})


def test_one_draw_of_a_space_with_one_point():
    for method in (jm.SMC(), jm.RandomWalk()):
        posterior = jm.sample(
            plane(jm.Real(2, 2, 1)), ONE, method, inverse_temperature=3, n_chains=1, n_draws=1
        )
        assert posterior.x.tolist() == [[[2]]] and posterior.log_density.tolist() == [[-6]]
