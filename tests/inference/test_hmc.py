import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from scipy.stats import norm

import jaxtrack as jt
from tests.inference._exact import (
    FILTERED,
    INPUTS,
    KEY,
    OBSERVATIONS,
    A,
    B,
    H,
    Q,
    R,
    assert_matches,
    assert_unbiased,
    condition,
    kalman,
    linear_model,
    on_grid,
    quickly,
    replicate,
)


def runs(filter, observations, inputs=None):
    return replicate(lambda key: jt.run(filter, key, observations, inputs), 24)


def skewed(x):
    """Logarithms of two Gamma(3) variables."""
    return jnp.sum(3 * x - jnp.exp(x))


def test_tempered_leapfrog_is_reversible_and_of_second_order():
    scale, momentum = jnp.array([[0.5, 0.0], [0.2, 0.6]]), jnp.array([0.7, -1.1])
    start = jt.Chain.at(skewed, jnp.array([0.3, 1.5]))
    fly = jax.jit(
        lambda chain, p, size, steps, gamma: jt.leapfrog(
            skewed, chain, p, size, steps, scale, tempering=gamma
        )
    )
    for steps in (6, 7):
        end, final = fly(start, momentum, 0.1, steps, 1.3)
        back, _ = fly(end, -final, 0.1, steps, 1.3)
        np.testing.assert_allclose(back.position, start.position, atol=1e-5)
        assert not np.allclose(end.position, fly(start, momentum, 0.1, steps, 1.0)[0].position, atol=0.01)

    def energy_error(steps):
        end, final = fly(start, momentum, 1 / steps, steps, 1.0)
        return end.log_density - start.log_density - 0.5 * (final @ final - momentum @ momentum)

    assert 3.5 < energy_error(5) / energy_error(10) < 4.5


def test_hmc_move_samples_its_target_from_one_trace():
    traces = []

    def density(x):
        traces.append(x)
        return skewed(x)

    def chain(key):
        def move(chain, item):
            return jt.hmc_move(item[0], density, chain, item[1], 3, jnp.full(2, 0.6), tempering=1.2)

        sizes = jnp.full(30, 0.6).at[0].set(0)
        return jax.lax.scan(move, jt.Chain.unevaluated(jnp.zeros(2)), (jax.random.split(key, 30), sizes))[0]

    draws = np.exp(replicate(chain, 4000).position)
    assert_unbiased(draws, 3.0)
    assert_unbiased((draws - 3) ** 2, 3.0)
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("process", "noise", "decay", "correlated"),
    [(0.1, 0.02, 0.9, False), (0.1, 0.02, 1.0, False), (0.1, 0.002, 1.0, True), (0.01, 0.1, 0.98, True)],
)
@pytest.mark.slow
def test_28_dimensions_with_8_never_observed(process, noise, decay, correlated):
    random, identity = np.random.default_rng(0), np.eye(28)
    dynamics, covariance = decay * identity, process**2 * identity
    if correlated:
        axes = np.linalg.qr(random.normal(size=(28, 28)))[0]
        covariance = (axes * process**2 * np.geomspace(0.01, 3, 28)) @ axes.T
        dynamics[:20, :20] = decay * np.linalg.qr(np.eye(20) + 0.05 * random.normal(size=(20, 20)))[0]
    matrices = dynamics, covariance, identity[:20], noise**2 * np.eye(20)
    model = jt.linear_gaussian_model(jt.Normal(jnp.zeros(28), 1.0), *matrices)
    _, observations = jt.simulate(model, KEY, 10)
    exact = kalman(*matrices, observations, np.zeros(28), identity)
    result = jt.run(jt.hmc_filter(model), KEY, observations)
    assert np.sqrt(np.mean((result.mean - exact.mean) ** 2 / exact.variance)) < 0.05
    np.testing.assert_allclose(result.sd, np.sqrt(exact.variance), rtol=0.05)
    assert 0.7 < result.info.acceptance.mean() < 0.9
    assert result.info.ess.min() > 256 and result.info.divergences.sum() == 0


@pytest.mark.slow
def test_two_modes_keep_their_proportions():
    y = np.array([4.0, 4.4, 3.8, 3.5, 4.1, 4.6, 4.2, 4.0], np.float32)
    model = jt.Model(jt.Normal(0.4, 1.5), jt.Brownian(0.15), jt.Emission(lambda x: jt.Normal(x**2, 0.3)))
    grid = np.linspace(-4, 4, 1200)
    exact = on_grid(
        grid,
        norm(0.4, 1.5).pdf(grid),
        norm(grid[:, None], 0.15).pdf(grid),
        norm(grid**2, 0.3).pdf(y[:, None]),
    )
    for filter in jt.hmc_filter(model), jt.tempered_filter(model, 1000):
        results = runs(filter, y)
        assert_unbiased(results.mean, exact.mean)
        assert_unbiased(results.sd**2 + results.mean**2, exact.variance + exact.mean**2)
        assert_unbiased(np.exp(results.log_evidence - exact.log_evidence), 1.0)
        # The mean is 2 (2 p - 1), so in every run the share p of the upper mode is right to within 0.2.
        assert np.abs(results.mean - exact.mean).max() < 0.8


