"""A small model's first step, which is the same program as the later ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrack as jt

KEY, SENSOR = jax.random.key(0), jt.Emission(lambda x: jt.Normal(x, 0.5))


def copies_of_the_loop(model, size, **options):
    """Each holds one sort, with which it resamples."""
    program = jax.make_jaxpr(jt.run)(jt.hmc_filter(model, **options), KEY, jnp.zeros((3, size)))
    return str(program).count("name=argsort")


def test_only_the_usual_filter_around_a_few_numbers_has_one_loop():
    def walk(size, transition=None):
        return jt.Model(jt.Normal(jnp.zeros(size), 1.0), transition or jt.Brownian(0.5), SENSOR)

    assert copies_of_the_loop(walk(2), 2) == 1
    assert copies_of_the_loop(walk(2, lambda x, u: jt.MultivariateNormal(x, jnp.eye(2) + 0.5)), 2) == 1
    assert copies_of_the_loop(walk(2, lambda x, u: jt.WrappedNormal(x, 0.5)), 2) == 2
    assert copies_of_the_loop(walk(2), 2, burn_in=100) == copies_of_the_loop(walk(40), 40) == 2


@pytest.mark.slow
def test_the_first_step_is_exact_where_the_transition_is_undefined_at_zero_and_needs_an_input():
    def transition(x, seconds):
        return jt.Normal(x + seconds * jnp.log(x), 0.1 * jnp.sqrt(x))

    filter = jt.hmc_filter(jt.Model(jt.Normal(jnp.full(2, 10.0), 1.0), transition, SENSOR))
    observations, inputs = jnp.array([[11.0, 9.0], [11.0, 9.5]]), jnp.full(2, 0.1)
    result = jt.run(filter, KEY, observations, inputs)
    assert result.health.ok

    state, _ = filter.init(jax.random.fold_in(KEY, 0), observations[0], inputs[0])
    later, _ = filter.step(jax.random.fold_in(KEY, 1), state, observations[1], inputs[1])
    np.testing.assert_allclose(result.mean, [state.mean, later.mean], rtol=1e-5)

    # Without the input, `init` cannot trace the transition, and must not need to.
    for found in (state, filter.init(KEY, observations[0])[0]):
        error = 4 / np.sqrt(filter.chains)
        np.testing.assert_allclose(found.mean, [10.8, 9.2], atol=error * 0.2**0.5)
        np.testing.assert_allclose(found.variance, 0.2, rtol=error * 2**0.5)
