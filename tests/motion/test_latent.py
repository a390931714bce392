import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxtrack as jt
from jaxtrack.body import Body
from jaxtrack.motion import Latent, Moving
from jaxtrack.motion._latent import LatentState

BODY = Body.human()
MIXING = np.random.default_rng(0).normal(0, 0.15, (4, 28))


def activity(times):
    """A closed curve through the space of postures, once a second, by someone who stays in one place."""
    angle = 2 * np.pi * times
    waves = np.stack([np.cos(angle), np.sin(angle), 0.4 * np.cos(2 * angle), 0.4 * np.sin(2 * angle)], axis=1)
    return np.hstack([np.tile([0, 0, 0.9, 0.5], (len(times), 1)), waves @ MIXING]).astype(np.float32)


@pytest.fixture(scope="module")
def latent():
    return dataclasses.replace(Latent.fit([activity(np.arange(70) / 30)], [30]), deviation=0.03)


def test_the_process_matches_the_textbook_formulae(latent):
    points, point = np.asarray(latent.points, float), np.array([0.9, -0.4])
    postures = activity(np.arange(len(points)) / 20)[:, 4:]
    gram = np.exp(-0.5 * np.sum((points[:, None] - points) ** 2, -1)) + float(latent.nugget) * np.eye(
        len(points)
    )
    near, centred = np.exp(-0.5 * np.sum((points - point) ** 2, -1)), postures - postures.mean(0)
    scales = np.diag(centred.T @ np.linalg.solve(gram, centred)) / len(points)
    variance = (1 + float(latent.nugget) - near @ np.linalg.solve(gram, near)) * scales + 0.03**2
    process = eqx.filter_jit(Latent.posture)(latent, jnp.float32(point))
    np.testing.assert_allclose(
        process.mean, postures.mean(0) + near @ np.linalg.solve(gram, centred), atol=1e-3
    )
    np.testing.assert_allclose(process.sd, np.sqrt(variance), rtol=2e-3)


def test_the_dynamics_learn_the_period(latent):
    system = np.block([[np.zeros((2, 2)), np.eye(2)], [np.asarray(latent.slopes)]])
    roots = np.linalg.eigvals(system)
    # The data go round one way only, so they fix the frequency of one of the two modes.
    assert np.abs(roots.imag / (2 * np.pi) - 1).min() < 0.01
    assert np.all(roots.real < 0)


def test_map_tracking_fills_in_the_angles_that_are_not_observed(latent):
    truth = activity(0.3 + np.arange(45) / 30)

    @eqx.filter_jit
    def track(latent):
        model = jt.Model(
            latent.initial(BODY, jnp.asarray(truth[0]), 1e-4 * jnp.eye(32)),
            lambda state, _: latent.transition(BODY, state, jnp.float32(1 / 30)),
            lambda state, seen: -0.5 * jnp.sum(((latent.pose(BODY, state)[:12] - seen) / 0.02) ** 2),
        )
        return jt.run(jt.map_filter(model), jax.random.key(0), truth[:, :12]).mean

    error = np.asarray(track(latent).posture)[:, 8:] - truth[:, 12:]
    assert np.sqrt(np.mean(error**2)) < 0.15 * truth[:, 12:].std(0).mean()


def test_the_transition_is_consistent_with_itself():
    latent = Latent.load()

    @jax.jit
    def measure(key):
        place = Moving(jnp.append(jnp.zeros(4), latent.points[5]), latent.velocities[5])
        step = latent.transition(BODY, LatentState(place, latent.centre), jnp.float32(1 / 60))

        def one(key):
            state = step.sample(key)
            free = step.unconstrain(state)
            again, log_jacobian = step.constrain(free)
            standard = jax.scipy.stats.norm.logpdf(jnp.concatenate(free)).sum()
            flat = ravel_pytree(state)[0]
            return flat, ravel_pytree(again)[0] - flat, step.log_prob(state) + log_jacobian - standard

        return ravel_pytree(step.mean)[0], step.covariance, jax.vmap(one)(jax.random.split(key, 2000))

    with jax.numpy_rank_promotion("raise"):
        mean, covariance, (samples, moved, excess) = jax.device_get(measure(jax.random.key(0)))
    np.testing.assert_allclose(moved, 0, atol=1e-5)
    np.testing.assert_allclose(excess, 0, atol=1e-2)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (samples - mean).T)
    assert np.abs(white.mean(1)).max() < 5 / np.sqrt(2000)
    assert np.abs(np.cov(white) - np.eye(len(mean))).max() < 5 * np.sqrt(2 / 2000)


def test_saving_and_bad_input(latent, tmp_path):
    latent.save(tmp_path / "latent.npz")
    assert eqx.tree_equal(dataclasses.replace(Latent.load(tmp_path / "latent.npz"), deviation=0.03), latent)
    for times, dimensions, cause in [
        (np.arange(1600) / 30, 2, "to 50 s"),
        (np.zeros(60), 2, "hardly move"),
        (np.arange(60) / 30, 0, "dimensions"),
    ]:
        with pytest.raises(jt.InputError, match=cause):
            Latent.fit([activity(times)], [30], dimensions)
