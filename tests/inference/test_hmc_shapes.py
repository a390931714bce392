"""The default HMC filter on posteriors that are far from normal, and on scales that strain float32."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxtrack as jt
from experiments._standard_models import SCALAR, errors, proportion, rate
from jaxtrack.inference.filters.hmc._fitted_mixture import fit_mixture, regress
from tests.inference._exact import KEY, kalman, quickly, replicate


def assert_accurate(result, problem):
    found = errors(jax.tree.map(lambda leaf: leaf[None], result), problem.reference)
    assert found.mean <= 0.05 and found.sd_share >= 0.95 and abs(found.log_evidence) <= 0.5
    assert result.health.ok


@pytest.mark.slow
def test_standard_scalar_models_with_normal_steps_against_quadrature():
    """A switch among the models lets them share one compilation."""
    problems = [make() for make in SCALAR.values() if make not in (rate, proportion)]
    moves = [lambda x, u, p=p: p.model.transition(x, None if p.inputs is None else u) for p in problems]

    @quickly
    def track(index, initial, y):
        model = jt.Model(
            initial,
            lambda x, u: jax.lax.switch(index, moves, x, u),
            lambda x, y: jax.lax.switch(
                index, [lambda x, p=p: p.model.log_likelihood(x, y) for p in problems], x
            ),
        )
        return jt.run(jt.hmc_filter(model), KEY, y, jnp.arange(len(y), dtype=float))

    for index, problem in enumerate(problems):
        assert_accurate(track(index, problem.model.initial, problem.observations), problem)


@pytest.mark.slow
@pytest.mark.parametrize("make", [rate, proportion])
def test_standard_bounded_models_against_quadrature(make):
    problem = make()
    assert_accurate(
        quickly(lambda y: jt.run(jt.hmc_filter(problem.model), KEY, y))(problem.observations), problem
    )


@pytest.mark.slow
def test_a_rate_and_a_proportion_in_one_state():
    """With two numbers there are no nodes, so this rests on the fit in unconstrained coordinates."""
    first, second = parts = rate(), proportion()
    model = jt.Model(
        jt.Joint((first.model.initial, second.model.initial)),
        lambda x, u: jt.Joint((first.model.transition(x[0], u), second.model.transition(x[1], u))),
        lambda x, y: first.model.log_likelihood(x[0], y[0]) + second.model.log_likelihood(x[1], y[1]),
    )
    result = quickly(lambda y: jt.run(jt.hmc_filter(model), KEY, y))(
        (first.observations, second.observations)
    )
    for mean, sd, part in zip(result.mean, result.sd, parts, strict=True):
        assert np.sqrt(np.mean(((mean - part.reference.mean) / part.reference.sd) ** 2)) < 0.05
        np.testing.assert_allclose(sd, part.reference.sd, rtol=0.2)
    assert abs(result.log_evidence - first.reference.log_evidence - second.reference.log_evidence) < 1
    assert result.state.bounds.low.tolist() == [0, 0] and np.min(result.state.centres) > 0
    assert result.health.ok


@pytest.mark.parametrize(
    "law", [stats.loggamma(1.5), stats.t(9), stats.norm()], ids=["skewed", "heavy", "normal"]
)
def test_the_fitted_mixture_keeps_skew_and_tails(law):
    x = law.rvs((2048, 8, 1), random_state=0)
    gradients = (law.logpdf(x + 1e-5) - law.logpdf(x - 1e-5)) / 2e-5
    centres, spread = quickly(lambda x, g: fit_mixture(x, regress(x, x, g, jnp.ones(1)), keep_shape=True))(
        x, gradients
    )
    variance = centres.var() + spread[0, 0] ** 2
    cumulants = [stats.kstat(np.asarray(centres, float).ravel(), n) / variance ** (n / 2) for n in (3, 4)]
    np.testing.assert_allclose([centres.mean(), variance], law.stats("mv"), atol=0.03)
    np.testing.assert_allclose(cumulants, law.stats("sk"), rtol=0.2, atol=0.1)


@pytest.mark.slow
def test_diffuse_priors_units_and_origins():
    step, view = np.array([[1, 0.1], [0, 1]]), np.eye(1, 2)
    noise = 0.25 * np.array([[1e-3 / 3, 5e-3], [5e-3, 0.1]])
    y = 0.1 * np.arange(8)[:, None] + 3 * np.random.default_rng(0).normal(size=(8, 1))
    track = quickly(lambda model, key, y: jt.run(jt.hmc_filter(model), key, y))
    cases = [(1e5, 1.0, 0.0)] * 10 + [(1e6, 1.0, 0.0), (5.0, 1e-6, 0.0), (5.0, 1e6, 0.0), (5.0, 1.0, 3e4)]
    for seed, (prior, unit, origin) in enumerate(cases):
        exact, start = (
            kalman(step, noise, view, 9 * np.eye(1), y, np.zeros(2), prior**2 * np.eye(2)),
            [origin, 0],
        )
        initial = jt.Normal(np.array(start), prior * unit)
        model = jt.linear_gaussian_model(initial, step, unit**2 * noise, view, 9 * unit**2 * np.eye(1))
        result = track(model, jax.random.key(seed), origin + unit * y)
        assert (
            np.max(np.abs((result.mean - np.array(start)) / unit - exact.mean) / np.sqrt(exact.variance))
            < 0.05
        )
        np.testing.assert_allclose(result.sd / unit, np.sqrt(exact.variance), rtol=0.02)


def test_standardised_coordinates_describe_the_same_distribution():
    from jaxtrack.inference.distributions._standardise import draw_free, free_log_density

    parts = (
        dist.StudentT(4.0, 2.0, 0.5).expand([2]),
        dist.MultivariateNormal(jnp.ones(2), jnp.array([[1.0, 0.5], [0.5, 2.0]])),
        jt.Autoregressive([0.5, 0.2], 0.3)(jnp.ones(2)),
        jt.Normal([1.0, 2.0], [0.5, 2.0]),
    )

    def check(key):
        draw = draw_free(key, joint := jt.Joint(parts))
        forms = [
            free_log_density(joint, free, jnp.array(flag))
            for free, flag in zip(draw[1:3], (False, True), strict=True)
        ]
        return (
            draw.state,
            [state for _, state in forms],
            [value - joint.log_prob(draw.state) for value, _ in forms],
        )

    state, rebuilt, constants = replicate(check, 8)
    for other, constant in zip(rebuilt, constants, strict=True):
        np.testing.assert_allclose(np.hstack(other), np.hstack(state), atol=1e-5)
        assert np.ptp(constant) < 1e-4
