"""BlazePose on single images, against MediaPipe's own output."""

import sys
import tomllib

import numpy as np
import pytest

from jaxtrack import InputError, detect
from jaxtrack.body import JOINTS
from jaxtrack.detect._region import Region
from jaxtrack.io import open_video, read_keypoints


def first_frame(data, clip):
    folder = data / "clips" / clip
    frame = int(tomllib.loads((folder / "clip.toml").read_text())["frames"].split(":")[0])
    return open_video(folder / "video.mp4")[frame], read_keypoints(folder / "keypoints.csv").at(frame)


def error(points, reference):
    """The mean distance from the confident joints of the reference, in torsos."""
    torso = np.linalg.norm(reference[5:7, :2].mean(0) - reference[11:13, :2].mean(0))
    return np.linalg.norm((points - reference)[reference[:, 2] > 0.8, :2], axis=1).mean() / torso


@pytest.mark.parametrize("clip", ["walk", "pushup", "upper_sign", "parkour_kong"])
def test_it_agrees_with_mediapipe(blazepose, data, clip):
    image, reference = first_frame(data, clip)
    assert error(blazepose(image)[0], reference) < 0.05


def test_joints_outside_the_image_have_no_confidence(blazepose, data):
    (points,) = blazepose(first_frame(data, "upper_sign")[0])
    assert points[JOINTS.index("left_knee") :, 2].max() == 0
    assert points[: JOINTS.index("left_elbow"), 2].min() > 0.9


def test_a_person_upside_down_is_found(blazepose, data):
    image, reference = first_frame(data, "walk")
    points = blazepose(image[::-1, ::-1])[0]
    points[:, :2] = np.array(image.shape[1::-1]) - 1 - points[:, :2]
    assert error(points, reference) < 0.08


@pytest.mark.parametrize("shape", [(240, 320, 3), (240, 320), (16, 900, 4), (1, 1, 3)])
def test_a_blank_image_holds_nobody(blazepose, shape):
    assert blazepose(np.full(shape, 128, np.uint8)).shape == (0, len(JOINTS), 3)


@pytest.mark.parametrize("image", [np.zeros((40, 40, 3)), np.zeros((3, 40, 40), np.uint8), "a.png"])
def test_what_is_no_image_is_refused(blazepose, image):
    with pytest.raises(InputError, match="uint8 of shape"):
        blazepose(image)


def test_without_the_extra_the_message_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "ai_edge_litert", None)
    monkeypatch.setitem(sys.modules, "ai_edge_litert.interpreter", None)
    assert not detect.available()
    with pytest.raises(InputError, match=r"jaxtrack\[detect\]"):
        detect.BlazePose()


@pytest.mark.parametrize(("side", "angle"), [(40, 0.0), (90, 0.7), (400, -2.0), (900, 3.0)])
def test_a_crop_shows_the_pixels_that_its_points_map_to(side, angle):
    v, u = np.mgrid[:200, :250]
    image = np.stack([u, v, 0 * u], -1).astype(np.uint8)
    region = Region(np.array([100.3, 80.6]), side, angle)
    centres = (np.arange(64) + 0.5) / 64
    pixels = region.to_image(np.stack(np.meshgrid(centres, centres), -1))
    inside = ((pixels > 0) & (pixels < (240, 190))).all(-1)
    for border in ("edge", "constant"):
        # Pillow rounds down.
        assert np.abs(region.crop(image, 64, border)[..., :2] + 0.5 - pixels)[inside].max() < 0.51
    assert np.abs(region.crop(image, 64, "edge")[..., :2] - np.clip(pixels, 0, (249, 199))).max() < 10
