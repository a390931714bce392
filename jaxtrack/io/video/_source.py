"""What every source of images offers: a file, a folder or an array."""

import abc
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack._pauses import running_rate

ASSUMED_FRAME_RATE = 30.0
_LONGEST_SIDE = 16_384  # pixels


class BrokenVideoError(InputError):
    """The frames before this point were good, and the next cannot be read."""


class Packed(NamedTuple):
    """A frame in the form that its source gives. A decoder's takes half the bytes of RGB.

    `unpack` gives what `Video.read` would, to any thread and any number of times.
    """

    nbytes: int
    unpack: Callable[[], np.ndarray]


class Video(abc.ABC):
    """Upright 8-bit RGB frames, read on demand. `open_video` makes one.

    Attributes:
        name: the path, for messages.
        size: width and height of an upright frame, in pixels.
        times: each frame's time in seconds, from 0.
        timed: whether the source or the caller gave the times; if not, they assume 30 frames a second.
        quarter_turns: how many times a stored frame is turned anticlockwise to stand upright.
        checksum: changes if the source does.
        damage: why the source ends early, if it is known to.
        pixel_aspect: a pixel's width over its height, as a player shows it.
        field_of_view: degrees across the longer side, if the file states its focal length.
        files: for a folder of images, each frame's file.
        notes: what a user should know about how it is read.
    """

    quarter_turns = 0
    checksum = 0
    damage: str | None = None
    pixel_aspect = 1.0
    field_of_view: float | None = None
    files: Sequence[Path] = ()
    notes: Sequence[str] = ()

    def __init__(self, name: str, size: tuple[int, int], times: np.ndarray, timed: bool) -> None:
        check_image_size(name, size)
        self.name, self.size, self.times, self.timed = name, size, times, timed

    @property
    def frame_rate(self) -> float:
        """Frames per second; the average between any pauses, if the rate varies."""
        return average_rate(self.times)

    @abc.abstractmethod
    def read(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        """Stream the frames from `start` up to but not including `stop`. They may be strided views."""

    def _packed(self, start: int, stop: int | None) -> Iterator[Packed]:
        """The frames of `read`, in the form that takes least room."""
        return (Packed(image.nbytes, image.view) for image in self.read(start, stop))

    def _pick(self, indices: Sequence[int]) -> Iterator[tuple[int, np.ndarray]]:
        """The frames with these increasing numbers, up to any that cannot be read."""
        with suppress(BrokenVideoError):  # reading in order reports it, once the good frames are tracked
            for index in indices:
                yield index, self[index]

    def _sample(self, frames: range, count: int) -> Iterator[tuple[int, np.ndarray]]:
        """Up to `count` frames that are spread over the range and cheap to reach."""
        return self._pick(spread(np.array(frames), count))

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.read()

    def __getitem__(self, index: int) -> np.ndarray:
        if not -len(self) <= index < len(self):
            raise InputError(f"{self.name}: has frames 0 to {len(self) - 1}, and no frame {index}")
        index %= len(self)
        (image,) = self.read(index, index + 1)
        return np.ascontiguousarray(image)

    def __repr__(self) -> str:
        width, height = self.size
        return f"Video({self.name!r}, {len(self)} frames of {width}x{height} at {self.frame_rate:.4g} Hz)"


def read_packed(video: Video, start: int, stop: int) -> Iterator[Packed]:
    """Stream frames that may have to wait in memory."""
    return video._packed(start, stop)


def check_image_size(name: str, size: tuple[int, int]) -> None:
    """Refuse an image too small to show a person, or too large to hold."""
    if not 16 <= min(size) <= max(size) <= _LONGEST_SIDE:
        raise InputError(
            f"{name}: frames are {size[0]}x{size[1]}; each side must be 16 to {_LONGEST_SIDE} pixels"
        )


def average_rate(times: np.ndarray) -> float:
    """Frames per second over these times, without any pause."""
    return round(running_rate(times), 6) if len(times) > 1 else ASSUMED_FRAME_RATE


def even_times(count: int, frame_rate: float | None) -> np.ndarray:
    """Times at a steady rate."""
    if frame_rate is not None and not 0.01 <= frame_rate <= 100_000:
        raise InputError(f"the frame rate must be from 0.01 to 100000 frames a second, not {frame_rate}")
    return np.arange(count) / (frame_rate or ASSUMED_FRAME_RATE)


def spread(indices: np.ndarray, count: int) -> list[int]:
    """Up to `count` of `indices`, evenly spaced, with the first and the last."""
    return indices[np.linspace(0, len(indices) - 1, min(count, len(indices))).round().astype(int)].tolist()
