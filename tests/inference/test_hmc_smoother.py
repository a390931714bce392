import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxtrack as jt
from experiments._path_models import counts, heavy_tails, problem, smooth_on_grid, volatility
from experiments.benchmark._path_growth import gradient_memory, gradient_program
from tests.inference._exact import INPUTS, KEY, OBSERVATIONS, linear_model, quickly, smoothed
from tests.inference._paths import LEVEL_PRIOR, columns, linear_problem, rate, two_modes, unknown_levels

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]


def smooth(model, observations, inputs=None, **options):
    return quickly(lambda: jt.hmc_smoother(model, KEY, observations, inputs, **options))()


def assert_draws_match(draws, mean, sd, chains=16):
    """Both moments are within five standard errors, from the draws' effective number, which is not small."""
    white = ((columns(draws) - np.ravel(mean)) / np.ravel(sd)).reshape(chains, -1, np.size(mean))
    for values, truth in (white, 0), (white**2, 1):
        ess = np.asarray(jt.effective_sample_size(values))
        assert ess.min() > 100
        assert np.all(np.abs(values.mean(axis=(0, 1)) - truth) < 5 * values.std(axis=(0, 1)) / np.sqrt(ess))


def flat(values):
    return np.concatenate([np.reshape(x, (*x.shape[:2], -1)) for x in jax.tree.leaves(values)], axis=2)


def test_it_agrees_with_the_kalman_smoother():
    paths, exact = smooth(linear_model(), OBSERVATIONS, INPUTS), smoothed()
    assert paths.values.shape == (4096, 6, 2) and paths.samples.shape == (16, 256, 6, 2)
    assert paths.health.ok and paths.acceptance.min() > 0.99
    assert_draws_match(paths.values, exact.mean, np.sqrt(exact.variance))


@pytest.mark.parametrize("make", [volatility, counts, heavy_tails])
def test_the_defaults_agree_with_quadrature(make):
    exact = make()
    paths = jt.hmc_smoother(exact.model, KEY, exact.observations)
    assert np.max(np.abs(paths.mean - exact.mean) / exact.sd) < 0.15 and paths.health.ok
    np.testing.assert_allclose(paths.sd, exact.sd, rtol=0.1)


@pytest.mark.parametrize("blocks", [False, True])
def test_a_bounded_and_skewed_state(blocks):
    exact = rate()
    paths = smooth(exact.model, exact.observations, blocks=blocks)
    assert paths.values.min() > 0 and paths.health.ok
    assert_draws_match(paths.values, exact.mean, exact.sd)


def test_an_angle_that_is_known_loosely():
    y = np.array([3.0, -3.0, np.nan, 2.0, -2.5, -1.0], np.float32)
    model = jt.Model(
        dist.VonMises(3.0, 1.0),
        lambda x, u: dist.VonMises(x, 4.0),
        jt.Emission(lambda x: dist.VonMises(x, 3.0)),
    )
    # Much of the variance lies in rare turns the other way round, which short chains may never take.
    paths, grid = smooth(model, y, thin=8), np.linspace(-np.pi, np.pi, 200, endpoint=False)
    likelihoods = np.nan_to_num(stats.vonmises(3.0, grid).pdf(y[:, None]), nan=1.0)
    for function in np.cos, np.sin:
        laws = stats.vonmises(1.0, 3.0), lambda x: stats.vonmises(4.0, x)
        assert_draws_match(function(paths.values), *smooth_on_grid(grid, *laws, likelihoods, function))


@pytest.mark.parametrize("name", ["lagged", "uneven steps, some of no time"])
def test_blocks_hold_enough_steps_to_be_independent(name):
    exact, inputs, _ = linear_problem(name)
    paths = smooth(exact.model, exact.observations, inputs, blocks=True)
    assert_draws_match(flat(paths.values), exact.mean, exact.sd)


def test_a_long_kinked_path_turns_to_blocks():
    model = jt.Model(
        jt.Normal(0.0, 1.0), lambda x, u: jt.Normal(0.5 * x, 1.0), jt.Emission(lambda x: dist.Laplace(x, 0.3))
    )
    laws = stats.norm(), lambda x: stats.norm(0.5 * x, 1.0), lambda x: stats.laplace(x, 0.3)
    exact = problem(model, laws, np.linspace(-7, 7, 701), (1000,), 0)
    paths = jt.hmc_smoother(model, KEY, exact.observations)
    assert paths.in_blocks and paths.health.ok
    assert np.max(np.abs(paths.mean - exact.mean) / exact.sd) < 5 / paths.health.figures["few_draws"] ** 0.5
    assert abs(np.mean(paths.sd**2 / exact.sd**2) - 1) < 0.02


