"""Camera motion and cuts, on rendered scenes and on warped video."""

import io

import jax
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation

from jaxtrack import InputError
from jaxtrack.io import open_video
from jaxtrack.vision import Camera, CameraMotionEstimator, CutDetector, camera_motion

WIDTH, HEIGHT = 320, 200
CAMERA = Camera.phone(WIDTH, HEIGHT)


def texture(seed, width=WIDTH, height=HEIGHT):
    noise = np.random.default_rng(seed).normal(size=(height, width, 3))
    layers = sum(sd * ndimage.gaussian_filter(noise, (sd, sd, 0), mode="wrap") for sd in (1.5, 4, 12))
    return np.clip(120 + 55 * layers, 0, 255).astype(np.uint8)


def intrinsics(camera, zoom=1.0):
    (fx, fy), (cx, cy) = np.asarray(camera.focal) * zoom, np.asarray(camera.centre) + 0.5
    return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]], float)


def film(scene, camera, rotation, zoom=1.0):
    """What a turned and zoomed camera sees of a larger image, whose middle the unturned camera sees."""
    size = tuple(int(side) for side in camera.size)
    wide = intrinsics(camera)
    wide[:2, 2] += (np.array(scene.shape[1::-1]) - size) / 2
    warp = wide @ rotation.T @ np.linalg.inv(intrinsics(camera, zoom))
    terms = (warp / warp[2, 2]).ravel()[:8].tolist()
    picture = Image.fromarray(np.ascontiguousarray(scene))
    return np.array(picture.transform(size, Image.Transform.PERSPECTIVE, terms, Image.Resampling.BILINEAR))


def turns(degrees):
    return Rotation.from_rotvec(degrees, degrees=True).as_matrix()


def error(motion, rotations):
    """The worst angle from the truth, in degrees."""
    return np.degrees(Rotation.from_matrix(motion.rotation @ rotations.mT).magnitude().max())


def compressed(image):
    file = io.BytesIO()
    Image.fromarray(image).save(file, "JPEG", quality=40)
    return np.asarray(Image.open(file))


@pytest.fixture(scope="module")
def scene():
    return texture(0, 1000, 440)


def test_a_pan_tilt_roll_and_zoom_are_recovered(scene):
    rotations, zooms = turns(np.linspace(0, (4, 22, -5), 40)), np.linspace(1, 1.3, 40)
    images = [film(scene, CAMERA, *view) for view in zip(rotations, zooms, strict=True)]
    motion = camera_motion(iter(images), CAMERA)
    assert error(motion, rotations) < 0.1
    assert np.abs(motion.zoom / zooms - 1).max() < 0.005
    assert motion.known.all()
    assert not (motion.still or motion.cut.any() or motion.travels.any())
    estimator = CameraMotionEstimator(CAMERA)
    rows = [estimator.add(image) for image in images[:5]]
    np.testing.assert_array_equal([row.rotation for row in rows], motion.rotation[:5])


def test_a_shaking_and_jerking_camera_is_followed(scene):
    degrees = np.random.default_rng(1).normal(size=(30, 3)) * 0.5
    degrees[0] = 0
    degrees[15:, 1] += 9
    motion = camera_motion((film(scene, CAMERA, rotation) for rotation in turns(degrees)), CAMERA)
    assert error(motion, turns(degrees)) < 0.1
    assert not motion.cut.any()


def test_a_creeping_pan_is_not_taken_for_noise(scene):
    rotations = turns(np.linspace(0, (0, 0.8, 0), 60))
    motion = camera_motion((film(scene, CAMERA, rotation) for rotation in rotations), CAMERA)
    assert error(motion, rotations) < 0.15


@pytest.mark.parametrize("fisheye", [None, True])
def test_lens_distortion_is_allowed_for(scene, fisheye):
    pose = np.eye(3), np.zeros(3)
    camera = Camera(CAMERA.size, CAMERA.focal, CAMERA.centre, *pose, (-0.15, 0.05), fisheye=fisheye)
    focal, pixels = float(camera.focal[0]), np.stack(np.meshgrid(np.arange(WIDTH), np.arange(HEIGHT)), -1)
    plane, project = np.zeros(pixels.shape), jax.jit(lambda rays: camera.to_pixels(rays))
    for _ in range(30):
        plane += (pixels - np.asarray(project(np.dstack([plane, np.ones((HEIGHT, WIDTH))])))) / focal
    rotations = turns(np.linspace(0, (0, 10, 0), 15))
    rays = (np.dstack([plane, np.ones((HEIGHT, WIDTH))]) @ rotation for rotation in rotations)
    places = ((ray[..., 1::-1] / ray[..., 2:] * focal + (220, 500)).transpose(2, 0, 1) for ray in rays)
    motion = camera_motion((ndimage.map_coordinates(scene[..., 1], at, order=1) for at in places), camera)
    assert error(motion, rotations) < 0.1


@pytest.mark.parametrize("boxed", [False, True])
def test_a_followed_person_and_a_caption_do_not_hide_a_pan(scene, boxed):
    rotations = turns(np.linspace(0, (0, -12, 0), 25))
    images = np.array([film(scene, CAMERA, rotation) for rotation in rotations])
    images[:, 30:, 110:210] = texture(2, 100, 170)
    images[:, 5:25, 60:260] = texture(3, 200, 20)
    motion = camera_motion(images, CAMERA, lambda index: [[110, 30, 210, 200]] if boxed else None)
    assert error(motion, rotations) < 0.1
    assert not motion.travels.any()


