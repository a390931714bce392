import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrack as jt
from tests.inference._exact import (
    FILTERED,
    INPUTS,
    KEY,
    OBSERVATIONS,
    A,
    H,
    Q,
    R,
    condition,
    kalman,
    linear_model,
    quickly,
    smoothed,
)


@pytest.mark.parametrize("make", [jt.kalman_filter, jt.unscented_kalman_filter])
def test_exact_on_a_linear_model_with_gaps_and_inputs(make):
    filter = make(linear_model())
    result = jt.run(filter, KEY, OBSERVATIONS, INPUTS, save=True)
    for ours, exact in (result, FILTERED), (jt.kalman_smoother(filter, result, INPUTS), smoothed()):
        np.testing.assert_allclose(ours.mean, exact.mean, atol=1e-5)
        np.testing.assert_allclose(ours.sd**2, exact.variance, rtol=1e-5)
        np.testing.assert_allclose(result.log_evidence, exact.log_evidence, rtol=1e-5)


def swing(x):
    return jnp.array([x[0] + 0.3 * x[1], 0.9 * x[1] - 0.5 * jnp.sin(x[0])])


def sense(x):
    return jnp.array([jnp.sin(x[0]), x[1] + 0.2 * x[0] ** 2])


@pytest.mark.parametrize("name", ["extended", "unscented"])
@pytest.mark.slow
def test_matches_dynamax(name):
    from dynamax import nonlinear_gaussian_ssm as peer

    q, r, start = jnp.array(0.2 * Q), jnp.array(0.2 * R), jnp.array([0.5, 0.0])
    model = jt.Model(
        jt.Normal(start, 0.5),
        lambda x, u: jt.MultivariateNormal(swing(x), q),
        jt.Emission(lambda x: jt.MultivariateNormal(sense(x), r)),
    )
    y = jnp.array(np.random.default_rng(0).normal(0.3, 0.4, (12, 2)))
    parameters = peer.ParamsNLGSSM(start, 0.25 * jnp.eye(2), swing, q, sense, r)
    if name == "extended":
        filter, theirs = jt.extended_kalman_filter(model), peer.extended_kalman_smoother(parameters, y)
    else:
        filter = jt.unscented_kalman_filter(model, alpha=1.2, beta=2.0, kappa=1.0)
        theirs = peer.unscented_kalman_smoother(parameters, y, peer.UKFHyperParams(1.2, 2.0, 1.0))
    result = jt.run(filter, KEY, y, save=True)
    smooth = jt.kalman_smoother(filter, result)
    np.testing.assert_allclose(result.mean, theirs.filtered_means, atol=1e-4)
    np.testing.assert_allclose(result.saved.covariance, theirs.filtered_covariances, atol=1e-4)
    np.testing.assert_allclose(smooth.mean, theirs.smoothed_means, atol=1e-4)
    np.testing.assert_allclose(smooth.covariance, theirs.smoothed_covariances, atol=1e-4)
    np.testing.assert_allclose(result.log_evidence, np.ravel(theirs.marginal_loglik)[-1], rtol=1e-4)


def test_float32_survives_variances_ten_orders_apart():
    matrices = np.array([[1.0, 1.0], [0.0, 1.0]]), np.diag([0.0, 1e-10]), np.eye(1, 2), np.array([[1e-6]])
    y = 1e-3 * np.random.default_rng(0).normal(size=(300, 1))
    exact = kalman(*matrices, y, np.zeros(2), 1e4 * np.eye(2))
    result = jt.run(
        jt.kalman_filter(jt.linear_gaussian_model(jt.Normal(jnp.zeros(2), 100.0), *matrices)), KEY, y
    )
    np.testing.assert_allclose(result.sd, np.sqrt(exact.variance), rtol=0.02)
    assert np.max(np.abs(result.mean - exact.mean) / np.sqrt(exact.variance)) < 0.05


