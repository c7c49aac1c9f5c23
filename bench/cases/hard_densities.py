"""Densities with known answers that are hard for a sampler: funnels, ridges, modes and walls.

Each function returns a ``Case``. The settings of the samplers were chosen on ``TUNED``, and
``HELD_OUT`` was written afterwards.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxmoo as jm


class Case(NamedTuple):
    """The density ``exp(-f)``, and the true mean of a quantity of its draws."""

    problem: jm.Problem
    quantity: Callable
    truth: float
    log_normalizer: float | None = None

    def sample(self, method=None, **options):
        options = {"inverse_temperature": 1, "progress": False, **options}
        return jm.sample(self.problem, jm.WeightedSum([1]), method, **options)

    def score(self, posterior):
        """Return the error in standard errors."""
        values = self.quantity(posterior.x)
        return (posterior.mean(values) - self.truth) / max(posterior.stderr(values), 1e-12)


def log_normal_mass(widths):
    return float(np.sum(np.log(np.sqrt(2 * np.pi) * np.asarray(widths))))


def as_problem(energy, space, is_black_box):
    """Hide the function from JAX if ``is_black_box``; it must then take NumPy's rows too."""
    return jm.Problem(jm.black_box(energy, 1, vectorized=True) if is_black_box else energy, space)


def hierarchy(effects, errors, spread_scale, bound, is_black_box=False):
    """Normal groups, centred, with a half-Cauchy prior on their spread; by quadrature over it."""
    n, prior_variance = len(effects), spread_scale**2

    def energy(x):
        xp, centre, spread, groups = x.__array_namespace__(), x[..., :1], x[..., 1:2], x[..., 2:]
        prior = centre**2 / (2 * prior_variance) + xp.log1p(spread**2 / prior_variance)
        squares = ((groups - centre) / spread) ** 2 + ((groups - effects) / errors) ** 2
        return (prior + n * xp.log(spread))[..., 0] + squares.sum(axis=-1) / 2

    spreads = (np.arange(20_000) + 0.5) / 20_000 * 10 * spread_scale
    precisions = 1 / (errors**2 + spreads[:, None] ** 2)
    total = precisions.sum(axis=1) + 1 / prior_variance
    logs = np.log(precisions).sum(axis=1) - np.log(total)
    logs += (precisions @ effects) ** 2 / total - precisions @ effects**2
    weights = special.softmax(logs / 2 - np.log1p(spreads**2 / prior_variance))
    lower = [-6 * spread_scale, 0, *[-bound] * n]
    upper = [6 * spread_scale, 10 * spread_scale, *[bound] * n]
    problem = as_problem(energy, jm.Real(lower, upper), is_black_box)
    return Case(problem, lambda x: x[..., 1], weights @ spreads)


def schools():
    """The eight schools of Rubin (1981)."""
    effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    return hierarchy(effects, np.array([15.0, 10, 16, 11, 9, 11, 10, 18]), 5, 100)


def groups_20():
    random = np.random.default_rng(1)
    errors = random.uniform(0.5, 1.5, 20)
    return hierarchy(1 + random.normal(size=20) * np.hypot(errors, 0.4), errors, 2, 30)


def neal(n, width, bound, is_black_box=False):
    """``n`` normals whose log-variance is normal. The truth allows for the bounds."""

    def energy(x):
        xp, log_variance = x.__array_namespace__(), x[..., 0]
        squares = xp.exp(-log_variance) * xp.sum(x[..., 1:] ** 2, axis=-1)
        return (log_variance**2 / width**2 + n * log_variance + squares) / 2

    grid, spacing = np.linspace(-5 * width, 5 * width, 4001, retstep=True)
    weights = np.exp(-((grid / width) ** 2) / 2)
    weights *= special.erf(bound / np.sqrt(2 * np.exp(grid))) ** n
    log_normalizer = np.log(weights.sum() * spacing) + log_normal_mass(np.ones(n))
    upper = np.array([5 * width, *[bound] * n])
    problem = as_problem(energy, jm.Real(-upper, upper), is_black_box)
    return Case(problem, lambda x: x[..., 0], np.average(grid, weights=weights), log_normalizer)


def funnel():
    """The funnel of Neal (2003)."""
    return neal(9, 3, 200)


