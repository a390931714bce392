"""Counts and mixtures against SciPy in float64, alone and inside models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrack as jt
from tests.inference._exact import KEY, assert_unbiased, on_grid, quickly, replicate

RATES = np.float32([0.02, 3, 9.9, 10, 47.3, 1e4, 4e6])
TRIALS = np.array([1, 12, 20, 40, 1000, 10**7, 10**9, 10**6])
CHANCES = np.float32([0.3, 0.9, 0.5, 0.7, 0.02, 0.25, 3e-9, 0.99999])
SHAPES = np.float32([2, 0.1, 1e7, 1, 30, 5, 1e5])
COUNTS = {
    "poisson": (jt.Poisson(RATES), stats.poisson(RATES.astype(float))),
    "binomial": (jt.Binomial(TRIALS, CHANCES), stats.binom(TRIALS, CHANCES.astype(float))),
    "negative": (
        jt.NegativeBinomial(RATES, SHAPES),
        stats.nbinom(SHAPES.astype(float), SHAPES / (SHAPES + RATES.astype(float))),
    ),
}


@pytest.mark.parametrize("name", COUNTS)
def test_counts_small_and_huge(name):
    ours, exact = COUNTS[name]
    np.testing.assert_allclose([ours.mean, ours.variance], exact.stats(), rtol=1e-5)
    points = exact.ppf(np.array([1e-5, 0.02, 0.2, 0.5, 0.8, 0.98, 1 - 1e-5])[:, None])
    each = quickly(jax.vmap(jax.vmap(lambda one, x: one.log_prob(x)), (None, 0)))
    np.testing.assert_allclose(each(ours, points), np.log(exact.pmf(points)), rtol=1e-5, atol=2e-5)
    draws = quickly(jax.vmap(ours.sample))(jax.random.split(KEY, 20000))
    assert draws.dtype == jnp.int32
    shares = exact.cdf(points)
    errors = np.mean(np.asarray(draws)[:, None] <= points, axis=0) - shares
    assert np.all(np.abs(errors) < 4.5 * np.sqrt(shares * (1 - shares) / 20000) + 1e-4)


def test_the_edges_have_exact_masses_and_finite_gradients():
    n, p, k, mass, slope = np.array(
        [
            [5, 0, 0, 1, -5],
            [5, 1, 5, 1, 5],
            [0, 0.3, 0, 1, 0],
            [5, 0.2, 2, 0.2048, 6.25],
            [5, 0, 1, 0, 0],
            [5, 1, 4, 0, 0],
            [5, 0.5, 6, 0, 0],
            [5, 0.5, -1, 0, 0],
            [5, 0.5, 1.5, 0, 0],
        ]
    ).T
    values, slopes = quickly(jax.vmap(jax.value_and_grad(lambda p, n, k: jt.Binomial(n, p).log_prob(k))))(
        p, n, k
    )
    np.testing.assert_allclose(np.exp(values), mass, rtol=1e-5)
    np.testing.assert_allclose(slopes[:4], slope[:4], atol=1e-4)
    assert np.isfinite(slopes).all()
    draws = jt.Binomial(n[:3], p[:3]).sample(KEY)
    assert draws.tolist() == [0, 5, 0] and draws.dtype == jnp.float32
    for kind in jt.Poisson, lambda mean: jt.NegativeBinomial(mean, 2.0):
        found = quickly(jax.value_and_grad(lambda mean, kind=kind: kind(mean).log_prob(0)))(0.0)
        np.testing.assert_allclose(found, [0, -1], atol=1e-5)


NAN = np.nan
EMITTED = {
    "binomial": (
        lambda x: jt.Binomial(jnp.array([4, 0, 9]), x),
        [NAN, 0, 3],
        lambda x: stats.binom.pmf(3, 9, x),
    ),
    "integers": (lambda x: jt.Poisson(x), 2, lambda x: stats.poisson.pmf(2, x)),
    "negative": (
        lambda x: jt.NegativeBinomial(jnp.full(2, 7.0), x),
        [3, NAN],
        lambda x: stats.nbinom.pmf(3, x, x / (x + 7)),
    ),
    "outliers": (
        lambda x: jt.Mixture([1 - x, x], [jt.Normal(jnp.zeros(2), 1.0), jt.Normal(jnp.full(2, x), 5.0)]),
        [NAN, 2],
        lambda x: (1 - x) * stats.norm.pdf(2) + x * stats.norm.pdf(2, x, 5),
    ),
    "extra zeros": (
        lambda x: jt.Mixture([1, 3], [jt.Delta([0, 0]), jt.Poisson(jnp.full(2, x))]),
        [0, NAN],
        lambda x: 0.25 + 0.75 * np.exp(-x),
    ),
    "point mass": (lambda x: jt.Mixture([x, 1 - x], [jt.Delta(0.0), jt.Normal(0.0, 0.1)]), 0.0, lambda x: x),
}


@pytest.mark.parametrize("name", EMITTED)
def test_as_an_emission(name):
    distribution, y, exact = EMITTED[name]
    value, slope = quickly(jax.value_and_grad(jt.Emission(distribution)))(0.3, jnp.asarray(y))
    np.testing.assert_allclose(value, np.log(exact(0.3)), atol=1e-5)
    np.testing.assert_allclose(slope, np.log(exact(0.3001) / exact(0.2999)) / 2e-4, rtol=1e-3)


def test_a_mixtures_moments_and_free_coordinates():
    pair = jt.Mixture([1, 3], [jt.Normal(jnp.zeros(2), 1.0), jt.Normal(jnp.array([2.0, -4.0]), 0.5)])
    draws = replicate(pair.sample, 4000)
    assert_unbiased(draws, pair.mean)
    gaps = draws - pair.mean
    assert_unbiased(gaps**2, pair.variance)
    assert_unbiased(gaps[:, :, None] * gaps[:, None], pair.cholesky @ pair.cholesky.T)
    bounded, grid = jt.Mixture([1, 1], [jt.Beta(2, 5), jt.Beta(3, 2, 0.5, 3)]), jnp.linspace(-12, 12, 2401)

    def density(free):
        x, log_slope = bounded.constrain(free)
        return x, bounded.unconstrain(x), jnp.exp(bounded.log_prob(x) + log_slope)

    x, back, densities = quickly(jax.vmap(density))(grid)
    np.testing.assert_allclose([0.01 * densities.sum(), 0.01 * densities @ x], [1, bounded.mean], rtol=1e-3)
    np.testing.assert_allclose(back[700:-700], grid[700:-700], atol=1e-3)


@pytest.mark.slow
def test_a_count_that_depends_on_the_state():
    """A population dies off, and is counted in part. The evidence and its gradient, by enumeration."""
    y, sizes = np.array([12, NAN, 8, 4, 5]), np.arange(80)

    def exact(p):
        seen = np.where(np.isnan(y[:, None]), 1, stats.binom.pmf(y[:, None], sizes, p[2]))
        moves = stats.binom.pmf(sizes, sizes[:, None], p[1])
        return on_grid(sizes, stats.poisson.pmf(sizes, 25 * p[0]), moves, seen).log_evidence

    def estimate(p, key):
        model = jt.Model(
            jt.Poisson(25 * p[0]),
            lambda x, u: jt.Binomial(x, p[1]),
            jt.Emission(lambda x: jt.Binomial(x, p[2])),
        )
        return jt.run(jt.particle_filter(model, 1000), key, y).log_evidence

    at = np.array([1.0, 0.7, 0.4])
    values, slopes = replicate(lambda key: jax.value_and_grad(estimate)(at, key), 16)
    assert_unbiased(np.exp(values - exact(at)), 1)
    assert_unbiased(slopes, [(exact(at + h) - exact(at - h)) / 2e-5 for h in 1e-5 * np.eye(3)])
    assert slopes.std(axis=0).max() < 1


@pytest.mark.slow
def test_a_gradient_method_on_a_mixture():
    grid, y = np.linspace(-12, 12, 601), np.array([0.2, 2.5, 2.0])
    gaps = grid - grid[:, None]
    moves = 0.8 * stats.norm.pdf(gaps, 0, 0.4) + 0.2 * stats.norm.pdf(gaps, 1, 1.5)
    exact = on_grid(grid, stats.norm.pdf(grid), moves, stats.norm.pdf(y[:, None], grid, 0.7))
    model = jt.Model(
        jt.Normal(0.0, 1.0),
        lambda x, u: jt.Mixture([0.8, 0.2], [jt.Normal(x, 0.4), jt.Normal(x + 1, 1.5)]),
        jt.Emission(lambda x: jt.Normal(x, 0.7)),
    )
    results = replicate(
        lambda key: jt.run(jt.resample_move_filter(model, 300, kernel=jt.MALAMove()), key, y), 16
    )
    assert_unbiased(results.mean, exact.mean)
    assert results.info.acceptance.min() > 0.3


def test_misuse_is_named():
    class Simulated(jt.Distribution):
        def sample(self, key):
            return 0.0

    unit = jt.Normal(0.0, 1.0)
    for call, message in [
        (lambda: jt.Poisson(-1), "rate of Poisson"),
        (lambda: jt.Binomial(3, 1.2), "p of Binomial"),
        (lambda: jt.Binomial([1, 2, 3], [0.1, 0.2]), "do not broadcast"),
        (lambda: jt.NegativeBinomial(1, 0), "concentration"),
        (lambda: jt.Mixture([1], [unit, unit]), "one weight for each"),
        (lambda: jt.Mixture([0, 0], [unit, unit]), "sum of the weights"),
        (lambda: jt.Mixture([1], unit), "list of distributions"),
        (lambda: jt.Mixture([1, 1], [unit, jt.Normal(jnp.zeros(2), 1.0)]), "one shape"),
        (lambda: jt.Mixture([1, 1], [unit, jt.Delta(0.0)]).unconstrain(0.0), "point masses"),
        (lambda: Simulated().log_prob(0.0), "which Simulated lacks"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            call()
