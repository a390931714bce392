"""Learners on modules, many sequences and simulators; and that each is right or says so."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from scipy import stats

import jaxtrack as jt
from tests.inference._exact import KEY, assert_unbiased, kalman, on_grid, quickly

ONE = np.eye(1)
TRIALS = [3 * np.random.default_rng(n).normal(size=(n, 1)).cumsum(axis=0) for n in (9, 4, 12, 6)]
PRIOR = jt.Normal(0.0, 1.0)


class Walk(eqx.Module):
    """Parameters among things that cannot be learned."""

    log_sd: jax.Array
    link: object = jnp.exp
    size: int = 1

    def model(self):
        steps, start = jt.Brownian(self.link(self.log_sd)), jt.Normal(jnp.zeros(self.size), 1.0)
        return jt.Model(start, steps, jt.Emission(lambda x: jt.Normal(x, 1.0)))

    def filter(self):
        return jt.kalman_filter(self.model())

    def log_prior(self):
        return PRIOR.log_prob(self.log_sd)


def of_trials(log_sd, mean=0.0):
    return sum(
        kalman(ONE, np.exp(2 * log_sd) * ONE, ONE, ONE, y, np.full(1, mean), ONE).log_evidence for y in TRIALS
    )


@pytest.fixture(scope="module")
def moments():
    grid = np.linspace(-1, 2.5, 41)
    return np.average([grid, grid**2], 1, stats.norm.pdf(grid) * np.exp([of_trials(p) for p in grid]))


def healthy(learn):
    """The arrays of `learn(KEY)`."""
    result = quickly(lambda key: eqx.filter(learn(key), eqx.is_array))(KEY)
    assert result.health.problems() == []
    return result


def test_a_module_is_fitted_to_sequences_of_unequal_length():
    fit = jt.maximise_evidence(Walk.filter, KEY, Walk(0), TRIALS)
    assert fit.health.ok and fit.parameters.link is jnp.exp and fit.parameters.size == 1
    best = scipy.optimize.minimize_scalar(lambda p: -of_trials(p), bounds=(-3, 2))
    np.testing.assert_allclose([fit.parameters.log_sd, fit.log_evidence[-1]], [best.x, -best.fun], atol=2e-3)


def test_em_on_padded_sequences():
    padded = np.stack([np.pad(y, ((0, 12 - len(y)), (0, 0)), constant_values=np.nan) for y in TRIALS])
    start = jt.linear_gaussian_model(jt.Normal(jnp.zeros(1), 1.0), *[ONE] * 4)
    fit = healthy(
        lambda _: jt.expectation_maximisation(start, padded, learn=["transition_covariance", "initial_mean"])
    )
    best = scipy.optimize.minimize(lambda p: -of_trials(*p), [0, 0]).x
    np.testing.assert_allclose(
        [np.log(fit.transition_covariance[0, 0]) / 2, *fit.model.initial.mean], best, atol=3e-3
    )


@pytest.mark.slow
def test_em_names_a_channel_whose_variance_collapses():
    random = np.random.default_rng(0)
    level = random.normal(size=(80, 1)).cumsum(axis=0)
    y = level + random.normal(size=(80, 3))
    start = jt.linear_gaussian_model(jt.Normal(jnp.zeros(1), 1.0), ONE, ONE, np.ones((3, 1)), np.eye(3))
    for dead, channel in [(np.zeros(80), 1), (2 * y[:, 0], 1)]:
        y[:, 1] = dead
        with pytest.warns(RuntimeWarning) as caught:
            fit = jt.expectation_maximisation(start, y, iterations=60)
        assert f"variance of channel {channel} collapsed" in str(caught[0].message)
        assert np.diff(fit.log_evidence).min() > -0.6 and not fit.converged


@pytest.mark.slow
def test_particle_gibbs_on_a_module_and_many_sequences(moments):
    starts = Walk(jnp.linspace(-1, 1, 12))
    options = {"log_prior": Walk.log_prior, "iterations": 300, "chains": 12, "per_chain": True}
    chains = healthy(lambda key: jt.particle_gibbs(Walk.model, key, starts, TRIALS, particles=16, **options))
    assert chains.paths.shape == (12, 300, 4, 12, 1)
    assert_unbiased(np.mean(chains.samples.log_sd[:, 75:, None] ** np.array([1, 2]), axis=1), moments)


@pytest.mark.slow
def test_smc_squared_on_a_module_and_many_sequences(moments):
    class Prior(jt.Distribution):
        def sample(self, key):
            return Walk(PRIOR.sample(key))

        def log_prob(self, x):
            return x.log_prior()

    result = healthy(lambda key: jt.smc_squared(Walk.filter, key, Prior(), TRIALS, particles=1000, moves=2))
    (mean, states), sd = result.mean, (moments[1] - moments[0] ** 2) ** 0.5
    # At least 500 particles are effective.
    assert abs(mean.log_sd[-1] - moments[0]) < 4 * sd / 500**0.5 and states.shape == (12, 4, 1)


@pytest.mark.slow
def test_particle_mh_learns_a_narrow_skewed_ridge():
    """The data fix the logarithm of one parameter plus the other, to a hundredth of the prior's spread."""
    y = 1 + 0.02 * np.random.default_rng(0).normal(size=(2, 2))

    def make(p):
        emission = jt.Emission(lambda x: jt.Normal(jnp.log(p[0]) + 300 * p[1] + p[2], 0.02))
        return jt.particle_filter(jt.Model(PRIOR, jt.Brownian(1.0), emission), 1)

    def log_prior(p):
        return jax.scipy.stats.gamma.logpdf(p[0], 40.0, scale=0.1) + PRIOR.log_prob(300 * p[1])

    starts, step_size = jnp.array([[3.0, 0, 0], [5.0, 0, 0]] * 6), jnp.array([0.1, 0.1, 0])
    options = {
        "log_prior": log_prior,
        "step_size": step_size,
        "chains": 12,
        "per_chain": True,
        "sequences": True,
    }
    chains = healthy(lambda key: jt.particle_mh(make, key, starts, y, **options))
    grid = np.linspace(1, 9, 400)
    weights = stats.gamma.pdf(grid, 40, scale=0.1) * stats.norm.pdf(y.mean(), np.log(grid), 1.0001**0.5)
    assert chains.samples.shape == (12, 1000, 3) and not chains.samples[..., 2].any()
    assert_unbiased(
        np.mean(chains.samples[..., :1] ** np.array([1, 2]), axis=1), np.average([grid, grid**2], 1, weights)
    )


