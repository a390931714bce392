import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrack as jt


def kalman(dynamics, noise, seen, sd, observations):
    mean, covariance = np.zeros(len(dynamics)), np.eye(len(dynamics))
    means, sds, evidence = [], [], []
    for step, y in enumerate(observations):
        if step:
            mean, covariance = (
                dynamics @ mean,
                dynamics @ covariance @ dynamics.T + noise**2 * np.eye(len(mean)),
            )
        if np.isfinite(y).all():
            innovation, error = covariance[:seen, :seen] + sd**2 * np.eye(seen), y - mean[:seen]
            gain = np.linalg.solve(innovation, covariance[:seen]).T
            mean, covariance = mean + gain @ error, covariance - gain @ covariance[:seen]
            evidence.append(
                -0.5 * (error @ np.linalg.solve(innovation, error) + np.linalg.slogdet(innovation / sd**2)[1])
            )
        means.append(mean)
        sds.append(np.sqrt(np.diag(covariance)))
    return np.array(means), np.array(sds), sum(evidence)


@pytest.mark.parametrize(
    "options",
    [
        {"observed": True},
        {"observed": (True, False)},
        {
            "observed": (True, False),
            "chains": 6,
            "centring": 10,
            "burn_in": 0,
            "samples": 2,
            "leapfrog_steps": 1,
        },
    ],
    ids=["all", "observed", "centred"],
)
@pytest.mark.slow
def test_matches_kalman_with_unobserved_directions_and_a_missing_step(options):
    rng = np.random.default_rng(0)
    dynamics = 0.9 * np.eye(28) + 0.015 * rng.normal(size=(28, 28))
    states = [rng.normal(size=28)]
    for _ in range(24):
        states.append(dynamics @ states[-1] + 0.1 * rng.normal(size=28))
    observations = np.array(states)[:, :20] + 0.02 * rng.normal(size=(25, 20))
    observations[12] = np.nan
    model = jt.Model(
        initial=jt.Normal((jnp.zeros(20), jnp.zeros(8)), 1.0),
        transition=lambda x, u: jt.Normal(
            tuple(jnp.split(jnp.float32(dynamics) @ jnp.concatenate(x), [20])), 0.1
        ),
        log_likelihood=lambda x, y: -0.5 * jnp.sum(((y - x[0]) / 0.02) ** 2),
    )
    result = jt.run(jt.gaussian_hmc_filter(model, **options), jax.random.key(0), jnp.float32(observations))
    means, sds, evidence = kalman(dynamics, 0.1, 20, 0.02, observations)
    # The fit is exact for a Gaussian, so the errors lie well under the 0.07 of 192 independent draws.
    assert np.sqrt(np.mean(((np.hstack(result.mean) - means) / sds) ** 2)) < 0.03
    np.testing.assert_allclose(np.hstack(result.sd), sds, rtol=0.05)
    assert abs(result.info.log_evidence.sum() - evidence) < 0.5


@pytest.mark.slow
def test_fits_a_skewed_posterior_by_fisher_divergence():
    model = jt.Model(
        jt.Normal(jnp.zeros(1), 1.0), lambda x, u: jt.Normal(x, 0.1), lambda x, y: jnp.sum(y * x - jnp.exp(x))
    )
    hmc = jt.gaussian_hmc_filter(model, chains=256)
    states, _ = jax.vmap(lambda key: hmc.init(key, jnp.array([2.0])))(jax.random.split(jax.random.key(0), 20))
    grid = np.linspace(-8, 5, 4001)
    weights = np.exp(-0.5 * grid**2 + 2 * grid - np.exp(grid))
    mean = np.average(grid, weights=weights)
    slope = np.average((2 - grid - np.exp(grid)) ** 2, weights=weights)
    variance = np.sqrt(np.average((grid - mean) ** 2, weights=weights) / slope)
    for estimates, exact in ((states.mean, mean), (states.covariance, variance)):
        assert abs(estimates.mean() - exact) < 5 * estimates.std() / np.sqrt(20)


@pytest.mark.slow
@pytest.mark.parametrize("centring", [0, 4])
def test_an_impossible_observation_is_flagged_and_leaves_the_prediction(centring):
    model = jt.Model(
        jt.Normal(jnp.ones(2), 1.0), lambda x, u: jt.Normal(x, 0.1), lambda x, y: jnp.log(y) * jnp.sum(x)
    )
    state, info = jt.gaussian_hmc_filter(model, centring=centring).init(jax.random.key(0), jnp.array(-1.0))
    assert info.failed
    np.testing.assert_allclose(state.mean, 1)


@pytest.mark.slow
def test_centring_then_a_burn_in_samples_a_skewed_posterior():
    model = jt.Model(
        jt.Normal(jnp.zeros(1), 2.0), lambda x, u: jt.Normal(x, 0.1), lambda x, y: jnp.sum(y * x - jnp.exp(x))
    )
    hmc = jt.gaussian_hmc_filter(model, chains=16, centring=4, burn_in=10, samples=100, leapfrog_steps=2)
    states, _ = jax.vmap(lambda key: hmc.init(key, jnp.array([2.0])))(jax.random.split(jax.random.key(0), 20))
    grid = np.linspace(-12, 5, 4001)
    density = -(grid**2) / 8 + 2 * grid - np.exp(grid)
    mean, error = np.average(grid, weights=np.exp(density)), states.mean.std() / np.sqrt(20)
    assert abs(states.mean.mean() - mean) < 5 * error
    assert abs(grid[density.argmax()] - mean) > 20 * error  # so Newton's method alone would fail


def test_centring_refuses_an_odd_number_of_chains_and_only_it_may_skip_the_burn_in():
    model = jt.Model(jt.Normal(jnp.zeros(1), 1.0), jt.Brownian(1.0), lambda x, y: 0.0)
    with pytest.raises(jt.InputError, match="must be even, not 5"):
        jt.gaussian_hmc_filter(model, chains=5, centring=3)
    with pytest.raises(jt.InputError, match="burn_in must be at least 1"):
        jt.gaussian_hmc_filter(model, burn_in=0)


def test_a_distribution_without_moments_is_named():
    class Bare(jt.Distribution):
        def sample(self, key):
            return jnp.zeros(1)

        def log_prob(self, x):
            return 0.0

    with pytest.raises(jt.InputError, match="Bare"):
        jt.gaussian_hmc_filter(jt.Model(Bare(), lambda x, u: Bare(), lambda x, y: 0.0))


@pytest.mark.slow
def test_centred_chains_run_again_when_one_coordinate_of_many_jumps():
    calls = []

    def log_likelihood(x, y):
        jax.debug.callback(lambda: calls.append(1))
        return -0.5 * jnp.sum((y - x) ** 2) / 0.1**2

    model = jt.Model(jt.Normal(jnp.zeros(40), 1.0), jt.Brownian(1.0), log_likelihood)
    filter = jt.gaussian_hmc_filter(model, chains=4, centring=11, burn_in=0, samples=2, leapfrog_steps=1)
    state = jax.block_until_ready(filter.init(jax.random.key(0), jnp.zeros(40))[0])

    def gradients(jump):
        jax.effects_barrier()
        calls.clear()
        after, _ = filter.step(jax.random.key(1), state, jnp.zeros(40).at[3].set(jump))
        assert abs(after.mean[3] - jump) < 0.1
        jax.effects_barrier()
        return len(calls)

    assert gradients(1.5) == 2 * gradients(0.0) > 0  # its square, averaged over all, is only 0.06
