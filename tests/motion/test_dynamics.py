import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.body import Body, centred, mirror
from jaxtrack.motion import (
    Autoregressive,
    CentredAutoregressive,
    CentredPosePrior,
    Moving,
    PosePrior,
    SecondOrder,
)

BODY = Body.human()
KNEE, HEADING = BODY.dofs.index("left_knee_flexion"), BODY.dofs.index("heading")
START = Moving(BODY.pose(root_z=0.9, left_knee_flexion=0.5), BODY.pose(root_x=1.0, left_knee_flexion=2.0))


@jax.jit
def draws(motion, state, seconds):
    step = motion.transition(BODY, state, seconds)
    return jax.vmap(step.sample)(jax.random.split(jax.random.key(0), 2000)), step.mean, step.covariance


@pytest.mark.parametrize("motion", [SecondOrder(), Autoregressive.load()], ids=["second-order", "learned"])
def test_samples_have_the_stated_moments(motion):
    samples, mean, covariance = draws(motion, START, 1 / 30)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (np.hstack(samples) - np.hstack(mean)).T)
    assert np.abs(white.mean(1)).max() < 5 / np.sqrt(2000)
    assert np.abs(np.cov(white) - np.eye(64)).max() < 5 * np.sqrt(2 / 2000)


@pytest.mark.parametrize("motion", [SecondOrder(), Autoregressive.load()], ids=["second-order", "learned"])
def test_the_frame_rate_does_not_change_the_prediction(motion):
    model = jt.Model(jt.Normal(START, 1.0), jax.tree_util.Partial(motion.transition, BODY), lambda x, y: 0.0)

    def after(steps):
        mean, covariance = START, 1e-8 * jnp.eye(64)
        for _ in range(steps):
            mean, covariance, _ = jt.predict_moments(model, mean, covariance, 1 / 30 / steps)
        return np.hstack(mean), np.sqrt(np.diag(covariance))

    (coarse, coarse_sd), (fine, fine_sd) = after(1), after(4)
    assert np.abs((coarse - fine) / fine_sd).max() < 0.25
    np.testing.assert_allclose(coarse_sd, fine_sd, rtol=0.15)


def test_second_order_angles_stay_inside_their_limits_and_the_heading_wraps():
    rushing = Moving(BODY.pose(left_knee_flexion=-0.1), BODY.pose(left_knee_flexion=-20.0))
    samples, _, _ = draws(SecondOrder(), rushing, 1 / 30)
    low, high = BODY.skeleton.limits
    assert ((samples.pose >= low) & (samples.pose <= high)).all()
    assert samples.pose[:, KNEE].mean() < low[KNEE] + 0.06
    density = jax.jit(lambda x: SecondOrder().transition(BODY, START, 0.1).log_prob(x))
    turned = Moving(START.pose.at[HEADING].add(2 * np.pi), START.velocity)
    assert abs(density(turned) - density(START)) < 1e-2


def test_learned_dynamics_turn_with_the_person_and_do_not_set_one_walking():
    motion = Autoregressive.load()
    ahead = draws(motion, START, 0.1)[1].pose - START.pose
    turned = Moving(START.pose.at[HEADING].set(np.pi / 2), BODY.pose(root_y=1.0, left_knee_flexion=2.0))
    np.testing.assert_allclose(
        (draws(motion, turned, 0.1)[1].pose - turned.pose)[:2], [-ahead[1], ahead[0]], atol=1e-5
    )
    standing = Moving(BODY.pose(root_z=0.9, left_elbow_flexion=0.4, right_elbow_flexion=0.4), BODY.pose())
    assert np.abs(draws(motion, standing, 0.1)[1].velocity[:2]).max() < 0.1