def test_pytree_state_uneven_steps_and_an_infinite_observation():
    """Observing nothing at extra times must not change the answer."""
    model = jt.Model(
        jt.Normal((0.0, 1.0), 1.0),
        jt.DampedSpring(4.0, 0.5, 0.7),
        jt.Emission(lambda x: jt.Normal(x[0], 0.2)),
    )
    filter = jt.kalman_filter(model)
    plain = jt.run(filter, KEY, jnp.array([0.1, 0.5, jnp.nan, -0.3]), jnp.array([0.0, 0.4, 0.1, 1.4]))
    with pytest.warns(RuntimeWarning, match="step 1"):
        split = jt.run(filter, KEY, jnp.array([0.1, jnp.inf, 0.5, -0.3]), jnp.array([0.0, 0.3, 0.1, 1.5]))
    for a, b in zip((*plain.mean, *plain.sd), (*split.mean, *split.sd), strict=True):
        np.testing.assert_allclose(a[-1], b[-1], rtol=1e-4)


def test_smoothing_a_component_that_is_known_exactly():
    model = jt.linear_gaussian_model(
        jt.Normal([0.0, 2.0], [1.0, 0.0]), np.eye(2), np.diag([0.0, 0.0]), np.ones((1, 2)), np.eye(1)
    )
    filter = jt.kalman_filter(model)
    smooth = jt.kalman_smoother(filter, jt.run(filter, KEY, jnp.array([3.0, 4.0, 5.0]), save=True))
    np.testing.assert_allclose(smooth.mean, [[1.5, 2.0]] * 3, atol=1e-5)
    np.testing.assert_allclose(smooth.sd, [[0.5, 0.0]] * 3, atol=1e-5)


def test_bad_models():
    with pytest.raises(jt.InputError, match="Emission"):
        jt.kalman_filter(jt.Model(jt.Normal(0.0, 1.0), jt.Brownian(1.0), lambda x, y: x))
    with pytest.raises(jt.InputError, match=r"observation_matrix must have shape \(any, 2\)"):
        jt.linear_gaussian_model(jt.Normal(jnp.zeros(2), 1.0), A, Q, np.eye(3), R)
    with pytest.raises(jt.InputError, match=r"an observation is f32\[3\]"):
        jt.run(jt.kalman_filter(linear_model()), KEY, jnp.zeros((4, 3)))


@pytest.mark.parametrize("make", [jt.kalman_filter, jt.unscented_kalman_filter])
@pytest.mark.slow
def test_second_derivatives_of_the_evidence(make):
    def ours(sd):
        model = jt.Model(
            jt.Normal(jnp.zeros(2), 1.0), jt.Brownian(sd), jt.Emission(lambda x: jt.Normal(x, 0.5))
        )
        return jt.run(make(model), KEY, OBSERVATIONS).log_evidence

    def exact(sd):
        one = np.eye(2)
        return kalman(one, sd**2 * one, one, 0.25 * one, OBSERVATIONS, np.zeros(2), one).log_evidence

    curvature = (exact(0.501) - 2 * exact(0.5) + exact(0.499)) / 0.001**2
    for second in jax.hessian(ours), jax.grad(jax.grad(ours)):
        np.testing.assert_allclose(quickly(second)(0.5), curvature, rtol=1e-3)


def test_the_gaussian_hmc_filter_has_the_same_smoother():
    filter = jt.gaussian_hmc_filter(linear_model())
    result = quickly(lambda key: jt.run(filter, key, OBSERVATIONS, INPUTS, save=True))(KEY)
    np.testing.assert_allclose(jt.kalman_smoother(filter, result, INPUTS).mean, smoothed().mean, atol=1e-3)


def test_masked_entries_are_missing():
    masked = np.ma.array(np.nan_to_num(OBSERVATIONS, nan=99), mask=np.isnan(OBSERVATIONS))
    result = jt.run(jt.kalman_filter(linear_model()), KEY, masked, INPUTS, save=True)
    np.testing.assert_allclose(result.mean, FILTERED.mean, atol=1e-5)


