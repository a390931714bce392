"""A segmented person in a real image, as a picture like those that `render` makes."""

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, UInt8
from PIL import Image

from jaxtrack._errors import InputError
from jaxtrack.exemplars._render import DARKEST, MARGIN, SIZE


def checked_image(name: str, image: ArrayLike) -> UInt8[np.ndarray, "height width 3"]:
    """The image as an array, if it is 8-bit RGB."""
    image = np.asarray(image)
    if image.ndim != 3 or image.shape[2] != 3 or image.dtype != np.uint8 or min(image.shape[:2]) < 16:
        raise InputError(
            f"{name} must be uint8 RGB with shape (height, width, 3) and at least 16 pixels on a side, "
            f"not {image.dtype} with shape {image.shape}"
        )
    return image


def bounds(mask: np.ndarray) -> Float[np.ndarray, "2 2"]:
    """The top left and bottom right corners (u, v) of the box around a mask's pixels."""
    pixels = np.argwhere(mask)[:, ::-1]
    return np.array([pixels.min(axis=0) - 0.5, pixels.max(axis=0) + 0.5])


def square(plane: np.ndarray, centre: np.ndarray, side: float, size: int = SIZE) -> np.ndarray:
    """A square window of one plane, resized to `size` pixels; zero beyond the plane's border."""
    low = np.asarray(centre) + 0.5 - side / 2
    corner, reach = np.floor(low).astype(int), int(side) + 2
    cut = Image.fromarray(plane.astype(np.float32)).crop((*corner, *(corner + reach)))
    box = (*(low - corner), *(low - corner + side))
    return np.asarray(cut.resize((size, size), Image.Resampling.BILINEAR, box))


def masked_grey(image: np.ndarray, mask: np.ndarray) -> Float[np.ndarray, "height width"]:
    """An RGB image on the scale of `render`."""
    return mask * (DARKEST + (1 - DARKEST) * image.mean(axis=2) / 255)


def crop_person(image: ArrayLike, mask: ArrayLike) -> Float[np.ndarray, "64 64"]:
    """The picture that an `Embedding` takes, from a uint8 RGB image and a boolean mask of the person."""
    image, mask = checked_image("image", image), np.asarray(mask)
    if mask.shape != image.shape[:2] or mask.dtype != bool:
        raise InputError(f"mask must be boolean with shape {image.shape[:2]}, not {mask.dtype} {mask.shape}")
    if not mask.any():
        raise InputError("mask is empty: it marks no pixel as the person")
    box = bounds(mask)
    return square(masked_grey(image, mask), box.mean(axis=0), MARGIN * np.ptp(box, axis=0).max())
