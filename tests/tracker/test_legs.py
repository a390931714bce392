"""Which leg is which, on walks whose truth is known."""

import jax
import numpy as np
import pytest

from jaxtrack.body import JOINTS, Body
from jaxtrack.tracker import fit_clip
from jaxtrack.tracker.clip._evidence import Footage
from jaxtrack.tracker.clip._legs import with_legs_sorted
from jaxtrack.vision import Camera

BODY, CAMERA, TIMES = Body.human(1.72), Camera.phone(1280, 720), np.arange(90) / 30
ANKLE = JOINTS.index("left_ankle")


def filmed(left, right):
    """Side on, with these angles of the hips."""
    poses = np.tile(np.asarray(BODY.pose(root_y=4, root_z=0.92)), (len(TIMES), 1))
    for side, hip in (("left", left), ("right", right)):
        poses[:, BODY.dofs.index(f"{side}_hip_flexion")] = hip + 0.1
        poses[:, BODY.dofs.index(f"{side}_knee_flexion")] = 0.2 + 0.3 * np.gradient(hip, TIMES).clip(0)
    pixels = np.asarray(CAMERA.project(jax.vmap(BODY.joints)(poses)))
    return poses, np.insert(pixels + np.random.default_rng(0).normal(0, 2, pixels.shape), 2, 1, axis=2)


def left_always_leads(keypoints, joints):
    lefts = np.array([JOINTS.index(f"left_{joint}") for joint in joints])
    behind = np.flatnonzero((keypoints[:, ANKLE, 0] < keypoints[:, ANKLE + 1, 0]) & (TIMES > 0.7))[:, None]
    swapped = keypoints.copy()
    swapped[behind, lefts], swapped[behind, lefts + 1] = (
        keypoints[behind, lefts + 1],
        keypoints[behind, lefts],
    )
    return swapped


def sorted_pixels(keypoints):
    footage = Footage(
        TIMES, keypoints[..., :2], keypoints[..., 2], None, keypoints[..., 0], None, keypoints[..., 2] < 0
    )
    found = with_legs_sorted(footage)
    np.testing.assert_array_equal(found.depths, found.rays[..., 0])
    return found.rays


@pytest.mark.parametrize("joints", [("knee", "ankle", "heel", "big_toe"), ("ankle", "heel", "big_toe")])
@pytest.mark.parametrize("cycle", [0.8, 1.5])
def test_legs_or_feet_that_a_detector_exchanges_at_every_step_are_put_back(joints, cycle):
    swing = 0.35 * np.cos(2 * np.pi * TIMES / cycle)
    _, keypoints = filmed(swing, -swing)
    swapped = left_always_leads(keypoints, joints)
    assert np.abs(swapped - keypoints).max() > 100
    assert np.abs(sorted_pixels(swapped) - keypoints[..., :2]).max() < 35  # only where the legs overlap


def test_a_leg_that_truly_leads_at_every_step_is_left_so():
    swing = 0.35 * np.sin(np.pi * TIMES / 1.2) ** 2
    _, keypoints = filmed(swing, -swing)
    np.testing.assert_array_equal(sorted_pixels(keypoints), keypoints[..., :2])


def test_the_fit_follows_the_legs_and_not_their_labels():
    swing = 0.35 * np.cos(2 * np.pi * TIMES)
    poses, keypoints = filmed(swing, -swing)
    found = fit_clip(
        left_always_leads(keypoints, ("knee", "ankle", "heel", "big_toe")), TIMES, CAMERA, height=1.72
    )
    hip = BODY.dofs.index("left_hip_flexion")
    assert np.degrees(np.abs(found.frames.pose - poses)[:, hip]).max() < 15 and not found.lost_joints.any()
