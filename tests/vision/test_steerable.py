import numpy as np
import pytest
from scipy import ndimage, special

from jaxtrack import InputError
from jaxtrack.vision import SteerablePyramid


def rotated_filters(wavelength, angle):
    """Freeman and Adelson's G2 and H2, sampled in rotated coordinates."""
    y, x = np.mgrid[-24:25, -24:25] * np.pi / wavelength
    s, bell = x * np.cos(angle) + y * np.sin(angle), np.exp(-(x**2) - y**2)
    gain = (np.pi / wavelength) ** 2 * 2 / (np.sqrt(np.pi) * 1.254 * 0.978)
    return gain * (0.9213 * (2 * s**2 - 1) - 0.978j * (s**3 - 2.254 * s)) * bell


@pytest.mark.parametrize("wavelength", [4, 7.5])
def test_steering_agrees_with_rotated_filters(wavelength):
    image = np.random.default_rng(0).uniform(size=(40, 48))
    pyramid = SteerablePyramid(image, [wavelength])
    points = np.moveaxis(np.mgrid[:40, :48][::-1], 0, -1)
    for angle in (0.0, 0.4, np.pi / 2, 2.3, 4.0):
        kernel = rotated_filters(wavelength, angle)
        even, odd = (ndimage.correlate(image, part, mode="nearest") for part in (kernel.real, kernel.imag))
        steered = pyramid.response(points, np.broadcast_to([np.cos(angle), np.sin(angle)], points.shape))
        # The published constants have three or four digits.
        np.testing.assert_allclose(
            steered[..., 0], even + 1j * odd, atol=0.01 * np.abs(even + 1j * odd).max()
        )


def test_a_unit_step_has_amplitude_one_and_phase_of_a_quarter_turn():
    normal, point = np.array([0.6, 0.8]), np.array([23.3, 20.6])
    v, u = np.mgrid[:40, :48]
    image = special.ndtr(((u - point[0]) * normal[0] + (v - point[1]) * normal[1]) / 0.4)
    (response,) = SteerablePyramid(image, [16]).response(point, normal)
    assert abs(response - 1j) < 0.03


def test_the_pair_is_in_quadrature_and_tuned_to_its_wavelength():
    points = np.stack([np.arange(16, 32), np.full(16, 20)], -1)

    def amplitudes(period):
        grating = 0.5 + 0.5 * np.sin(2 * np.pi * np.arange(48) / period) * np.ones((40, 1))
        return np.abs(SteerablePyramid(grating, [7.5]).response(points, np.tile([1, 0], (16, 1))))

    assert np.ptp(amplitudes(7.5)) < 0.08 * amplitudes(7.5).mean()
    assert amplitudes(7.5).mean() > max(amplitudes(6).mean(), amplitudes(10).mean())


def test_a_flat_image_gives_no_response_and_bytes_are_scaled():
    assert np.abs(SteerablePyramid(np.ones((40, 48)), [4]).basis).max() < 1e-6
    image = np.random.default_rng(1).integers(0, 256, (40, 48), dtype=np.uint8)
    np.testing.assert_allclose(*(SteerablePyramid(i, [4]).basis for i in (image, image / 255)), atol=1e-6)


def test_bad_input_is_named():
    with pytest.raises(InputError, match="grey image"):
        SteerablePyramid(np.zeros((9, 9, 3)), [4])
    for wavelengths in ([], [2], [np.nan]):
        with pytest.raises(InputError, match="wavelengths"):
            SteerablePyramid(np.zeros((9, 9)), wavelengths)
    with pytest.raises(InputError, match="points and normals"):
        SteerablePyramid(np.zeros((40, 48)), [4]).response(np.zeros((3, 2)), np.zeros((4, 2)))
