"""Models in which part of the state has no noise of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxtrack as jt
from tests.inference._exact import (
    KEY,
    OBSERVATIONS,
    assert_matches,
    assert_unbiased,
    kalman,
    quickly,
    replicate,
)
from tests.inference._filters import FILTERS

DRIFT, IDENTITY = np.array([[1.0, 1.0], [0.0, 1.0]]), np.eye(2)
# The noise and the first standard deviations, of a position and its velocity.
CASES = {
    "a static velocity and a known position": (np.diag([0.3, 0.0]), [0.0, 0.5]),
    "one acceleration drives both": (0.3 * np.outer([0.5, 1.0], [0.5, 1.0]), [1.0, 1.0]),
}


def case(name):
    noise, sd = CASES[name]
    matrices = DRIFT, noise, IDENTITY, IDENTITY
    exact = kalman(*matrices, OBSERVATIONS, np.zeros(2), np.diag(sd) ** 2)
    return jt.linear_gaussian_model(jt.Normal(jnp.zeros(2), sd), *matrices), exact


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", ["hmc", "gaussian-hmc"])
@pytest.mark.slow
def test_the_hmc_filters_match_the_kalman_filter(name, method):
    model, exact = case(name)
    results = replicate(lambda key: jt.run(FILTERS[method](model), key, OBSERVATIONS), 24)
    assert not results.info.failed.any()
    # Both fits are exact for a normal, so what remains is rounding and their ridge, in every run.
    assert np.abs(results.mean - exact.mean).max() < 1e-3
    assert np.abs(results.sd**2 - exact.variance).max() < 1e-3
    assert_unbiased(np.exp(results.log_evidence - exact.log_evidence), 1.0)


def test_moves_are_accepted_and_keep_the_posterior():
    model, exact = case("one acceleration drives both")
    results = replicate(lambda key: jt.run(FILTERS["resample-move"](model), key, OBSERVATIONS))
    assert_matches(results, exact)
    assert results.info.acceptance.min() > 0.2


@pytest.mark.parametrize("method", ["map", "swarm"])
def test_a_time_step_of_zero(method):
    model = jt.Model(jt.Normal(0.0, 1.0), jt.Brownian(1.0), jt.Emission(lambda x: jt.Normal(x, 1.0)))
    result = quickly(lambda key: jt.run(FILTERS[method](model), key, [2.0, 5.0, 3.0], [0.0, 0.0, 1.0]))(KEY)
    assert not result.info.failed.any()
    np.testing.assert_allclose(result.mean, [1, 1, 2], atol=2e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_singular_covariance_gives_a_density_on_its_support(dtype):
    mixing = np.array([[0.3, 0.0], [0.7, 0.0], [0.1, 2.0], [0.0, 0.0], [1.3, -0.9]])
    normal = jt.MultivariateNormal(np.array([100.0, -3.0, 0.0, 7.0, 0.5]), (mixing @ mixing.T).astype(dtype))
    np.testing.assert_allclose(normal.covariance, mixing @ mixing.T, atol=1e-5)
    draws = jax.vmap(normal.sample)(jax.random.split(KEY, 1000))
    first = (np.asarray(draws[:, 0], float) - 100) / 0.3
    exact = norm(100, 0.3).logpdf(draws[:, 0]) + norm(0.1 * first, 2.0).logpdf(draws[:, 2])
    np.testing.assert_allclose(jax.vmap(normal.log_prob)(draws), exact, atol=1e-4)
    for index in (1, 3, 4):
        assert normal.log_prob(draws[0].at[index].add(0.01)) == -np.inf


def test_a_normal_with_no_spread_is_a_point():
    normal = jt.Normal([1.0, 2.0], [0.5, 0.0])
    value, slope = jax.value_and_grad(normal.log_prob)(jnp.array([1.5, 2.0]))
    np.testing.assert_allclose([value, *slope], [norm(1, 0.5).logpdf(1.5), -2, 0], rtol=1e-6)
    assert normal.log_prob(jnp.array([1.5, 2.001])) == -np.inf
