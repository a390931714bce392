"""The square around the person that the cues see, at one scale whatever the video's."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt8
from PIL import Image

SIZE = 160  # pixels along each side of a crop
PERSON = 125  # pixels of a crop that a standing person fills


class Window(NamedTuple):
    """A square in a source image: its top left corner and its side, in pixels."""

    corner: Float[np.ndarray, "2"]
    side: float

    @classmethod
    def around(cls, pixels: Float[np.ndarray, "joints 2"], stature: float, size: np.ndarray) -> "Window":
        """A window on these joints, for a person `stature` pixels tall in an image of `size`."""
        low, high = pixels.min(0), pixels.max(0)
        side = float(np.clip(max(stature * SIZE / PERSON, 1.3 * (high - low).max()), 16, 3 * size.max()))
        return cls(np.clip((low + high) / 2, 0, size) - side / 2, side)

    def scaled(self, factor: float) -> "Window":
        return Window(self.corner * factor, self.side * factor)


def crop(image: UInt8[np.ndarray, "h w channels"], window: Window) -> UInt8[np.ndarray, "size size channels"]:
    """The window at `SIZE` pixels, without aliasing. The image's border extends outwards."""
    step, (height, width) = window.side / SIZE, image.shape[:2]
    first = np.clip(np.ceil(-window.corner / step), 0, SIZE - 1).astype(int)
    last = np.clip(np.floor(((width, height) - window.corner) / step), first + 1, SIZE).astype(int)
    near = np.clip(window.corner + first * step, 0, (width - 1, height - 1))
    far = np.clip(window.corner + last * step, near + 0.5, (width, height))
    (left, top), (right, bottom) = np.floor(near).astype(int), np.ceil(far).astype(int)
    piece = np.ascontiguousarray(image[top:bottom, left:right])
    # Pillow's RGBA would weigh the colours by the fourth channel.
    mode = "RGB" if image.shape[2] == 3 else "CMYK"
    picture = Image.frombuffer(mode, (right - left, bottom - top), piece, "raw", mode, 0, 1)
    box = (near[0] - left, near[1] - top, far[0] - left, far[1] - top)
    small = picture.resize(tuple(last - first), Image.Resampling.BILINEAR, box, reducing_gap=1.5)
    return np.pad(np.asarray(small), ((first[1], SIZE - last[1]), (first[0], SIZE - last[0]), (0, 0)), "edge")