def mixture(centres, widths, masses, bound, is_black_box=False):
    """Round normals; the quantity is whether the first centre is the nearest."""
    centres, widths, d = np.array(centres), np.array(widths), len(centres[0])

    def energy(x):
        xp = x.__array_namespace__()
        squares = xp.sum((x[..., None, :] - centres) ** 2, axis=-1) / widths**2
        logs = np.log(masses) - d * np.log(np.sqrt(2 * np.pi) * widths) - squares / 2
        return -xp.logaddexp.reduce(logs, axis=-1)

    def is_in_first(x):
        return np.sum((x[..., None, :] - centres) ** 2, axis=-1).argmin(axis=-1) == 0

    problem = as_problem(energy, jm.Real(-bound, bound, d), is_black_box)
    return Case(problem, is_in_first, masses[0], 0.0)


def modes_8():
    return mixture([[0.5] * 8, [-0.5] * 8], [0.05, 0.1], [0.9, 0.1], 2)


def modes_10():
    return mixture([[4] * 10, [-4] * 10], [0.5, 1], [0.8, 0.2], 10)


def spike():
    """A narrow mode at the centre of a wide one."""

    def energy(x):
        return -jnp.logaddexp(-(x @ x) / 2, 6 * np.log(20) - 400 * (x @ x) / 2)

    problem = jm.Problem(energy, jm.Real(-8, 8, 6))
    truth = (stats.chi2.cdf(0.1, 6) + stats.chi2.cdf(40, 6)) / 2
    log_normalizer = np.log(2) + log_normal_mass(np.ones(6))
    return Case(problem, lambda x: np.sum(x**2, axis=-1) < 0.1, truth, log_normalizer)


def rotated(widths, bound, seed):
    """A normal with the given widths along random axes; the quantity is the widest, squared."""
    axes = stats.ortho_group.rvs(len(widths), random_state=seed)
    space = jm.Real(-bound, bound, len(widths))
    problem = jm.Problem(lambda x: jnp.sum((x @ axes / widths) ** 2) / 2, space)
    return Case(problem, lambda x: (x @ axes[:, -1]) ** 2, widths[-1] ** 2, log_normal_mass(widths))


def stretched():
    return rotated(np.logspace(-2, 1, 50), 50, 0)


def banana():
    problem = jm.Problem(
        lambda x: x[0] ** 2 / 2 + 8 * (x[1] - x[0] ** 2) ** 2, jm.Real([-6, -3], [6, 40])
    )
    return Case(problem, lambda x: x[..., 1], 1.0, log_normal_mass([1, 0.25]))


def corner():
    """Exponentials, whose mode is a corner of the box."""
    rates = np.logspace(1.5, 3, 12)
    problem = jm.Problem(lambda x: x @ rates, jm.Real(0, 1, 12))
    return Case(problem, lambda x: x @ rates, 12.0, -np.log(rates).sum())


def shell():
    """Uniform between two spheres."""
    problem = jm.Problem(
        lambda x: 0 * x[0], jm.Real(-2, 2, 5), inequalities=lambda x: [x @ x - 1, 0.64 - x @ x]
    )
    truth = (1 - 0.8**7) / (1 - 0.8**5) / 7
    return Case(problem, lambda x: x[..., 0] ** 2, truth, np.log(8 * np.pi**2 / 15 * (1 - 0.8**5)))


def spins():
    """Twelve binaries that prefer to agree; by enumeration."""
    states = np.array(list(np.ndindex((2,) * 12)))

    def energy(x):
        total = 2 * x.sum(axis=-1) - 12
        return -(total**2) / 16 - total / 20

    logs = -energy(states)
    truth = special.softmax(logs) @ states.sum(axis=1)
    return Case(
        jm.Problem(energy, jm.Binary(12)), lambda x: x.sum(-1), truth, special.logsumexp(logs)
    )


def boxed_modes():
    """``modes_8`` as a black box."""
    return mixture([[0.5] * 8, [-0.5] * 8], [0.05, 0.1], [0.9, 0.1], 2, is_black_box=True)


def boxed_funnel():
    """``funnel`` as a black box."""
    return neal(9, 3, 200, is_black_box=True)


def log_normal(x, centre, width):
    """Return the log-density of a round normal distribution."""
    return jnp.sum(-(((x - centre) / width) ** 2) / 2 - jnp.log(np.sqrt(2 * np.pi) * width))


