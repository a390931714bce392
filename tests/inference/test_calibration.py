"""Simulation-based calibration (Talts et al., 2018) of every properly weighted method.

Draw the truth and the data from the model. If the posterior is right, the truth's rank among its draws is
uniform. The likelihood is ranked too (Modrák et al., 2023), since a filter that ignored the data would pass
on the state alone.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrack as jt
from tests.inference._exact import replicate

pytestmark = pytest.mark.slow
STEPS, SIMULATIONS, DRAWS = 3, 400, 31
CURVED = jt.Model(
    jt.Normal(0.5, 1.0),
    lambda x, u: jt.Normal(0.5 * x + jnp.sin(2 * x), 0.7),
    jt.Emission(lambda x: jt.Normal(x**2 + 0.5 * x, 0.7)),
)


def linear(decay=0.8):
    return jt.Model(
        jt.Normal(0.0, 1.0), lambda x, u: jt.Normal(decay * x, 0.6), jt.Emission(lambda x: jt.Normal(x, 0.5))
    )


def switching():
    def conditional(regime):
        return dataclasses.replace(
            linear(), log_likelihood=jt.Emission(lambda z: jt.Normal(z + 2 * regime, 0.5))
        )

    return jt.rao_blackwellised_filter(
        jt.Categorical(jnp.zeros(2)),
        lambda s, u: jt.Categorical(1.0 * (jnp.arange(2) == s)),
        conditional,
        128,
    )


FILTERS = {
    "kalman": lambda: jt.kalman_filter(linear()),
    "parallel": lambda: jt.parallel_kalman_filter(linear()),
    "particle": lambda: jt.particle_filter(CURVED, 256),
    "guided": lambda: jt.particle_filter(CURVED, 256, proposal=lambda x, y, u: jt.Normal(0.0, 1.8)),
    "auxiliary": lambda: jt.auxiliary_filter(CURVED, 256, lookahead=lambda x, y, u: -0.05 * (y - x**2) ** 2),
    "quasi-monte-carlo": lambda: jt.quasi_monte_carlo_filter(CURVED, 256),
    "rao-blackwellised": switching,
    "resample-move": lambda: jt.resample_move_filter(CURVED, 256),
    "tempered": lambda: jt.tempered_filter(CURVED, 128, moves=1),
    "annealed": lambda: jt.annealed_filter(CURVED, 128, layers=3, variant="weighted"),
    "hmc": lambda: jt.hmc_filter(CURVED, 64, samples=2, prior="samples"),
    "grid": lambda: jt.grid_filter(CURVED, jnp.linspace(-5, 5, 300)),
}


def least_p_value(ranks):
    """Of a chi-squared test on eight bins, for each quantity."""
    return min(
        stats.chisquare(np.bincount(column * 8 // (DRAWS + 1), minlength=8)).pvalue
        for column in np.array(ranks).T
    )


def filter_ranks(filter, model):
    def simulation(key):
        keys = jax.random.split(key, 3)
        states, y = jt.simulate(model, keys[0], STEPS)
        posterior = filter.posterior(jt.run(filter, keys[1], y).state)

        def quantities(x):
            return jnp.array([jax.tree.leaves(x)[-1], model.log_likelihood(x, y[-1])])

        draws = jax.vmap(lambda key: quantities(posterior.sample(key)))(jax.random.split(keys[2], DRAWS))
        return jnp.sum(draws < quantities(jax.tree.map(lambda x: x[-1], states)), axis=0)

    return replicate(simulation, SIMULATIONS)


@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_is_calibrated(name):
    filter = FILTERS[name]()
    assert least_p_value(filter_ranks(filter, filter.model)) > 1e-3


def test_a_filter_that_ignores_the_data_is_caught():
    deaf = dataclasses.replace(CURVED, log_likelihood=lambda x, y: 0.0)
    assert least_p_value(filter_ranks(jt.particle_filter(deaf, 256), CURVED)) < 1e-6


PRIOR = jt.Normal(0.3, 0.5)
WALKS = {"log_prior": PRIOR.log_prob, "step_size": 0.5, "iterations": 20, "chains": DRAWS}


def bootstrap(decay):
    return jt.particle_filter(linear(decay), 24)


SAMPLERS = {
    "particle-mh": lambda key, y: jt.particle_mh(bootstrap, key, 0.3, y, **WALKS).samples[:, -1],
    "particle-gibbs": lambda key, y: jt.particle_gibbs(linear, key, 0.3, y, particles=6, **WALKS).samples[
        :, -1
    ],
    "smc-squared": lambda key, y: jax.vmap(jt.smc_squared(bootstrap, key, PRIOR, y, moves=2).state.sample)(
        jax.random.split(key, DRAWS)
    ),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sampler_of_parameters_is_calibrated(name):
    def simulation(key):
        keys = jax.random.split(key, 3)
        truth = PRIOR.sample(keys[0])
        _, y = jt.simulate(linear(truth), keys[1], 6)
        draws, guess = SAMPLERS[name](keys[2], y), y[1:] @ y[:-1] / (y[:-1] @ y[:-1] + 2)
        return jnp.array([jnp.sum(draws < truth), jnp.sum(jnp.abs(draws - guess) < jnp.abs(truth - guess))])

    assert least_p_value(replicate(simulation, SIMULATIONS // 2)) > 1e-3
