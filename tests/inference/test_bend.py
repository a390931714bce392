"""Curved posteriors, which a long burn-in straightens."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import jaxtrack as jt
from jaxtrack.inference.mcmc._bend import fit_bend
from tests.inference._exact import assert_unbiased, quickly, replicate

WIDTHS = np.array([1.0, 0.6, 0.1])
NOISE = np.random.default_rng(0).normal(size=(2000, 3)) * WIDTHS


@quickly
def fit(positions, gradients):
    return fit_bend(positions, gradients, jnp.eye(3), 2)


@pytest.mark.slow
def test_a_bend_is_recovered_and_keeps_volume():
    def arch(x):
        return 0.2 * x[..., 0] ** 2 - 0.3 * x[..., 0] * x[..., 1]

    def log_density(x):
        return -0.5 * jnp.sum((x.at[2].add(-arch(x)) / WIDTHS) ** 2)

    positions = NOISE + np.outer(arch(NOISE), [0, 0, 1])
    bend, straight, pulls = fit(positions, jax.vmap(jax.grad(log_density))(positions))
    assert positions[:, 2].std() > 0.3 and straight[:, 2].std() < 0.11
    np.testing.assert_allclose(jax.vmap(lambda v: bend(v)[0])(straight), positions, atol=1e-5)
    np.testing.assert_allclose(np.linalg.det(jax.jacfwd(lambda v: bend(v)[0])(straight[0])), 1, atol=1e-5)
    np.testing.assert_allclose(pulls[0], jax.grad(lambda v: log_density(bend(v)[0]))(straight[0]), atol=1e-3)


def test_a_normal_and_a_pair_of_modes_are_left_straight():
    for offsets in 0, np.outer(np.arange(2000) % 2, [8, 3, 1]):
        bend, _, _ = fit(NOISE + offsets, -NOISE / WIDTHS**2)
        assert not bend.shifts.any()


@pytest.mark.slow
def test_the_filter_matches_quadrature_on_a_curved_ridge():
    def log_likelihood(x, y):
        return -0.5 * ((x[1] - 0.3 * x[0] ** 2 - y) / 0.1) ** 2

    model, y = jt.Model(jt.Normal(jnp.zeros(2), 1.0), jt.Brownian(0.5), log_likelihood), [-0.5, -0.2]
    filter = jt.hmc_filter(model, 64, samples=40, burn_in=60, prior="samples")
    results = replicate(lambda key: jt.run(filter, key, y), 24)

    grid = np.mgrid[-6:6:601j, -6:6:601j]
    density = np.exp(-0.5 * np.sum(grid**2, axis=0))
    for t, value in enumerate(y):
        density = density * np.exp(log_likelihood(grid, value))
        density /= density.sum()
        assert_unbiased(results.mean[:, t], np.sum(density * grid, axis=(1, 2)))
        assert_unbiased((results.sd**2 + results.mean**2)[:, t], np.sum(density * grid**2, axis=(1, 2)))
        density = gaussian_filter(density, 0.5 / 0.02, mode="constant", truncate=6)
    # With a constant metric, the ridge's curve keeps the step below 0.35.
    assert np.median(results.info.step_size[:, 0]) > 0.5
