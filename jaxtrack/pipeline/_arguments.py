"""The forms that `track`'s arguments may take."""

import operator
import os
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS
from jaxtrack.io.video import is_image


def is_path(value: Any) -> bool:
    """Whether this names a file."""
    return isinstance(value, str | os.PathLike)


def listed(value: Any) -> list[Any]:
    """One for each camera, from None, one source or several."""
    if value is None:
        return []
    if not isinstance(value, list | tuple):
        return [value]
    # A view's keypoints have the shape of a very narrow picture.
    frames = bool(value) and is_image(value[0]) and value[0].shape[1:] != (len(JOINTS), 3)
    return [value] if frames else list(value)


def name_of(source: Any, otherwise: str) -> str:
    """What messages call it."""
    return str(source) if is_path(source) else otherwise


def frame_bounds(frames: Any) -> tuple[int | None, int | None]:
    """START and STOP from a string, a pair, a range or a slice."""
    error = InputError(f"frames must be START:STOP with 0 <= START < STOP, such as 10:200, not {frames!r}")
    try:
        if isinstance(frames, str):
            frames = [int(part) if part.strip() else None for part in frames.split(":")]
        elif isinstance(frames, range | slice):
            frames = (frames.start, frames.stop) if frames.step in (None, 1) else ()
        start, stop = (
            None if b is None else operator.index(b) for b in ((None, None) if frames is None else frames)
        )
    except (ValueError, TypeError):
        raise error from None
    if (start or 0) < 0 or (stop is not None and stop <= (start or 0)):
        raise error
    return start, stop


def keypoint_array(points: Any, name: str, first_axis: str) -> np.ndarray:
    """(n, joints, 3), with zeros for points that are not finite."""
    array = np.asarray(points, np.float32)
    if array.shape[1:] != (len(JOINTS), 3) or not len(array):
        raise InputError(f"{name} must have shape ({first_axis}, {len(JOINTS)}, 3), not {array.shape}")
    return np.where(np.isfinite(array).all(-1, keepdims=True), array, 0)


class CannotStartError(InputError):
    """No track can begin from what is known of this person."""
