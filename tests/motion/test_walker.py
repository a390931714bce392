import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrack.body import JOINTS, Body
from jaxtrack.motion import Walker
from jaxtrack.motion._walker_physics import (
    FOOT_RADIUS,
    LEG_CENTRE,
    LEG_GYRATION,
    LEG_MASS,
    advance,
    collide,
    flow,
    hip_position,
)

MASSES = np.array([1 - 2 * LEG_MASS, LEG_MASS, LEG_MASS])
BODY = Body.human(1.75)


def down(angle):
    """Along a leg, with the plane as complex numbers."""
    return np.sin(angle) - 1j * np.cos(angle)


def centres(state):
    """Positions and velocities of the hip and the legs' centres, from the stance foot's contact."""
    angles, rates = np.reshape(np.asarray(state, float), (2, 2))
    hip = 1j * FOOT_RADIUS - (1 - FOOT_RADIUS) * down(angles[0])
    positions = hip + np.append(0, LEG_CENTRE * down(angles))
    # The stance leg turns about its contact, and the swing leg about the hip.
    velocities = 1j * rates[0] * positions
    velocities[2] = velocities[0] + 1j * rates[1] * (positions[2] - hip)
    return positions, velocities


def energy(state, stiffness):
    positions, velocities = centres(state)
    kinetic = MASSES @ np.abs(velocities) ** 2 + LEG_MASS * LEG_GYRATION**2 * np.sum(state[2:] ** 2)
    return kinetic / 2 + MASSES @ positions.imag + stiffness * (state[0] - state[1]) ** 2 / 2


@pytest.fixture(scope="module")
def walker():
    return Walker()


def test_energy_is_conserved_between_collisions():
    start = np.float32([0.4, -0.5, -0.6, 0.3])
    path = np.asarray(jax.jit(jax.vmap(lambda time: flow(start, 0.1, time, 40)))(jnp.linspace(0, 2, 9)))
    assert np.ptp(path[:, 1]) > 0.8
    np.testing.assert_allclose([energy(state, 0.1) for state in path], energy(start, 0.1), atol=2e-6)


@pytest.mark.parametrize("impulse", [0.0, 0.15])
def test_a_collision_balances_angular_momentum(impulse):
    def momentum(state, pivot, bodies):
        positions, velocities = centres(state)
        moments = MASSES * (np.conj(positions - pivot) * velocities).imag
        return (moments + MASSES * LEG_GYRATION**2 * np.append(0, state[2:]))[bodies].sum()

    before = np.float32([-0.35, 0.35, -0.55, -0.4])
    after = np.asarray(jax.jit(collide)(before, impulse))
    old_hip, new_hip = centres(before)[0][0], centres(after)[0][0]
    contact = old_hip - new_hip
    push = (np.conj(-contact) * impulse * old_hip / abs(old_hip)).imag
    assert momentum(after, 0, [0, 1, 2]) == pytest.approx(
        momentum(before, contact, [0, 1, 2]) + push, abs=1e-6
    )
    assert momentum(after, new_hip, [2]) == pytest.approx(momentum(before, old_hip, [1]), abs=1e-6)
    assert impulse or energy(after, 0) < energy(before, 0)


def test_cyclic_gaits_repeat_and_feedback_keeps_them_upright(walker):
    gaits = jax.tree.map(lambda leaf: leaf.reshape(25, *leaf.shape[2:]), walker.gaits)

    @jax.jit
    @jax.vmap
    def walk(gait, gain, stumble):
        def control(legs):
            return gait.controls + gain * gait.gains @ (legs - gait.end)

        def tick(carry, _):
            later = advance(*carry, control, gait.period / 31.5)
            return (later.state, later.stiffness), later

        return jax.lax.scan(tick, (gait.start.at[2].mul(stumble), gait.controls[0]), length=20 * 32)[1]

    # Without feedback, two steps lead back to the start.
    path = walk(gaits, jnp.zeros(25), jnp.ones(25))
    at_strike = np.where(path.struck[:, 62, None], gaits.start, gaits.end)
    np.testing.assert_allclose(path.state[:, 62], at_strike, atol=5e-3)
    assert np.all(path.struck[:, :60].sum(1) == 1)
    length = path.step_length[:, :60].sum(1).reshape(5, 5)
    assert (length[2, 2], length[2, 2] / walker.gaits.period[2, 2]) == pytest.approx((0.75, 0.43), abs=1e-3)

    def speed_error(gain):
        """Ten to twenty steps after a stumble that changes the speed by 4%."""
        path = jax.device_get(walk(gaits, jnp.full(25, gain), jnp.full(25, 1.04)))
        along = np.cumsum(path.step_length, axis=1) + hip_position(path.state[..., 0])[0]
        return np.abs((along[:, -1] - along[:, -316]) / (10 * length.ravel()) - 1)

    # One mode, which trades step length against speed, is nearly neutral: it must not grow.
    assert speed_error(1.0).max() < 0.04
    assert not np.all(speed_error(0.0) < 0.5)  # some fall


def test_the_body_walks_on_a_planted_foot(walker):
    start = BODY.pose(
        root_z=0.92, heading=1.0, left_hip_flexion=-0.15, right_hip_flexion=0.4, right_knee_flexion=0.4
    )

    @eqx.filter_jit
    def walk(walker):
        first = walker.initial(BODY, start, 0.02**2 * jnp.eye(32))

        def tick(state, _):
            pose = walker.pose(BODY, state)
            return walker.transition(BODY, state, jnp.float32(1 / 30)).mean, (
                pose,
                BODY.joints(pose),
                state.side,
            )

        return first.cholesky, jax.lax.scan(tick, first.mean, length=150)[1]

    with jax.numpy_rank_promotion("raise"):
        cholesky, (poses, joints, sides) = jax.device_get(walk(walker))
    assert np.isfinite(cholesky).all()
    assert np.abs(poses[0] - start)[:4].max() < 0.05
    assert sides[0] == 1 and 7 <= np.count_nonzero(np.diff(sides)) <= 12
    travel = (poses[-1] - poses[0])[:2]
    assert np.arctan2(travel[1], travel[0]) == pytest.approx(1.0, abs=0.1)
    assert 1.0 < np.linalg.norm(travel) / 5 < 1.6
    speeds = 30 * np.linalg.norm(np.diff(joints[:, JOINTS.index("left_ankle"), :2], axis=0), axis=-1)
    assert np.median(speeds[sides[1:] > 0]) < 0.25 and np.median(speeds[sides[1:] < 0]) > 2
