"""Frames cut down to their windows before they go to the device.

A filter can crop whole frames itself. When frames are streamed, sending only the window lets every video
share one compiled program, and makes a large video cost little more than its decoding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8
from PIL import Image

from jaxtrack.cues import Hint, Scene
from jaxtrack.tracker._window import SIZE, Window
from jaxtrack.vision import Camera

_ROWS_PER_PIXEL = 3  # of the source that a pixel of a crop averages, at least; the others are not read
# Neighbours are first averaged, down to this many for each pixel. At 1, which is quicker, errors were higher.
_LEFT_TO_FILTER = 1.5


class Crops(NamedTuple):
    """One frame's windows and what is in them, with a first axis over the cameras."""

    cameras: Camera
    windows: Window
    images: UInt8[Array, "cameras size size 3"] | None
    backgrounds: UInt8[Array, "cameras size size 4"] | None
    keypoints: Float[Array, "cameras joints 3"] | None
    seconds: Float[Array, ""]
    hint: Hint | None = None

    @property
    def scene(self) -> Scene:
        """The observation for a `PoseFilter` that does not crop."""

        def planes(images: Array | None) -> Array | None:
            return None if images is None else images.transpose(0, 3, 1, 2).astype(jnp.float32) / 255

        return Scene(
            planes(self.images),
            jax.vmap(Window.valid)(self.windows, self.cameras.size),
            planes(self.backgrounds),
            None if self.keypoints is None else jax.vmap(Window.keypoints)(self.windows, self.keypoints),
            self.seconds,
            jax.vmap(Window.camera)(self.windows, self.cameras),
            self.hint,
        )


def _mean_of_rows(image: np.ndarray, count: int) -> np.ndarray:
    """Each `count` rows as one. NumPy adds whole rows at once, where Pillow would first unpack each pixel."""
    if count == 1:
        return np.ascontiguousarray(image)
    whole = len(image) // count
    total = np.full((whole, *image.shape[1:]), count // 2, np.uint16)
    for row in range(count):
        total += image[row : whole * count : count]
    total //= count
    rest = image[whole * count :]
    parts = [total, rest.mean(0, keepdims=True, dtype=np.float32) + 0.5] if len(rest) else [total]
    return np.concatenate(parts, dtype=np.uint8, casting="unsafe")


def crop(image: UInt8[np.ndarray, "h w channels"], window: Window) -> UInt8[np.ndarray, "size size channels"]:
    """The window at `SIZE` pixels, averaging the pixels. The image's border extends outwards."""
    step, (height, width) = window.side / SIZE, image.shape[:2]
    # A phone's frames are turned views, which are slow to copy. Crop them as they lie in memory.
    if abs(image.strides[0]) < abs(image.strides[1]):
        return crop(image.swapaxes(0, 1), Window(window.corner[::-1], window.side)).swapaxes(0, 1)
    if image.strides[1] < 0:
        corner = np.array([width - window.side - window.corner[0], window.corner[1]])
        return crop(image[:, ::-1], Window(corner, window.side))[:, ::-1]
    first = np.clip(np.ceil(-window.corner / step), 0, SIZE - 1).astype(int)
    last = np.clip(np.floor(((width, height) - window.corner) / step), first + 1, SIZE).astype(int)
    near = np.clip(window.corner + first * step, 0, (width - 1, height - 1))
    far = np.clip(window.corner + last * step, near + 0.5, (width, height))
    (left, top), (right, bottom) = np.floor(near).astype(int), np.ceil(far).astype(int)
    skip = max(1, int(step / _ROWS_PER_PIXEL))
    rows, together = image[top:bottom:skip, left:right], max(1, int(step / skip / _LEFT_TO_FILTER))
    piece = _mean_of_rows(rows, together)
    # Pillow's RGBA would weigh the colours by the fourth channel.
    mode = "RGB" if image.shape[2] == 3 else "CMYK"
    picture = Image.frombuffer(mode, piece.shape[1::-1], piece, "raw", mode, 0, 1)
    upper, lower = np.clip(((np.array([near[1], far[1]]) - top - 0.5) / skip + 0.5) / together, 0, len(piece))
    box = (near[0] - left, upper, far[0] - left, lower)
    small = picture.resize(tuple(last - first), Image.Resampling.BILINEAR, box, reducing_gap=_LEFT_TO_FILTER)
    return np.pad(np.asarray(small), ((first[1], SIZE - last[1]), (first[0], SIZE - last[0]), (0, 0)), "edge")


def _warped(picture: Image.Image, size: tuple[int, int], homography: np.ndarray) -> Image.Image:
    """`homography` takes the result's pixels to the picture's. What lies beyond the picture is zero."""
    coefficients = (homography / homography[2, 2]).ravel()[:8].tolist()
    return picture.transform(size, Image.Transform.PERSPECTIVE, coefficients, Image.Resampling.BILINEAR)


def warped_crop(
    image: UInt8[np.ndarray, "h w 4"], window: Window, homography: Float[np.ndarray, "3 3"]
) -> UInt8[np.ndarray, "size size 4"]:
    """The window of another view, whose pixels `homography` takes to those of `image`."""
    step = window.side / (2 * SIZE)
    from_crop = np.array([[step, 0, window.corner[0]], [0, step, window.corner[1]], [0, 0, 1]])
    picture = Image.frombuffer("CMYK", image.shape[1::-1], np.ascontiguousarray(image), "raw", "CMYK", 0, 1)
    return np.asarray(_warped(picture, (2 * SIZE, 2 * SIZE), homography @ from_crop).reduce(2))


def warped_onto(
    base: UInt8[np.ndarray, "h w 3"], image: UInt8[np.ndarray, "h w 3"], homography: Float[np.ndarray, "3 3"]
) -> UInt8[np.ndarray, "h w 3"]:
    """`base`, with `image` laid over it wherever `homography` takes a pixel of `base` into `image`."""
    result = Image.fromarray(base).copy()
    over = _warped(Image.fromarray(image).convert("RGBA"), result.size, homography)
    result.paste(over, mask=over)
    return np.asarray(result)
