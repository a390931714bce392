import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxtrack as jt
from experiments._path_models import counts
from tests.inference._exact import INPUTS, KEY, OBSERVATIONS, assert_unbiased, linear_model, quickly, smoothed
from tests.inference._paths import (
    LEVEL_PRIOR,
    LINEAR,
    columns,
    linear_problem,
    rate,
    seen,
    two_modes,
    unknown_levels,
)


def smooth(model, observations, inputs=None, **options):
    return quickly(lambda: jt.laplace_smoother(model, KEY, observations, inputs, **options))()


@pytest.mark.slow
def test_it_is_exact_for_a_linear_model():
    paths, exact = smooth(linear_model(), OBSERVATIONS, INPUTS, draws=4000), smoothed()
    np.testing.assert_allclose(paths.mode, exact.mean, atol=1e-5)
    np.testing.assert_allclose(paths.sd**2, exact.variance, rtol=1e-5)
    np.testing.assert_allclose(paths.log_evidence, exact.log_evidence, rtol=1e-5)
    assert paths.values.shape == (4000, 6, 2) and paths.health.ok
    assert_unbiased(paths.values, exact.mean)
    assert_unbiased((paths.values - exact.mean[None]) ** 2, exact.variance)


@pytest.mark.slow
@pytest.mark.parametrize("name", LINEAR)
def test_it_agrees_with_the_kalman_smoother(name):
    exact, inputs, log_evidence = linear_problem(name)
    paths = smooth(exact.model, exact.observations, inputs, starts=1)
    assert np.all(np.abs(columns(paths.mean) - exact.mean) <= 0.01 * exact.sd) and paths.health.ok
    np.testing.assert_allclose(columns(paths.sd), exact.sd, rtol=1e-3)
    np.testing.assert_allclose(paths.log_evidence, log_evidence, atol=0.01)
    if name == "lagged":
        np.testing.assert_array_equal(paths.values[:, 1:, 1:], paths.values[:, :-1, :-1])


def dense_laplace(y, sd):
    """Of Poisson counts of an autoregression, by Newton's method on the whole matrix in float64."""
    steps = (np.eye(len(y)) - 0.9 * np.eye(len(y), k=-1)) / np.r_[1, [sd] * (len(y) - 1)][:, None]
    mode = np.log(y + 0.5, dtype=float)
    for _ in range(30):
        hessian = steps.T @ steps + np.diag(np.exp(mode))
        mode += np.linalg.solve(hessian, y - np.exp(mode) - steps.T @ steps @ mode)
    peak = stats.poisson.logpmf(y, np.exp(mode)).sum() - 0.5 * np.sum((steps @ mode) ** 2)
    log_evidence = peak + np.linalg.slogdet(steps)[1] - 0.5 * np.linalg.slogdet(hessian)[1]
    return np.r_[mode, np.sqrt(np.diag(np.linalg.inv(hessian))), log_evidence]


