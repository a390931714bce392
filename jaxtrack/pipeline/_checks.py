"""Inputs that each read well but cannot be right together: wrong units, axes or image sizes."""

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS
from jaxtrack.io.keypoints import LIMB_JOINTS, Detections
from jaxtrack.io.mocap import TO_Z_UP
from jaxtrack.io.runs import project
from jaxtrack.vision import Camera

_BODY_SIZES = (0.15, 3.0)  # metres between the furthest joints of a start
_FURTHEST_CAMERA = 100.0  # metres
_IN_METRES = "they must be in metres, not millimetres or centimetres"
_Z_UP = "z must point up, with the floor near z = 0"
# How the person lies, the anticlockwise degrees that would stand them up, and their trunk's (u, v).
_HEAD_TOWARDS = {
    ("sideways, head to the left,", -90): (-1, 0),
    ("sideways, head to the right,", 90): (1, 0),
    ("upside down", 180): (0, 1),
}
# Frames left out beside a few stray sightings, and in all. At 30 Hz they are half a minute, and an hour.
_STRAYS, _GAP_TO_A_STRAY, _MOST_LEFT_OUT = 3, 1_000, 100_000
_THROUGHOUT, _SAMPLE, _SURE = 0.7, 200, 0.1  # a share of the frames; how many are looked at; a confidence


def _centre(points: np.ndarray, part: str) -> np.ndarray:
    """Midway between the left and the right, or the one that is known."""
    pair = points[[JOINTS.index(f"{side}_{part}") for side in ("left", "right")]]
    return (np.fmin(*pair) + np.fmax(*pair)) / 2


def _position(camera: Camera) -> np.ndarray:
    return -np.asarray(camera.translation) @ np.asarray(camera.rotation)


def _inside(pixels: np.ndarray, camera: Camera) -> np.ndarray:
    return np.logical_and.reduce((pixels >= -0.5) & (pixels <= np.asarray(camera.size)), axis=-1)


def _size(camera: Camera) -> str:
    return "{:.0f}x{:.0f}".format(*np.asarray(camera.size))


def check_distances(cameras: list[Camera], place: np.ndarray, name: str) -> None:
    """Refuse cameras too far from `place` for their translations to be in metres."""
    for camera in cameras:
        if (distance := np.linalg.norm(_position(camera) - place)) > _FURTHEST_CAMERA:
            raise InputError(
                f"{name}: the translations put camera {camera.name!r} {distance:.0f} m away; {_IN_METRES}"
                ", or give their unit, as in --scale mm"
            )


def _check_upright(joints: np.ndarray, name: str) -> None:
    shoulders, ankles = _centre(joints, "shoulder"), _centre(joints, "ankle")
    if np.isnan(shoulders).any():
        shoulders = _centre(joints, "hip")
    rise = shoulders - ankles
    for axis, turn in TO_Z_UP.items():
        # Someone lying down also lies along an axis, but hardly with their feet just where it starts.
        up = turn[2]
        if axis != "z" and rise @ up > 0.85 * np.linalg.norm(rise) and abs(ankles @ up - 0.1) < 0.3:
            raise InputError(f"{name}: the person stands along the {axis} axis, but {_Z_UP}")


def check_start_3d(joints: np.ndarray, cameras: list[Camera], name: str, cameras_name: str) -> None:
    """Refuse joints that are not a person's, in metres, with z up, in view of the cameras."""
    known = joints[np.isfinite(joints).all(axis=1)]
    size = np.linalg.norm(known[:, None] - known, axis=-1).max()
    if not _BODY_SIZES[0] <= size <= _BODY_SIZES[1]:
        raise InputError(f"{name}: the joints span {size:.4g} m, which is not a person; {_IN_METRES}")
    _check_upright(joints, name)
    check_distances(cameras, known.mean(axis=0), cameras_name)
    limbs = [joint for joint in LIMB_JOINTS if np.isfinite(joints[joint]).all()]
    for camera in cameras:
        depths = joints @ np.asarray(camera.rotation)[2] + np.asarray(camera.translation)[2]
        seen = (depths > 0) & _inside(np.asarray(project(camera, joints.astype(np.float32))), camera)
        if seen[limbs].mean() > 1 / 3:
            return
    raise InputError(
        f"{name}: the start is outside the image of every camera in {cameras_name}; both must share a world "
        f"frame in metres, and {_Z_UP}"
    )


