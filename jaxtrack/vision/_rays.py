"""From pixels back to rays, in NumPy."""

import numpy as np
from jaxtyping import Float

from jaxtrack.vision._camera import Camera


def undistort(pixels: Float[np.ndarray, "*n 2"], camera: Camera) -> Float[np.ndarray, "*n 2"]:
    """The x / z and y / z that `Camera.to_pixels` takes to these pixels; NaN beyond a fisheye's rim."""
    seen = (pixels - np.asarray(camera.centre, float)) / np.asarray(camera.focal)
    terms, plane = np.asarray(camera.distortion, float), seen
    with np.errstate(all="ignore"):
        if camera.fisheye:
            angle = radius = np.linalg.norm(seen, axis=-1, keepdims=True) + 1e-12
            for _ in range(20):
                angle = radius / np.polyval([*terms[3::-1], 1], angle**2)
            plane = np.where(angle < 1.5, seen * np.tan(angle) / radius, np.nan)
        elif terms.any():
            k1, k2, p1, p2, k3 = terms
            for _ in range(20):
                x, y = np.moveaxis(plane, -1, 0)
                r2 = np.minimum(x * x + y * y, 2)
                shift = np.stack(
                    [2 * p1 * x * y + p2 * (r2 + 2 * x * x), p1 * (r2 + 2 * y * y) + 2 * p2 * x * y], -1
                )
                plane = (seen - shift) / np.polyval([k3, k2, k1, 1], r2)[..., None]
    return plane
