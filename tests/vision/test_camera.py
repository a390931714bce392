import cv2
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

from jaxtrack import InputError
from jaxtrack.vision import Camera, PackedImage, blur

TURN, SHIFT = np.array([0.3, -0.2, 0.1]), np.array([0.1, -0.3, 4.0])
LENS = np.array([0.13, -0.28, 0.002, -0.001, 0.21])
CAMERA = Camera((720, 1280), (910, 915), (366, 638), cv2.Rodrigues(TURN)[0], SHIFT, LENS)
POINTS = np.random.default_rng(0).uniform(-1, 1, (50, 3))


def test_projection_matches_opencv():
    matrix = np.array([[910.0, 0, 366], [0, 915, 638], [0, 0, 1]])
    expected = cv2.projectPoints(POINTS, TURN, SHIFT, matrix, LENS)[0][:, 0]
    np.testing.assert_allclose(CAMERA.project(POINTS), expected, atol=1e-3)


def test_a_crop_keeps_pixel_centres_at_whole_numbers():
    cropped = CAMERA.cropped(jnp.array([100.0, 200.0]), 0.25, (160, 160))
    expected = (np.asarray(CAMERA.project(POINTS)) + 0.5 - (100, 200)) / 4 - 0.5
    np.testing.assert_allclose(cropped.project(POINTS), expected, atol=1e-3)


def test_a_wrong_shape_is_named():
    with pytest.raises(InputError, match="rotation"):
        Camera((720, 1280), (910, 915), (366, 638), TURN, SHIFT)


def test_packed_sampling_is_bilinear_and_blur_is_gaussian():
    rng = np.random.default_rng(0)
    image, points = rng.integers(0, 256, (2, 30, 40)) / 255, rng.uniform(-3, 43, (2, 200))
    expected = [ndimage.map_coordinates(plane, points[::-1], order=1, mode="nearest") for plane in image]
    np.testing.assert_allclose(
        PackedImage(jnp.float32(image)).sample(jnp.float32(points)), expected, atol=2e-3
    )
    inner = np.s_[:, 7:-7, 7:-7]
    np.testing.assert_allclose(
        blur(jnp.float32(image), 1.5)[inner], ndimage.gaussian_filter(image, (0, 1.5, 1.5))[inner], atol=1e-3
    )


def test_cropping_on_the_host_compiles_nothing(caplog):
    camera = Camera.phone(2160, 3840)
    jax.clear_caches()
    with jax.log_compiles():
        cropped = camera.cropped(np.zeros(2), 0.5, (1080, 1920))
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(cropped.centre, Camera.phone(1080, 1920).centre)
