"""Angles, regressors, exact and impossible observations, and large integers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxtrack as jt
from tests.inference._exact import KEY, condition, kalman, quickly
from tests.inference._filters import FILTERS

ONE = np.eye(1)


@pytest.mark.parametrize("name", ["extended", "unscented"])
def test_a_heading_that_crosses_the_cut(name):
    """The user wraps the state and the observation; unwrapped, the model is linear."""
    y = 2.6 + 0.3 * np.arange(6) + 0.1 * np.random.default_rng(0).normal(size=6)
    model = jt.Model(
        jt.WrappedNormal(2.6, 0.4),
        lambda x, u: jt.WrappedNormal(jt.wrap_angle(x + 0.3), 0.2),
        jt.Emission(lambda x: jt.Joint({"compass": jt.WrappedNormal(jt.wrap_angle(x), 0.3)})),
    )
    exact = kalman(ONE, 0.04 * ONE, ONE, 0.09 * ONE, y[:, None], np.array([2.6]), 0.16 * ONE, np.full(6, 0.3))
    unwrapped = jt.Model(
        jt.Normal(2.6, 0.4), lambda x, u: jt.Normal(x + 0.3, 0.2), jt.Emission(lambda x: jt.Normal(x, 0.3))
    )

    def smooth(filter, y):
        result = jt.run(filter, KEY, y, save=True)
        return result, jt.kalman_smoother(filter, result)

    result, smoothed = quickly(smooth)(FILTERS[name](model), {"compass": jt.wrap_angle(y)})
    np.testing.assert_allclose(jt.wrap_angle(result.mean - exact.mean[:, 0]), 0, atol=1e-5)
    np.testing.assert_allclose(result.sd**2, exact.variance[:, 0], rtol=1e-4)
    np.testing.assert_allclose(result.log_evidence, exact.log_evidence, atol=1e-4)
    straight = quickly(smooth)(jt.kalman_filter(unwrapped), y)[1]
    np.testing.assert_allclose(jt.wrap_angle(smoothed.mean - straight.mean), 0, atol=1e-5)


@pytest.mark.parametrize("name", ["extended", "gauss-newton"])
def test_a_von_mises_bearing_across_the_cut(name):
    model = jt.Model(jt.Normal(3.1, 0.1), jt.Brownian(1.0), jt.Emission(lambda x: dist.VonMises(x, 100.0)))
    mean = quickly(lambda y: FILTERS[name](model).init(KEY, y)[0].mean)(3.3 - 2 * np.pi)
    np.testing.assert_allclose(mean, 3.2, atol=1e-3)


SLOW = ["resample-move", "tempered", "annealed", "hmc", "gaussian-hmc", "map", "rao-blackwellised"]


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in FILTERS if name != "extended"],
)
def test_an_emission_sees_the_input(name):
    """Both steps observe 1, through a regressor of 2 and then of −2."""
    model = jt.Model(
        jt.Normal(jnp.zeros(2), 1.0),
        lambda x, u: jt.Normal(jnp.zeros(2), 1.0),
        jt.Emission(lambda x, u: jt.Normal(u * x, 1.0)),
    )
    filter = FILTERS[name](model)
    if name == "fixed-lag":
        filter = jt.fixed_lag_smoother(filter.filter, 0)
    mean = quickly(lambda u: jt.run(filter, KEY, np.ones((2, 2)), u).mean)(np.array([2.0, -2.0]))
    # The annealed filter is not properly weighted; the rest are within five standard errors of 300 samples.
    np.testing.assert_allclose(
        jax.tree.leaves(mean)[-1], [[0.4, 0.4], [-0.4, -0.4]], atol=0.25 if name == "annealed" else 0.13
    )


def test_regression_by_kalman_filter_and_by_a_plain_likelihood():
    regressors = np.random.default_rng(0).normal(size=(30, 2))
    model = jt.Model(
        jt.Normal(jnp.zeros(2), 10.0),
        lambda w, u: jt.Normal(w, 0.0),
        jt.Emission(lambda w, u: jt.Normal(u @ w, 0.1)),
    )
    _, y = jt.simulate(model, KEY, 30, regressors)
    mean, _, evidence = condition(
        np.zeros(2), 100 * np.eye(2), regressors, 0.01 * np.eye(30), np.asarray(y, float)
    )
    result = jt.run(jt.kalman_filter(model), KEY, y, regressors)
    np.testing.assert_allclose([*result.mean[-1], result.log_evidence], [*mean, evidence], atol=2e-3)

    plain = jt.Model(jt.Normal(0.0, 1.0), jt.Brownian(1.0), lambda x, y, u: -0.5 * (y - u * x) ** 2)
    filter = jt.grid_filter(plain, jnp.linspace(-6, 6, 121))
    np.testing.assert_allclose(filter.mean(filter.init(KEY, 1.0, 2.0)[0]), 0.4, atol=1e-4)


@pytest.mark.parametrize("name", ["kalman", "unscented"])
def test_exact_sensors_that_repeat_and_then_contradict_each_other(name):
    view, noise = np.array([[1, 0.3], [1, 0.3], [0, 1]]), np.diag([0, 0, 1.0])
    model = jt.linear_gaussian_model(jt.Normal(jnp.zeros(2), 1.0), np.eye(2), np.eye(2), view, noise)
    y = np.array([[0.5, 0.5, 1], [0.2, 0.9, 0], [np.inf, 0, 0], [1, 1, -1]])
    useful = y.copy()
    useful[:, 1] = useful[1:3] = np.nan
    exact = kalman(np.eye(2), np.eye(2), view, noise, useful, np.zeros(2), np.eye(2))
    result = quickly(lambda y: jt.run(FILTERS[name](model), KEY, y))(y)
    assert result.info.failed.tolist() == [False, True, True, False]
    np.testing.assert_allclose(result.mean, exact.mean, atol=1e-5)
    np.testing.assert_allclose(result.sd**2, exact.variance, atol=1e-5)
    np.testing.assert_allclose(result.info.log_evidence[::3].sum(), exact.log_evidence, atol=1e-4)


def test_a_state_that_is_already_known_exactly():
    model = jt.Model(jt.Normal(0.0, 1.0), jt.Brownian(0.0), jt.Emission(lambda x: jt.Normal(x, 0.0)))
    result = quickly(lambda y: jt.run(jt.kalman_filter(model), KEY, y))(np.array([0.5, 0.5, 0.7, 0.5]))
    assert result.mean.tolist() == [0.5] * 4 and result.info.failed.tolist() == [False, False, True, False]


def test_a_kalman_step_whose_model_gives_nan_is_skipped():
    model = jt.Model(
        jt.Normal(0.0, 1.0),
        lambda x, u: jt.Normal(u[0] * x, 1.0),
        jt.Emission(lambda x, u: jt.Normal(u[1] * x, 1.0)),
    )
    inputs = np.array([[1, 1], [np.nan, 1], [1, np.nan], [1, 1]])
    result = quickly(lambda u: jt.run(jt.kalman_filter(model), KEY, np.ones(4), u))(inputs)
    assert result.info.failed.tolist() == [False, True, True, False]
    np.testing.assert_allclose(result.mean, [0.5, 0.5, 0.5, 6 / 7], atol=1e-6)


def test_large_integers_are_not_wrapped():
    model = jt.Model(
        jt.Normal(3_000_000_000, 1e9), jt.Brownian(1e8), jt.Emission(lambda x: jt.Normal(x, 1e7))
    )
    filter, y = jt.kalman_filter(model), [3_000_000_000, 3_100_000_000]
    right = jt.run(filter, KEY, np.array(y, float)).mean
    np.testing.assert_allclose(right, y, rtol=1e-3)
    for given in y, np.array(y), np.array(y, np.uint64):
        np.testing.assert_allclose(jt.run(filter, KEY, given).mean, right)
    np.testing.assert_allclose([filter.init(KEY, one)[0].mean for one in (y[0], np.int64(y[0]))], right[0])
