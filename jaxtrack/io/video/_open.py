"""One way to open every source of images."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io.video._images import Images
from jaxtrack.io.video._source import Video


def open_video(source: Any, frame_rate: float | None = None) -> Video:
    """Open a video file, a folder of images, a `.npy` file, or an array or list of frames.

    Mirroring is applied, so keypoints that were found through OpenCV will not match mirrored video. Joined
    MPEG-TS files are read whole, with no pause at the join.

    Args:
        source: arrays are (frames, height, width) or (frames, height, width, 3), in RGB order.
        frame_rate: replaces a file's time stamps, as slow motion needs. Images and arrays have none,
            and are otherwise taken to be 30 Hz.
    """
    if isinstance(source, Video):
        return source
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "__len__") or is_image(source):
            raise InputError("a video is a path, or an array or list with one image for each frame")
        return Images("the array of frames", source, frame_rate)
    path = Path(source)
    try:
        if path.is_dir():
            return Images.in_folder(path, frame_rate)
        if not path.stat().st_size:
            raise InputError(f"{path}: is empty, or is not a regular file")
    except FileNotFoundError:
        raise InputError(f"{path}: no such file or folder") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from error
    if path.suffix.lower() == ".npy":
        try:
            frames = np.load(path, mmap_mode="r", allow_pickle=False)
        except (OSError, ValueError) as error:
            raise InputError(f"{path}: is not a readable NumPy array ({error})") from error
        return Images(str(path), np.atleast_1d(frames), frame_rate)
    if path.suffix.lower() in (".tif", ".tiff"):
        return Images.in_tiff(path, frame_rate)

    from jaxtrack.io.video._file import VideoFile

    return VideoFile(path, frame_rate)


def is_image(value: Any) -> bool:
    """Whether this is a single image, and not a stack of them."""
    shape: tuple[int, ...] = getattr(value, "shape", ())
    return len(shape) == 2 or (len(shape) == 3 and shape[2] in (1, 3, 4))
