"""Every properly weighted particle method against exact answers."""

import itertools

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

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
    condition,
    kalman,
    linear_model,
    quickly,
    replicate,
    smoothed,
)


def guide(x, y, u):
    return jt.Normal(0.7 * (A @ x + B @ u) + 0.2 * jnp.nan_to_num(y), 0.7)


FILTERS = {
    "bootstrap": lambda m: jt.particle_filter(m, 1000),
    "guided": lambda m: jt.particle_filter(
        m, 1000, proposal=guide, initial_proposal=lambda y: jt.Normal(0.5 * y, 1.0), resampling="stratified"
    ),
    "auxiliary": lambda m: jt.auxiliary_filter(m, 1000),
    "resample-move": lambda m: jt.resample_move_filter(m, 500, kernel=jt.MALAMove()),
    "tempered": lambda m: jt.tempered_filter(m, 500, threshold=0.9, moves=2),
    "annealed": lambda m: jt.annealed_filter(m, 500, layers=3, variant="weighted"),
}


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.slow
def test_matches_the_kalman_filter_and_smoother(name):
    def once(key):
        result = jt.run(FILTERS[name](linear_model()), key, OBSERVATIONS, INPUTS, save=True)
        return result, jt.ancestral_paths(result).mean

    results, path_means = replicate(once)
    assert_matches(results, FILTERED)
    assert_unbiased(path_means, smoothed().mean)