@pytest.mark.slow
def test_the_papers_settings():
    filter = jt.hmc_filter(
        linear_model(),
        128,
        samples=4,
        burn_in=6,
        start="resample",
        prior="final",
        ancestors="summed",
        metric="curvature",
        step_size=0.4,
        leapfrog_steps=3,
        tempering=1.2,
    )
    results = runs(filter, OBSERVATIONS, INPUTS)
    assert_matches(results, FILTERED)
    assert np.all(results.info.stages == 1) and np.all(results.info.step_size == np.float32(0.4))


@pytest.mark.slow
def test_one_chain_whose_mean_is_the_next_prior():
    filter = jt.hmc_filter(
        linear_model(), 1, samples=2000, start="resample", prior="means", metric="curvature"
    )
    previous, _ = quickly(lambda key: filter.init(key, OBSERVATIONS[0]))(KEY)
    state, info = quickly(lambda state: filter.step(KEY, state, OBSERVATIONS[1], INPUTS[1]))(previous)
    mean, covariance, _ = condition(
        A @ previous.samples[0].mean(axis=0) + B @ INPUTS[1], Q, H, R, OBSERVATIONS[1]
    )
    batches = np.asarray(state.samples).reshape(20, 100, 2)
    assert_unbiased(batches.mean(axis=1), mean)
    assert_unbiased(((batches - mean) ** 2).mean(axis=1), np.diag(covariance))
    assert info.ess > 200


@pytest.mark.slow
def test_bounded_circular_and_lagged_variables():
    """Three independent parts of one state, each with its own exact answer."""
    y = np.array([[0.95, 3.0, 0.3], [1.1, -3.0, 0.8], [0.8, -2.7, 0.4], [1.0, -2.9, 1.0]], np.float32)

    def transition(x, u):
        share = jt.Beta(2 + 10 * jnp.clip(x[0], 0, 1), 12 - 10 * jnp.clip(x[0], 0, 1))
        return jt.Joint((share, jt.WrappedNormal(x[1], 0.3), jt.Autoregressive([1.2, -0.5], 0.09)(x[2])))

    def emission(x):
        return jt.Joint((jt.Normal(x[0], 0.2), jt.WrappedNormal(x[1], 0.3), jt.Normal(x[2][0], 0.4)))

    initial = jt.Joint((jt.Beta(2.0, 2.0), jt.WrappedNormal(3.0, 0.4), jt.Normal(jnp.zeros(2), 1.0)))
    results = runs(
        jt.hmc_filter(jt.Model(initial, transition, jt.Emission(emission)), prior="samples"), tuple(y.T)
    )

    grid, beta, one = np.linspace(0.001, 0.999, 500), scipy.stats.beta, np.eye(1)
    moves = beta(2 + 10 * grid[:, None], 12 - 10 * grid[:, None]).pdf(grid)
    share = on_grid(grid, beta(2, 2).pdf(grid), moves, norm(grid, 0.2).pdf(y[:, :1]))
    angle = kalman(one, 0.09 * one, one, 0.09 * one, np.unwrap(y[:, 1])[:, None], np.array([3.0]), 0.16 * one)
    lagged = kalman(
        np.array([[1.2, -0.5], [1, 0]]),
        np.diag([0.09, 0]),
        np.eye(1, 2),
        0.16 * one,
        y[:, 2:],
        np.zeros(2),
        np.eye(2),
    )
    for mean, sd, exact in zip(results.mean, results.sd, (share, angle, lagged), strict=True):
        assert_unbiased(mean, exact.mean.squeeze())
        assert_unbiased(sd**2, exact.variance.squeeze())
    assert results.state.samples[0].min() > 0 and results.state.samples[0].max() < 1


@pytest.mark.slow
def test_a_hard_edge_nan_and_an_impossible_step():
    """The likelihood is NaN below its observation, so the posterior is a truncated normal."""
    traces = []

    def above(x, y):
        traces.append(x)
        return jnp.where(x > y, 0.0, jnp.nan)

    filter = jt.hmc_filter(jt.Model(jt.Normal(0.0, 1.0), jt.Brownian(0.5), above))
    result = quickly(lambda y: jt.run(filter, KEY, y))(jnp.array([0.0, 100.0, -100.0]))
    assert len(traces) == 1  # Init and step share one trace.
    assert result.info.failed.tolist() == [False, True, False]
    variance = 1 - 2 / np.pi + 0.25 * np.arange(3)
    # Five standard errors of one sample per chain.
    np.testing.assert_allclose(result.mean, np.sqrt(2 / np.pi), atol=5 * np.sqrt(variance[-1] / 256))
    np.testing.assert_allclose(result.sd, np.sqrt(variance), rtol=5 / np.sqrt(2 * 256))


@pytest.mark.parametrize(
    "options",
    [{"chains": 0}, {"samples": 2.5}, {"prior": "last"}, {"step_size": -1.0}, {"target_acceptance": 1.0}],
)
def test_bad_options(options):
    with pytest.raises(jt.InputError, match=next(iter(options))):
        jt.hmc_filter(linear_model(), **options)
