"""What reaches the tracker, and what reaches the folder."""

import csv
import gc
import json
import time

import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.body import JOINTS
from jaxtrack.io.video import read_packed
from jaxtrack.pipeline._inputs import Inputs
from jaxtrack.tracker import Start2D
from jaxtrack.viz.overlay import Painter
from tests.io.scene import (
    CALIBRATION,
    CAMERA,
    KEYPOINTS,
    START,
    StandIn,
    deeplabcut_table,
    number_of,
    picture,
    start_table,
    write_video,
)
from tests.io.test_keypoints import coco_file


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_tables_hold_every_frame(scene):
    run = scene.track()
    joints, pixels = rows(scene.out / "joints.csv"), rows(scene.out / "joints_2d.csv")
    assert ",".join(joints[0]) == "frame,time,joint,x,y,z,x_sd,y_sd,z_sd"
    assert ",".join(pixels[0]) == "frame,time,camera,joint,u,v"
    assert [(int(r["frame"]), r["joint"]) for r in joints] == [(f, j) for f in range(20) for j in JOINTS]
    assert float(joints[-1]["time"]) == 19 / 25
    positions = np.array([[row[axis] for axis in "xyz"] for row in joints], float)
    np.testing.assert_allclose(positions, run.joints.reshape(-1, 3), atol=1e-5)
    np.testing.assert_allclose(
        np.array([[r["u"], r["v"]] for r in pixels], float), CAMERA.project(positions), atol=0.01
    )
    knee = [float(r["degrees"]) for r in rows(scene.out / "angles.csv") if r["angle"] == "left_knee_flexion"]
    np.testing.assert_allclose(
        knee, np.degrees(run.poses[:, run.body.dofs.index("left_knee_flexion")]), atol=0.01
    )
    assert [row["frame"] for row in rows(scene.out / "frames.csv") if row["lost"] == "1"] == ["7", "8"]
    assert "LOST in 2 frames (7:9)" in run.summary()
    assert run.complete and not (scene.out / "checkpoint.npz").exists()


def test_a_range_of_frames_keeps_the_numbers_of_the_source(scene):
    scene.start.write_text(start_table(frame=5))
    assert scene.track(out=None).frames.tolist() == list(range(5, 20))
    run = scene.track(frames="9:12")
    assert run.frames.tolist() == [9, 10, 11]
    np.testing.assert_allclose(run.times, run.frames / 25)
    for frames in (StandIn.last.seen, StandIn.last.survey):
        assert (
            [number_of(frame.images[0]) for frame in frames]
            == [f.index for f in frames]
            == list(range(5, 12))
        )
    with pytest.raises(jt.InputError, match=r"start\.csv: is the pose in frame 5"):
        scene.track(out=None, frames=range(2, 9))


def test_without_a_start_the_first_good_keypoints_serve(scene):
    points = np.array([KEYPOINTS] * 20)
    points[:3, 8:, 2] = 0.05
    fitted = scene.track(start=None, cameras=None, keypoints=points)
    assert fitted.frames.tolist() == list(range(20)) and np.flatnonzero(fitted.lost).tolist() == [0, 1, 2]
    run = scene.track(start=None, cameras=None, keypoints=points, solver="filter", overwrite=True)
    assert StandIn.last.first_frame.index == 3
    np.testing.assert_allclose(StandIn.last.start.keypoints, KEYPOINTS[None], 1e-6)
    assert run.frames.tolist() == list(range(20))
    assert np.flatnonzero(run.lost).tolist() == [0, 1, 2, 7, 8]


def test_a_misspelt_joint_does_not_pass_in_silence(scene):
    scene.start.write_text(start_table().replace("left_knee", "left_nee"))
    assert any("has no left_knee" in note for note in scene.track().notes)


def test_keypoints_alone(scene):
    run = jt.track(
        keypoints=scene.keypoints, frame_rate=50, image_size=(160, 120), solver="filter", quiet=True
    )
    assert run.times[-1] == 19 / 50 and StandIn.last.seen[0].images == ()
    assert jt.io.open_video(run.overlay).size == (160, 120)
    notes = " ".join(jt.track(keypoints=scene.keypoints, overlay=False, quiet=True).notes)
    assert "--frame-rate" in notes and "--image-size" in notes


def test_the_start_picks_the_person(scene, tmp_path):
    bystander = KEYPOINTS * [1.2, 1.2, 1] + [30, 0, 0]
    scene.track(keypoints=coco_file(tmp_path / "people.json", [[bystander, KEYPOINTS]] * 20))
    np.testing.assert_allclose(StandIn.last.seen[-1].keypoints[0, :17], KEYPOINTS[:17], 1e-6)


def test_several_cameras_and_a_name_that_is_a_formula(scene, tmp_path):
    scene.cameras.write_text(CALIBRATION + CALIBRATION.replace("cam_01]", "b]\nname = '=SUM(1,2)<script>'"))
    shorter = [picture(number + 30, (320, 240)) for number in range(10)]
    run = scene.track(videos=[scene.video, write_video(tmp_path / "b.mp4", shorter)], overlay=True)
    assert [number_of(image) for image in StandIn.last.seen[-1].images] == [9, 39]
    assert {row["camera"] for row in rows(scene.out / "joints_2d.csv")} == {"cam_01", "'=SUM(1,2)<script>"}
    assert len(jt.io.open_video(run.overlay)) == 10
    assert "&lt;script&gt;" in run._repr_html_() and "<script>" not in run._repr_html_()


def test_arrays_in_and_a_temporary_folder(scene):
    run = jt.track([picture(n, (161, 121)) for n in range(4)], start=Start2D(KEYPOINTS[None]), quiet=True)
    folder = run.folder
    assert len(run) == len(jt.io.open_video(run.overlay)) == 4
    del run
    gc.collect()
    assert not folder.exists()


