"""The search for a limb that the track has left behind, on the rendered walk."""

import dataclasses
from collections import Counter

import jax
import numpy as np
import pytest

from jaxtrack.body import JOINTS
from jaxtrack.tracker import Tracker, synthetic_walk
from jaxtrack.tracker._limbs import NO_LIMB, limb_due

LEAP = 12  # the frame in which a limb changes its place


@pytest.mark.parametrize("rate", [2, 5, 10, 23.976, 25, 30, 60])
def test_every_limb_gets_its_turns_at_any_frame_rate(rate):
    turns = Counter(limb_due(frame / rate, 1 / rate) for frame in range(1, round(60 * rate) + 1))
    searches = 60 * min(rate, 10)
    assert [turns[limb] for limb in range(4)] == pytest.approx(searches * np.array([2, 2, 1, 1]) / 6, abs=2)


def followed(walk):
    """How far each joint is from its place in the image, in pixels, and whether it is marked lost."""
    frames, empty = list(walk.frames), list(synthetic_walk(70).frames)[::5]
    tracker = Tracker(frames[0], walk.start, [walk.camera], survey=empty)
    state, estimates = tracker.init(), []
    for frame in frames:
        state, ready = tracker.step(state, frame)
        estimates += ready
    estimates += tracker.finish(state)
    found, truth = (walk.camera.project(j) for j in (np.stack([e.joints for e in estimates]), walk.joints))
    return np.linalg.norm(found - truth, axis=-1), np.stack([e.lost_joints for e in estimates])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("end", "angles"),
    [
        ("right_wrist", {"right_shoulder_flexion": 2.2, "right_elbow_flexion": 0.5}),
        ("right_wrist", {"right_shoulder_flexion": 0.2, "right_elbow_flexion": 2.3}),
        ("right_ankle", {"right_hip_flexion": 1.6, "right_knee_flexion": 0.3}),
    ],
    ids=["raised", "across the trunk", "kick"],
)
def test_a_limb_that_leaps_is_found_again_and_marked_until_then(end, angles, monkeypatch):
    walk = synthetic_walk(45)
    poses, joint = walk.poses.copy(), JOINTS.index(end)
    for name, angle in angles.items():
        poses[LEAP:, walk.body.dofs.index(name)] = angle
    walk = dataclasses.replace(walk, poses=poses, joints=np.asarray(jax.vmap(walk.body.joints)(poses)))
    misses, lost = followed(walk)
    monkeypatch.setattr("jaxtrack.tracker._stepper.limb_due", lambda *_: NO_LIMB)
    unsearched, _ = followed(walk)
    assert unsearched[LEAP : LEAP + 15, joint].min() > 25  # the figure is 200 pixels tall
    assert misses[-20:, joint].max() < 12 and lost[misses[:, joint] > 12, joint].all()
    # A leg that slips right off leaves the whole frame marked for two seconds.
    assert end == "right_ankle" or not lost[-19:].any()
    if end != "right_ankle" and lost[-20].any():
        pytest.xfail("a known miss: an arm that only the second search finds is marked for a frame too long")


@pytest.mark.slow
def test_a_limb_that_is_followed_is_left_alone(monkeypatch):
    walk = synthetic_walk(45)
    misses, lost = followed(walk)
    monkeypatch.setattr("jaxtrack.tracker._stepper.limb_due", lambda *_: NO_LIMB)
    np.testing.assert_array_equal(misses, followed(walk)[0])
    assert not lost.any()
