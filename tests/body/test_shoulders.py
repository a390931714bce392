"""The centred coordinates, and the kinematics that are written out."""

import jax
import numpy as np

from jaxtrack.body import JOINTS, Body, centred, rough_poses, uncentred

BODY = Body.human()
joints_of = jax.jit(jax.vmap(lambda pose: BODY.joints(pose)))
LOW, HIGH = np.nan_to_num(BODY.skeleton.limits, neginf=-1, posinf=1)
POSES = np.random.default_rng(0).uniform(0.7 * LOW, 0.7 * HIGH, (50, 32)).astype(np.float32)
SHOULDER = BODY.dofs.index("left_shoulder_flexion") + np.arange(3)


def test_centring_is_undone_and_agrees_between_numpy_and_jax():
    np.testing.assert_allclose(uncentred(centred(POSES)), POSES, atol=1e-4)
    np.testing.assert_allclose(jax.jit(centred)(POSES), centred(POSES), atol=1e-5)


def test_straight_overhead_is_singular_only_in_the_reported_angles():
    overhead = np.asarray(BODY.pose(left_shoulder_flexion=np.pi - 0.01, left_elbow_flexion=1.0))
    slopes = jax.jit(jax.jacfwd(lambda x: BODY.joints(uncentred(x))))(centred(overhead))
    plain, regular = (
        np.linalg.svd(np.reshape(levers, (-1, 32))[:, SHOULDER])[1]
        for levers in (jax.jit(Body.levers)(BODY, overhead), slopes)
    )
    assert plain[-1] < 0.01 * plain[0] and regular[-1] > 0.15 * regular[0]


def test_an_arm_that_passes_overhead_is_not_pulled_back_by_the_limits():
    states = centred(np.asarray(BODY.pose(left_shoulder_flexion=3.0))) + np.zeros((50, 1), np.float32)
    states[:, SHOULDER] += np.random.default_rng(0).normal(0, 0.12, (50, 3))
    poses = uncentred(states)
    assert (poses != poses.clip(*BODY.skeleton.limits)).any() and not BODY.beyond_limits(poses).any()
    assert np.isclose(
        BODY.beyond_limits(np.asarray(BODY.pose(left_shoulder_flexion=-1.5))).min(), -0.104, atol=1e-3
    )


def test_the_levers_are_the_jacobian_of_the_joints():
    both = jax.jit(jax.vmap(lambda pose: (BODY.levers(pose), jax.jacfwd(lambda x: BODY.joints(x))(pose))))
    np.testing.assert_allclose(*both(POSES[:5]), atol=1e-5)


def test_rough_poses_point_the_limbs_the_right_way():
    poses = POSES * np.array([not any(w in name for w in ("spine", "shrug")) for name in BODY.dofs])
    truth, limbs = joints_of(poses), slice(JOINTS.index("left_shoulder"), JOINTS.index("left_heel"))
    assert np.linalg.norm(joints_of(rough_poses(np.asarray(truth))) - truth, axis=-1)[:, limbs].mean() < 0.01
