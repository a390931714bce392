"""Every smoother of a filter's result says when it cannot be believed, and is quiet when it can."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrack as jt
from tests.inference._exact import KEY, quickly

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def autoregression(size=(), step=1.0, slope=0.9):
    return jt.Model(
        jt.Normal(jnp.zeros(size), 2.0),
        lambda x, u: jt.Normal(slope * x, step),
        jt.Emission(lambda x: jt.Normal(x, 1.5)),
    )


MODEL, Y = autoregression(), np.random.default_rng(0).normal(0, 2, 300)


def saved(filter, y):
    return quickly(lambda y: jt.run(filter, KEY, y, save=True))(y)


@pytest.mark.parametrize("name", ["kalman", "ensemble", "grid", "ancestral", "backward"])
def test_a_sound_run_is_quiet_and_the_filters_trouble_carries_over(name):
    kalman, grid = jt.kalman_filter(MODEL), jt.grid_filter(MODEL, jnp.linspace(-8, 8, 50))
    filter, smooth, kind = {
        "kalman": (kalman, lambda r: jt.kalman_smoother(kalman, r), jt.MultivariateNormal),
        "ensemble": (jt.ensemble_kalman_filter(MODEL), jt.ensemble_smoother, jt.Paths),
        "grid": (grid, lambda r: jt.grid_smooth(grid, r.saved), jt.Particles),
        "ancestral": (jt.particle_filter(MODEL), jt.ancestral_paths, jt.Paths),
        "backward": (kalman, lambda r: jt.backward_simulation(KEY, MODEL, r), jt.Paths),
    }[name]
    run = quickly(lambda y: jt.run(filter, KEY, y, save=True))
    sound = smooth(run(Y[:5]))
    assert isinstance(sound, kind) and isinstance(sound.health, jt.DrawHealth) and sound.health.ok
    with pytest.warns(RuntimeWarning, match="filter's run, the observation at step 3 was impossible"):
        assert smooth(run(np.where(np.arange(5) == 3, np.inf, Y[:5]))).health.flags["filter_failed"]


def test_smoothed_normals_can_be_batched_and_taken_step_by_step():
    filter = jt.kalman_filter(MODEL)
    both = quickly(jax.vmap(lambda y: jt.kalman_smoother(filter, jt.run(filter, KEY, y, save=True))))(
        np.array([[1, 2, 3], [1, np.inf, 3]])
    )
    assert both.health.ok.tolist() == [True, False]
    first = jax.tree.map(lambda leaf: leaf[0], both)
    assert quickly(jax.vmap(lambda normal: normal.sample(KEY)))(first).shape == (3,)
    with pytest.raises(jt.InputError, match="backward_simulation"):
        first.sample(KEY)


def test_ancestral_paths_that_have_merged():
    with pytest.warns(RuntimeWarning, match="distinct ancestors.*backward_simulation"):
        paths = jt.ancestral_paths(saved(jt.particle_filter(MODEL, 500), Y))
    _, ancestor = np.unique(paths.values[:, 0], return_inverse=True)
    effective = 1 / np.sum(np.bincount(ancestor, paths.weights) ** 2)
    np.testing.assert_allclose(paths.health.figures["few_ancestors"], effective, rtol=1e-4)


def test_backward_paths_merge_when_the_state_barely_moves():
    model = autoregression(step=1e-5, slope=1.0)
    result = saved(jt.particle_filter(model, 300, threshold=1.0), Y)
    smooth = quickly(lambda model: jt.backward_simulation(KEY, model, result, paths=64).health)
    assert smooth(model).flags["few_ancestors"] and not smooth(model).flags["unreachable"]


def test_backward_paths_under_a_model_that_cannot_join_the_states():
    result = saved(jt.particle_filter(MODEL, 100), Y[:3])
    with pytest.warns(RuntimeWarning) as caught:
        jt.backward_simulation(KEY, autoregression(step=0.0), result)
    assert any("no saved state of step 0 can lead to the next" in str(w.message) for w in caught)


@pytest.mark.parametrize("size", [3, 30])
def test_samples_of_chains_are_too_few_to_go_back_through_in_thirty_dimensions(size):
    """Exact draws of the filtering distributions stand in for the chains', so any fault is the smoother's."""
    model, y = autoregression(size), np.random.default_rng(0).normal(0, 2, (8, size))
    kalman = jt.kalman_filter(model)

    @quickly
    def both(y):
        result = jt.run(kalman, KEY, y, save=True)
        samples = result.mean[:, None, None] + result.sd[:, None, None] * jax.random.normal(
            KEY, (8, 256, 8, size)
        )
        chains = jt.Result(None, None, None, None, jt.ChainSamples(samples, *[None] * 5))
        return jt.backward_simulation(KEY, model, chains), jt.kalman_smoother(kalman, result)

    paths, exact = both(y)
    error = np.sqrt(np.mean(((paths.mean - exact.mean) / exact.sd) ** 2))
    assert paths.health.ok == (error < 0.15) == (size == 3)
    assert size == 3 or any("dimension" in x and "hmc_smoother" in x for x in paths.health.problems())


def test_an_ensemble_that_is_too_small_for_its_dimension():
    members, predicted = np.random.default_rng(0).normal(size=(2, 3, 20, 12))
    result = jt.Result(None, None, None, None, jt.Ensemble(members, predicted))
    with pytest.warns(RuntimeWarning, match="members are too few.*at least 36"):
        jt.ensemble_smoother(result)
    assert jt.ensemble_smoother(result, localisation=np.eye(12)).health.ok


def test_a_grid_that_pruned_what_later_proved_likely():
    model = jt.Model(jt.Normal(0.0, 1.0), jt.Brownian(0.1), jt.Emission(lambda x: jt.Normal(x, 0.3)))
    grid = jt.grid_filter(model, jnp.linspace(-4, 4, 161), active=40)
    run = quickly(lambda y: jt.run(grid, KEY, y, save=True).saved)
    assert jt.grid_smooth(grid, run(np.array([np.nan, 0.1, 0.1]))).health.ok
    with pytest.warns(RuntimeWarning, match="at step 0 .* raise active"):
        jt.grid_smooth(grid, run(np.array([np.nan, 2.0, 2.0])))


def test_a_lag_that_leaves_few_ancestors():
    def health(lag):
        return saved(jt.fixed_lag_smoother(jt.particle_filter(MODEL, 500), lag), 0.7 * Y).health

    assert health(3).ok
    long = health(280)
    assert long.merged[280:].all() and not long.merged[:5].any() and "shorten the lag" in long.problems()[0]
