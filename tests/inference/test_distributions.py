import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxtrack as jt
from tests.inference._exact import KEY, Q, assert_unbiased

CASES = {
    "normal": (jt.Normal([1.0, -2.0], [0.5, 2.0]), [0.3, 0.4], scipy.stats.norm([1, -2], [0.5, 2]).logpdf),
    "full": (
        jt.MultivariateNormal([1.0, -2.0], Q),
        [0.3, -1.4],
        scipy.stats.multivariate_normal([1, -2], Q).logpdf,
    ),
    "beta": (jt.Beta([2.0, 0.7], 3.0, -1.0, 3.0), [0.3, 2.5], scipy.stats.beta([2, 0.7], 3, -1, 4).logpdf),
    "categorical": (jt.Categorical(np.log([1.0, 3.0, 4.0])), 1, lambda x: np.log(3 / 8)),
    "wrapped": (jt.WrappedNormal(3.0, 0.3), -3.0, lambda x: scipy.stats.norm(3, 0.3).logpdf(x + 2 * np.pi)),
}


@pytest.mark.parametrize("name", CASES)
def test_density_and_moments(name):
    distribution, value, oracle = CASES[name]
    np.testing.assert_allclose(
        distribution.log_prob(jnp.array(value)), np.sum(oracle(value)), rtol=2e-5, atol=2e-5
    )
    draws = np.asarray(jax.jit(jax.vmap(distribution.sample))(jax.random.split(KEY, 20_000)))
    assert_unbiased(draws, np.asarray(distribution.mean))
    assert_unbiased((draws - np.asarray(distribution.mean)) ** 2, np.asarray(distribution.variance))


def test_bulk_normals_are_those_of_jax():
    draws = jt.Normal(jnp.zeros((50, 40)), 1.0).sample(KEY)
    np.testing.assert_allclose(draws, jax.random.normal(KEY, (50, 40)), atol=2e-3, rtol=0)


def test_wrapped_normal_at_every_width():
    angles, widths = np.meshgrid(np.linspace(-7, 7, 29), [0.5, 1.0, 1.7, 1.8, 5.0])
    turns = 2 * np.pi * np.arange(-20, 21)[:, None, None]
    exact = np.log(scipy.stats.norm(0.4, widths).pdf(angles + turns).sum(axis=0))
    ours = jax.jit(jnp.vectorize(lambda x, sd: jt.WrappedNormal(0.4, sd).log_prob(x)))(angles, widths)
    np.testing.assert_allclose(ours, exact, atol=5e-5)


def test_beta_from_mode():
    beta = jt.Beta.from_mode(jnp.array([0.2, 1.5, 9.0, 0.5]), jnp.array([0.01, 0.3, 0.1, 5.0]), -1.0, 2.0)
    np.testing.assert_allclose(np.sqrt(beta.variance), [0.01, 0.3, 0.1, 3 / 12**0.5], rtol=1e-4)
    modes = -1 + 3 * (beta.a - 1) / (beta.a + beta.b - 2)
    np.testing.assert_allclose(modes[:3], [0.2, 1.5, 2.0], rtol=1e-4)
    assert beta.log_prob(jnp.full(4, 2.1)) == -np.inf


def test_joint_keeps_its_structure():
    joint = jt.Joint({"x": jt.Normal({"a": 0.0, "b": 0.0}, 2.0), "known": jt.Delta(3)})
    draw = joint.sample(KEY)
    assert draw["known"] == 3 and draw["x"]["a"] != draw["x"]["b"]
    expected = scipy.stats.norm(0, 2).logpdf([draw["x"]["a"], draw["x"]["b"]]).sum()
    np.testing.assert_allclose(joint.log_prob(draw), expected, rtol=1e-5)
    assert joint.log_prob({**draw, "known": 4}) == -np.inf


def test_singular_covariance():
    covariance = np.array([[1.0, 2.0], [2.0, 4.0]])
    np.testing.assert_allclose(
        jt.MultivariateNormal(jnp.zeros(2), covariance).covariance, covariance, atol=1e-6
    )


def test_emission_marginalises_gaps():
    import numpyro.distributions as dist

    y = jnp.array([0.3, jnp.nan])
    for make, expected in [
        (lambda x: jt.Normal(x, 2.0), scipy.stats.norm(1, 2).logpdf(0.3)),
        (lambda x: jt.MultivariateNormal(x, Q), scipy.stats.norm(1, Q[0, 0] ** 0.5).logpdf(0.3)),
        (lambda x: jt.Beta(x, 2.0), scipy.stats.beta(1, 2).logpdf(0.3)),
        (lambda x: dist.Gamma(2.0, x), scipy.stats.gamma(2).logpdf(0.3)),
    ]:
        value, gradient = jax.jit(jax.value_and_grad(jt.Emission(make)))(jnp.ones(2), y)
        np.testing.assert_allclose(value, expected, rtol=1e-5)
        assert np.isfinite(gradient[0]) and gradient[1] == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jt.Normal(0.0, -1.0), "sd of Normal"),
        (lambda: jt.Normal(jnp.zeros(3), jnp.ones(2)), "do not broadcast"),
        (lambda: jt.MultivariateNormal(jnp.zeros(3), Q), r"\(3, 3\) covariance"),
        (lambda: jt.MultivariateNormal(jnp.zeros(2), [[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: jt.Beta(1.0, 1.0, 2.0, 1.0), "high - low"),
        (lambda: jt.Joint({"x": 1.0}), "part of Joint"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(jt.InputError, match=message):
        make()
