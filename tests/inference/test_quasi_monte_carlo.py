import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxtrack as jt
from jaxtrack.inference.filters._quasi_monte_carlo import hilbert_index
from tests.inference._exact import (
    FILTERED,
    INPUTS,
    OBSERVATIONS,
    assert_matches,
    linear_model,
    on_grid,
    replicate,
)


@pytest.mark.parametrize(("size", "bits"), [(2, 4), (3, 3), (5, 2), (6, 1)])
def test_the_hilbert_curve_visits_every_cell_by_unit_steps(size, bits):
    cells = np.indices((2**bits,) * size).reshape(size, -1)
    places = np.asarray(hilbert_index(jnp.asarray(cells), bits))
    assert sorted(places) == list(range(cells.shape[1]))
    assert np.all(np.abs(np.diff(cells[:, np.argsort(places)])).sum(axis=0) == 1)


@pytest.mark.slow
def test_it_is_unbiased_and_far_less_noisy_than_the_bootstrap_filter():
    ours, plain = (
        replicate(lambda key, make=make: jt.run(make(linear_model(), 1024), key, OBSERVATIONS, INPUTS))
        for make in (jt.quasi_monte_carlo_filter, jt.particle_filter)
    )
    assert_matches(ours, FILTERED)
    assert np.var(ours.log_evidence) < np.var(plain.log_evidence) / 8
    assert np.var(ours.mean, axis=0).mean() < np.var(plain.mean, axis=0).mean() / 8


@pytest.mark.slow
def test_a_start_with_no_inverse_cdf_and_laplace_steps():
    y, grid = np.array([0.3, 1.5, -0.2], np.float32), np.linspace(-10, 10, 4001)
    model = jt.Model(
        jt.Joint([jt.Beta(2.0, 3.0)]),
        lambda x, u: jt.Joint([dist.Laplace(x[0], 0.5)]),
        jt.Emission(lambda x: jt.Normal(x[0], 1.0)),
    )
    exact = on_grid(
        grid,
        stats.beta(2, 3).pdf(grid),
        stats.laplace(grid[:, None], 0.5).pdf(grid),
        stats.norm(grid).pdf(y[:, None]),
    )
    results = replicate(lambda key: jt.run(jt.quasi_monte_carlo_filter(model, 300), key, y))
    assert_matches(jt.Result(results.mean[0], results.sd[0], results.info, None), exact)
