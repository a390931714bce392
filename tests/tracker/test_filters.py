"""Every filter that the tracker offers follows an arm, whose four angles are few enough for them all."""

import dataclasses

import jax
import numpy as np
import pytest

from jaxtrack.body import JOINTS
from jaxtrack.tracker import FILTERS, Frame, Tracker, preset, synthetic_walk
from tests._lapack import split_batches

pytestmark = pytest.mark.slow
# These draw from the prediction, where about one pose in several hundred is near enough to the arm.
EFFORTS = dict.fromkeys(("particle", "auxiliary", "resample-move", "annealed-weighted"), 4)
# At its usual size. It and "tempered" miss the bound with one to three seeds in sixteen.
EFFORTS["hmc"] = 1


def from_the_side(camera, centre):
    """The camera, carried a quarter of the way round a point."""
    rotation = np.asarray(camera.rotation) @ np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    return dataclasses.replace(
        camera, rotation=rotation, translation=camera.to_camera(centre) - rotation @ centre
    )


@pytest.mark.parametrize("name", FILTERS)
def test_follows_a_bending_arm(name):
    walk = synthetic_walk(1)
    elbow, wrist = walk.body.dofs.index("left_elbow_flexion"), JOINTS.index("left_wrist")
    poses = walk.poses[0] + np.outer(0.07 * np.arange(4) ** 2, np.eye(len(walk.body.dofs))[elbow])
    # In one view the forearm may point either way in depth, and the mean of both lies on neither.
    cameras = [walk.camera, from_the_side(walk.camera, walk.poses[0, :3])]
    pixels = np.stack([camera.project(jax.vmap(walk.body.joints)(poses)) for camera in cameras], axis=1)
    # The filters that keep only a point trust it fully, and lag unless the steps leave much room.
    frames = [Frame(i, i / 5, (), np.insert(found, 2, 1, axis=2)) for i, found in enumerate(pixels)]
    settings = preset(filter=name, cues=("keypoints",), tracked="left-arm", effort=EFFORTS.get(name, 0.5))
    tracker = Tracker(frames[0], walk.start, cameras, settings=settings, frame_rate=5)
    state = tracker.init()

    streamed, crops = tracker._streamed, tracker._rig.crops(frames[0], state.best.ahead, 0.2)
    step = jax.jit(lambda belief: streamed.step(belief, crops, np.uint32([0, 1]), np.int32(0), False))
    assert not split_batches(step.lower(state.best.belief))

    for frame in frames:
        state, _ = tracker.step(state, frame)
    last = np.asarray(walk.camera.project(tracker.finish(state)[-1].joints))
    error, standing_still = (np.linalg.norm(x[wrist] - pixels[-1, 0, wrist]) for x in (last, pixels[0, 0]))
    assert error < standing_still / 3
