"""A camera that is carried, and what may be mistaken for one."""

import csv
import signal

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

import jaxtrack as jt
from experiments import carried_camera
from experiments._hall import held, picture
from experiments._report import Options
from jaxtrack.pipeline._carried import travel_notes
from jaxtrack.pipeline._gather import gather
from jaxtrack.tracker import fit_clip, synthetic_walk
from jaxtrack.tracker.clip import _solver
from jaxtrack.tracker.clip._draws import summarised
from jaxtrack.tracker.clip._travel import Way, walked
from jaxtrack.vision import Camera, camera_motion

PLAIN = {"height": 1.72, "frame_rate": 30, "overlay": False, "report": False, "quiet": True}


@pytest.fixture(scope="module")
def followed():
    """Twelve seconds of a curving walk, and keypoints from a camera that keeps its aim and its distance."""
    walk = synthetic_walk(360)
    travel = ndimage.gaussian_filter1d(walk.poses[:, :3] * [1, 1, 0], 10, 0, mode="nearest")
    travel -= travel[0]
    pixels = np.asarray(walk.camera.project(walk.joints - travel[:, None]))
    keypoints = np.insert(pixels + np.random.default_rng(0).normal(0, 0.5, pixels.shape), 2, 1, axis=2)
    return walk, travel, keypoints


@pytest.fixture(scope="module")
def run(followed):
    return jt.track(keypoints=followed[2], cameras=followed[0].camera, camera_travels=True, **PLAIN)


def test_parallax_tells_the_true_turn_from_a_step_sideways():
    steps, lens = np.arange(30), Camera.phone(320, 180)
    cameras = held(lens, np.outer(steps, [0.04, 0, 0]) + np.array([0, -3.5, 1.3]), np.radians(90 + steps / 6))
    motion = camera_motion((picture(camera, np.full((21, 3), 20.0)) for camera in cameras), lens)
    true = np.array([camera.rotation @ cameras[0].rotation.T for camera in cameras])
    apparent, own = (
        np.degrees(Rotation.from_matrix(found.rotation @ true.mT).magnitude().max())
        for found in (motion, motion.carried())
    )
    assert apparent > 5 and own < 1
    assert motion.advance[-1, 0] > 0.95 * np.linalg.norm(motion.advance[-1]) > 0.1


def test_time_in_which_the_person_is_not_followed_widens_the_way_and_leaves_the_estimate():
    states, start = np.zeros((200, 4, 9)), Way(np.zeros((200, 2)), np.zeros(200))
    way = walked(start, states, np.arange(4), np.array([0, 0, 2.0, 0]), 0.0, np.zeros(4), 0)
    assert not way.place[0].any()
    np.testing.assert_allclose(way.place.std((0, 2)), [0, 0, 2, 2], rtol=0.15)


def test_several_cameras_cannot_be_carried():
    camera, keypoints = Camera.phone(640, 360), np.ones((5, 2, 21, 3))
    with pytest.raises(jt.InputError, match="only one"):
        fit_clip(keypoints, np.arange(5), [camera, camera], camera_travels=True)


def test_a_filtered_run_says_that_its_path_is_not_in_the_world(followed):
    inputs = gather(None, followed[2], followed[0].camera, None, None, None, 30, None)
    assert "not in the world" in travel_notes(inputs, True, "a filter")[0]
    assert not travel_notes(inputs, None, "a filter")


@pytest.mark.slow
def test_the_path_is_in_the_world_and_grows_less_certain_with_no_seam(followed, run):
    walk, travel, _ = followed
    # The walk begins side on, and then turns away from the camera, where only its interval can be trusted.
    assert run.camera_travel[80, 0] == pytest.approx(travel[80, 0], rel=0.05)
    assert "film from the side" in run.summary()
    misses = np.abs(run.joints - walk.joints) / run.joints_sd
    assert np.mean(misses[..., [0, 2]] < 1.645) > 0.9 and np.mean(misses[..., 1] < 3) > 0.9
    sd = run.diagnostics["camera_sd"][[0, 30, 100, 200]]
    assert sd[0] < 0.05 and (sd[1:] > 1.2 * sd[:-1]).all()
    for paths in (run.poses[:, None, :4], run.samples[..., :4], run.camera_travel[:, None]):
        jolts = np.sqrt(np.mean(np.diff(paths, 2, axis=0) ** 2, (1, 2)))
        assert jolts[270:320].max() < 1.2 * jolts[10:270].max()


@pytest.mark.slow
def test_the_run_has_the_camera_of_each_frame(followed, run):
    assert np.median(np.linalg.norm(run.joints_2d[:, 0] - followed[2][..., :2], axis=-1)[300:]) < 2
    np.testing.assert_allclose(run.camera_at(300).project(run.joints[300]), run.joints_2d[300, 0], atol=0.01)
    with (run.folder / "joints_2d.csv").open() as file:
        stored = [(row["u"], row["v"]) for row in csv.DictReader(file) if row["frame"] == "300"]
    np.testing.assert_allclose(np.array(stored, float), run.joints_2d[300, 0], atol=0.02)
    np.testing.assert_allclose(run.movement().camera[300], run.camera_at(300).position, atol=1e-4)


@pytest.mark.slow
def test_a_run_that_stops_between_windows_resumes_to_the_same_bytes(followed, run, tmp_path, monkeypatch):
    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return summarised(*arguments)

    given = {"keypoints": followed[2], "cameras": followed[0].camera, "out": tmp_path, **PLAIN}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_solver, "summarised", interrupted)
        jt.track(**given, camera_travels=True)
    assert len(jt.load(tmp_path)) == 278
    with pytest.raises(jt.InputError, match="differs in its camera_travels"):
        jt.track(**given, resume=True)
    jt.track(**given, camera_travels=True, resume=True)
    assert (tmp_path / "estimates.bin").read_bytes() == (run.folder / "estimates.bin").read_bytes()


@pytest.mark.slow
def test_without_feet_the_path_is_unknown_and_says_so(followed):
    walk, travel, keypoints = followed
    keypoints = keypoints[:60] * (np.arange(21) < jt.body.JOINTS.index("left_knee"))[:, None]
    fit = fit_clip(keypoints, np.arange(60) / 30, walk.camera, height=1.72, camera_travels=True)
    assert np.linalg.norm(travel[59]) < fit.camera_path[-1, 3] < 20


@pytest.mark.slow
@pytest.mark.parametrize("rate", [30, 12])
def test_without_video_sliding_feet_are_given_a_speed_and_both_explanations(followed, rate):
    run = jt.track(keypoints=followed[2][:60], cameras=followed[0].camera, **PLAIN | {"frame_rate": rate})
    (note,) = (note for note in run.notes if "treadmill" in note)
    assert "--camera-travels" in note and "camera_x" not in run.diagnostics
    speed, _, sd = note.split(" at ")[1].split()[:3]
    true = rate * np.linalg.norm(np.diff(followed[0].poses[:60, :2], axis=0), axis=1).mean()
    assert abs(float(speed) - true) < 1.645 * float(sd) < 0.2


@pytest.mark.slow
def test_the_video_tells_a_carried_camera_from_a_pan_and_from_a_treadmill(data, tmp_path):
    found = carried_camera.main(Options(data, quick=True, out=tmp_path), ("beside", "tripod", "treadmill"))
    assert [case["carried"] for case in found.values()] == [True, False, False]
    assert found["beside"]["length, m"] == pytest.approx(found["beside"]["true length"], rel=0.03)
