"""Folders of images and arrays, as videos."""

import re
import zlib
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io.video._source import BrokenVideoError, Video, check_image_size, even_times, spread

_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp", ".pgm", ".ppm"}


def natural_order(paths: Sequence[Path]) -> list[Path]:
    """Sorted with `2.png` before `10.png`, and with times such as `0.033.png` before `0.1.png`."""
    stems = [str(path.with_suffix("")).lower() for path in paths]
    fractions = [found for stem in stems for found in re.findall(r"(?<![\d.])\d+\.(\d+)$", stem)]
    decimal = len(fractions) == len(stems) and not _are_counts(fractions)
    number = r"(\d+\.\d+$|\d+)" if decimal else r"(\d+)"

    def key(item: tuple[str, Path]) -> tuple[list[Any], Path]:
        return [Decimal(word) if i % 2 else word for i, word in enumerate(re.split(number, item[0]))], item[1]

    return [path for _, path in sorted(zip(stems, paths, strict=True), key=key)]


def _are_counts(digits: list[str]) -> bool:
    """Whether these run on one by one, as frame numbers do and the decimals of a time do not."""
    values = {int(word) for word in digits}
    return bool(values) and len(values) == len(set(digits)) > (max(values) - min(values)) / 2


def as_rgb(image: Any, name: str) -> np.ndarray:
    """A grey, RGB or RGBA image of 8 or 16 bits, or of floats from 0 to 1, as 8-bit RGB."""
    array = np.asarray(image)
    if array.ndim == 2:
        array = array[..., None]
    if array.ndim != 3 or array.shape[2] not in (1, 3, 4) or not array.size:
        raise InputError(
            f"{name}: a frame has shape {array.shape}, not (height, width) or (height, width, 3)"
        )
    if array.dtype.kind == "u" and array.dtype.itemsize == 2:
        array = array >> 8
    elif array.dtype.kind == "f" and -0.01 <= array.min() <= array.max() <= 1.01:
        array = np.round(array.clip(0, 1) * 255)
    elif array.dtype != np.uint8:
        raise InputError(
            f"{name}: pixels must be uint8, uint16 or floats from 0 to 1; these are {array.dtype}"
        )
    colours = array.repeat(3, axis=2) if array.shape[2] == 1 else array[..., :3]
    return np.ascontiguousarray(colours, dtype=np.uint8)


def _read_image(path: Path) -> np.ndarray:
    from PIL import Image, ImageOps

    try:
        with Image.open(path) as stored:
            check_image_size(str(path), stored.size)
            image = ImageOps.exif_transpose(stored)
            return (
                np.asarray(image, np.uint16)
                if image.mode.startswith("I")
                else np.asarray(image.convert("RGB"))
            )
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise BrokenVideoError(f"{path}: cannot be decoded as an image ({error})") from error


class Images(Video):
    """A sequence whose items are images or their paths."""

    def __init__(self, name: str, items: Sequence[Any] | np.ndarray, frame_rate: float | None) -> None:
        if not len(items):
            raise InputError(f"{name}: holds no images")
        self.name, self._items = name, items
        height, width, _ = self._image(0).shape
        super().__init__(name, (width, height), even_times(len(items), frame_rate), frame_rate is not None)
        for index in spread(np.arange(len(items)), 16):
            item = items[index]
            content = (
                item.name.encode(errors="replace") if isinstance(item, Path) else np.asarray(item).tobytes()
            )
            self.checksum = zlib.crc32(content, self.checksum)

    @classmethod
    def in_folder(cls, folder: Path, frame_rate: float | None) -> "Images":
        """The images in a folder, with `2.png` before `10.png`."""
        paths = [p for p in folder.iterdir() if p.suffix.lower() in _SUFFIXES and not p.name.startswith(".")]
        return cls(str(folder), natural_order(paths), frame_rate)

    def _image(self, index: int) -> np.ndarray:
        item = self._items[index]
        return as_rgb(_read_image(item) if isinstance(item, Path) else item, self.name)

    def read(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        for index in range(len(self))[start:stop]:
            image = self._image(index)
            if image.shape[1::-1] != self.size:
                item = self._items[index]
                raise BrokenVideoError(
                    f"{item if isinstance(item, Path) else self.name}: frame {index} is {image.shape[1]}x"
                    f"{image.shape[0]}, but the first is {self.size[0]}x{self.size[1]}"
                )
            yield image
