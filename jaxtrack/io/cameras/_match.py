"""Keeping a calibration consistent with the frames that a video really gives."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io.video._source import Video
from jaxtrack.vision import Camera

_PADDING = 16  # pixels; encoders round a side up to a multiple of this, and some calibrations state that


def turned(camera: Camera, quarter_turns: int) -> Camera:
    """The camera whose image is this one's, turned anticlockwise."""
    turn = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    for _ in range(quarter_turns):
        size, focal, (cx, cy), (k1, k2, p1, p2, k3) = map(
            np.asarray, (camera.size, camera.focal, camera.centre, camera.distortion)
        )
        rotation, translation = turn @ np.asarray(camera.rotation), turn @ np.asarray(camera.translation)
        centre, distortion = (cy, size[0] - 1 - cx), (k1, k2, -p2, p1, k3)
        camera = Camera(size[::-1], focal[::-1], centre, rotation, translation, distortion, camera.name)
    return camera


def _describes_stored_frames(camera: Camera, video: Video) -> bool:
    (width, height), (video_width, video_height) = np.asarray(camera.size), video.size
    if video.quarter_turns % 2 and width != height:
        return bool((width > height) != (video_width > video_height))
    # The size cannot tell, but the world's z axis should point up the image that a player shows.
    before, after = (-np.asarray(c.rotation)[1, 2] for c in (camera, turned(camera, video.quarter_turns)))
    return bool(after > before + 0.5)


def match_camera(camera: Camera, video: Video, name: str, placed: bool, notes: list[str]) -> Camera:
    """The camera of the video's upright frames; `name` is the calibration's, and `notes` gains any change."""
    if video.quarter_turns and _describes_stored_frames(camera, video):
        level, camera = camera, turned(camera, video.quarter_turns)
        if not placed:
            camera = dataclasses.replace(camera, rotation=level.rotation, translation=level.translation)
        notes.append(f"{video.name} is stored rotated, so camera {camera.name!r} was turned upright with it.")
    stated, size = np.asarray(camera.size), np.array(video.size)
    sizes = f"{stated[0]:.0f}x{stated[1]:.0f}, but {video.name} is {size[0]}x{size[1]}"
    scale = size / stated
    if (stated == size).all():
        return camera
    if (stated == size).any() and np.abs(stated - size).max() < _PADDING:
        notes.append(f"Camera {camera.name!r} is {sizes}; the difference was taken for padding.")
        return dataclasses.replace(camera, size=jnp.asarray(size))
    if abs(scale[0] / scale[1] - 1) < 0.01:
        notes.append(f"Camera {camera.name!r} is {sizes}; the calibration was scaled to match.")
        return camera.cropped(np.zeros(2), scale, video.size)
    raise InputError(
        f"{name}: camera {camera.name!r} is {sizes}; calibrate in the mode and orientation of the video"
    )
