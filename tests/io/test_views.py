"""Views are paired by name and time, and their world is checked against the person."""

import dataclasses
import json
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from jaxtrack import InputError
from jaxtrack.io import Keypoints, open_video, read_cameras, read_keypoints
from jaxtrack.io.cameras import moved
from jaxtrack.io.cameras._match import turned
from jaxtrack.io.mocap import TO_Z_UP
from jaxtrack.pipeline.views._geometry import poses, sample, triangulate, undistorted
from jaxtrack.tracker import Start2D
from tests.io.scene import CAMERA, KEYPOINTS, START, deeplabcut_table, number_of, picture, write_video
from tests.io.test_keypoints import coco_file
from tests.io.walker import POINTS, RIG, TIMES, calibration, camera_at, gathered, joints_at, noted, seen_by

TRUTH = joints_at(TIMES)
VIEWS = [seen_by(camera, TRUTH, 1.5) for camera in RIG]
BLANK = np.zeros((720, 1280, 3), np.uint8)


def rebuilt(inputs):
    return triangulate(sample(inputs.keypoints, inputs.cameras, 1000), poses(inputs.cameras))


def height_error(inputs, truth=TRUTH):
    """Of each joint above the floor, which a world's heading and origin do not change."""
    return np.nanmean(np.abs(rebuilt(inputs)[..., 2] - truth[..., 2]))


def in_first_cameras_frame(cameras, scale):
    rotation, translation = np.array(cameras[0].rotation, float), np.array(cameras[0].translation, float)
    return [moved(camera, scale, rotation, -scale * translation) for camera in cameras]


def files(folder, names, views=VIEWS):
    for name, view in zip(names, views, strict=False):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(deeplabcut_table(view[::9]))
    return [folder / name for name in names]


@pytest.mark.parametrize(
    ("cameras", "options"),
    [
        (in_first_cameras_frame(RIG, 1000), {}),
        (in_first_cameras_frame(RIG, 1000), {"scale": "mm", "up": "-y"}),
        ([moved(c, 100, TO_Z_UP["y"].T) for c in RIG], {}),
        ([moved(c, 1, TO_Z_UP["-z"].T) for c in RIG], {}),
        ([moved(c, 1 / 0.06, np.eye(3)) for c in RIG], {"scale": "0.06"}),
        ([moved(c, 7, np.eye(3)) for c in RIG], {"scale": "person", "height": 1.7}),
        ([moved(c, 1, Rotation.from_rotvec([0.3, 0.2, 1]).as_matrix(), np.ones(3)) for c in RIG], {}),
        ([moved(c, 1, np.eye(3), np.array([0, 0, 0.8])) for c in RIG], {}),
    ],
    ids=["camera's", "camera's, stated", "y up", "z down", "squares", "any", "tilted board", "on a table"],
)
def test_any_unit_and_axis_gives_metres_over_a_level_floor(cameras, options):
    inputs = gathered(None, VIEWS, cameras, **options)
    assert height_error(inputs) < 0.025
    assert np.degrees(np.arccos(min(1, poses(inputs.cameras)[0, :, 2] @ poses(RIG)[0, :, 2]))) < 1.5


@pytest.mark.parametrize("views", [1, 3])
def test_a_unit_that_does_not_give_a_person_is_refused(views):
    with pytest.raises(InputError, match=r"--scale"):
        gathered(None, VIEWS[:views], [moved(c, 1 / 0.06, np.eye(3)) for c in RIG[:views]])


SEATED = {f"{side}_{joint}_flexion": 1.5 for side in ("left", "right") for joint in ("hip", "knee")}


@pytest.mark.parametrize("roll", [0, 90])
@pytest.mark.parametrize(
    ("posture", "shown"),
    [
        ({}, np.s_[:]),
        ({"pelvis_pitch": 0.4}, np.s_[:]),
        ({"root_z": 0.2, "pelvis_pitch": 1.57, "heading": 1.57}, np.s_[:]),
        ({"root_z": 1.5, "pelvis_pitch": 3.14}, np.s_[:]),
        (SEATED | {"root_z": 0.5}, np.s_[:]),
        ({}, np.s_[:13]),
        ({}, np.s_[:7]),
        ({}, np.s_[1::2]),
    ],
    ids=["walking", "leaning", "lying", "handstand", "seated", "upper body", "shoulders", "one side"],
)
def test_a_level_world_is_left_exactly_as_it_is(posture, shown, roll):
    cameras, mask = [camera_at(bearing, 1.6, roll=roll) for bearing in (0, 60)], np.zeros((21, 1))
    mask[shown] = 1
    inputs = gathered(
        None, [seen_by(c, joints_at(TIMES[::10], **posture), 1) * mask for c in cameras], cameras
    )
    np.testing.assert_array_equal(poses(inputs.cameras), poses(cameras))


