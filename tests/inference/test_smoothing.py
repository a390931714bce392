import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxtrack as jt
from tests.inference._exact import (
    FILTERED,
    INPUTS,
    KEY,
    OBSERVATIONS,
    A,
    B,
    Exact,
    H,
    Q,
    R,
    assert_matches,
    assert_unbiased,
    linear_model,
    replicate,
    smoothed,
)


def test_backward_simulation():
    def once(key):
        first, second = jax.random.split(key)
        result = jt.run(jt.particle_filter(linear_model(), 500), first, OBSERVATIONS, INPUTS, save=True)
        paths = jt.backward_simulation(second, linear_model(), result, INPUTS, paths=100)
        return paths.mean, jnp.mean((paths.values - smoothed().mean) ** 2, axis=0)

    means, variances = replicate(once)
    assert_unbiased(means, smoothed().mean)
    assert_unbiased(variances, smoothed().variance)


def test_fixed_lag():
    filter = jt.fixed_lag_smoother(jt.particle_filter(linear_model(), 1000), 2)
    results = replicate(lambda key: jt.run(filter, key, OBSERVATIONS, INPUTS))
    rows = [(smoothed(t + 1), max(t - 2, 0)) for t in range(len(OBSERVATIONS))]
    means, variances = (np.array([exact[field][t] for exact, t in rows]) for field in (0, 1))
    assert_matches(results, Exact(means, variances, FILTERED.log_evidence))


def test_most_probable_path_against_brute_force():
    y, u = OBSERVATIONS[[0, 1, 4, 5]], INPUTS[:4]
    result = jt.run(jt.particle_filter(linear_model(), 5), KEY, y, u, save=True)
    paths = np.asarray(result.saved.values)[np.arange(4), list(itertools.product(range(5), repeat=4))]
    scores = (
        multivariate_normal(np.zeros(2)).logpdf(paths[:, 0])
        + multivariate_normal(cov=Q).logpdf(paths[:, 1:] - paths[:, :-1] @ A.T - u[1:] @ B.T).sum(axis=1)
        + multivariate_normal(cov=R).logpdf(y - paths @ H.T).sum(axis=1)
    )
    np.testing.assert_array_equal(jt.most_probable_path(linear_model(), result, y, u), paths[scores.argmax()])


def test_a_run_that_saved_nothing():
    with pytest.raises(jt.InputError, match="save=True"):
        jt.ancestral_paths(jt.Result(None, None, None, None))
