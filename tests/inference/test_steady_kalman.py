"""Long linear sequences, over which the Kalman filter and smoother hold a covariance that has settled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.inference.filters._steady_state import FEWEST_STEPS, steady_scan
from tests.inference._exact import KEY, A, B, H, Q, R, condition, linear_model, quickly

STEPS = 1000


def exactly(observations, inputs):
    """Filtered and smoothed (mean, covariance) pairs, and each step's log evidence."""
    filtered, evidence, belief = [], [], (np.zeros(2), np.eye(2))
    for t, values in enumerate(observations):
        if t:
            belief = A @ belief[0] + B @ inputs[t], A @ belief[1] @ A.T + Q
        impossible = np.isinf(values).any()
        *belief, term = (*belief, -np.inf) if impossible else condition(*belief, H, R, values)
        filtered.append(belief)
        evidence.append(term)
    smoothed = [filtered[-1]]
    for (mean, covariance), input in zip(filtered[-2::-1], inputs[:0:-1], strict=True):
        predicted, later = A @ covariance @ A.T + Q, smoothed[-1]
        gain = covariance @ A.T @ np.linalg.inv(predicted)
        shift = gain @ (later[0] - A @ mean - B @ input)
        smoothed.append((mean + shift, covariance + gain @ (later[1] - predicted) @ gain.T))
    return filtered, smoothed[::-1], evidence


def test_exact_under_vmap_with_gaps_inputs_and_an_impossible_step():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(STEPS, 1)).astype(np.float32)
    sequences = random.normal(size=(2, STEPS, 2)).astype(np.float32)
    # Each comes after enough steps for both sequences to have settled.
    sequences[0, 300], sequences[1, 500:800, 0], sequences[0, -1, 1] = np.nan, np.nan, np.inf
    filter = jt.kalman_filter(linear_model())

    def both(observations):
        result = jt.run(filter, KEY, observations, inputs, save=True)
        return result.saved, jt.kalman_smoother(filter, result, inputs), result.info

    *normals, info = quickly(jax.vmap(both))(sequences)
    for index, observations in enumerate(sequences):
        *exact, evidence = exactly(observations, inputs)
        for ours, pairs in zip(normals, exact, strict=True):
            np.testing.assert_allclose(ours.mean[index], [pair[0] for pair in pairs], atol=1e-5)
            np.testing.assert_allclose(ours.covariance[index], [pair[1] for pair in pairs], atol=1e-6)
        np.testing.assert_allclose(info.log_evidence[index], evidence, rtol=1e-5)
    assert np.argwhere(info.failed).tolist() == [[0, STEPS - 1]]


@quickly
def held_steps(factor, shift, repeats):
    """Which steps are held, when a full one takes the sd to `factor * sd + shift`."""

    def full(state, item):
        return jt.MultivariateNormal(state.mean, cholesky=factor * state.cholesky + shift), False, True

    def hold(state, item):
        return lambda state, item: (state, True, jnp.array(True)), full(state, item)[0].cholesky

    start = jt.MultivariateNormal(jnp.zeros(1), cholesky=jnp.ones((1, 1)))
    return steady_scan(full, hold, start, jnp.zeros(STEPS), repeats)[1]


def test_only_a_settled_covariance_is_held():
    always = np.ones(STEPS, bool)
    assert np.flatnonzero(held_steps(0.5, 1.0, always)).tolist() == list(range(128, STEPS))
    assert not held_steps(1.0, 2.0**-23, always).any()  # It drifts by one rounding step at a time.
    assert not held_steps(-1.0, 3.0, always).any()  # It alternates.
    held = held_steps(0.5, 1.0, np.arange(STEPS) != 500)
    assert held[499] and not held[500:564].any() and held[-1]


@pytest.mark.parametrize(
    ("transition", "emission", "constant"),
    [
        (lambda x, u: jt.Normal(0.9 * x + u, 1.0), lambda x, u: jt.Normal(x - u, 1.0), True),
        (lambda x, u: jt.Normal(u * x, 1.0), lambda x: jt.Normal(x, 1.0), False),
        (jt.Brownian(1.0), lambda x: jt.Normal(x, 1.0), False),  # The input is the time step.
        (lambda x, u: jt.Normal(x, 1.0), lambda x, u: jt.Normal(x, u), False),
        (lambda x, u: jt.Normal(x, 1.0), lambda x: jt.Normal(jnp.abs(x), 1.0), False),
        (lambda x, u: jt.Normal(x, 1 + x**2), lambda x: jt.Normal(x, 1.0), False),
    ],
)
def test_only_constant_matrices_may_settle(transition, emission, constant):
    filter = jt.kalman_filter(jt.Model(jt.Normal(0.0, 1.0), transition, jt.Emission(emission)))
    assert filter._may_settle(FEWEST_STEPS, jnp.zeros(()), jnp.ones(()), emission=True) == constant


@pytest.mark.slow
def test_a_steady_covariance_whose_derivative_is_not():
    """A constant that is never observed keeps its sd, but under a decay of a that would be aᵗ."""

    def last_sds(decay):
        model = jt.Model(
            jt.Normal(jnp.zeros(2), 1.0),
            lambda x, u: jt.Normal(x * jnp.array([0.5, decay]), jnp.array([1.0, 0.0])),
            jt.Emission(lambda x: jt.Normal(x[0], 1.0)),
        )
        filter = jt.kalman_filter(model)
        result = jt.run(filter, KEY, jnp.zeros(STEPS).at[5].set(jnp.nan), save=True)
        return result.sd[-1, 1] + jt.kalman_smoother(filter, result).sd[-2, 1]

    np.testing.assert_allclose(quickly(jax.grad(jax.jit(last_sds)))(1.0), 2 * STEPS - 3, rtol=1e-4)


@pytest.mark.parametrize("noise", [1.0, 1e-8])
def test_a_wide_state_is_smoothed_exactly_however_sharp_its_observations(noise):
    """From 16 states the smoother factors a covariance, unless that would lose digits."""
    random, size, steps = np.random.default_rng(0), 16, 4
    turn, sensor = 0.9 * np.linalg.qr(random.normal(size=(size, size)))[0], random.normal(size=(3, size)) / 4
    observations, eye = random.normal(size=(steps, 3)), np.eye(size)
    model = jt.linear_gaussian_model(jt.Normal(np.zeros(size), 1.0), turn, eye, sensor, noise * np.eye(3))
    filter = jt.kalman_filter(model)
    smoothed = jt.kalman_smoother(filter, jt.run(filter, KEY, observations, save=True))
    kicks, sensors = np.eye(steps * size) - np.kron(np.eye(steps, k=-1), turn), np.kron(np.eye(steps), sensor)
    covariance = np.linalg.inv(kicks.T @ kicks + sensors.T @ sensors / noise)
    mean = covariance @ sensors.T @ observations.ravel() / noise
    np.testing.assert_allclose(smoothed.mean.ravel(), mean, atol=1e-4)
    np.testing.assert_allclose(smoothed.sd.ravel(), np.sqrt(np.diag(covariance)), rtol=1e-4)
    seen = np.linalg.norm(sensor @ np.asarray(smoothed.cholesky[1], float), axis=1)
    exact = np.sqrt(np.diag(sensors @ covariance @ sensors.T))[3:6]
    np.testing.assert_allclose(seen, exact, rtol=0.01)
