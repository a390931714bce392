"""Whole videos as people film them: rendered here, with a detector that knows the truth and errs as told."""

import dataclasses
import re

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxtrack as jt
from experiments import everyday, floor
from jaxtrack.body import JOINTS
from jaxtrack.tracker import Frame, Start2D, Tracker, synthetic_walk
from jaxtrack.vision import moved_camera

pytestmark = pytest.mark.slow
LIMBS = slice(JOINTS.index("left_shoulder"), JOINTS.index("left_heel"))
LEGS = np.arange(JOINTS.index("left_knee"), len(JOINTS))
FRAMES = 60


@pytest.fixture(scope="module")
def walk():
    return synthetic_walk(FRAMES)


@pytest.fixture(scope="module")
def images(walk):
    return np.stack([frame.images[0] for frame in walk.frames])


def seen(walk, camera=None):
    pixels = np.asarray((camera or walk.camera).project(walk.joints))
    return np.insert(pixels + np.random.default_rng(0).normal(size=pixels.shape), 2, 1, axis=2)


class Replay:
    """A detector that gives these answers, one for each image."""

    def __init__(self, answers):
        self.answers, self.calls = list(answers), 0

    def __call__(self, image):
        self.calls += 1
        return self.answers[self.calls - 1]


def track(videos=None, **options):
    defaults = {"height": 1.72, "frame_rate": 30, "overlay": False, "report": False, "quiet": True}
    return jt.track(videos, **defaults | options)


def errors(walk, run):
    return np.linalg.norm(run.joints - walk.joints[run.frames], axis=-1)[:, LIMBS].mean(1)


def test_frames_without_the_person_are_marked_and_detections_are_kept(walk, images, tmp_path):
    there = np.isin(np.arange(FRAMES), [*range(6, 22), *range(42, FRAMES)])
    empty = np.median(images[::6], axis=0).astype(np.uint8)
    video = np.where(there[:, None, None, None], images, empty)
    detector = Replay(points if here else None for points, here in zip(seen(walk), there, strict=True))
    run = track(video, cameras=walk.camera, detect=detector, out=tmp_path, overlay=True)
    assert run.lost.tolist() == (~there).tolist() == (run.diagnostics["absent"] > 0).tolist()
    assert errors(walk, run)[there].mean() < 0.1 and run.joints_sd[~there].min() >= 1
    assert "not in view in 26 frames (0:6, 22:42)" in run.summary() and "TRUST" not in run.summary()
    again = track(video, cameras=walk.camera, detect=detector, out=tmp_path, resume=True)
    assert detector.calls == FRAMES and (again.poses == run.poses).all()