def test_every_clip_keeps_its_calibration_and_its_keypoints(data):
    for path in sorted(data.glob("clips/*/cameras.toml")):
        sources = sorted(path.parent.glob("keypoints*.csv"))
        inputs = gathered(None, sources, path)
        np.testing.assert_array_equal(poses(inputs.cameras), poses(read_cameras(path)))
        for view, source in zip(inputs.keypoints, sources, strict=True):
            np.testing.assert_array_equal(view.points, read_keypoints(source).points)
        assert not inputs.notes


def test_cameras_pair_with_files_by_name(tmp_path):
    path = tmp_path / "cameras.toml"
    path.write_text(calibration(RIG[::-1]))
    inputs = gathered(None, files(tmp_path, ["walk_frontDLC_resnet.csv", "side/walk.csv"]), path)
    assert [camera.name for camera in inputs.cameras] == ["front", "side"]
    with pytest.raises(InputError, match="has 3 cameras for 2 keypoint files; name each"):
        gathered(None, files(tmp_path, ["a.csv", "b.csv"]), path)
    with pytest.raises(InputError, match=r"another order.*a\.csv with 'front'"):
        gathered(None, files(tmp_path, ["a.csv", "b.csv", "c.csv"]), path)


def test_two_cameras_at_one_height_in_the_wrong_order():
    cameras = [camera_at(0, name="a"), camera_at(50, name="b")]
    with pytest.raises(InputError, match="another order"):
        gathered(None, [seen_by(camera, TRUTH[:3], 1) for camera in cameras], cameras[::-1])


def test_keypoint_files_pair_with_videos_by_name(tmp_path):
    videos = [write_video(tmp_path / f"{camera.name}.mp4", [BLANK[::8, ::8]] * 10) for camera in RIG[:2]]
    sources = files(tmp_path, ["front.csv", "side.csv"])
    inputs = gathered(videos, sources[::-1], RIG[:2], keypoint_size=(1280, 720))
    assert height_error(inputs, TRUTH[::9]) < 0.01


def test_the_same_person_is_taken_in_every_view(tmp_path):
    near = seen_by(RIG[1], joints_at(TIMES[:6], root_x=1.6, root_y=0.2))
    crowd = coco_file(tmp_path / "a.json", zip(near, VIEWS[1][:6], strict=True))
    assert height_error(gathered(None, [VIEWS[0][:6], crowd], RIG[:2]), TRUTH[:6]) < 0.01


@pytest.mark.parametrize(
    "names", [["0001", "0002", "0003"], ["b", "c", "d"], ["0.0", "0.033", "0.1"], ["v_2_a", "v_2_b", "v_2_c"]]
)
def test_images_pair_with_keypoints_by_name(tmp_path, names):
    for name in names:
        Image.fromarray(BLANK).save(tmp_path / f"{name}.jpg")
    records = [
        {"image_id": f"{n}.jpg", "keypoints": p[:17].ravel().tolist()}
        for n, p in zip(names, POINTS, strict=True)
    ]
    (tmp_path / "a.json").write_text(json.dumps(records[::-1]))
    (view,) = gathered(tmp_path, tmp_path / "a.json").keypoints
    assert view.frames.tolist() == [0, 1, 2]
    np.testing.assert_allclose(view.points[:, :17], POINTS[:, :17], 1e-6)


def test_keypoints_that_do_not_span_the_video_or_its_size():
    assert noted(gathered([BLANK] * 20, VIEWS[0][:10]), "ends at frame 9")
    assert gathered([BLANK] * 3, Keypoints(np.arange(1, 4), POINTS)).keypoints[0].frames.tolist() == [0, 1, 2]
    large = [np.zeros((1080, 1920, 3), np.uint8)] * 3
    assert noted(gathered(large, POINTS, RIG[0]), "--keypoint-size 1280x720")
    for inputs in (
        gathered(large, POINTS, RIG[0], keypoint_size=(1280, 720)),
        gathered([BLANK[::4, ::4]] * 3, POINTS, RIG[0]),
    ):
        np.testing.assert_allclose(
            inputs.keypoints[0].points[..., :2], inputs.cameras[0].project(TRUTH[:3]), atol=0.01
        )


