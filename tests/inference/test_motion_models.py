import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import jaxtrack as jt
from tests.inference._exact import KEY, A, Q

apply = eqx.filter_jit(lambda motion, state, dt: motion(state, dt))


@pytest.mark.parametrize(
    ("stiffness", "damping", "dt"), [(0, 0, 0.7), (9, 0.5, 0.03), (9, 6, 2.0), (1, 50, 30.0)]
)
def test_second_order_models_solve_their_equations(stiffness, damping, dt):
    rate, state = np.array([[0, 1], [-stiffness, -damping]], float), np.array([[1.0, 3.0], [-2.0, 0.5]])

    def spread(t):
        response = scipy.linalg.expm(rate * t)[:, 1]
        return np.outer(response, response)

    covariance = np.kron(scipy.integrate.quad_vec(spread, 0, dt)[0], np.diag([0.25, 4.0]))
    rest = np.array([[0.5], [0.0]])
    motions = [jt.DampedSpring(stiffness, damping, [0.5, 2.0], rest=0.5)]
    for motion in motions + [jt.ConstantVelocity([0.5, 2.0])] * (stiffness == 0):
        ours = apply(motion, jnp.array(state), jnp.array(dt))
        np.testing.assert_allclose(ours.mean, rest + scipy.linalg.expm(rate * dt) @ (state - rest), atol=1e-5)
        np.testing.assert_allclose(ours.covariance, covariance, rtol=1e-4, atol=1e-6 * covariance.max())


def test_brownian_variance_grows_with_time():
    assert jt.Brownian({"a": 0.5, "b": 1.0})({"a": 0.0, "b": 1.0}, 4.0).sd == {"a": 1.0, "b": 2.0}


def test_autoregressive_fit_recovers_its_coefficients():
    truth = jt.Autoregressive(np.stack([A, -0.3 * A.T]), Q, [1.0, -1.0])
    model = jt.Model(jt.Normal(jnp.zeros((2, 2)), 1.0), truth, jt.Emission(lambda x: jt.Delta(x[0])))
    series = np.array(jt.simulate(model, KEY, 20_000)[1])
    series[100] = np.nan
    fitted = jt.Autoregressive.fit([series[:5000], series[5000:]], 2)
    # Standard errors are about 1/√20000 = 0.007, and three times that for the offset.
    np.testing.assert_allclose(fitted.coefficients, truth.coefficients, atol=0.04)
    np.testing.assert_allclose(fitted.offset, truth.offset, atol=0.1)
    np.testing.assert_allclose(fitted.covariance, Q, atol=0.015)


def test_a_scalar_autoregression_continues_a_sinusoid():
    wave = np.sin(0.3 * np.arange(50))
    following = jt.Autoregressive.fit(wave[:-1], 2)(jnp.array(wave[[-2, -3]])).mean
    np.testing.assert_allclose(following, wave[[-1, -2]], atol=1e-5)


def test_bad_use():
    with pytest.raises(jt.InputError, match="position, velocity"):
        jt.ConstantVelocity(1.0)(jnp.zeros(3))
    with pytest.raises(jt.InputError, match="time step"):
        jt.Brownian(1.0)(jnp.zeros(3), jnp.ones(2))
    with pytest.raises(jt.InputError, match="complete windows"):
        jt.Autoregressive.fit(np.zeros(4), 3)