def check_pixels(points: np.ndarray, camera: Camera, name: str) -> None:
    """Refuse (u, v, confidence) that are not pixels of this camera's image."""
    pixels = points[points[..., 2] > 0][:, :2]
    if len(pixels) < 2:
        return
    if np.ptp(pixels, axis=0).max() < 3:
        raise InputError(
            f"{name}: the points lie within 3 pixels; they must be pixels, not shares of the image"
        )
    if np.average(_inside(pixels, camera), weights=points[points[..., 2] > 0][:, 2]) < 0.5:
        raise InputError(
            f"{name}: most points are outside the image, which is {_size(camera)}; if they were found in an "
            "image of another size, give it with --keypoint-size"
        )


def check_frame_numbers(seen: Detections, first: int, stop: int | None) -> None:
    """Refuse keypoints whose frame numbers would make a run nearly all gap, where no video bounds it."""
    frames = sorted(frame for frame in seen.frames if frame >= first)
    # A run goes on to `stop`, or to the last frame if that comes sooner.
    ends = np.minimum(frames, np.inf if stop is None else stop)
    if not (gaps := np.diff(ends)).any():
        return
    split = int(gaps.argmax()) + 1
    before, after = frames[:split], frames[split:]
    fewer, stray = (after, after[0]) if len(after) <= len(before) else (before, before[-1])
    lone = len(fewer) <= _STRAYS and any(person.any() for person in seen.frames[stray])
    if (lone and gaps.max() > max(_GAP_TO_A_STRAY, len(frames))) or gaps.sum() > len(frames) + max(
        _MOST_LEFT_OUT, 2 * len(frames)
    ):
        where = f", line {seen.lines[stray]}" if stray in seen.lines else ""
        where = where or (f", {seen.images[stray]}" if stray in seen.images else "")
        rest = f"{before[0]}:{before[-1] + 1}" if fewer is after else f"{after[0]}:{after[-1] + 1}"
        raise InputError(
            f"{seen.path}{where}: frame {stray} lies {after[0] - before[-1]} frames from the rest, so the "
            f"run would be nearly all gap; mend the number, or track one stretch, as with --frames {rest}"
        )


def image_up(keypoints: np.ndarray, base: str = "ankle") -> np.ndarray:
    """The unit vector from the `base` joints to the shoulders in the image; NaN if either is unseen."""
    pixels = np.where(keypoints[:, 2:] > 0, keypoints[:, :2], np.nan)
    rise = _centre(pixels, "shoulder") - _centre(pixels, base)
    return rise / max(float(np.linalg.norm(rise)), 1e-6)


def note_sideways(points: np.ndarray, name: str, is_video: bool, notes: list[str]) -> None:
    """Say so if the person is not upright in these (frames, joints, 3), where the camera is assumed to be."""
    sample = points[:: max(1, len(points) // _SAMPLE)]
    rises = np.array([image_up(frame, "hip") for frame in sample * (sample[..., 2:] >= _SURE)]).reshape(-1, 2)
    rises = rises[np.isfinite(rises).all(axis=1)]
    for (side, degrees), direction in _HEAD_TOWARDS.items():
        if len(rises) and np.mean(rises @ direction > 0.5**0.5) > _THROUGHOUT:
            command = f", as with `ffmpeg -display_rotation {degrees} -i IN -c copy OUT`," * is_video
            notes.append(
                f"The person in {name} is {side} throughout, and is tracked so. If it is the picture that "
                f"needs rotating, the result is wrong: rotate it{command} and track it again."
            )


def check_world_up(cameras: list[Camera], keypoints: np.ndarray | None, name: str, notes: list[str]) -> None:
    """Refuse a calibration in whose world a person, upright in the images, would not stand along z."""
    rises = [np.full(2, np.nan) if keypoints is None else image_up(keypoints[i]) for i in range(len(cameras))]
    for camera, rise in zip(cameras, rises, strict=True):
        # Where the person's own direction says z is up, the camera may be mounted on its side.
        ups = np.array([[0, -1], np.nan_to_num(rise)]) @ np.asarray(camera.rotation)[:2]
        if ups[:, 2].max() > 0.3:
            return
    axis = max(TO_Z_UP, key=lambda axis: -np.asarray(cameras[0].rotation)[1] @ TO_Z_UP[axis][2])
    sideways = all(abs(np.asarray(c.rotation)[0, 2]) > 0.7 and _position(c)[2] > 0.2 for c in cameras)
    if sideways and not any(rise[1] < -0.7 for rise in rises):
        notes.append(f"By {name}, the camera lies on its side. If it stood upright, give --up={axis}.")
        return
    raise InputError(
        f"{name}: the top of the image is towards the world's {axis} axis, but {_Z_UP}; give --up={axis}, or "
        "--up z if the camera does look down or hang upside down"
    )
