"""Keeping a calibration consistent with the frames that a video really gives."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io.video._source import Video
from jaxtrack.vision import Camera

_OFF_CENTRE = 0.1  # of a side; a lens is centred better than this
_PADDING = 16  # pixels; encoders round a side up to a multiple of this, and some calibrations state that


def turned(camera: Camera, quarter_turns: int) -> Camera:
    """The camera whose image is this one's, turned anticlockwise."""
    turn = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    for _ in range(quarter_turns):
        size, focal, (cx, cy), (k1, k2, p1, p2, k3) = map(
            np.asarray, (camera.size, camera.focal, camera.centre, camera.distortion)
        )
        rotation, translation = turn @ np.asarray(camera.rotation), turn @ np.asarray(camera.translation)
        centre, distortion = (
            (cy, size[0] - 1 - cx),
            (k1, k2, *((p1, p2) if camera.fisheye else (-p2, p1)), k3),
        )
        camera = Camera(
            size[::-1], focal[::-1], centre, rotation, translation, distortion, camera.name, camera.fisheye
        )
    return camera


def _describes_stored_frames(camera: Camera, video: Video) -> bool:
    (width, height), (video_width, video_height) = np.asarray(camera.size), video.size
    if video.quarter_turns % 2 and width != height:
        return bool((width > height) != (video_width > video_height))
    # The size cannot tell, but the world's z axis should point up the image that a player shows.
    before, after = (-np.asarray(c.rotation)[1, 2] for c in (camera, turned(camera, video.quarter_turns)))
    return bool(after > before + 0.5)


def _turns_since_calibration(camera: Camera, video: Video, placed: bool) -> int:
    """The quarter turns by which a video was stood upright and saved anew, so that it no longer says so."""
    width, height = np.asarray(camera.size)
    if (width > height) == (video.size[0] > video.size[1]) or width == height:
        return 0
    if abs(width / height * video.size[0] / video.size[1] - 1) > 0.02:
        return 0
    if not placed:
        return 1
    top, rightward = -np.asarray(camera.rotation)[1, 2], np.asarray(camera.rotation)[0, 2]
    return (1 if rightward > 0 else 3) if abs(rightward) > max(0.5, 2 * abs(top)) else 0


def sized_like(camera: Camera, size: tuple[int, int], source: str, name: str) -> Camera:
    """A camera whose calibration states no image size, given that of `source` if its middle agrees."""
    for sides in (size, size[::-1]):
        if (np.abs(np.asarray(camera.centre) / sides - 0.5) < _OFF_CENTRE).all():
            return dataclasses.replace(camera, size=jnp.asarray(sides))
    cx, cy = np.asarray(camera.centre)
    raise InputError(
        f"{name}: camera {camera.name!r} states no image size, and its principal point ({cx:.0f}, {cy:.0f}) "
        f"is far from the middle of {source}, which is {size[0]}x{size[1]}; add the `size` it was "
        f"calibrated at"
    )


def match_camera(camera: Camera, video: Video, name: str, placed: bool, notes: list[str]) -> Camera:
    """The camera of the video's upright frames; `name` is the calibration's, and `notes` gains any change."""
    stored = bool(video.quarter_turns) and _describes_stored_frames(camera, video)
    if turns := video.quarter_turns if stored else _turns_since_calibration(camera, video, placed):
        level, camera = camera, turned(camera, turns)
        if not placed:
            camera = dataclasses.replace(camera, rotation=level.rotation, translation=level.translation)
        cause = "is stored rotated" if stored else "lies across its calibration"
        guess = "" if stored or placed else ", anticlockwise for want of a sign"
        notes.append(f"{video.name} {cause}, so camera {camera.name!r} was turned upright with it{guess}.")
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