@pytest.mark.slow
def test_counts_give_the_dense_answer_and_its_gradient_under_vmap():
    model, y = counts(25)[:2]

    def summary(sd):
        own = dataclasses.replace(model, transition=lambda x, u: jt.Normal(0.9 * x, sd))
        paths = jt.laplace_smoother(own, KEY, y, starts=1)
        return (jnp.concatenate([paths.mode, paths.sd, paths.log_evidence[None]]),) * 2

    slopes, values = quickly(jax.vmap(jax.jacrev(summary, has_aux=True)))(jnp.array([0.2, 0.7]))
    for sd, slope, value in zip([0.2, 0.7], slopes, values, strict=True):
        np.testing.assert_allclose(value, dense_laplace(y, sd), atol=1e-3)
        exact = (dense_laplace(y, sd + 1e-5) - dense_laplace(y, sd - 1e-5)) / 2e-5
        np.testing.assert_allclose(slope, exact, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_an_angle_winds_through_the_cut():
    turning = np.linspace(2.0, 11.0, 40, dtype=np.float32)
    circular = jt.Model(
        jt.WrappedNormal(2.0, 0.5),
        lambda x, u: jt.WrappedNormal(x, 0.3),
        jt.Emission(lambda x: jt.WrappedNormal(x, 0.2)),
    )
    filter = jt.kalman_filter(jt.Model(jt.Normal(2.0, 0.5), jt.Brownian(0.3), seen(lambda x: x, 0.2)))
    exact = quickly(lambda: jt.kalman_smoother(filter, jt.run(filter, KEY, turning, save=True)))()
    paths = smooth(circular, jt.wrap_angle(turning))
    np.testing.assert_allclose(paths.mean, exact.mean, atol=1e-3)
    np.testing.assert_allclose(paths.sd, exact.sd, rtol=1e-3)
    assert paths.health.ok and np.abs(paths.values - exact.mean[None]).max() < 1


@pytest.mark.slow
def test_a_skewed_positive_state_stays_positive_and_its_error_is_told():
    exact = rate()
    paths = smooth(exact.model, exact.observations)
    assert paths.values.min() > 0 and not paths.health.flags["unconverged"]
    error = np.max(np.abs(paths.mean - exact.mean) / exact.sd)
    assert paths.health.flags["far_from_normal"]
    assert paths.health.figures["far_from_normal"] == pytest.approx(error, abs=0.2)


@pytest.mark.slow
def test_parameters_are_solved_with_the_path():
    make, y, (centre, spread), (last, last_sd), log_evidence = unknown_levels(200, 1, 0.3)
    paths = smooth(make, y, prior=LEVEL_PRIOR, draws=4000)
    logs = np.log(columns(paths.parameters))
    assert np.all(np.abs(logs.mean(axis=0) - centre) < 0.15 * spread) and paths.health.ok
    np.testing.assert_allclose(logs.std(axis=0), spread, rtol=0.1)
    np.testing.assert_allclose(paths.log_evidence, log_evidence, atol=0.1)
    assert np.abs(paths.mean[-1] - last) < 0.05 * last_sd
    np.testing.assert_allclose(paths.sd[-1], last_sd, rtol=0.05)


@pytest.mark.slow
def test_it_warns_of_a_second_mode_and_of_a_search_cut_short():
    model, y = two_modes()
    with pytest.warns(RuntimeWarning, match="led to other modes"):
        assert not jt.laplace_smoother(model, KEY, y).health.ok
    assert smooth(model, y, start=np.ones(30)).health.ok
    assert smooth(model, y, start=np.ones(30), iterations=2).health.flags["unconverged"]


@pytest.mark.slow
def test_it_warns_where_the_mode_is_far_from_the_mean():
    """Counts of zero under a wide prior cut a normal in half."""
    model = jt.Model(jt.Normal(0.0, 30.0), jt.Brownian(0.1), jt.Emission(lambda x: jt.Poisson(jnp.exp(x))))
    assert smooth(model, np.zeros(10)).health.flags["far_from_normal"]


WALK = jt.Model(jt.Normal(0.0, 1.0), jt.Brownian(0.3), seen(lambda x: x))
REGIMES = jt.Model(jt.Categorical(jnp.zeros(2)), lambda x, u: jt.Categorical(jnp.zeros(2)), lambda x, y: 0.0)


@pytest.mark.parametrize("smoother", [jt.laplace_smoother, jt.hmc_smoother])
@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (REGIMES, {}, "integer leaves"),
        (lambda sd: WALK, {}, "needs the parameters' prior"),
        (WALK, {"prior": dist.HalfNormal()}, "parameters -> Model"),
        (WALK, {"start": np.zeros(4)}, "each of the 5 steps"),
        (WALK, {"start": np.zeros((5, 2))}, "a row of start"),
        (WALK, {"start_parameters": 1.0}, "needs a prior"),
        (WALK, {"inputs": np.ones(4)}, "inputs"),
        (WALK, {"draws": 0}, "draws"),
    ],
)
def test_bad_input_is_named(smoother, model, options, message):
    with pytest.raises(jt.InputError, match=message):
        smoother(model, KEY, np.zeros(5), **options)


@pytest.mark.slow
def test_impossible_data_are_an_error():
    model = dataclasses.replace(WALK, log_likelihood=jt.Emission(lambda x: jt.Poisson(jnp.exp(x))))
    with pytest.raises(jt.InputError, match="no path was found"):
        jt.laplace_smoother(model, KEY, np.array([1.0, -2.0, 3.0]), starts=1)