def switched_mode():
    """One of five labels opens a narrow mode of the reals. Four binaries are independent."""
    costs = np.array([0.0, 0.5, -1.0, 2.0])

    def energy(x):
        narrow = np.log(0.7) + log_normal(x["reals"], 0.5, 0.02) - 40 * (x["label"] != 3)
        wide = np.log(0.3 / 5) + log_normal(x["reals"], -0.5, 0.15)
        return x["bits"] @ costs - jnp.logaddexp(narrow, wide)

    space = {"reals": jm.Real(-2, 2, 6), "label": jm.Integer(0, 4), "bits": jm.Binary(4)}
    log_normalizer = np.logaddexp(0, -costs).sum()
    return Case(jm.Problem(energy, space), lambda x: x["reals"].mean(-1) > 0, 0.7, log_normalizer)


def whole_modes():
    """Two modes of eight integers. So wide a normal density sums to 1 over whole numbers too."""

    def energy(x):
        narrow = np.log(0.8) + log_normal(x, 28, 0.9)
        return -jnp.logaddexp(narrow, np.log(0.2) + log_normal(x, 12, 2.0))

    return Case(jm.Problem(energy, jm.Integer(0, 40, 8)), lambda x: x.mean(-1) > 20, 0.8, 0.0)


def sparse_modes():
    """Four of ten shares are held. Each mode lies well inside a face of its own."""
    narrow = np.array([0.2, 0.3, 0.25, 0.25, 0, 0, 0, 0, 0, 0])
    wide = np.array([0, 0, 0, 0.25, 0, 0.2, 0.3, 0, 0.25, 0])

    def on_face(x, centre, width):
        log_mass = log_normal_mass([width] * 3) - np.log(4) / 2  # over all held shares but one
        return -jnp.sum(((x - centre) / width) ** 2) / 2 - log_mass

    def energy(x):
        heavier = np.log(0.75) + on_face(x, narrow, 0.008)
        return -jnp.logaddexp(heavier, np.log(0.25) + on_face(x, wide, 0.03))

    problem = jm.Problem(energy, jm.Simplex(10, cardinality=(4, 4)))
    return Case(problem, lambda x: x[..., 0] > 0, 0.75, 0.0)


def modes_140():
    """In so many variables, a mode that is a tenth narrower has a millionth of the volume."""
    return mixture([[0.5] * 140, [-0.5] * 140], [0.09, 0.1], [0.7, 0.3], 2)


def thin_funnel():
    return neal(4, 2.5, 500)


def two_funnels():
    """Two half-normal scales, each of three normals."""

    def energy(x):
        scales, members = x[6:], x[:6].reshape(2, 3)
        squares = jnp.sum(members**2, axis=1) / scales**2 + scales**2
        return jnp.sum(squares / 2 + 3 * jnp.log(scales))

    problem = jm.Problem(energy, jm.Real([-25] * 6 + [0, 0], [25] * 6 + [6, 6]))
    log_normalizer = log_normal_mass(np.ones(8)) - np.log(4)
    return Case(problem, lambda x: x[..., 6:].sum(-1), 2 * np.sqrt(2 / np.pi), log_normalizer)


def three_modes():
    centres = [[2, -2] * 6, [-2] * 12, [2] * 12]
    return mixture(centres, [0.25, 0.5, 0.4], [0.6, 0.1, 0.3], 6)


def heavy_tails():
    """A rotated Student's t with five degrees of freedom; the quantity is its inner half."""
    matrix = stats.ortho_group.rvs(8, random_state=3) / np.logspace(-1.5, 0, 8)

    def square(x):
        return ((x @ matrix) ** 2).sum(axis=-1)

    problem = jm.Problem(lambda x: 6.5 * jnp.log1p(square(x) / 5), jm.Real(-60, 60, 8))
    return Case(problem, lambda x: square(x) < 8 * stats.f.median(8, 5), 0.5)


def kinks():
    """The largest absolute value, whose mean is the dimension over its factor."""
    problem = jm.Problem(lambda x: 40 * jnp.abs(x).max(), jm.Real(-2, 3, 7))
    log_normalizer = special.gammaln(8) + 7 * np.log(2 / 40)
    return Case(problem, lambda x: np.abs(x).max(axis=-1), 7 / 40, log_normalizer)


def boxed_groups():
    """Five groups that hardly differ, as a black box."""
    effects, errors = np.array([0.3, -0.6, 1.1, 0.2, 0.9]), np.array([0.8, 1.0, 1.2, 0.6, 0.9])
    return hierarchy(effects, errors, 2, 25, is_black_box=True)