def test_a_wrong_focal_length_is_not_taken_for_travel(scene):
    long = Camera(CAMERA.size, 2.5 * CAMERA.focal, CAMERA.centre, np.eye(3), np.zeros(3))
    motion = camera_motion(
        (film(scene, long, turn) for turn in turns(np.linspace(0, (0, 15, 0), 30))), CAMERA
    )
    assert motion.known.all()
    assert not motion.travels.any()
    assert np.abs(motion.zoom - 1).max() < 0.01
    assert error(motion, turns(np.linspace(0, (0, 2.5 * 15, 0), 30))) < 1  # The picture moves as it should.


@pytest.mark.parametrize("trouble", ["person", "plain wall", "belt", "flicker", "noise", "blocked"])
def test_a_still_camera_is_exactly_still(trouble):
    rng, room, other = np.random.default_rng(4), texture(5), texture(6)
    images = np.repeat(room[None], 24, 0)
    if trouble == "plain wall":
        images[:] = 200
    for index, image in enumerate(images):
        if trouble in ("person", "plain wall"):
            image[15:, 45 + index : 245 + index] = other[15:, :200]
        elif trouble == "belt":
            image[120:] = np.roll(other, 3 * index, 1)[120:]
        elif trouble == "flicker":
            image[:] = np.clip(image * rng.uniform(0.55, 1.3), 0, 255)
        elif trouble == "noise":
            image[:] = compressed(np.clip(image + rng.normal(0, 8, image.shape), 0, 255).astype(np.uint8))
        else:
            edge = 40 * index - 100
            image[:, max(edge - 400, 0) : max(edge, 0)] = 30
    motion = camera_motion(images, CAMERA)
    assert motion.still
    assert (motion.rotation == np.eye(3)).all()
    assert (motion.zoom == 1).all()
    assert not (motion.cut.any() or motion.travels.any())


@pytest.mark.parametrize("kind", ["layers", "rushing ground"])
def test_parallax_shows_travel(scene, kind):
    def image(index):
        speeds = (1, 2, 3, 5) if kind == "layers" else (1, 1, 1, 47)
        bands = zip((0, 45, 90, 130), (45, 90, 130, 200), speeds, strict=True)
        return np.concatenate(
            [np.roll(scene[top:end], -speed * index, 1)[:, :WIDTH] for top, end, speed in bands]
        )

    assert camera_motion(map(image, range(30)), CAMERA).travels[6:].all()


def test_a_cut_holds_the_turn_and_the_next_shot_goes_on_from_it(scene):
    rotations = turns(np.linspace(0, (0, 5, 0), 10))
    images = [film(scene, CAMERA, rotation) for rotation in rotations] + [texture(7)] * 5
    images += [film(scene[::-1], CAMERA, rotation) for rotation in rotations]
    motion = camera_motion(images, CAMERA)
    assert np.flatnonzero(motion.cut).tolist() == [10, 15]
    assert (motion.rotation[9:16] == motion.rotation[9]).all()
    assert error(motion, np.concatenate([rotations, [rotations[-1]] * 5, rotations @ rotations[-1]])) < 0.1
    cuts = CutDetector()
    assert [cuts.add(image) for image in images] == motion.cut.tolist()


@pytest.mark.parametrize("size", [(320, 200), (16, 16), (2000, 16)])
@pytest.mark.parametrize("grey", [0, 128])
def test_a_blank_video_is_unknown_and_still(size, grey):
    motion = camera_motion(np.full((3, size[1], size[0], 3), grey, np.uint8), Camera.phone(*size))
    assert motion.still
    assert not (motion.known.any() or motion.cut.any())


def test_no_images_give_no_rows():
    motion = camera_motion([], CAMERA)
    assert (motion.rotation.shape, motion.cut.shape) == ((0, 3, 3), (0,))


def test_bad_input_is_named():
    image = texture(0)
    with pytest.raises(InputError, match=r"image 1 is 160x200.*320x200"):
        camera_motion([image, image[:, :160]], CAMERA)
    with pytest.raises(InputError, match="image 0 must be uint8"):
        camera_motion([image / 255], CAMERA)
    with pytest.raises(InputError, match="boxes of image 0"):
        camera_motion([image], CAMERA, lambda index: np.zeros((2, 3)))


@pytest.mark.slow
def test_a_real_walk_warped_by_a_known_pan_and_zoom(data):
    video = open_video(data / "clips" / "walk" / "video.mp4")
    camera, ease = Camera.phone(*video.size), (1 - np.cos(np.linspace(0, np.pi, len(video)))) / 2
    rotations, zooms = turns(ease[:, None] * (1, 10, 0)), 1 + 0.2 * ease
    images = (film(image, camera, *view) for image, *view in zip(video, rotations, zooms, strict=True))
    motion = camera_motion(images, camera)
    assert error(motion, rotations) < 0.1
    assert np.abs(motion.zoom / zooms - 1).max() < 0.005
    assert not (motion.travels.any() or motion.cut.any())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("clip", "frames", "kind", "cuts"),
    [
        ("upper_sign", (0, 109), "still", []),
        ("treadmill_run", (200, 260), "still", []),
        ("pushup", (70, 260), "still", [84, 251]),
        ("tennis", (250, 312), "turns", []),
        ("pan_run", (22, 80), "travels", []),
        ("sprint", (540, 620), "travels", []),
        ("crossing", (110, 160), "travels", []),
    ],
)
def test_real_cameras(data, clip, frames, kind, cuts):
    video = open_video(data / "clips" / clip / "video.mp4")
    motion = camera_motion(video.read(*frames), Camera.phone(*video.size))
    assert motion.still == (kind == "still")
    assert motion.travels.mean() > 0.7 if kind == "travels" else not motion.travels.any()
    assert (frames[0] + np.flatnonzero(motion.cut)).tolist() == cuts
