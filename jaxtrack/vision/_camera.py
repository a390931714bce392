"""The perspective camera with OpenCV's lens distortion, ordinary or fisheye."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxtrack._errors import InputError
from jaxtrack._numerics.tracing import is_traced

_NEAREST = 0.05  # metres; nearer points, and those behind the camera, project as if they were here
_PHONE_FIELD_OF_VIEW = 65.0  # degrees across the longer side: a phone's main lens in video mode
_PHONE_HEIGHT = 1.3  # metres


def _array(value: ArrayLike | Sequence) -> Array:
    """As float32. Known values go through NumPy, since JAX would compile a program for each shape."""
    if is_traced(value):
        return jnp.asarray(value, dtype=jnp.float32)
    return jax.device_put(np.array(value, np.float32))


def _floats(value: ArrayLike | Sequence, name: str, shape: tuple[int, ...]) -> Array:
    array = _array(value)
    if array.shape != shape:
        raise InputError(f"a camera's {name} must have shape {shape}, not {array.shape}")
    return array


class Camera(eqx.Module):
    """A calibrated camera: x right, y down, z forward, and pixel centres at whole numbers.

    Attributes:
        size: width and height of the image, in pixels.
        focal: focal lengths (fx, fy), in pixels.
        centre: principal point (cx, cy), in pixels.
        rotation: world-to-camera rotation matrix.
        translation: world origin in the camera's frame, in metres.
        distortion: OpenCV's (k1, k2, p1, p2, k3); those left out are zero. For a fisheye, (k1, k2, k3, k4).
        fisheye: given as True for the model of `cv2.fisheye` (Kannala and Brandt, 2006). It is held as 1,
            or as None for an ordinary lens, which then costs nothing. An ordinary lens that is to be
            stacked with fisheyes takes 0.0.
    """

    size: Float[Array, "2"]
    focal: Float[Array, "2"]
    centre: Float[Array, "2"]
    rotation: Float[Array, "3 3"]
    translation: Float[Array, "3"]
    distortion: Float[Array, "5"]
    name: str = eqx.field(static=True)
    fisheye: Float[Array, ""] | None = None

    def __init__(
        self,
        size: ArrayLike | Sequence,
        focal: ArrayLike | Sequence,
        centre: ArrayLike | Sequence,
        rotation: ArrayLike | Sequence,
        translation: ArrayLike | Sequence,
        distortion: ArrayLike | Sequence = (),
        name: str = "cam_01",
        fisheye: ArrayLike | None = None,
    ) -> None:
        self.size = _floats(size, "size", (2,))
        self.focal = _floats(focal, "focal", (2,))
        self.centre = _floats(centre, "centre", (2,))
        self.rotation = _floats(rotation, "rotation", (3, 3))
        self.translation = _floats(translation, "translation", (3,))
        xp: Any = jnp if is_traced(distortion) else np
        given = xp.asarray(distortion, np.float32).ravel()
        self.distortion = _floats(xp.pad(given, (0, max(0, 5 - given.size))), "distortion", (5,))
        self.name = name
        self.fisheye = None if fisheye is None or fisheye is False else _floats(fisheye, "fisheye", ())

    @classmethod
    def phone(cls, width: int, height: int, field_of_view: float | None = None) -> "Camera":
        """A phone: level, 1.3 m above the origin, facing +y, and by default 65° across the longer side."""
        focal = max(width, height) / 2 / np.tan(np.radians(field_of_view or _PHONE_FIELD_OF_VIEW) / 2)
        rotation = [[1, 0, 0], [0, 0, -1], [0, 1, 0]]
        centre = ((width - 1) / 2, (height - 1) / 2)
        return cls((width, height), (focal, focal), centre, rotation, (0, _PHONE_HEIGHT, 0))

    @property
    def position(self) -> Float[Array, "3"]:
        """The centre of projection in the world, in metres."""
        return -jnp.sum(self.rotation * self.translation[:, None], axis=0)

    def to_camera(self, points: Float[ArrayLike, "*n 3"]) -> Float[Array, "*n 3"]:
        """World points in the camera's frame."""
        return jnp.matmul(jnp.asarray(points), self.rotation.T, precision="highest") + self.translation

    def to_pixels(self, points: Float[Array, "*n 3"]) -> Float[Array, "*n 2"]:
        """Pixels (u, v) of points in the camera's frame."""
        inverse_depth = 1 / jnp.maximum(points[..., 2], _NEAREST)
        x, y = points[..., 0] * inverse_depth, points[..., 1] * inverse_depth
        k1, k2, p1, p2, k3 = self.distortion
        # The polynomial is fitted inside the image and explodes far outside it.
        r2 = jnp.minimum(x * x + y * y, 2.0)
        radial = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
        u = x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x)
        v = y * radial + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y
        if self.fisheye is not None:
            stretch = self._fisheye_stretch(x * x + y * y)
            u, v = jnp.where(self.fisheye > 0, x * stretch, u), jnp.where(self.fisheye > 0, y * stretch, v)
        return jnp.stack([u * self.focal[0] + self.centre[0], v * self.focal[1] + self.centre[1]], -1)

    def _fisheye_stretch(self, r2: Array) -> Array:
        """The distorted radius over the pinhole's, whose square is `r2`."""
        radius = jnp.sqrt(r2 + 1e-12)
        angle = jnp.arctan(radius)
        k1, k2, k3, k4, _ = self.distortion
        a2 = angle * angle
        return angle / radius * (1 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4))))

    def project(self, points: Float[ArrayLike, "*n 3"]) -> Float[Array, "*n 2"]:
        """Pixels (u, v) of world points."""
        return self.to_pixels(self.to_camera(points))

    def cropped(self, corner: ArrayLike, scale: ArrayLike, size: tuple[int, int]) -> "Camera":
        """The camera of a crop, `scale` times the source's resolution, of `size` pixels.

        `corner` is the crop's top left corner, measured from the source's top left corner.
        """
        xp: Any = jnp if is_traced((self, corner, scale)) else np  # on the host, nothing need be compiled
        given = self.centre, self.focal, corner, scale
        centre, focal, shift, factor = (xp.asarray(x, self.focal.dtype) for x in given)
        centre = (centre + 0.5 - shift) * factor - 0.5
        return dataclasses.replace(self, size=xp.array(size), focal=focal * factor, centre=centre)
