import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

import jaxtrack as jt
from tests.inference._exact import KEY, assert_unbiased, replicate

METHODS = ["systematic", "stratified", "multinomial", "residual"]
indices = jax.jit(jt.resample_indices, static_argnums=(2, 3))
add_log_weights = jax.jit(jt.add_log_weights)
seeded = settings(max_examples=60, deadline=None, derandomize=True, database=None)
log_weights = st.lists(
    st.floats(-30, 30, width=32) | st.sampled_from([-np.inf, np.nan]), min_size=37, max_size=37
)


def cleaned(values):
    return np.where(np.isnan(values), -np.inf, values).astype(float)


@pytest.mark.parametrize("method", METHODS)
@seeded
@given(log_weights, st.integers(0, 2**31 - 1))
def test_offspring_counts(method, values, seed):
    values = np.float32(values)
    counts = np.bincount(indices(jax.random.key(seed), values, 50, method), minlength=37)
    expected = 50 * softmax(cleaned(values) if np.isfinite(values).any() else np.zeros(37))
    assert len(counts) == 37 and not counts[expected == 0].any()
    if method in ("systematic", "residual"):
        assert np.all(counts >= np.floor(expected - 1e-4))
    if method in ("systematic", "stratified"):
        assert np.all(np.abs(counts - expected) < (1 if method == "systematic" else 2) + 1e-4)


@seeded
@given(log_weights, st.sampled_from([0.0, -1e6, 1e6]))
def test_weights_stay_normalised(values, shift):
    values = np.float32(values) + np.float32(shift)
    particles, info = add_log_weights(jt.Particles(np.arange(37.0)), values)
    np.testing.assert_allclose(np.exp(particles.log_weights).sum(), 1, rtol=1e-5)
    assert 1 - 1e-5 <= info.ess <= 37 + 1e-3
    assert info.failed == (not np.isfinite(values).any())
    np.testing.assert_allclose(
        info.log_evidence, logsumexp(cleaned(values)) - np.log(37), rtol=1e-6, atol=1e-5
    )


@pytest.mark.parametrize("method", METHODS)
def test_offspring_are_unbiased(method):
    weights = np.array([0.03, 0.41, 0.11, 0.27, 0.18])
    draws = replicate(lambda key: jt.resample_indices(key, np.log(weights), 7, method), 20_000)
    assert_unbiased((np.asarray(draws)[..., None] == np.arange(5)).sum(axis=1), 7 * weights)


@pytest.mark.parametrize("method", ["systematic", "residual"])
def test_a_million_particles(method):
    count = 1_000_000
    values = np.random.default_rng(0).normal(0, 2, count).astype(np.float32)
    values[::7] = values[-1000:] = -np.inf
    counts = np.bincount(indices(KEY, values, count, method), minlength=count)
    expected = count * softmax(values.astype(float))
    assert not counts[expected == 0].any()
    assert np.all(counts >= np.floor(expected - 0.01))
    if method == "systematic":
        assert np.abs(np.cumsum(counts) - np.cumsum(expected)).max() < 2
        assert np.array_equal(indices(KEY, np.zeros(count, np.float32), count, method), np.arange(count))


def test_bad_arguments():
    with pytest.raises(jt.InputError, match="resampling must be one of"):
        jt.resample_indices(KEY, jnp.zeros(3), method="best")
    with pytest.raises(jt.InputError, match="leading axis"):
        jt.Particles(jnp.zeros(3), jnp.zeros(4))