def test_a_video_of_nobody_is_refused(images, tmp_path):
    with pytest.raises(jt.InputError, match="nobody was found"):
        track(images[:12], detect=lambda image: None, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_cut_starts_a_new_track_at_once(walk):
    found = seen(walk)
    frames = [
        Frame(i, k / 30, (), found[None, i], cut=i == 45) for k, i in enumerate([*range(10), *range(45, 55)])
    ]
    tracker = Tracker(frames[0], Start2D(found[:1]), [walk.camera], height=1.72)
    state = tracker.init()
    for frame in frames:
        state, _ = tracker.step(state, frame)
    estimates = tracker.finish(state)
    assert not any(e.lost for e in estimates)
    assert max(np.linalg.norm(e.joints - walk.joints[e.index], axis=-1).mean() for e in estimates) < 0.15


def test_what_is_cut_off_is_marked_unseen_and_uncertain(walk):
    waist = int(walk.camera.project(walk.joints[0, JOINTS.index("left_hip")])[1]) - 10
    camera, found = walk.camera.cropped(np.zeros(2), 1.0, (640, waist)), seen(walk)[:20]
    found[..., 2] = found[..., 1] < waist
    run = track(keypoints=found, cameras=camera)
    ankle, shoulder = JOINTS.index("left_ankle"), JOINTS.index("left_shoulder")
    assert not run.lost.any() and run.unseen[:, LEGS].all() and not run.unseen[:, : shoulder + 2].any()
    assert np.abs(run.joints_2d[:, 0] - found[..., :2])[found[..., 2] > 0].mean() < 3
    assert run.poses_sd[:, run.body.dofs.index("left_knee_flexion")].min() > 0.5
    # In height, which the doubt about the distance leaves alone.
    assert run.joints_sd[:, ankle, 2].min() > 4 * run.joints_sd[:, shoulder, 2].max()
    assert re.search("only guessed: .*left hip, right hip, left knee", run.summary())
    assert "0,0.000000,left_ankle,1,0" in (run.folder / "visibility.csv").read_text()


def test_a_brief_swap_of_the_legs_is_mended_by_the_dynamics(walk):
    found = seen(walk)[:30]
    found[15:18, LEGS] = found[15:18, LEGS.reshape(-1, 2)[:, ::-1].ravel()]
    run = track(keypoints=found, cameras=walk.camera, start=walk.start, height=None)
    assert not run.lost_joints.any() and errors(walk, run).max() < 0.08


def test_a_limb_that_the_track_has_lost_is_marked_and_regained(walk):
    raised = walk.poses[:30] + np.outer(np.arange(30) >= 10, walk.body.pose(right_shoulder_flexion=2.6))
    truth = np.asarray(walk.camera.project(jax.vmap(walk.body.joints)(raised)))
    run = track(keypoints=np.insert(truth, 2, 1, axis=2), cameras=walk.camera, start=walk.start, height=None)
    wrist = JOINTS.index("right_wrist")
    miss = np.linalg.norm(run.joints_2d[:, 0] - truth, axis=-1)[:, wrist]
    assert run.lost_joints[10, wrist] and run.lost_joints[miss > 30, wrist].all()
    assert not run.lost_joints[20:].any() and miss[20:].max() < 6


def test_two_figures_that_cross_keep_their_identities(walk, images, tmp_path):
    # The second is the first in a mirror and in other colours, so it walks the other way, in front.
    empty = np.median(images[::6], axis=0).astype(np.uint8)
    figure = (np.abs(images.astype(int) - empty).max(-1, keepdims=True) > 25)[:, :, ::-1]
    video = np.where(figure, images[:, :, ::-1][..., [2, 0, 1]], images)
    twins = [0, *(i + 1 if i % 2 else i - 1 for i in range(1, len(JOINTS)))]
    people = np.stack([seen(walk), seen(walk)[:, twins] * [-1, 1, 1] + [639, 0, 0]], 1)
    assert np.ptp(np.sign(people[:, 0, :, 0].mean(1) - people[:, 1, :, 0].mean(1))) == 2
    rng = np.random.default_rng(0)
    runs = track(video, detect=Replay(map(rng.permutation, people)), person="all", out=tmp_path, overlay=True)
    assert [run.folder.name for run in runs] == ["person_0", "person_1"]
    misses = np.array(
        [np.linalg.norm(run.joints_2d - people[..., :2], axis=-1)[..., LIMBS].mean(-1).max(0) for run in runs]
    )
    assert sorted(misses.argmin(1)) == [0, 1] and misses.min(1).max() < 12
    last = jt.io.open_video(tmp_path / "overlay.mp4")[FRAMES - 1]
    changed = np.abs(last.astype(int) - video[-1]).max(-1) > 60
    assert all(changed[:, int(u) - 30 : int(u) + 30].sum() > 300 for u in people[-1, :, :, 0].mean(1))
    with pytest.raises(jt.InputError, match="already holds a run"):
        track(video, detect=lambda image: None, person="all", out=tmp_path)


def test_a_pan_and_a_zoom_are_not_the_persons_motion(walk, images):
    video = everyday.panned(images[:40], walk.camera, -8, 1.15)
    last = moved_camera(walk.camera, Rotation.from_euler("y", -8, degrees=True).as_matrix(), 1.15)
    run = track(video, cameras=walk.camera, start=walk.start, height=None)
    assert errors(walk, run).mean() < 0.08 and not run.lost.any()
    assert any("turns by up to 8" in note or "turns by up to 7.9" in note for note in run.notes)
    truth = last.project(walk.joints[39])
    assert np.abs(run.joints_2d[-1, 0] - truth).mean() < 4
    np.testing.assert_allclose(run.camera_at(39).project(run.joints[-1]), run.joints_2d[-1, 0], atol=0.05)
    written = np.genfromtxt(run.folder / "joints_2d.csv", delimiter=",", usecols=(4, 5))[-len(JOINTS) :]
    np.testing.assert_allclose(written, run.joints_2d[-1, 0], atol=0.05)


def test_a_start_from_a_silhouette_seen_side_on_is_not_trusted(walk, images):
    run = track(images, cameras=walk.camera, detect=False)
    assert run.lost.all() and "DO NOT TRUST THIS RUN" in run.summary() and "left from right" in run.summary()


@pytest.mark.parametrize("name", floor.SCENARIOS)
def test_the_floor_cue_does_no_harm(name):
    cue = jt.cues.Floor()
    with_cue, without = (floor.errors(name, c, 1).mean() for c in (cue, dataclasses.replace(cue, weight=0.0)))
    assert with_cue < 1.15 * without


def test_the_command_takes_a_function_as_its_filter(walk):
    made = []

    def method(model):
        made.append(model)
        return jt.particle_filter(model, 200)

    run = track(
        keypoints=seen(walk)[:3], cameras=walk.camera, start=walk.start, filter=method, cues=["keypoints"]
    )
    assert made and np.isnan(run.diagnostics["acceptance"]).all() and errors(walk, run).max() < 0.1