def test_a_gradient_that_misses_a_term_neither_biases_nor_stalls_the_chains():
    model = jt.Model(
        jt.Normal(0.0, 1.0),
        lambda x, u: jt.Normal(0.5 * x, 1.0),
        lambda x, y: -2 * (x - y) ** 2 + jax.lax.stop_gradient(0.3 * jnp.sin(3 * x)),
    )
    y, grid = np.linspace(-1, 1, 12, dtype=np.float32), np.linspace(-5, 5, 401)
    likelihoods = np.exp(-2 * (grid - y[:, None]) ** 2 + 0.3 * np.sin(3 * grid))
    paths = smooth(model, y, starts=1)
    # Holding to the target acceptance leaves about 120 effective draws.
    assert paths.health.ok and paths.health.figures["few_draws"] > 500
    exact = smooth_on_grid(grid, stats.norm(), lambda x: stats.norm(0.5 * x), likelihoods)
    assert_draws_match(paths.values, *exact)


def test_a_constant_in_the_state_is_drawn_as_a_parameter():
    exact = linear_problem("a constant")[0]
    paths = jt.hmc_smoother(exact.model, KEY, exact.observations)
    assert paths.parameters is None and np.all(np.ptp(paths.values["offset"], axis=1) == 0)
    assert_draws_match(flat(paths.values), exact.mean, exact.sd)


@pytest.mark.parametrize("options", [{}, {"refactor": False}, {"blocks": True}], ids=str)
def test_a_noise_level_that_may_be_tiny_makes_no_funnel(options):
    make, y, parameters, last, _ = unknown_levels(60, 2, 0.04)
    paths = smooth(make, y, prior=LEVEL_PRIOR, **options)
    assert paths.health.ok and set(paths.samples) == {"parameters", "states"}
    assert_draws_match(np.log(columns(paths.parameters)), *parameters)
    assert_draws_match(paths.values[:, -1], *last)


def test_unknown_parameters_pass_simulation_based_calibration():
    """The ranks of the truth are uniform (Talts et al., 2018), and so are its likelihood's."""
    prior = jt.Joint({"decay": dist.Uniform(-1.0, 1.0), "sd": dist.HalfNormal(1.0)})

    def make(p):
        emission = jt.Emission(lambda x: jt.Normal(0.0, jnp.exp(x / 2)))
        return jt.Model(jt.Normal(0.0, 1.0), lambda x, u: jt.Normal(p["decay"] * x, p["sd"]), emission)

    def ranks(key):
        keys = jax.random.split(key, 3)
        truth = prior.sample(keys[0])
        states, y = jt.simulate(make(truth), keys[1], 20)
        paths = jt.hmc_smoother(make, keys[2], y, prior=prior, draws=32, chains=4, thin=6, starts=1)

        def measures(p, x):
            likelihood = -jnp.sum(x + y**2 * jnp.exp(-x))
            return jnp.array([p["decay"], p["sd"], x[10], jnp.sum(jnp.diff(x) ** 2), likelihood])

        return jnp.sum(
            jax.vmap(measures)(paths.parameters, paths.values)[:31] < measures(truth, states), axis=0
        )

    for found in np.asarray(jax.jit(lambda keys: jax.lax.map(ranks, keys))(jax.random.split(KEY, 256))).T:
        assert stats.chisquare(np.bincount(found // 4, minlength=8)).pvalue > 0.002


def test_chains_in_separate_modes_are_reported():
    model, y = two_modes()
    with pytest.warns(RuntimeWarning, match="the chains disagree.*separate modes"):
        assert not jt.hmc_smoother(model, KEY, y, draws=256).health.ok


def test_a_gradient_takes_memory_in_proportion_to_the_length():
    short, long = (gradient_memory(gradient_program(*counts(steps)[:2])[0]) for steps in (100, 1000))
    assert 5 * short < long <= 12 * short


def test_it_refuses_to_be_differentiated():
    def mean(y):
        return jt.hmc_smoother(linear_model(), KEY, y, INPUTS, starts=1).mean.sum()

    with pytest.raises(jt.InputError, match="laplace_smoother can"):
        jax.eval_shape(jax.grad(mean), OBSERVATIONS)
