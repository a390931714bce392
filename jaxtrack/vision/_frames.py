"""Video frames on the host: checking them, reducing them, and the shift between two."""

import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Float, Int, UInt8
from PIL import Image

from jaxtrack._errors import InputError


def rgb_frame(image: object, name: str = "an image") -> UInt8[np.ndarray, "height width 3"]:
    """An 8-bit RGB, RGBA or grey image as RGB, without a copy. Anything else is refused by `name`."""
    array = np.asarray(image)
    shape = array.shape
    if array.ndim == 2:
        array = array[..., None]
    if array.dtype != np.uint8 or array.ndim != 3 or array.shape[2] not in (1, 3, 4) or not array.size:
        raise InputError(
            f"{name} must be uint8 of shape (height, width, 3), not {array.dtype} of shape {shape}"
        )
    return np.broadcast_to(array, (*shape[:2], 3)) if array.shape[2] == 1 else array[..., :3]


def thumbnail(
    image: UInt8[np.ndarray, "height width 3"], size: tuple[int, int]
) -> Float[np.ndarray, "h w 3"]:
    """The image at a small width and height, each pixel the mean of a few samples."""
    step = max(1, min(image.shape[1] // size[0], image.shape[0] // size[1]) // 3)
    # NumPy copies a channel at a time several times faster than three bytes at a time.
    sparse = Image.merge("RGB", [Image.fromarray(image[::step, ::step, k].copy()) for k in range(3)])
    return np.asarray(sparse.resize(size, Image.Resampling.BOX), np.float32)


def whole_shift(before: Float[np.ndarray, "h w"], after: Float[np.ndarray, "h w"]) -> Int[np.ndarray, "2"]:
    """How far most of the picture has moved, as (u, v) in whole pixels, by phase correlation."""
    window = np.outer(*(np.hanning(side + 2)[1:-1] ** 0.5 for side in before.shape)).astype(np.float32)
    first, second = (scipy.fft.rfft2((image - image.mean()) * window) for image in (before, after))
    product = second * first.conj()
    peaks = scipy.fft.irfft2(product / (np.abs(product) ** 0.8 + 1e-6), before.shape)
    shape = np.array(before.shape)
    return ((np.array(np.unravel_index(peaks.argmax(), before.shape)) + shape // 2) % shape - shape // 2)[
        ::-1
    ]
