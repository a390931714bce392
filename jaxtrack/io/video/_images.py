"""Folders of images and arrays, as videos.

Deep images take their white from a sample of frames: the least of 8, 10, 12, 14 and 16 bits that holds them.
"""

import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io.video._lens import from_exif
from jaxtrack.io.video._source import BrokenVideoError, Video, check_image_size, even_times, spread

_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp", ".pgm", ".ppm"}
_DEPTHS = (8, 10, 12, 14, 16)  # bits
_ORIENTATION = 274  # the EXIF tag
_LEVEL_SAMPLES = 8  # frames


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


def _colours(image: Any, name: str) -> np.ndarray:
    """(height, width, 1 or 3), without any alpha."""
    array = np.asarray(image)
    if array.ndim == 2:
        array = array[..., None]
    if array.ndim != 3 or array.shape[2] not in (1, 3, 4) or not array.size:
        raise InputError(
            f"{name}: a frame has shape {array.shape}, not (height, width) or (height, width, 3)"
        )
    if array.dtype.kind not in "buif":
        raise InputError(f"{name}: pixels must be numbers; these are {array.dtype}")
    return array[..., :3]


def _levels(images: Sequence[np.ndarray]) -> tuple[float, float]:
    """The values of black and white. Cameras of 10, 12 or 14 bits store their values in 16, unscaled."""
    values = [image[np.isfinite(image)] if image.dtype.kind == "f" else image for image in images]
    low, high = (
        float(pick([pick([v.min(initial=0), v.max(initial=0)]) for v in values])) for pick in (min, max)
    )
    if images[0].dtype.kind in "bf" and -0.01 <= low <= high <= 1.01:
        return 0, 1
    if low < 0 or (images[0].dtype.kind == "f" and high < 16):
        return low, high
    return 0, next((2**bits - 1 for bits in _DEPTHS if high < 2**bits), high)


def _deep_colour(path: Path) -> np.ndarray:
    """Pillow keeps only the top 8 bits of 16-bit colour, which may be all but empty."""
    import av

    try:
        with path.open("rb") as file, av.open(file, "r") as container:
            return next(container.decode(video=0)).to_ndarray(format="rgb48le")
    except (av.FFmpegError, StopIteration) as error:
        raise OSError(str(error)) from error


def _read_image(path: Path, page: int = 0) -> np.ndarray:
    from PIL import Image, ImageOps

    try:
        with Image.open(path) as stored:
            check_image_size(str(path), stored.size)
            stored.seek(page)
            deep = any(";16" in str(tile[3]) for tile in stored.tile) and stored.mode.startswith("RGB")
            if deep and not page and stored.getexif().get(_ORIENTATION, 1) == 1:
                return _deep_colour(path)
            image = ImageOps.exif_transpose(stored)
            return np.asarray(image if image.mode[0] in "IF" else image.convert("RGB"))
    except (OSError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
        raise BrokenVideoError(f"{path}: cannot be decoded as an image ({error})") from error


class _Pages(Sequence[np.ndarray]):
    """The pages of a TIFF file, of which FFmpeg reads only the first."""

    def __init__(self, path: Path) -> None:
        from PIL import Image

        _read_image(path)
        with Image.open(path) as stored:
            self._path, self._count = path, getattr(stored, "n_frames", 1)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        return _read_image(self._path, range(self._count)[index])


class Images(Video):
    """A sequence whose items are images or their paths."""

    def __init__(self, name: str, items: Sequence[Any] | np.ndarray, frame_rate: float | None) -> None:
        if not len(items):
            raise InputError(f"{name}: holds no images")
        self.name, self._items = name, items
        self.files = [item for item in items if isinstance(item, Path)] if isinstance(items, list) else ()
        samples = [self._stored(0)]
        if samples[0].dtype != np.uint8:
            with suppress(BrokenVideoError):  # reading in order reports it
                samples.extend(map(self._stored, spread(np.arange(1, len(items)), _LEVEL_SAMPLES)))
        self._black, self._white = _levels(samples)
        if (
            samples[0].dtype.kind == "f"
            and self._white != 1
            and not (self.files or isinstance(items, _Pages))
        ):
            raise InputError(f"{name}: floats must be from 0 to 1; these reach {self._white:g}")
        if (self._black, self._white) not in ((0, 1), (0, 255), (0, 65_535)):
            self.notes = [f"The pixels of {name} are taken to run from {self._black:g} to {self._white:g}."]
        self.field_of_view = from_exif(self.files[0]) if self.files else None
        height, width, _ = samples[0].shape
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

    @classmethod
    def in_tiff(cls, path: Path, frame_rate: float | None) -> "Images":
        """The pages of one file."""
        return cls(str(path), _Pages(path), frame_rate)

    def _stored(self, index: int) -> np.ndarray:
        item = self._items[index]
        return _colours(_read_image(item) if isinstance(item, Path) else item, self.name)

    def _image(self, index: int) -> np.ndarray:
        array = self._stored(index)
        if array.dtype != np.uint8:
            shares = (np.nan_to_num(array.astype(np.float32)) - self._black) / (self._white - self._black)
            array = np.round(255 * shares.clip(0, 1))
        return np.ascontiguousarray(array.repeat(3, axis=2) if array.shape[2] == 1 else array, np.uint8)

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