def numbered_video(path, numbers):
    return write_video(path, [picture(n) for n in numbers], stamps=[40 * n for n in numbers])


def test_frames_pair_by_time(tmp_path):
    whole = numbered_video(tmp_path / "whole.mp4", range(20))
    dropped = numbered_video(tmp_path / "dropped.mp4", [*range(5), *range(9, 20)])
    slow = numbered_video(tmp_path / "slow.mp4", range(0, 20, 2))

    def numbers(videos, **options):
        inputs = gathered(videos, cameras=[CAMERA] * 2, **options)
        return [tuple(map(number_of, frame.images)) for frame in inputs.read(inputs.frames.start)]

    assert numbers([dropped, whole]) == [(n, n) for n in (*range(5), *range(9, 20))]
    assert numbers([whole, dropped]) == list(enumerate([0, 1, 2, 3, 4, 4, 4, 9, 9, *range(9, 20)]))
    assert numbers([slow, whole]) == [(n, n) for n in range(0, 20, 2)]
    assert numbers([whole, whole], offsets=[0, 0.2]) == [(n + 5, n) for n in range(15)]
    assert numbers([whole, whole], offsets=["-0.2"]) == [(n, n + 5) for n in range(15)]
    moving = [KEYPOINTS + np.array([n, 0, 0]) for n in range(20)]
    inputs = gathered([whole, dropped], [np.array(moving), np.delete(moving, range(5, 9), 0)], [CAMERA] * 2)
    assert noted(inputs, "no frame for 4") and not inputs.keypoints[1].at(6).any()
    np.testing.assert_allclose(inputs.keypoints[1].at(12), moving[12], 1e-6)
    assert [number_of(frame.images[1]) for frame in inputs.survey(2)] == [0, 19]


@pytest.mark.parametrize(("offset", "cameras"), [(0.45, RIG[:2]), (-0.75, RIG[:2]), (0.25, None)])
def test_the_offset_between_views_is_found_from_the_motion(offset, cameras):
    late = seen_by(RIG[1], joints_at(TIMES + offset), 1.5)
    inputs = gathered(None, [VIEWS[0], late], cameras, image_size=(1280, 720))
    found = inputs.keypoints[1]
    rows = (found.frames < 90) & (np.abs(found.frames / 30 - offset - 1.5) < 1.4)
    expected = seen_by(RIG[1], TRUTH[found.frames[rows]])
    assert noted(inputs, "after" if offset > 0 else "before")
    assert np.abs(found.points[rows] - expected)[..., :2].mean() < 1.5  # a frame's motion is about 3 px


def test_phones_are_placed_from_the_person():
    phones = [camera_at(0, focal=900), camera_at(70, 1.9, focal=1200, roll=4), camera_at(-130, 1.0)]
    views = [seen_by(camera, TRUTH, 1.5) for camera in phones]
    views[1][30:50] = views[1][30:50, [0, *(np.arange(20) ^ 1) + 1]]  # left and right, swapped for a while
    inputs = gathered(None, views, image_size=(1280, 720), height=1.7)
    clean = dataclasses.replace(
        inputs, keypoints=[Keypoints(np.arange(90), seen_by(c, TRUTH)) for c in phones]
    )
    # The first phone stands over the origin and looks along y, so the worlds differ only by a shift.
    assert inputs.placed and np.linalg.norm(rebuilt(clean) - [0, 4, 0] - TRUTH, axis=-1).std() < 0.02
    assert height_error(clean) < 0.025
    np.testing.assert_allclose([c.focal[0] for c in inputs.cameras], [900, 1200, 1000], rtol=0.08)


def test_phones_that_show_different_things_are_refused():
    noise = np.random.default_rng(0).uniform([400, 100, 0.9], [800, 600, 0.9], (8, 21, 3))
    with pytest.raises(InputError, match="no placing of the cameras"):
        gathered(None, [VIEWS[0][:8], noise], image_size=(1280, 720))
    with pytest.raises(InputError, match="2 views need --keypoints"):
        gathered([[BLANK], [BLANK]])


