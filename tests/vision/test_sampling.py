"""Blurring, against SciPy."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from jaxtrack.vision import blur


@pytest.mark.parametrize("shape", [(40, 33), (3, 40, 9), (2, 3, 7, 40)])
@pytest.mark.parametrize("sd", [0.1, 0.6, 1.0, 4.0])
def test_a_blur_is_the_gaussian_mean_of_the_pixels_within_the_image(shape, sd):
    planes = np.random.default_rng(0).random(shape, np.float32)
    total, weight = (
        gaussian_filter(x, sd, mode="constant", truncate=6, axes=(-2, -1)) for x in (planes, 0 * planes + 1)
    )
    np.testing.assert_allclose(blur(planes, sd), total / weight, atol=1e-4)
