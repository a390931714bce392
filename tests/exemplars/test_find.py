import json

import jax
import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage

from experiments import automatic_start
from experiments._report import Options
from jaxtrack import InputError
from jaxtrack.body import Body
from jaxtrack.exemplars import find_person
from jaxtrack.tracker import Frame
from jaxtrack.tracker._search import Search, _median
from jaxtrack.vision import Camera

BODY, LIMBS = Body.human(), slice(5, 17)
CAMERA = Camera.phone(480, 360)
RANDOM = np.random.default_rng(0)
SCENE = 130 + 150 * ndimage.gaussian_filter(RANDOM.normal(size=(360, 480, 3)), (4, 4, 1))
STRIDE = {
    "left_hip_flexion": 0.45,
    "right_hip_flexion": -0.25,
    "right_knee_flexion": 0.4,
    "left_shoulder_flexion": -0.4,
    "right_shoulder_flexion": 0.3,
    "right_elbow_flexion": 0.6,
}


@jax.jit
def seen(pose, camera):
    view = BODY.view(pose, camera)
    return view.outline.boundary(), camera.project(view.joints)


def photo(*places, camera=CAMERA, scene=SCENE):
    """Walkers at these (x, y) in a noisy image, and the first one's joints."""
    canvas, joints = Image.fromarray(np.clip(scene, 0, 255).astype(np.uint8)), None
    for x, y in reversed(places):
        polygons, joints = seen(BODY.pose(root_x=x, root_y=y, root_z=0.89, heading=-0.5, **STRIDE), camera)
        for index, polygon in enumerate(np.asarray(polygons)):
            ImageDraw.Draw(canvas).polygon(polygon.ravel().tolist(), fill=(190 - 8 * index, 50, 40))
    noise = np.random.default_rng(len(places)).normal(0, 2, scene.shape)
    return np.clip(np.asarray(canvas) + noise, 0, 255).astype(np.uint8), joints


def errors(found, joints):
    """Each hypothesis's mean error over the limb joints, as a share of the person's height in the image."""
    distances = np.linalg.norm(np.array(found)[:, LIMBS, :2] - np.asarray(joints)[LIMBS], axis=2)
    return distances.mean(axis=1) / np.linalg.norm(joints[0] - joints[-1])


EMPTY = np.clip(SCENE, 0, 255).astype(np.uint8)


def test_finds_a_walker_despite_a_shadow_and_a_change_of_exposure():
    v, u = np.mgrid[:360, :480]
    shadow = 1 - 0.35 * (((u - 290) / 70) ** 2 + ((v - 305) / 10) ** 2 < 1)
    image, joints = photo((0.0, 4.0), scene=1.1 * SCENE * shadow[..., None])
    found = find_person(image, EMPTY, CAMERA)
    assert errors(found, joints).min() < 0.03
    assert len(found) > 1
    assert all(errors([other], found[0][:, :2]) > 0.02 for other in found[1:])
    np.testing.assert_array_equal(find_person(image, EMPTY, CAMERA), found)


def test_a_rolled_camera_still_knows_which_way_is_up():
    roll = np.array([[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]])
    camera = Camera(
        CAMERA.size, CAMERA.focal, CAMERA.centre, roll @ CAMERA.rotation, roll @ CAMERA.translation
    )
    image, joints = photo((0.0, 4.0), camera=camera)
    assert errors(find_person(image, EMPTY, camera), joints).min() < 0.03


def test_takes_the_nearer_of_two_people_unless_told_where_to_look():
    image, nearer = photo((-0.8, 4.0), (1.8, 6.0))
    further = photo((1.8, 6.0))[1]
    assert errors(find_person(image, EMPTY, CAMERA), nearer).min() < 0.03
    assert errors(find_person(image, EMPTY, CAMERA, near=further[11]), further).min() < 0.03


def test_finds_nobody_in_noise_a_box_a_ghost_or_a_moved_camera():
    boxed = photo()[0]
    boxed[150:300, 150:330] = (190, 50, 40)
    assert find_person(photo()[0], EMPTY, CAMERA) == []
    assert find_person(boxed, EMPTY, CAMERA) == []
    assert find_person(EMPTY, photo((0.0, 4.0))[0], CAMERA) == []
    assert find_person(np.roll(EMPTY, 30, axis=1), EMPTY, CAMERA) == []


def test_the_search_finds_a_person_who_stands_still_for_most_of_the_clip():
    image, joints = photo((-1.0, 4.0))
    images = [image] * 11 + [photo((x, 4.0))[0] for x in (-0.3, 0.3, 0.9, 1.5, 2.1)]
    np.testing.assert_array_equal(_median(images), np.sort(images, axis=0)[8])
    search = Search(CAMERA, [Frame(index, 0.0, (other,)) for index, other in enumerate(images)], None)
    assert errors(search(Frame(0, 0.0, (image,))), joints).min() < 0.03


def test_a_real_walker_is_found_within_20_pixels(data, tmp_path):
    automatic_start.main(Options(data, quick=True, json=tmp_path / "figures.json", out=tmp_path))
    walk = json.loads((tmp_path / "figures.json").read_text())["walk"]
    assert walk["first_near"] == walk["frames"] == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"image": SCENE}, "image must be uint8"),
        ({"background": EMPTY[1:]}, "background has"),
        ({"camera": None}, "Camera.phone"),
        ({"camera": Camera.phone(1920, 1080)}, "1920x1080"),
        ({"height": -1.0}, "height"),
        ({"near": (1, 2, 3)}, "near"),
        ({"count": 0}, "count"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(InputError, match=message):
        find_person(**{"image": EMPTY, "background": EMPTY, "camera": CAMERA} | change)
