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
    kalman,
    linear_model,
    quickly,
    smoothed,
)


def test_the_filter_and_smoother_are_exact_with_gaps_and_inputs():
    filter = jt.parallel_kalman_filter(linear_model())
    result = quickly(lambda y: jt.run(filter, KEY, y, INPUTS, save=True))(OBSERVATIONS)
    smooth = quickly(lambda result: jt.kalman_smoother(filter, result, INPUTS))(result)
    for found, exact in (result, FILTERED), (smooth, smoothed()):
        np.testing.assert_allclose(found.mean, exact.mean, atol=1e-5)
        np.testing.assert_allclose(found.sd**2, exact.variance, atol=1e-5)
    np.testing.assert_allclose(result.log_evidence, FILTERED.log_evidence, atol=1e-4)


@pytest.mark.slow
def test_a_long_track_under_a_diffuse_prior_and_its_gradient():
    y = 0.1 * np.arange(500)[:, None] + np.random.default_rng(0).normal(size=(500, 1))

    def ours(sd):
        model = jt.Model(
            jt.Normal(jnp.zeros(2), 1e4), jt.ConstantVelocity(sd), jt.Emission(lambda x: jt.Normal(x[0], 1.0))
        )
        result = jt.run(jt.parallel_kalman_filter(model), KEY, y)
        return result.log_evidence, result

    def exact(sd):
        noise = sd**2 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
        return kalman(
            np.array([[1, 1], [0, 1]]), noise, np.eye(1, 2), np.eye(1), y, np.zeros(2), 1e8 * np.eye(2)
        )

    slope, result = quickly(jax.grad(ours, has_aux=True))(0.1)
    assert np.max(np.abs(result.mean - exact(0.1).mean) / exact(0.1).variance ** 0.5) < 0.01
    np.testing.assert_allclose(result.sd**2, exact(0.1).variance, rtol=0.01)
    np.testing.assert_allclose(
        slope, (exact(0.1001).log_evidence - exact(0.0999).log_evidence) / 2e-4, rtol=0.01
    )


def test_no_loop_runs_over_the_steps():
    filter, y = jt.parallel_kalman_filter(linear_model()), np.zeros((1025, 2))
    program = str(jax.make_jaxpr(lambda y: jt.kalman_smoother(filter, jt.run(filter, KEY, y, save=True)))(y))
    assert "length=10\n" in program and "length=102" not in program


@pytest.mark.parametrize(
    "move",
    [
        lambda x, u: jt.Normal(jnp.sin(x), 1.0),
        lambda x, u: jt.Normal(x, jnp.exp(x)),
        lambda x, u: jt.WrappedNormal(x, 1.0),
    ],
)
def test_a_model_that_is_not_linear_is_refused(move):
    model = jt.Model(jt.Normal(0.0, 1.0), move, jt.Emission(lambda x: jt.Normal(x, 1.0)))
    with pytest.raises(jt.InputError, match="needs a linear model"):
        jt.run(jt.parallel_kalman_filter(model), KEY, np.zeros(3))


def test_what_the_ordinary_filter_skips_is_skipped():
    """NetCDF's fill value, a prediction of NaN, and an emission of NaN."""
    model = jt.Model(
        jt.Normal(0.0, 1.0),
        lambda x, u: jt.Normal(u[0] * x, 0.3),
        jt.Emission(lambda x, u: jt.Normal(u[1] * x, 0.5)),
    )
    y, inputs = np.linspace(0, 1, 8), np.ones((8, 2))
    y[2], inputs[4, 0], inputs[6, 1] = 9.96921e36, np.nan, np.nan
    result = quickly(lambda y, u: jt.run(jt.parallel_kalman_filter(model), KEY, y, u))(y, inputs)
    y[[2, 6]], one = np.nan, np.eye(1)
    exact = kalman(one, 0.09 * one, one, 0.25 * one, np.delete(y, 4)[:, None], np.zeros(1), one)
    assert np.flatnonzero(result.health.failed).tolist() == [2, 4, 6]
    np.testing.assert_allclose(np.delete(result.mean, 4), exact.mean[:, 0], atol=1e-5)
    np.testing.assert_allclose(np.delete(result.sd, 4) ** 2, exact.variance[:, 0], atol=1e-5)