@pytest.mark.slow
def test_real_phones_do_as_well_as_their_calibration(data):
    sources = sorted(data.glob("clips/balance/keypoints*.csv"))
    known = rebuilt(gathered(None, sources, data / "clips/balance/cameras.toml", frame_rate=60))
    found = rebuilt(gathered(None, sources, image_size=(1080, 1920), frame_rate=60))
    a, b = (joints[:, 5:17].reshape(-1, 3) - joints[:, 5:17].mean((0, 1)) for joints in (known, found))
    turn = Rotation.align_vectors(a, b)[0]
    assert np.linalg.norm(a - turn.apply(b) * a.std() / b.std(), axis=1).mean() < 0.025
    assert np.degrees(np.arccos(turn.as_matrix()[2, 2])) < 5


@pytest.mark.parametrize(
    "lens", [{"distortion": (-0.3, 0.1, 0.01, -0.02)}, {"distortion": (0.1, -0.02), "fisheye": True}]
)
def test_rays_undo_the_lens(lens):
    camera = dataclasses.replace(CAMERA, **lens)
    points, local = np.insert(np.asarray(camera.project(START)), 2, 1, 1), np.asarray(camera.to_camera(START))
    np.testing.assert_allclose(undistorted(points, camera)[:, :2], local[:, :2] / local[:, 2:], atol=1e-5)


@pytest.mark.parametrize("turns", [1, 3])
def test_a_camera_on_its_side(turns):
    sideways = turned(CAMERA, 4 - turns)
    (upright,) = gathered([picture(0)], cameras=sideways).cameras
    np.testing.assert_allclose(upright.project(START), CAMERA.project(START), atol=1e-3)
    assert noted(gathered([picture(0, (120, 160))], cameras=sideways), "lies on its side")


def test_a_calibration_with_no_place_or_no_size(tmp_path):
    path = tmp_path / "a.toml"
    path.write_text(
        "matrix = [[150, 0, 82], [0, 150, 57], [0, 0, 1]]\nrotation = [0, 0, 0]\ntranslation = [0, 0, 0]"
    )
    inputs = gathered([picture(0)], cameras=path)
    assert not inputs.placed and inputs.cameras[0].size.tolist() == [160, 120]
    assert inputs.cameras[0].focal.tolist() == [150, 150]
    with pytest.raises(InputError, match="states no image size"):
        gathered([picture(0, (320, 240))], cameras=path)


def test_a_start_names_its_views(tmp_path):
    rows = [
        f"{c.name},{name},{u},{v}\n"
        for c, view in zip(RIG, VIEWS, strict=True)
        for name, (u, v, _) in zip(("lshoulder", "rshoulder"), view[0, 5:7], strict=True)
    ]
    (tmp_path / "start.csv").write_text("camera,joint,u,v\n" + "".join(rows[::-1]))
    start = gathered([[BLANK]] * 3, cameras=RIG, start=tmp_path / "start.csv").start
    np.testing.assert_allclose(start.keypoints[:, 5:7, :2], np.array(VIEWS)[:, 0, 5:7, :2], 1e-6)


def test_a_detectors_sparse_upper_body_can_start_a_track():
    asked, video = [], open_video([picture(n) for n in range(12)])

    def shoulders(videos, ranges, *_):
        asked.extend(zip(videos, ranges, strict=True))
        return [
            Keypoints(np.array(ranges[0][1::3]), np.array([KEYPOINTS * (np.arange(21) < 7)[:, None]] * 3))
        ]

    inputs = gathered(video, frames="2:11", detect=SimpleNamespace(in_each=shoulders))
    assert asked == [(video, range(2, 11))] and inputs.keypoints[0].frames.tolist() == [3, 6, 9]
    assert inputs.start_frame == 3 and isinstance(inputs.start, Start2D)


@pytest.mark.slow
def test_real_phones_that_began_at_different_times(data):
    views = [read_keypoints(data / f"clips/balance/keypoints_cam0{n}.csv") for n in (1, 3, 4)]
    cut = [view.points[first:] for view, first in zip(views, (10, 0, 25), strict=True)]
    inputs = gathered(None, cut, image_size=(1080, 1920), frame_rate=60)
    for found, view in zip(inputs.keypoints, views, strict=True):
        misses = [np.abs(found.at(50) - view.at(frame))[5:17, :2].mean() for frame in range(100)]
        assert np.argmin(misses) == 60
