"""What goes wrong is said: as a warning, in the repr, and as data."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrack as jt
from tests.inference._exact import KEY, quickly

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def walk(start=0.0, noise=1.0, size=()):
    return jt.Model(
        jt.Normal(jnp.full(size, start), 1.0),
        jt.Brownian(1.0),
        jt.Emission(jax.tree_util.Partial(blurred, noise)),
    )


def blurred(noise, x):
    return jt.Normal(x, noise)


def test_collapsed_particles_are_reported_everywhere():
    filter, y = jt.particle_filter(walk(size=(20,), noise=0.3), 200), np.full((2, 3, 20), np.nan, np.float32)
    y[1, 2] = 0.5
    with pytest.warns(RuntimeWarning, match="step 2 of sequence 1 only a handful.*more particles"):
        results = jt.run_batch(filter, KEY, y)
    assert "health: at step 2" in repr(results) and "health: ok" in repr(
        jax.tree.map(lambda x: x[0], results)
    )
    health = quickly(jax.vmap(lambda y: jt.run(filter, KEY, y).health))(y)
    assert health.ok.tolist() == [True, False] and health.collapsed[1].tolist() == [False, False, True]


def test_a_grid_that_is_sure_of_its_cell_has_not_collapsed():
    result = jt.run(jt.grid_filter(walk(noise=0.01), jnp.arange(-30.0, 31)), KEY, np.zeros(2))
    assert result.info.ess.max() < 1.1 and result.health.ok


@pytest.mark.slow
def test_tempering_that_runs_out_of_stages():
    model = walk(noise=1e-3, size=(2,))
    for filter in (
        jt.tempered_filter(model, 64, max_stages=2),
        jt.hmc_filter(model, 32, start=jt.TemperedStart(2)),
    ):
        infos = quickly(lambda y, f=filter: jax.lax.map(lambda y: f.init(KEY, y)[1], y))(
            np.array([[0, 0], [np.nan] * 2])
        )
        assert infos.out_of_stages.tolist() == [True, False]
    with pytest.warns(RuntimeWarning) as caught:
        jt.run(jt.tempered_filter(model, 64, max_stages=2), KEY, np.zeros((1, 2)))
    assert any(
        "step 0 tempering ran out" in str(w.message) and "max_stages" in str(w.message) for w in caught
    )


@pytest.mark.slow
def test_many_divergences():
    filter = jt.hmc_filter(
        walk(size=(2,)), 16, start="resample", burn_in=0, prior="final", step_size=5.0, leapfrog_steps=5
    )
    health = quickly(lambda y: jt.run(filter, KEY, y).health)(np.zeros((1, 2)))
    assert health.divergent.all() and any(
        "step 0" in line and "diverged" in line for line in health.problems()
    )


def test_a_state_that_float32_cannot_resolve():
    y = np.random.default_rng(0).normal(size=8).astype(np.float32)
    assert jt.run(jt.kalman_filter(walk(1e4)), KEY, y + 1e4).health.ok
    with pytest.warns(RuntimeWarning, match="step 0 .* subtract a nearby origin"):
        jt.run(jt.kalman_filter(walk(5e6)), KEY, y + 5e6)


def test_data_that_float32_cannot_resolve():
    model = jt.Model(
        jt.Normal(0.0, 1.0), lambda x, u: jt.Normal(x, 1.0), jt.Emission(lambda x, u: jt.Normal(x, 1.0))
    )
    seconds = 1.7e9 + np.arange(8.0)
    assert jt.run(jt.kalman_filter(model), KEY, np.zeros(8), seconds - seconds[0]).health.ok
    images = 0.5 + np.exp(-((np.arange(40) - np.arange(8)[:, None]) ** 2) / 9)
    assert jt.run(jt.kalman_filter(model), KEY, np.zeros(8), images).health.ok
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        assert not jt.run(jt.kalman_filter(model), KEY, np.zeros(8), seconds).health.ok


@pytest.mark.slow
def test_parts_that_are_known_exactly_are_not_unresolved():
    start, y = jt.Normal(jnp.array([0.0, 1234.567]), [1.0, 0.0]), np.random.default_rng(0).normal(size=20)
    model = jt.Model(
        start, lambda x, u: jt.Normal(x, [0.3, 0.0]), jt.Emission(lambda x: jt.Normal(x[0], 1.0))
    )
    assert jt.run(jt.particle_filter(model), KEY, y).health.ok
    arma = jt.linear_gaussian_model(
        jt.Normal(jnp.zeros(2), 1.0), [[0.7, 1], [0, 0]], [[1, 0.4], [0.4, 0.16]], [[1, 0]], [[0]]
    )
    assert jt.run(jt.kalman_filter(arma), KEY, y[:, None]).health.ok


def test_an_info_with_more_fields_or_of_another_kind():
    class Richer(jt.Info):
        agreement: jax.Array = None

    class Constant(jt.Filter):
        info: object

        def init(self, key, observation, input=None):
            return jt.Normal(0.0, 1.0), self.info

        def step(self, key, state, observation, input=None):
            return state, self.info

    for info in Richer(agreement=jnp.ones(3)), {"own": jnp.ones(())}, None:
        with warnings.catch_warnings(action="error"):
            assert "health: ok" in repr(jt.run(Constant(info), KEY, np.zeros(2)))