def counted_funnel():
    """A funnel of five normals, whose log-variance has a whole number as its mean."""
    counts = np.arange(-4, 3)
    masses = np.exp(-np.abs(counts + 1) / 2)

    def energy(x):
        members = log_normal(x["members"], 0, jnp.exp(x["level"] / 2))
        return jnp.abs(x["count"] + 1) / 2 - log_normal(x["level"], x["count"], 1.5) - members

    space = {
        "members": jm.Real(-150, 150, 5),
        "level": jm.Real(-13, 11),
        "count": jm.Integer(-4, 2),
    }
    return Case(jm.Problem(energy, space), lambda x: x["level"], -1.0, np.log(masses.sum()))


def selection():
    """Six noisy measurements of effects, each with a binary that chooses a spike or a slab."""
    measured, noise, widths = np.array([0.1, 1.4, -0.7, 0.0, -1.9, 0.9]), 0.5, np.array([0.03, 1.0])

    def energy(x):
        prior = log_normal(x["effects"], 0, jnp.where(x["slabs"], widths[1], widths[0]))
        return -prior - log_normal(x["effects"], measured, noise)

    spike, slab = stats.norm.pdf(measured, 0, np.hypot(widths, noise)[:, None])
    problem = jm.Problem(energy, {"effects": jm.Real(-5, 5, 6), "slabs": jm.Binary(6)})
    truth = np.sum(slab / (spike + slab))
    return Case(problem, lambda x: x["slabs"].sum(-1), truth, np.log(spike + slab).sum())


def scattered_modes():
    """Four modes at random places, of which the narrowest is the heaviest."""
    centres = np.random.default_rng(5).uniform(-3, 3, (4, 9))
    return mixture(centres, [0.12, 0.3, 0.2, 0.25], [0.5, 0.2, 0.15, 0.15], 5)


def regression():
    """Six correlated predictors of 16 observations; the noise's variance is inverse gamma."""
    random, n, p = np.random.default_rng(2), 16, 6
    predictors = random.normal(size=(n, 1)) + 0.2 * random.normal(size=(n, p))
    observed = predictors @ random.normal(size=p) + 0.5 * random.normal(size=n)

    def energy(x):
        residuals = (observed - predictors @ x["slopes"]) / x["noise"]
        return (n + 1) * jnp.log(x["noise"]) + residuals @ residuals / 2

    problem = jm.Problem(energy, {"slopes": jm.Real(-50, 50, p), "noise": jm.Real(0, 10)})
    least_squares = np.linalg.lstsq(predictors, observed)[1][0]
    return Case(problem, lambda x: x["noise"] ** 2, least_squares / (n - p - 2))


def uneven_shares():
    """A Dirichlet distribution, whose density is infinite where one of two shares is zero."""
    counts = np.array([0.5, 0.7, 1, 2, 5, 10, 30, 80])
    problem = jm.Problem(lambda x: (1 - counts) @ jnp.log(x), jm.Simplex(8))
    log_normalizer = special.gammaln(counts).sum() - special.gammaln(counts.sum())
    return Case(problem, lambda x: x[..., 0], counts[0] / counts.sum(), log_normalizer)


def ring():
    """A thin circle, around which the angle has a von Mises distribution."""
    radius, width, concentration = 2, 0.03, 1.5

    def energy(x):
        length = jnp.linalg.norm(x)
        return ((length - radius) / width) ** 2 / 2 - concentration * x[0] / length

    def cosine(x):
        return x[..., 0] / np.linalg.norm(x, axis=-1)

    around = 2 * np.pi * radius * special.i0(concentration)
    truth = special.i1(concentration) / special.i0(concentration)
    log_normalizer = np.log(around) + log_normal_mass([width])
    return Case(jm.Problem(energy, jm.Real(-3, 3, 2)), cosine, truth, log_normalizer)


TUNED = (
    *(schools, groups_20, funnel, modes_8, modes_10, spike),
    *(stretched, banana, corner, shell, spins),
    *(boxed_modes, boxed_funnel, switched_mode, whole_modes, sparse_modes, modes_140),
    *(thin_funnel, two_funnels, three_modes),
)
HELD_OUT = (
    *(heavy_tails, kinks, boxed_groups, counted_funnel, selection),
    *(scattered_modes, regression, uneven_shares, ring),
)