class Births(jt.Distribution):
    """Survivors and newcomers, which can only be simulated."""

    size: jax.Array
    arrivals: jax.Array

    def sample(self, key):
        survive, arrive = jax.random.uniform(key, (2, 20))
        stay = jnp.sum((survive < 0.6) & (jnp.arange(20) < self.size))
        return jnp.minimum(stay + jnp.sum(arrive < self.arrivals), 20)


def births(p):
    start, arrivals = jax.nn.sigmoid(p)
    return jt.Model(
        Births(0, start), lambda x, u: Births(x, arrivals), jt.Emission(lambda x: jt.Poisson(x + 0.5))
    )


@pytest.mark.slow
def test_iterated_filtering_finds_the_maximum_of_a_simulator():
    sizes = np.arange(21)
    y = np.asarray(
        quickly(jax.vmap(lambda key: jt.simulate(births(jnp.array([0.5, -2])), key, 8)[1]))(
            jax.random.split(KEY, 4)
        )
    )

    def exact(p):
        start, arrive = stats.binom.pmf(sizes, 20, scipy.special.expit(p)[:, None])
        moves = np.array([np.convolve(stats.binom.pmf(sizes, n, 0.6), arrive) for n in sizes])
        moves = np.column_stack([moves[:, :20], moves[:, 20:].sum(axis=1)])
        return sum(
            on_grid(sizes, start, moves, stats.poisson.pmf(one[:, None], sizes + 0.5)).log_evidence
            for one in y
        )

    best, start = scipy.optimize.minimize(lambda p: -exact(p), [0.0, -2.0]), np.array([-1.0, 0.0])
    learn = quickly(
        lambda key, step: jt.iterated_filtering(
            births, key, start, y, step_size=step, particles=300, iterations=60
        )
    )
    fit = learn(KEY, 0.5)
    # One standard error of a parameter costs half a nat.
    assert (
        fit.converged
        and -best.fun - exact(np.asarray(fit.parameters, float)) < 0.2 < -best.fun - exact(start) - 20
    )
    assert "not converged" in learn(KEY, 0.02).health.problems()[0]
    assert not any(learn(key, 0.02).converged for key in jax.random.split(KEY, 4))