def test_misuse_of_the_smoother():
    filter = jt.kalman_filter(linear_model())
    result = jt.run(filter, KEY, OBSERVATIONS, INPUTS, save=True)
    with pytest.warns(RuntimeWarning, match="ran with inputs"):
        jt.kalman_smoother(filter, result)
    with pytest.raises(jt.InputError, match="one sequence"):
        jt.kalman_smoother(filter, jax.tree.map(lambda leaf: leaf[None], result))


def test_the_public_update_and_prediction_make_the_kalman_filter():
    mean, covariance, total = np.zeros(2), np.eye(2), 0.0
    model = linear_model()
    for step, (y, u) in enumerate(zip(OBSERVATIONS, INPUTS, strict=True)):
        if step:
            mean, covariance, _ = jt.predict_moments(model, mean, covariance, u)
        mean, covariance, info = jt.update_moments(model, mean, covariance, y, u)
        total += info.log_evidence
        np.testing.assert_allclose(mean, FILTERED.mean[step], atol=1e-5)
        np.testing.assert_allclose(np.diag(covariance), FILTERED.variance[step], atol=1e-5)
    np.testing.assert_allclose(total, FILTERED.log_evidence, atol=1e-4)

    singular = np.ones((2, 2))
    exact = condition(np.zeros(2), singular, H, R, OBSERVATIONS[0])
    np.testing.assert_allclose(
        jt.update_moments(model, np.zeros(2), singular, OBSERVATIONS[0], u)[1], exact[1], atol=1e-5
    )
    _, kept, info = jt.update_moments(model, np.zeros(2), singular, np.float32([np.inf, 0]), u)
    assert info.failed and np.allclose(kept, singular, atol=1e-5)
    with pytest.raises(jt.InputError, match=r"needs a \(2, 2\) covariance"):
        jt.update_moments(model, np.zeros(2), np.eye(3), OBSERVATIONS[0])


@pytest.mark.slow
def test_the_unscented_filter_keeps_narrowing_far_from_the_origin():
    """Two correlated constants, one on a power of two, and a third number that moves nonlinearly."""
    steps, view = 60_000, np.array([[1.0, 0], [1, 1]])
    y = view @ [4, -7] + 0.2 * np.random.default_rng(0).normal(size=(steps, 2))
    model = jt.Model(
        jt.Normal(jnp.zeros(3), 10.0),
        lambda x, u: jt.Normal(x.at[2].set(jnp.sin(x[2])), jnp.array([0, 0, 0.1])),
        jt.Emission(lambda x: jt.Normal(view @ x[:2], 0.2)),
    )
    result = jt.run(jt.unscented_kalman_filter(model), KEY, y)
    mean, covariance, _ = condition(np.zeros(2), 100 * np.eye(2), view, 0.04 / steps * np.eye(2), y.mean(0))
    np.testing.assert_allclose(result.sd[-1, :2], np.sqrt(np.diag(covariance)), rtol=0.01)
    assert np.all(np.abs(result.mean[-1, :2] - mean) < 0.1 * np.sqrt(np.diag(covariance)))


def test_the_unscented_filter_averages_noise_that_depends_on_the_state():
    model = jt.Model(
        jt.Normal(jnp.array([0.5, -1.0]), 1.0),
        lambda x, u: jt.Normal(x, 0.8 * jnp.abs(x)),
        jt.Emission(lambda x: jt.Normal(x[0], 0.5 * jnp.abs(x[1]))),
    )
    run = quickly(lambda filter: jt.run(filter, KEY, np.array([np.nan, 2.0])))
    predicted = 1 + 0.64 * np.array([1.25, 2])
    surprise = predicted[0] + 0.25 * (1 + predicted[1])
    for options in {}, {"alpha": 0.5}, {"kappa": 1.0}:
        result = run(jt.unscented_kalman_filter(model, **options))
        np.testing.assert_allclose(
            result.sd[1] ** 2, predicted - [predicted[0] ** 2 / surprise, 0], rtol=1e-4
        )
        np.testing.assert_allclose(result.mean[1, 0], 0.5 + 1.5 * predicted[0] / surprise, rtol=1e-4)
