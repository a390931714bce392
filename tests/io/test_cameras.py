import dataclasses

import cv2
import jax
import numpy as np
import pytest

from jaxtrack import InputError
from jaxtrack.io import open_video, read_cameras
from jaxtrack.io.cameras import read_calibration
from jaxtrack.io.cameras._match import match_camera, turned
from jaxtrack.vision import Camera
from tests.io.scene import CALIBRATION, CAMERA, START, picture, write_video

MATRIX = np.array([[900, 0, 300.5], [0, 880, 250], [0, 0, 1]])
DISTORTION, ROTATION, TRANSLATION = (
    np.array([0.1, -0.2, 0.01, -0.02, 0.05]),
    np.array([1.5, 0.1, -0.1]),
    np.array([0.1, 1, 0.5]),
)


def opencv_file(path):
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    values = {"camera_matrix": MATRIX, "distortion_coefficients": DISTORTION[None], "rvec": ROTATION[None]}
    for name, value in (
        {"image_width": 640, "image_height": 480, "tvec": TRANSLATION[None]} | values
    ).items():
        storage.write(name, value)
    storage.release()
    return path


@pytest.mark.parametrize("suffix", ["yml", "xml", "json"])
def test_opencv_files_project_as_opencv_does(tmp_path, suffix):
    (camera,) = read_cameras(opencv_file(tmp_path / f"camera.{suffix}"))
    expected = cv2.projectPoints(START.astype(float), ROTATION, TRANSLATION, MATRIX, DISTORTION)[0][:, 0]
    np.testing.assert_allclose(camera.project(START), expected, atol=1e-2)


def test_other_units_and_axes(tmp_path):
    path = tmp_path / "cameras.toml"
    path.write_text(CALIBRATION.replace("1.5707963", "3.1415927").replace("[0, 1, 0]", "[0, 1000, 0]"))
    (camera,) = read_cameras(path, scale=0.001, up="y")
    np.testing.assert_allclose(camera.project(START), CAMERA.project(START), atol=1e-3)


def test_cameras_keep_their_order(tmp_path):
    path = tmp_path / "cameras.toml"
    for keys, expected in [
        (["b", "a"], ["b", "a"]),
        (["cam_1", "cam_10", "cam_2"], ["cam_1", "cam_2", "cam_10"]),
    ]:
        path.write_text("".join(CALIBRATION.replace("cam_01", key) for key in keys) + "[metadata]\nerror = 0")
        assert [camera.name for camera in read_cameras(path)] == expected


def test_sample_calibrations(data):
    counts = {path.name: len(read_cameras(path)) for path in (data / "formats/calibration").iterdir()}
    assert sorted(counts.values()) == [1, 3, 4, 4]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CALIBRATION + "distortion_model = 'double_sphere'", "lens model 'double_sphere'"),
        (CALIBRATION.replace("[0, 0, 0, 0]", "[0, 0, 0, 0, 1]") + "fisheye = true", "beyond k1, k2, k3, k4"),
        (CALIBRATION + "k5 = 0.1", "distortion terms"),
        (CALIBRATION + "dist = [0.1, 0, 0, 0]\nk1 = 0.2", "distortions that differ"),
        (CALIBRATION + "units = 'squares'", "unit .squares."),
        (CALIBRATION.replace("translation", "t0"), "no `translation`"),
        (CALIBRATION.replace("matrix", "m"), "no `matrix`"),
        (CALIBRATION.replace("1.5707963", "90"), "radians"),
        (CALIBRATION.replace("1.5707963", "nan"), "not finite"),
        (CALIBRATION.replace("[[150", "[[-150"), "fx, fy > 0"),
        (CALIBRATION.replace("[0, 0, 0, 0]", "[0, 0, 0, 0, 0, 1, 0, 0]"), "distortion terms"),
        (CALIBRATION[:-4], "not a readable calibration"),
        ("a = " + "[" * 100_000, "not a readable calibration"),
        ("%YAML:1.0\na: &a [1]\nb: [*a, *a]", "aliases"),
        ("#" * 5_000_000, "limit"),
    ],
    ids=lambda value: value[-20:],
)
def test_refusals(tmp_path, text, cause):
    (tmp_path / "cameras.toml").write_text(text)
    with pytest.raises(InputError, match=f"cameras.toml.*{cause}"):
        read_cameras(tmp_path / "cameras.toml")


def test_a_turned_camera_sees_the_turned_image(tmp_path):
    (camera,) = read_cameras(opencv_file(tmp_path / "camera.yml"))
    u, v = np.asarray(camera.project(START)).T
    np.testing.assert_allclose(turned(camera, 1).project(START), np.stack([v, 639 - u], 1), atol=1e-2)


@pytest.mark.parametrize("turns", [1, 2, 3])
@pytest.mark.parametrize("calibrated_as_stored", [True, False])
def test_a_rotated_video_gets_the_upright_camera(tmp_path, turns, calibrated_as_stored):
    video = open_video(write_video(tmp_path / "a.mp4", [np.rot90(picture(0), -turns)], rotation=90 * turns))
    notes = []
    camera = match_camera(
        turned(CAMERA, 4 - turns) if calibrated_as_stored else CAMERA, video, "c", True, notes
    )
    np.testing.assert_allclose(camera.project(START), CAMERA.project(START), atol=1e-3)
    assert len(notes) == calibrated_as_stored


