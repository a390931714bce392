"""Ragged data, negative time steps, and likelihoods that are +∞ or have no gradient: each by its own name."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxtrack as jt
from tests.inference._exact import KEY, on_grid, quickly
from tests.inference._filters import FILTERS

SENSOR = jt.Emission(lambda x: jt.Normal(x[0], 0.1))


@pytest.mark.parametrize(
    "rows",
    [
        [[1.0, 2.0], [3.0]],
        [np.ones(2), np.ones(1)],
        np.array([np.ones(2), np.ones(1)], object),
        {"a": [[1], 2]},
    ],
)
def test_ragged_observations(rows):
    filter = jt.particle_filter(jt.Model(jt.Normal(0.0, 1.0), jt.Brownian(1.0), lambda x, y: 0.0))
    with pytest.raises(jt.InputError, match="ragged, pad them"):
        jt.run(filter, KEY, rows)


def test_a_negative_time_step_is_refused_with_its_row():
    motion = jt.ConstantVelocity(0.5)
    filter = jt.particle_filter(
        jt.Model(jt.Normal(jnp.zeros(2), 1.0), lambda x, u: motion(x, u["dt"]), SENSOR), 500
    )
    assert jt.run(filter, KEY, np.zeros(4), {"dt": np.array([-1, 0.1, 0, 0.1])}).health.ok
    for y in np.zeros(4), np.array([0, 0, np.nan, np.nan]):
        with pytest.raises(jt.InputError, match=r"row 2 of inputs.*time step"):
            jt.run(filter, KEY, y, {"dt": np.array([0, 0.1, -0.1, 0.1])})


def test_under_jit_a_negative_time_step_fails_its_step():
    filter = jt.kalman_filter(jt.Model(jt.Normal(jnp.zeros(2), 1.0), jt.DampedSpring(1.0, 1.0, 0.5), SENSOR))
    result = quickly(lambda dt: jt.run(filter, KEY, np.zeros(3), dt))(np.array([0, -0.1, 0.1]))
    assert result.health.failed.tolist() == [False, True, False] and np.isfinite(result.sd).all()


def spiked(x, y):
    return jnp.where(jnp.sum(x) > y, jnp.inf, -0.5 * jnp.sum(x**2))


@pytest.mark.parametrize(
    "name",
    [
        "grid",
        "particle",
        "auxiliary",
        "quasi-monte-carlo",
        "resample-move",
        "annealed",
        "swarm",
        pytest.param("hmc", marks=pytest.mark.slow),
    ],
)
def test_a_log_likelihood_of_plus_infinity_is_flagged(name):
    model = jt.Model(jt.Normal(jnp.zeros(2), 1.0), jt.Brownian(0.5), spiked)
    points = np.random.default_rng(0).normal(size=(100, 2))
    filter = jt.grid_filter(model, points) if name == "grid" else FILTERS[name](model)
    result = quickly(lambda y: jt.run(filter, KEY, y))(np.array([99.0, 1.0, 99.0]))
    assert result.health.infinite.tolist() == [False, True, False] and np.isfinite(result.mean).all()
    assert any("step 1 the log likelihood was +inf" in line for line in result.health.problems())


def test_a_step_that_fails_for_plus_infinity_names_it():
    filter = jt.particle_filter(jt.Model(jt.Normal(0.0, 1.0), jt.Brownian(0.5), spiked))
    with pytest.warns(RuntimeWarning) as caught:
        assert jt.run(filter, KEY, np.array([99.0, -99.0])).health.infinite.tolist() == [False, True]
    assert any("+inf" in str(w.message) for w in caught)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hmc", "gaussian-hmc", "map"])
def test_a_gradient_of_nan_is_named(name):
    """The second detection is padding."""
    model = jt.Model(
        jt.Normal(0.0, 1.0),
        jt.Brownian(0.3),
        lambda x, y: jnp.log(0.1 + jnp.nansum(jnp.exp(-((y - x) ** 2)))),
    )
    y, filter = np.array([[0.5, 0.7], [0.6, np.nan]]), FILTERS[name](model)
    if name == "gaussian-hmc":
        with pytest.warns(RuntimeWarning) as caught:
            result = jt.run(filter, KEY, y)
        assert any("step 1 the likelihood was finite but its gradient" in str(w.message) for w in caught)
    else:
        result = quickly(lambda y: jt.run(filter, KEY, y))(y)
    assert result.health.nan_gradient.tolist() == [False, True]
    if name == "hmc":  # Its chains stay exact without the gradient.
        grid = np.linspace(-6, 6, 400)
        fits = 0.1 + np.nansum(np.exp(-((y[..., None] - grid) ** 2)), axis=1)
        exact = on_grid(grid, norm.pdf(grid), norm.pdf(grid[:, None], grid, 0.3), fits)
        np.testing.assert_allclose([*result.mean, result.log_evidence], [*exact.mean, exact[2]], atol=0.01)


def test_an_info_built_by_hand_need_not_list_the_flags():
    model = jt.Model(jt.Normal(jnp.zeros(2), 1.0), jt.Brownian(0.5), spiked)

    class Own(jt.Filter):
        def init(self, key, observation, input=None):
            particles = jt.initial_particles(key, model, 200)
            return particles, jt.Info(jnp.zeros(()), failed=jnp.array(False), ess=particles.ess)

        def step(self, key, state, observation, input=None):
            return jt.reweight(model, jt.predict(key, model, state), observation)

    with pytest.warns(RuntimeWarning):
        infinite = jt.run(Own(), KEY, jnp.zeros(2)).health.infinite
    assert infinite.tolist() == [False, True]