KERNELS = {
    "random walk": jt.RandomWalkMove(),
    "componentwise": jt.ComponentwiseMove(),
    "mala": jt.MALAMove(),
    "hmc": jt.HMCMove(),
    "nuts": jt.BlackJAXMove(
        lambda density, scale: blackjax.nuts(density, 0.7, scale**2, max_num_doublings=3)
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_move_carries_collapsed_particles_to_the_target(name):
    previous, y, u = np.array([1.0, -1.0]), OBSERVATIONS[1], INPUTS[1]
    mean, covariance, _ = condition(A @ previous + B @ u, Q, H, R, y.astype(float))
    start, ancestors = jt.Particles(jnp.zeros((1000, 2))), jnp.tile(previous, (1000, 1))
    moved, acceptance = quickly(
        lambda key: jt.move(key, linear_model(), start, y, ancestors, u, kernel=KERNELS[name], moves=60)
    )(KEY)
    assert_unbiased(moved.values, mean)
    assert_unbiased((moved.values - mean) ** 2, np.diag(covariance))
    assert abs(acceptance - KERNELS[name].target_acceptance) < 0.1


SWITCH = np.array([[0.8, 0.2], [0.3, 0.7]])
DRIFTS = np.array([-0.5, 1.0])
SWITCHED = np.array([0.2, -0.4, 0.9, 2.1], np.float32)


def switching_exact():
    """By enumerating the regimes' paths; the columns are the regime and the level."""
    means, variances = [], []
    for steps in range(1, len(SWITCHED) + 1):
        rows = []
        for path in map(np.array, itertools.product((0, 1), repeat=steps)):
            one = np.eye(1)
            level = kalman(
                one, 0.25 * one, one, 0.49 * one, SWITCHED[:steps, None], np.zeros(1), one, DRIFTS[path]
            )
            weight = level.log_evidence + np.log(0.5 * SWITCH[path[:-1], path[1:]].prod())
            rows.append((weight, path[-1], level.mean[-1, 0], 0, level.variance[-1, 0]))
        rows = np.array(rows)
        weights = np.exp(rows[:, 0] - logsumexp(rows[:, 0]))
        means.append(weights @ rows[:, 1:3])
        variances.append(weights @ ((rows[:, 1:3] - means[-1]) ** 2 + rows[:, 3:]))
    return Exact(np.array(means), np.array(variances), logsumexp(rows[:, 0]))


def next_regime(regime, u):
    return jt.Categorical(jnp.log(SWITCH)[regime])


def level_given(regime):
    return jt.Model(
        jt.Normal(0.0, 1.0),
        lambda z, u: jt.Normal(z + jnp.asarray(DRIFTS)[regime], 0.5),
        jt.Emission(lambda z: jt.Normal(z, 0.7)),
    )


class Switching(jt.Distribution):
    previous: tuple

    def sample(self, key):
        first, second = jax.random.split(key)
        regime = next_regime(self.previous[0], None).sample(first)
        return regime, level_given(regime).transition(self.previous[1], None).sample(second)

    def log_prob(self, x):
        level = level_given(x[0]).transition(self.previous[1], None)
        return next_regime(self.previous[0], None).log_prob(x[0]) + level.log_prob(x[1])


@pytest.mark.parametrize("name", ["rao-blackwellised", "bootstrap", "hmc"])
@pytest.mark.slow
def test_a_state_with_an_integer_leaf(name):
    regime = jt.Categorical(jnp.zeros(2))
    model = jt.Model(
        jt.Joint((regime, jt.Normal(0.0, 1.0))),
        lambda x, u: Switching(x),
        jt.Emission(lambda x: jt.Normal(x[1], 0.7)),
    )
    filter = {
        "rao-blackwellised": jt.rao_blackwellised_filter(regime, next_regime, level_given, 500),
        "bootstrap": jt.particle_filter(model, 1000),
        "hmc": jt.hmc_filter(model, samples=2, prior="samples"),
    }[name]

    def once(key):
        result = jt.run(filter, key, SWITCHED)
        stacked = jt.Result(jnp.stack(result.mean, -1), jnp.stack(result.sd, -1), result.info, None)
        return stacked, filter.draws(key, result.state, 20)

    results, (regimes, levels) = replicate(once, 32)
    exact = switching_exact()
    assert_matches(results, exact)
    assert regimes.dtype == jnp.int32
    assert_unbiased(levels.mean(axis=1), exact.mean[-1, 1])


@pytest.mark.parametrize(("variant", "peak"), [("original", 1.0), ("motion", 0.5)])
def test_annealing_finds_the_peak(variant, peak):
    @quickly
    def means(sd):
        model = jt.Model(
            jt.Normal(jnp.zeros(3), 1.0), jt.Brownian(0.5), jt.Emission(lambda x: jt.Normal(x, sd))
        )
        return jt.run(jt.annealed_filter(model, 300, layers=12, variant=variant), KEY, jnp.ones((2, 3))).mean

    assert np.abs(means(0.01) - 1).max() < 0.01
    # With equal prior and likelihood widths the posterior's peak is halfway; the likelihood's is at one.
    assert abs(means(1.0)[0].mean() - peak) < 0.15


class Recipe(jt.Filter):
    """A filter of one's own. Each state holds its parent's number, and then its own."""

    steps: str
    model: jt.Model = jt.Model(
        jt.Normal(jnp.zeros(2), 1.0),
        lambda x, u: jt.Normal(jnp.array([x[1], 0]), jnp.array([0, 1])),
        jt.Emission(lambda x: jt.Normal(x[1], 1.0)),
    )

    def init(self, key, y, u=None):
        return jt.reweight(self.model, jt.initial_particles(key, self.model, 50), y)

    def step(self, key, state, y, u=None):
        for name, k in zip(self.steps.split(), jax.random.split(key, len(self.steps.split())), strict=True):
            if name == "predict":
                state = jt.predict(k, self.model, state)
            elif name == "reweight":
                state, info = jt.reweight(self.model, state, y)
            else:
                state = jax.lax.cond(u | (name == "resample"), jt.resample, lambda _, same: same, k, state)
        return state, info


@pytest.mark.parametrize(
    "steps",
    ["maybe predict reweight", "maybe reweight maybe predict reweight", "predict reweight resample maybe"],
)
def test_the_ancestors_in_a_filter_of_ones_own(steps):
    y, now = np.array([0, 1, -1, np.nan, 0, 1, 2.0]), np.array([0, 1, 0, 1, 0, 0, 1], bool)
    paths = quickly(lambda key: jt.ancestral_paths(jt.run(Recipe(steps), key, y, now, save=True)).values)(KEY)
    np.testing.assert_array_equal(paths[:, 1:, 0], paths[:, :-1, 1])
