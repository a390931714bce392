"""The smoothers and diagnostics see through a filter that wraps another."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxtrack as jt
from tests.inference._exact import INPUTS, KEY, OBSERVATIONS, linear_model, quickly, smoothed


class Wrapped(eqx.Module):
    inner_state: object


class Wrapper(jt.Filter):
    inner_filter: jt.Filter

    def init(self, key, observation, input=None):
        state, info = self.inner_filter.init(key, observation, input)
        return Wrapped(state), info

    def step(self, key, state, observation, input=None):
        state, info = self.inner_filter.step(key, state.inner_state, observation, input)
        return Wrapped(state), info

    def posterior(self, state):
        return self.inner_filter.posterior(state.inner_state)


def saved(filter):
    return quickly(lambda key: jt.run(filter, key, OBSERVATIONS, INPUTS, save=True))(KEY)


def test_the_kalman_smoother():
    filter = Wrapper(Wrapper(jt.kalman_filter(linear_model())))
    np.testing.assert_allclose(
        jt.kalman_smoother(filter, saved(filter), INPUTS).mean, smoothed().mean, atol=1e-5
    )


def test_the_particle_smoothers_and_diagnostics():
    model = linear_model()
    outer = saved(Wrapper(jt.particle_filter(model, 16)))
    inner = jt.Result(outer.mean, outer.sd, outer.info, outer.state.inner_state, outer.saved.inner_state)

    @quickly
    def smooth(result):
        return (
            jt.ancestral_paths(result),
            jt.backward_simulation(KEY, model, result, INPUTS, paths=4),
            jt.most_probable_path(model, result, OBSERVATIONS, INPUTS),
        )

    assert eqx.tree_equal(smooth(outer), smooth(inner))
    chains = np.random.default_rng(0).normal(size=(4, 50))
    assert jt.rhat(Wrapped(chains)) == jt.rhat(chains)


def test_a_fixed_lag_goes_inside():
    filter = jt.fixed_lag_smoother(Wrapper(jt.particle_filter(linear_model())), 2)
    with pytest.raises(jt.InputError, match="put it inside"):
        jax.eval_shape(lambda: filter.init(KEY, OBSERVATIONS[0]))