def test_settings_and_objects_reach_the_tracker(scene):
    motion = {"stiffness": np.ones(2)}
    run = scene.track(smooth=False, motion=motion)
    assert StandIn.last.objects == {"motion": motion, "fit": None}
    assert jt.tracker.Settings(**run.settings) == StandIn.last.settings
    assert json.loads((scene.out / "run.json").read_text())["request"]["settings"]["smooth"] is False


def paint_with(monkeypatch, paint, room):
    """Replace the drawing, and let only this many of the decoder's frames wait for it."""
    painter = type(
        "Stub", (Painter,), {"__call__": lambda _, image, frame, *rest, begun: paint(image, frame)}
    )
    monkeypatch.setattr("jaxtrack.pipeline._overlay.Painter", painter)
    monkeypatch.setattr("jaxtrack.pipeline._overlay._HELD_BYTES", room)
    monkeypatch.setattr("jaxtrack.pipeline._overlay._USUALLY_HELD", 1)


def packed_size(scene):
    return next(read_packed(jt.io.open_video(scene.video), 0, 1)).nbytes


@pytest.mark.parametrize("threaded", [False, True])
@pytest.mark.parametrize(("room", "decoded_again"), [(0, 17), (3, 14), (9, 0), (1000, 0)])
def test_the_overlay_has_each_frame_however_many_could_be_held(
    scene, monkeypatch, room, decoded_again, threaded
):
    drawn, again, read = [], [], Inputs.read

    def paint(image, frame):
        time.sleep(0.01)  # slower than the stand-in, which must then wait and not drop frames
        drawn.append((number_of(image), frame))
        return image

    def counted(inputs, first, offer=None):
        for frame in read(inputs, first, offer):
            again.extend([frame.index] * (offer is None))
            yield frame

    paint_with(monkeypatch, paint, room * packed_size(scene))
    monkeypatch.setattr(Inputs, "read", counted)
    monkeypatch.setattr("jaxtrack.pipeline._stream._LIGHT_DECODING", 0 if threaded else np.inf)
    assert len(jt.io.open_video(scene.track(overlay=True, frames="3:").overlay)) == 17
    assert drawn == [(frame, frame) for frame in range(3, 20)]
    assert again == [0, *range(20 - decoded_again, 20)]  # the first is the start's


def test_tracking_does_not_wait_for_an_overlay_that_has_failed(scene, monkeypatch):
    def paint(image, frame):
        time.sleep(0.2)
        raise ZeroDivisionError

    paint_with(monkeypatch, paint, 9 * packed_size(scene))
    with pytest.raises(ZeroDivisionError):
        scene.track(overlay=True)


def test_the_overlay_shows_lost_frames(scene):
    overlay = jt.io.open_video(scene.track(overlay=True).overlay)
    np.testing.assert_allclose(overlay.times, np.arange(20) / 25)
    edges = np.array([image[40:80, :2].mean(axis=(0, 1)) for image in overlay])
    assert np.flatnonzero(edges[:, 0] > edges[:, 1] + 100).tolist() == [7, 8]


Y_UP = START[:, [0, 2, 1]] * [1, 1, -1]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("start", start_table(1000 * START), "millimetres"),
        ("start", start_table(Y_UP), "stands along the y axis"),
        ("start", start_table(START + np.array([9, 0, 0])), "outside the image"),
        ("start", start_table(START * [1, -1, 1]), "outside the image"),
        ("start", deeplabcut_table([KEYPOINTS + np.array([500, 0, 0])]), "outside the image"),
        ("start", deeplabcut_table([KEYPOINTS / [160, 120, 1]]), "must be pixels"),
        ("keypoints", deeplabcut_table([KEYPOINTS * [4, 4, 1]]), "outside the image"),
        ("keypoints", deeplabcut_table([KEYPOINTS], first=50), "no keypoints in frames 0:20"),
        ("cameras", CALIBRATION.replace("[0, 1, 0]", "[0, 1000, 0]"), "millimetres"),
        ("cameras", CALIBRATION + CALIBRATION.replace("01", "02"), "2 cameras for 1 video"),
    ],
    ids=lambda value: value[-20:],
)
def test_inputs_that_cannot_be_right_are_refused_before_anything_is_written(scene, name, text, cause):
    path = getattr(scene, name)
    path.write_text(text)
    with pytest.raises(jt.InputError, match=f"{path.name}: .*{cause}"):
        scene.track(**{name: path})
    assert not scene.out.exists()


def test_a_calibration_with_y_up_is_refused_without_a_3d_start(scene):
    scene.cameras.write_text(CALIBRATION.replace("1.5707963", "3.1415927"))
    with pytest.raises(jt.InputError, match=r"cameras\.toml: .* y axis"):
        scene.track(start=None, keypoints=scene.keypoints)


def test_a_person_lying_down_is_not_taken_for_a_wrong_axis(scene):
    scene.start.write_text(start_table((START - [0, 3, 0])[:, [2, 1, 0]] + [-0.9, 3, 0.3]))
    assert scene.track().complete


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"height": 170}, "metres"),
        ({"frames": "9:3"}, "START:STOP"),
        ({"frames": range(0, 9, 2)}, "START:STOP"),
        ({"frames": "30:"}, "has 20 frames"),
        ({"frame_rate": 0}, "frame rate"),
        ({"cameras": None}, "3D start needs --cameras"),
        ({"videos": None}, "nothing to track"),
    ],
)
def test_bad_options(scene, options, cause):
    with pytest.raises(jt.InputError, match=cause):
        scene.track(**options)