def test_fitting_recovers_an_oscillator_and_survives_a_file(tmp_path):
    seconds, frequency = np.arange(600) / 60, 6.0
    sequences = [np.zeros((600, 32)) for _ in range(4)]
    for lag, poses in enumerate(sequences):
        poses[:, BODY.dofs.index("spine_flexion")] = 0.6 * np.sin(frequency * seconds + lag)
    Autoregressive.fit(sequences, [60] * 4, components=1).save(tmp_path / "dynamics.npz")
    slopes = Autoregressive.load(tmp_path / "dynamics.npz").slopes
    spine = BODY.dofs.index("spine_flexion")
    assert slopes[0, spine, spine - 4] == pytest.approx(-(frequency**2), rel=0.05)
    with pytest.raises(jt.InputError, match="kind"):
        PosePrior.load(tmp_path / "dynamics.npz")
    with pytest.raises(jt.InputError, match="shape"):
        PosePrior.fit([np.zeros((500, 5))])


def test_the_pose_prior_is_a_normalised_density_of_what_it_was_fitted_to():
    poses = np.random.default_rng(0).normal(0, 0.5, (4000, 32))
    prior = PosePrior.fit([poses], components=1)
    both = np.concatenate([poses, mirror(poses)])[:, 4:]
    entropy = 0.5 * np.linalg.slogdet(2 * np.pi * np.e * np.cov(both.T))[1]
    # The broad component takes 5% of the mass, and the variances have a floor.
    assert -entropy - 0.2 < jax.vmap(prior.log_prob)(jnp.float32(poses)).mean() < -entropy
    shipped = PosePrior.load().log_prob
    assert (
        shipped(BODY.pose())
        > shipped(BODY.pose(left_hip_abduction=1.3, spine_twist=0.9, right_knee_flexion=2.5)) + 10
    )


def test_an_arm_swings_sideways_through_straight_overhead():
    motion, wrist = CentredAutoregressive.load(), jt.body.JOINTS.index("left_wrist")
    overhead = np.asarray(BODY.pose(left_shoulder_flexion=np.pi))
    step = jax.jit(lambda state: motion.transition(BODY, state, 1 / 30))(
        Moving(centred(overhead), BODY.pose())
    )
    poses = jax.vmap(lambda key: motion.pose(BODY, step.sample(key)))(
        jax.random.split(jax.random.key(0), 200)
    )
    forward, sideways, _ = jax.jit(jax.vmap(lambda pose: BODY.joints(pose)[wrist]))(
        poses - BODY.beyond_limits(poses)
    ).std(0)
    assert 0.5 < sideways / forward < 2 and forward < 0.06


@pytest.mark.parametrize(
    ("pitch", "angles"),
    [
        (0.0, {"shoulder_flexion": 1.9, "shoulder_abduction": 1.9, "elbow_flexion": 0.3}),
        (0.0, {"hip_flexion": 1.5, "knee_flexion": 1.5, "elbow_flexion": 1.2}),
        (
            0.4,
            {
                "hip_flexion": 2.1,
                "hip_abduction": 0.3,
                "knee_flexion": 2.3,
                "ankle_flexion": 0.5,
                "shoulder_flexion": 0.9,
                "elbow_flexion": 1.0,
            },
        ),
        (-1.5, {"shoulder_abduction": 0.3, "elbow_flexion": 0.3}),
    ],
    ids=["arms overhead", "sitting", "deep crouch", "lying"],
)
def test_the_corpus_prior_finds_more_than_walking_probable(pitch, angles):
    both = {f"{side}_{name}": value for name, value in angles.items() for side in ("left", "right")}
    pose = BODY.pose(pelvis_pitch=pitch, **both)
    contorted = BODY.pose(left_hip_abduction=1.3, spine_twist=0.9, right_knee_flexion=2.5, pelvis_roll=-0.8)
    wide, narrow = CentredPosePrior.load(), PosePrior.load()
    assert wide.log_prob(pose) > max(narrow.log_prob(pose), wide.log_prob(contorted) + 10)


def test_weights_decide_how_much_a_sequence_counts():
    rng = np.random.default_rng(0)
    sequences = [rng.normal(0, 0.05, (300, 32)) + np.asarray(BODY.pose(spine_flexion=x)) for x in (0, 1)]
    usual = CentredPosePrior.fit(sequences, components=1, weights=[1, 3]).usual_poses
    assert usual[0, BODY.dofs.index("spine_flexion")] == pytest.approx(0.75, abs=0.01)
    with pytest.raises(jt.InputError, match="2 positive numbers"):
        PosePrior.fit(sequences, components=1, weights=[1])
