"""Whole paths from Gaussian, grid and Rao-Blackwellised results, against their exact joint distribution."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.stats import norm

import jaxtrack as jt
from tests.inference._exact import (
    INPUTS,
    KEY,
    OBSERVATIONS,
    A,
    B,
    H,
    Q,
    R,
    assert_unbiased,
    condition,
    linear_model,
    quickly,
    replicate,
)
from tests.inference._filters import FILTERS


def drawn(filter, /, observations, inputs=None, paths=4000, key=KEY, **options):
    first, second = jax.random.split(key)
    result = jt.run(filter, first, observations, inputs, save=True)
    return jt.backward_simulation(second, filter.model, result, inputs, paths=paths, **options), result


def assert_moments(values, mean, covariance):
    gaps = np.asarray(values, float).reshape(len(values), -1) - mean
    assert_unbiased(gaps, 0)
    assert_unbiased(gaps[:, :, None] * gaps[:, None], covariance)


@pytest.mark.parametrize(
    "name",
    ["kalman", *(pytest.param(x, marks=pytest.mark.slow) for x in ("parallel", "gaussian-hmc"))],
)
def test_gaussian_paths_have_the_covariance_of_all_the_steps_together(name):
    steps = np.eye(len(OBSERVATIONS))
    mix = np.linalg.inv(np.eye(2 * len(steps)) - np.kron(np.eye(len(steps), k=-1), A))
    prior = mix @ scipy.linalg.block_diag(np.eye(2), *[Q] * (len(steps) - 1)) @ mix.T
    drift = mix @ np.append(np.zeros(2), INPUTS[1:] @ B.T)
    mean, covariance, _ = condition(drift, prior, np.kron(steps, H), np.kron(steps, R), OBSERVATIONS.ravel())
    paths, _ = quickly(lambda y: drawn(FILTERS[name](linear_model()), y, INPUTS))(OBSERVATIONS)
    assert isinstance(paths, jt.Paths) and paths.values.shape == (4000, 6, 2) and paths.health.ok
    assert_moments(paths.values, mean, covariance)


def test_an_unscented_result_is_drawn_by_its_own_sigma_points():
    model = jt.Model(
        jt.Normal(0.5, 1.0), lambda x, u: jt.Normal(x**2, 0.3), jt.Emission(lambda x: jt.Normal(x, 0.1))
    )
    filter = jt.unscented_kalman_filter(model, beta=0.0, kappa=2.0)
    paths, _ = quickly(lambda y: drawn(filter, y))(np.array([np.nan, 2.0]))
    # These points integrate x² and x⁴ exactly: x' has mean 1.25, variance 3.09 and covariance 1 with x.
    mean, covariance, _ = condition(
        np.array([0.5, 1.25]), np.array([[1, 1], [1, 3.09]]), np.eye(2)[1:], 0.01 * np.eye(1), np.array([2.0])
    )
    assert_moments(paths.values, mean, covariance)


def test_a_lagged_copy_stays_a_copy():
    model = jt.Model(
        jt.Normal(jnp.zeros(2), 1.0),
        jt.Autoregressive([1.2, -0.5], 0.1),
        jt.Emission(lambda x: jt.Normal(x[0], 0.5)),
    )
    paths, _ = quickly(lambda y: drawn(jt.kalman_filter(model), y, paths=50))(np.ones(5))
    np.testing.assert_allclose(paths.values[:, 1:, 1], paths.values[:, :-1, 0], atol=1e-4)
    assert paths.sd.min() > 0.1


@pytest.mark.parametrize("reentry", [None, 0.3])
def test_grid_paths_have_the_probabilities_of_enumeration(reentry):
    points, y, volumes = np.array([-1.0, 0, 1]), np.array([-1.0, 0.8, 0.2]), np.array([1.0, 2, 1])
    model = jt.Model(jt.Normal(0.0, 1.0), jt.Brownian(0.6), jt.Emission(lambda x: jt.Normal(x, 1.0)))
    table = np.array([[0, 1, -1], [0, 1, 2], [1, 2, -1]])
    grid = jt.grid_filter(model, points, volumes=volumes, neighbours=table, reentry=reentry)
    paths, result = quickly(lambda y: drawn(grid, y, paths=20_000, filter=grid))(y)
    moves = norm.pdf(points, points[:, None], 0.6) * volumes * (np.abs(points - points[:, None]) < 2)
    moves = (1 - (reentry or 0)) * moves / moves.sum(1, keepdims=True) + (reentry or 0) * volumes / 4
    every = np.array(list(itertools.product(range(3), repeat=3)))
    exact = (norm.pdf(points) * volumes)[every[:, 0]] * moves[every[:, :-1], every[:, 1:]].prod(1)
    exact *= norm.pdf(y, points[every]).prod(1)
    exact /= exact.sum()
    shares = np.all(np.asarray(paths.values)[:, None] == points[every], axis=2).mean(0)
    assert np.all(np.abs(shares - exact) <= 5 * np.sqrt(exact * (1 - exact) / 20_000)) and paths.health.ok
    with pytest.raises(jt.InputError, match="needs filter="):
        jt.backward_simulation(KEY, model, result)


@pytest.mark.slow
def test_rao_blackwellised_paths_of_a_switching_model():
    y, drifts, stay = (
        np.array([0.2, 1.5, 1.0, -0.5]),
        np.array([-0.7, 0.7]),
        np.array([[0.8, 0.2], [0.3, 0.7]]),
    )

    def conditional(s):
        return jt.Model(
            jt.Normal(0.0, 1.0),
            lambda z, u: jt.Normal(z + jnp.asarray(drifts)[s], 0.4),
            jt.Emission(lambda z: jt.Normal(z, 0.7)),
        )

    filter = jt.rao_blackwellised_filter(
        jt.Categorical(jnp.zeros(2)), lambda s, u: jt.Categorical(jnp.log(stay)[s]), conditional, 500
    )
    mix, weights, products = np.tri(4), [], []
    for s in map(np.array, itertools.product(range(2), repeat=4)):
        prior = mix @ np.append(0, drifts[s[1:]]), mix @ np.diag([1, 0.16, 0.16, 0.16]) @ mix.T
        mean, covariance, evidence = condition(*prior, np.eye(4), 0.49 * np.eye(4), y)
        weights.append(stay[s[:-1], s[1:]].prod() * np.exp(evidence))
        products.append(np.outer(row := np.r_[s, mean, 1], row) + np.pad(covariance, (4, 1)))

    def once(key):
        paths, _ = drawn(filter, y, paths=128, key=key)
        rows = jnp.hstack([*paths.values, jnp.ones((128, 1))])
        return rows.T @ rows / 128, paths.health.ok

    found, ok = replicate(once, 24)
    assert_unbiased(found, np.average(products, axis=0, weights=weights))
    assert ok.all()