def test_a_video_of_another_size():
    notes, pixels = [], np.asarray(CAMERA.project(START))
    doubled = match_camera(CAMERA, open_video([picture(0, (320, 240))]), "c", True, notes)
    np.testing.assert_allclose(doubled.project(START), 2 * pixels + 0.5, atol=1e-3)
    padded = match_camera(CAMERA, open_video([picture(0, (152, 120))]), "c", True, notes)
    np.testing.assert_allclose(padded.project(START), pixels)
    assert len(notes) == 2
    with pytest.raises(InputError, match=r"160x120, but .* is 120x160"):
        match_camera(CAMERA, open_video([picture(0, (120, 160))]), "c", True, notes)


def test_a_fisheye_projects_as_opencv_does_and_survives_cropping_stacking_and_storing(scene):
    lens = np.array([0.08, -0.03, 0.01, -0.002])
    rotation = cv2.Rodrigues(ROTATION)[0]
    camera = Camera((160, 120), (90, 88), (80, 60), rotation, TRANSLATION, lens, fisheye=True)
    matrix, points = np.array([[90.0, 0, 80], [0, 88, 60], [0, 0, 1]]), START * [9.0, 1, 1]
    expected = cv2.fisheye.projectPoints(points[None], ROTATION, TRANSLATION, matrix, lens)[0][0]
    np.testing.assert_allclose(camera.project(points), expected, atol=1e-3)
    np.testing.assert_allclose(
        camera.cropped(np.zeros(2), 2.0, (320, 240)).project(points), 2 * expected + 0.5, atol=1e-3
    )
    rig = jax.tree.map(lambda *leaves: np.stack(leaves), camera, dataclasses.replace(CAMERA, fisheye=0.0))
    pixels = jax.vmap(lambda one: one.project(points))(rig)
    np.testing.assert_allclose(pixels, [expected, CAMERA.project(points)], atol=1e-3)
    stored = scene.track(cameras=camera).cameras[0]
    np.testing.assert_allclose(stored.project(points), expected, atol=1e-3)


LENS = '"size": [64, 48], "camera_matrix": [[9, 0, 3], [0, 9, 2], [0, 0, 1]]'


@pytest.mark.parametrize(
    "terms",
    [
        '"distortion_coeffs": [[-0.3, 0.1, 0.01, 0, 0.2]]',
        '"lensDistortion": [-0.3, 0.1, 0.01, 0, 0.2], "distance_to_board": 3',
        '"k1": -0.3, "k2": 0.1, "p1": 0.01, "k3": 0.2',
        '"distortion": {"k1": -0.3, "k2": 0.1, "p1": 0.01, "k3": 0.2}',
        '"lens": {"dist_coeffs": [-0.3, 0.1, 0.01, 0, 0.2]}',
        '"RadialDistortion": [-0.3, 0.1, 0.2], "TangentialDistortion": [0.01, 0]',
    ],
)
def test_distortion_is_found_under_any_key(tmp_path, terms):
    (tmp_path / "a.json").write_text(f"{{{LENS}, {terms}}}")
    np.testing.assert_allclose(
        read_cameras(tmp_path / "a.json")[0].distortion, [-0.3, 0.1, 0.01, 0, 0.2], 1e-6
    )


def test_distortion_that_is_stated_once_for_all_cameras(tmp_path):
    (tmp_path / "a.json").write_text(f'{{"distortion": [0.5, 0, 0, 0], "d1": {{{LENS}}}, "d2": {{{LENS}}}}}')
    assert [camera.distortion[0] for camera in read_cameras(tmp_path / "a.json")] == [0.5, 0.5]


def test_a_placing_that_is_not_understood_is_named(tmp_path):
    (tmp_path / "a.json").write_text(f'{{{LENS}, "position": [0, 1, 2]}}')
    assert "`position`" in read_calibration(tmp_path / "a.json").notes[0]


def test_caliscope_with_a_fisheye_and_a_unit(tmp_path):
    tables = [
        CALIBRATION.replace("cam_01", f"cameras.{n}").replace("[0, 1, 0]", "[0, 100, 0]") for n in range(3)
    ]
    text = f"units = 'cm'\n{tables[0]}error = 'null'\n{tables[1]}ignore = true\n{tables[2]}fisheye = true"
    (tmp_path / "camera_array.toml").write_text(text)
    first, second = read_cameras(tmp_path / "camera_array.toml")
    assert (first.name, first.fisheye, second.name, second.fisheye) == ("cam_0", None, "cam_2", 1)
    np.testing.assert_allclose(first.project(START), CAMERA.project(START), atol=1e-3)


def easymocap_files(folder):
    placing = {"R": ROTATION[:, None], "Rot": cv2.Rodrigues(ROTATION)[0], "T": TRANSLATION[:, None]}
    for name, values in {"intri": {"K": MATRIX, "dist": DISTORTION[None]}, "extri": placing}.items():
        storage = cv2.FileStorage(str(folder / f"{name}.yml"), cv2.FILE_STORAGE_WRITE)
        storage.write("names", ["01", "left_2"])
        for camera in ("01", "left_2"):
            for key, value in values.items():
                storage.write(f"{key}_{camera}", value)
        storage.release()


@pytest.mark.parametrize("given", ["intri.yml", "extri.yml", ""])
def test_easymocap(tmp_path, given):
    easymocap_files(tmp_path)
    cameras = read_cameras(tmp_path / given)
    expected = cv2.projectPoints(START.astype(float), ROTATION, TRANSLATION, MATRIX, DISTORTION)[0][:, 0]
    assert [camera.name for camera in cameras] == ["01", "left_2"]
    np.testing.assert_allclose(cameras[1].project(START), expected, atol=1e-2)


def test_a_pickle_is_named_and_not_opened(tmp_path):
    (tmp_path / "a.pickle").write_bytes(b"\x80\x04N.")
    with pytest.raises(InputError, match=r"OpenCap.*convert it to TOML"):
        read_cameras(tmp_path / "a.pickle")
