import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrack import InputError
from jaxtrack._archive import write_arrays
from jaxtrack.body import Body
from jaxtrack.motion import EigenGait, Gait, Lagged
from jaxtrack.motion._gait import GaitState
from jaxtrack.motion._gait_cycles import find_cycles
from jaxtrack.motion._gait_eigen import EigenGaitState
from jaxtrack.motion._lagged import LaggedState

BODY = Body.human(1.8)


def walk(times, period=1.1, speed=1.3, swing=0.4, heading=0.7):
    """A symmetric walk in which the left thigh passes the right at whole periods."""
    values = {"root_x": speed * times * np.cos(heading), "root_y": speed * times * np.sin(heading)}
    angle = 2 * np.pi * times / period
    values |= {"root_z": 0.95 + 0.02 * np.cos(2 * angle), "heading": heading + 0.05 * np.sin(angle)}
    for side, turn in (("left", angle), ("right", angle + np.pi)):
        values[f"{side}_hip_flexion"] = 0.1 + swing * np.sin(turn)
        values[f"{side}_knee_flexion"] = 0.5 + 0.4 * np.cos(turn) + 0.2 * np.cos(2 * turn)
    return np.stack([values.get(name, 0 * times) for name in BODY.dofs], axis=1)


TIMES = np.arange(20, 300) / 60


def test_cycles_are_found_despite_jitter_and_only_in_forward_walks():
    noisy = walk(TIMES) + np.random.default_rng(0).normal(0, 0.02, (len(TIMES), 32))
    np.testing.assert_allclose(find_cycles(noisy, 60), [(46, 112), (112, 178), (178, 244)], atol=1)
    for other in ({"speed": 0}, {"speed": -1}, {"swing": 0.02}, {"period": 2.1}):
        assert not find_cycles(walk(TIMES, **other), 60)


@pytest.fixture(scope="module")
def gait():
    """Longer swings go with faster walks: one mode."""
    sequences = [walk(TIMES, swing=0.4 + change, speed=1.3 + 2 * change) for change in (-0.1, 0, 0.1)]
    return Gait.fit(sequences, [60] * 3, [BODY] * 3)


def test_one_mode_of_variation_is_recovered(gait):
    assert len(gait.curves) == 2
    sine = np.asarray(gait.curves[:, 7, BODY.dofs.index("left_hip_flexion")])
    np.testing.assert_allclose(np.abs(sine), [0.4, 0.1 * np.sqrt(2 / 3)], atol=0.005)


@eqx.filter_jit
def play(gait, state, seconds):
    def tick(state, _):
        return gait.transition(BODY, state, seconds).mean, gait.pose(BODY, state)

    return jax.lax.scan(tick, state, length=40)[1]


@pytest.mark.parametrize("rate", [24, 60])
def test_phase_and_speed_predict_the_walk_at_any_frame_rate(gait, rate):
    truth = walk(0.37 + np.arange(40) / rate, heading=-2.0)
    with jax.numpy_rank_promotion("raise"):
        first = eqx.filter_jit(Gait.initial)(gait, BODY, jnp.float32(truth[0]), 1e-4 * jnp.eye(32))
        poses = play(gait, first.mean, jnp.float32(1 / rate))
    np.testing.assert_allclose(poses, truth, atol=0.02)


def test_the_shipped_model_walks_like_a_person():
    gait = Gait.load()
    average = GaitState(jnp.zeros(4), jnp.float32(0.8), *map(jnp.zeros, (len(gait.curves) - 1, 2, (), 28)))
    poses = np.asarray(play(gait, average, jnp.float32(1 / 15)))
    (start, stop), *_ = find_cycles(poses, 15)
    assert 1.0 < (stop - start) / 15 < 1.3
    assert 1.1 < np.linalg.norm(poses[30, :2] - poses[0, :2]) / 2 < 1.6


def test_saving_and_bad_input(gait, tmp_path):
    gait.save(tmp_path / "gait.npz")
    assert eqx.tree_equal(Gait.load(tmp_path / "gait.npz"), gait)
    with open(tmp_path / "gait.npz", "wb") as file:
        write_arrays(file, "gait", {"curves": gait.curves, "log_cadence": np.zeros(5)})
    with pytest.raises(InputError, match="log_cadence has shape"):
        Gait.load(tmp_path / "gait.npz")
    with pytest.raises(InputError, match="found 0 regular cycles"):
        Gait.fit([walk(TIMES, speed=0)], [60], [BODY])
    with pytest.raises(InputError, match="frame rate"):
        Gait.fit([walk(TIMES)], [0], [BODY])
    with pytest.raises(InputError, match="finite poses"):
        Gait.fit([walk(TIMES)[:, :9]], [60], [BODY])


def test_twelve_numbers_set_the_eigen_pose_and_a_lagged_state_keeps_the_last_one():
    motion = Lagged(EigenGait())
    average = EigenGaitState(jnp.zeros(4), jnp.zeros(2), jnp.float32(0.3), *map(jnp.zeros, (5, 2, ())))

    @jax.jit
    def measure(now):
        state = LaggedState(now, jnp.zeros(32))
        step = motion.transition(BODY, state, jnp.float32(0.04))
        drawn = step.sample(jax.random.key(0))
        slopes = jax.jacfwd(lambda now: motion.motion.pose(BODY, now))(now)
        return motion.pose(BODY, state), drawn, step.log_prob(drawn), step.covariance, slopes

    pose, drawn, log_prob, covariance, slopes = measure(average)
    assert np.linalg.matrix_rank(np.column_stack(slopes), tol=1e-4) == 12
    np.testing.assert_allclose(motion.previous_pose(BODY, drawn), pose, atol=3e-3)
    assert 0.01 < drawn.now.root[0] < 0.1 and np.isfinite(log_prob) and covariance.shape == (47, 47)
    with pytest.raises(InputError, match="modes must be"):
        EigenGait(modes=99)