def sharp(log_sd, size=()):
    return jt.Model(
        jt.Normal(jnp.zeros(size), 1.0),
        jt.Brownian(jnp.exp(log_sd)),
        jt.Emission(lambda x: jt.Normal(x, 0.02)),
    )


def collapsing(log_sd):
    return jt.particle_filter(sharp(log_sd), 8)


LONG = np.random.default_rng(0).normal(size=30).cumsum()
TROUBLE = {
    "particle_mh": (
        lambda: jt.particle_mh(collapsing, KEY, 0.0, LONG, log_prior=PRIOR.log_prob, iterations=200),
        {"noisy_evidence": "more particles", "stuck": "stuck", "disagree": "R-hat"},
    ),
    "particle_gibbs": (
        lambda: jt.particle_gibbs(lambda _: sharp(0.0, 8), KEY, None, np.zeros((5, 8)), iterations=200),
        {"frozen": "hmc_smoother", "few_particles": "dimension"},
    ),
    "smc_squared": (
        lambda: jt.smc_squared(collapsing, KEY, PRIOR, LONG, particles=64, moves=1),
        {"stuck": "inner filter", "few_distinct": "distinct"},
    ),
    "maximise_evidence": (
        lambda: jt.maximise_evidence(
            lambda p: jt.particle_filter(Walk(p).model(), 50),
            KEY,
            0.0,
            LONG,
            optimiser=optax.sgd(-0.1),
            iterations=8,
        ),
        {"fell": "below where it began"},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TROUBLE)
def test_trouble_is_flagged_and_warned_of(name):
    learn, expected = TROUBLE[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = learn()
    said = [str(w.message) for w in caught if w.filename == __file__]
    assert not result.health.ok and np.all(getattr(result, "acceptance", 0) < 0.2)
    for flag, words in expected.items():
        assert result.health.flags[flag] and any(
            s.startswith(name) and flag in s and words in s for s in said
        )


def test_misuse_is_named():
    def sample(parameters=0.0, y=LONG, inputs=None, **options):
        return jt.particle_mh(collapsing, KEY, parameters, y, inputs, log_prior=PRIOR.log_prob, **options)

    for call, message in [
        (lambda: sample([0.0, 1.0], per_chain=True), "lead with the 4 chains"),
        (lambda: sample(step_size=[0.1, 0.2]), "step_size must be one number"),
        (lambda: sample(step_size=-1), "not negative"),
        (lambda: sample(warmup=-1), "warmup"),
        (lambda: sample(jnp.exp), "numbers to learn"),
        (lambda: sample(sequences=3), "True, False or None"),
        (lambda: sample(sequences=True), "sequences and time"),
        (lambda: sample(y=[LONG, TRIALS[0]], sequences=True), "only in length"),
        (lambda: sample(y=[LONG, TRIALS[0]]), "pass sequences=True"),
        (lambda: sample(y=[LONG, LONG[:3]], inputs=[LONG], sequences=True), "an item for each"),
        (lambda: jt.iterated_filtering(collapsing, KEY, 0.0, LONG), "must be a jaxtrack.Model"),
        (lambda: jt.iterated_filtering(sharp, KEY, 0.0, LONG, cooling=2), "cooling"),
        (lambda: jt.particle_gibbs(lambda _: births(jnp.zeros(2)), KEY, None, [1, 2]), "which Births lacks"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            call()
