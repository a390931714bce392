"""From the files and arrays that a user names to the tracker's `Inputs`."""

import operator
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS
from jaxtrack.io.cameras import match_camera, read_calibration
from jaxtrack.io.keypoints import (
    LAST_FRAME,
    LIMB_JOINTS,
    Detections,
    Keypoints,
    follow,
    is_crowded,
    read_detections,
    read_start,
    stacked,
)
from jaxtrack.io.runs import project
from jaxtrack.io.video import (
    ASSUMED_FRAME_RATE,
    BrokenVideoError,
    Video,
    average_rate,
    check_image_size,
    even_times,
    is_image,
    open_video,
)
from jaxtrack.pipeline import _checks as checks
from jaxtrack.pipeline._inputs import Inputs
from jaxtrack.tracker import Start2D, Start3D
from jaxtrack.vision import Camera

_USUAL_IMAGE_SIZES = [(640, 480), (1280, 720), (1920, 1080), (3840, 2160)]
_CONFIDENT = 0.3
_SHOULDERS = [JOINTS.index("left_shoulder"), JOINTS.index("right_shoulder")]


def is_path(value: Any) -> bool:
    """Whether this names a file."""
    return isinstance(value, str | os.PathLike)


def listed(value: Any) -> list[Any]:
    """One for each camera, from None, one source or several."""
    if value is None:
        return []
    several = isinstance(value, list | tuple) and not (value and is_image(value[0]))
    return list(value) if several else [value]


def _name(source: Any, otherwise: str) -> str:
    return str(source) if is_path(source) else otherwise


def _bounds(frames: Any) -> tuple[int | None, int | None]:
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


def _detections(source: Any) -> Detections:
    if is_path(source):
        return read_detections(Path(source))
    frames, points = (source.frames, source.points) if isinstance(source, Keypoints) else (None, source)
    points = _keypoint_array(points, "keypoints", "frames")
    numbers = range(len(points)) if frames is None else np.asarray(frames).tolist()
    return Detections(Path("keypoints"), {frame: [p] for frame, p in zip(numbers, points, strict=True)})


def _keypoint_array(points: Any, name: str, first_axis: str) -> np.ndarray:
    array = np.asarray(points, np.float32)
    if array.shape[1:] != (len(JOINTS), 3) or not len(array):
        raise InputError(f"{name} must have shape ({first_axis}, {len(JOINTS)}, 3), not {array.shape}")
    return np.where(np.isfinite(array).all(-1, keepdims=True), array, 0)


def _times(
    videos: list[Video], seen: list[Detections], frame_rate: float | None, notes: list[str]
) -> np.ndarray:
    timed = [video for video in videos if video.timed]
    if not timed and frame_rate is None:
        notes.append(
            f"No frame rate was given, so {ASSUMED_FRAME_RATE:g} a second is assumed (--frame-rate)."
        )
    if not videos:
        return even_times(min(max(max(view.frames) for view in seen), LAST_FRAME) + 1, frame_rate)
    shortest = min(videos, key=len)
    for video in timed[1:]:
        if abs(video.frame_rate / timed[0].frame_rate - 1) > 0.02:
            raise InputError(
                f"{video.name}: has {video.frame_rate:.4g} frames a second, but {timed[0].name} has "
                f"{timed[0].frame_rate:.4g}; the videos must be synchronised frame by frame"
            )
    if any(len(video) > len(shortest) for video in videos):
        notes.append(
            f"The videos differ in length; {shortest.name} ends first, after {len(shortest)} frames."
        )
    for view in seen:
        if max(view.frames) >= max(map(len, videos)) and not shortest.damage:
            notes.append(f"{view.path} goes on to frame {max(view.frames)}, past the end of the video.")
    return (timed or videos)[0].times[: len(shortest)]


def _image_size(seen: list[Detections], given: tuple[int, int] | None, notes: list[str]) -> tuple[int, int]:
    if given is not None:
        check_image_size("the image size", given)
        return given
    points = np.concatenate([person for people in seen[0].frames.values() for person in people])
    reach = np.quantile(points[points[:, 2] > 0, :2], 0.99, axis=0) if points[:, 2].any() else np.zeros(2)
    sizes = [size for wide in _USUAL_IMAGE_SIZES for size in (wide, wide[::-1])]
    width, height = next((size for size in sizes if (reach < size).all()), sizes[-2])
    notes.append(f"No image size was given, so {width}x{height} is assumed (--image-size).")
    return width, height


def _cameras(source: Any, videos: list[Video], views: int, notes: list[str]) -> tuple[list[Camera], bool]:
    """The given cameras, matched to the videos, and whether they are placed in a world."""
    name = _name(source, "cameras")
    cameras, placed = read_calibration(Path(source)) if is_path(source) else (listed(source), True)
    if not cameras and views > 1:
        raise InputError(f"{views} views need --cameras, to say where each camera stands")
    if cameras and len(cameras) != views:
        kind = "video" if videos else "keypoint file"
        raise InputError(
            f"{name}: has {len(cameras)} camera{'s' * (len(cameras) > 1)} for "
            f"{views} {kind}{'s' * (views > 1)}; they pair up in order"
        )
    if not placed:
        notes.append(f"{name} does not place its camera, so it is assumed level and 1.3 m above the floor.")
    if cameras and videos:
        cameras = [
            match_camera(c, video, name, placed, notes) for c, video in zip(cameras, videos, strict=True)
        ]
    return cameras, placed and bool(cameras)


def _checked_start(start: Any, name: str, cameras: list[Camera], cameras_name: str) -> Start2D | Start3D:
    if isinstance(start, Start3D):
        joints = np.asarray(start.joints, float)
        if joints.shape != (len(JOINTS), 3) or not np.isfinite(joints[LIMB_JOINTS]).all(axis=1).any():
            raise InputError(f"{name} must hold limb joints in an array of shape ({len(JOINTS)}, 3)")
        return Start3D(joints)
    if not isinstance(start, Start2D):
        raise InputError(f"the start must be a path, a Start2D or a Start3D, not {type(start).__name__}")
    keypoints = _keypoint_array(start.keypoints, name, "cameras")
    if len(keypoints) > len(cameras):
        raise InputError(f"{name}: has {len(keypoints)} views, but {cameras_name} has {len(cameras)}")
    for points, camera in zip(keypoints, cameras, strict=False):
        checks.check_pixels(points, camera, name)
    return Start2D(np.pad(keypoints, ((0, len(cameras) - len(keypoints)), (0, 0), (0, 0))))


def _start_pixels(start: Start2D | Start3D | None, cameras: list[Camera]) -> list[np.ndarray | None]:
    """Where each camera sees the start, as (u, v, confidence)."""
    if start is None:
        return [None] * len(cameras)
    if isinstance(start, Start2D):
        return [points if points.any() else None for points in start.keypoints]
    known, joints = np.isfinite(start.joints[:, :1]), np.nan_to_num(start.joints).astype(np.float32)
    return [np.hstack([np.asarray(project(camera, joints)), known]) * known for camera in cameras]


def _people(
    seen: list[Detections], person: Any, near: list[np.ndarray | None], frames: range, notes: list[str]
) -> list[Keypoints]:
    people = listed(person) or [None]
    if len(people) not in (1, len(seen)):
        raise InputError(f"--person takes one value, or one for each of the {len(seen)} keypoint files")
    keypoints = []
    for view, chosen, pixels in zip(seen, people * len(seen), near, strict=False):
        found = follow(view, chosen, pixels, frames)
        keypoints.append(stacked({f: points for f, points in found.items() if f in frames}))
        if not keypoints[-1].points.any():
            raise InputError(f"{view.path}: has no keypoints in frames {frames.start}:{frames.stop}")
        if chosen is None and is_crowded(view):
            which = "the largest" if pixels is None else "the one nearest to the start"
            notes.append(f"{view.path} shows several people; {which} is followed (--person).")
    return keypoints


def _detected(detect: Callable[[Video, range], Keypoints], video: Video, frames: range) -> Keypoints:
    found = detect(video, frames)
    if not found.points[..., 2].any():
        raise InputError(f"{video.name}: nobody was found in frames {frames.start}:{frames.stop}")
    return found


def _first_good_frame(keypoints: list[Keypoints], name: str) -> int:
    """The first frame that can start a track, and in which a camera sees nearly as much as usual."""
    sure = [view.points[..., 2] >= _CONFIDENT for view in keypoints]
    counts = [joints[:, LIMB_JOINTS].sum(axis=1) for joints in sure]
    usual = max((float(np.median(count[count > 0])) for count in counts if count.any()), default=0)
    good = np.concatenate(
        [
            view.frames[((count >= 3) | joints[:, _SHOULDERS].all(axis=1)) & (count >= 0.8 * usual)]
            for view, joints, count in zip(keypoints, sure, counts, strict=True)
        ]
    )
    if not len(good):
        raise InputError(f"{name}: no frame has enough confident limb joints to start from; give --start")
    return int(good.min())


def gather(
    videos: Any,
    keypoints: Any,
    cameras: Any,
    start: Any,
    frames: Any,
    person: Any,
    frame_rate: float | None,
    image_size: tuple[int, int] | None,
    *,
    detect: Callable[[Video, range], Keypoints] | None = None,
    height: float | None = None,
    layout: str | Sequence[str] | None = None,
    names: Mapping[str, str] | None = None,
    keypoint_size: tuple[int, int] | None = None,
    scale: float | str | None = None,
    up: str | None = None,
    offsets: Sequence[float] | str | None = None,
) -> Inputs:
    """Read and check the arguments of `track` that have these names.

    Where there are no `keypoints`, `detect` is asked for those of each video, in a range of its frames.
    """
    notes: list[str] = []
    first, stop = _bounds(frames)
    opened = [open_video(source, frame_rate) for source in listed(videos)]
    seen = [_detections(source) for source in listed(keypoints)]
    if not opened and not seen:
        raise InputError("there is nothing to track; give a video, or --keypoints")
    if opened and seen and len(opened) != len(seen):
        raise InputError(f"give one keypoint file for each video, not {len(seen)} for {len(opened)}")

    cameras_name = _name(cameras, "the cameras")
    views, placed = _cameras(cameras, opened, len(opened or seen), notes)
    if not views and not opened:
        views = [Camera.phone(*_image_size(seen, image_size, notes))]
        notes.append("No cameras were given, so a typical phone is assumed: 65° wide, level, 1.3 m high.")
    given = views or None  # for a video, the tracker makes that assumption itself
    views = views or [Camera.phone(*opened[0].size)]

    start_name, start_frame = _name(start, "the start"), None
    if is_path(start):
        start_frame, start = read_start(
            start, frame=first, person=None if seen else next(iter(listed(person)), None)
        )
    if start is not None:
        start = _checked_start(start, start_name, views, cameras_name)
        known = (
            np.isfinite(start.joints).all(1)
            if isinstance(start, Start3D)
            else start.keypoints.any(axis=(0, 2))
        )
        if absent := [JOINTS[joint] for joint in LIMB_JOINTS if not known[joint]]:
            notes.append(f"{start_name} has no {', '.join(absent)}; that part of the first pose is a guess.")
    if isinstance(start, Start3D):
        if not placed:
            raise InputError(f"{start_name}: a 3D start needs --cameras with a rotation and a translation")
        checks.check_start_3d(start.joints, views, start_name, cameras_name)
    if first is None:
        first = start_frame or (0 if opened else min(min(view.frames) for view in seen))
    start_frame = first if start_frame is None else start_frame
    if start_frame > first:
        raise InputError(
            f"{start_name}: is the pose in frame {start_frame}, but tracking is to begin at frame {first}"
        )
    if start_frame < first:
        notes.append(
            f"{start_name} is the pose in frame {start_frame}, so tracking begins there, unreported."
        )

    times = _times(opened, seen, frame_rate, notes)
    shortest = min(opened, key=len) if opened else None
    source_name = shortest.name if shortest else str(seen[0].path)
    if first >= len(times):
        raise InputError(f"{source_name}: has {len(times)} frames, so tracking cannot begin at frame {first}")
    damage = None
    if shortest and shortest.damage and (stop is None or stop > len(times)):
        damage = BrokenVideoError(
            f"{source_name}: cannot be decoded at frame {len(times)} ({shortest.damage})"
        )
    elif stop is not None and stop > len(times):
        notes.append(f"{source_name} has only {len(times)} frames, so tracking stops there.")
    stop = min(stop or len(times), len(times))

    followed = (
        _people(seen, person, _start_pixels(start, views), range(start_frame, stop), notes) if seen else []
    )
    if detect and not seen:
        followed = [_detected(detect, video, range(start_frame, stop)) for video in opened]
    for view, points, camera in zip(seen, followed, views, strict=False):
        checks.check_pixels(points.points, camera, str(view.path))
    if start is None and followed:
        start_name = str(seen[0].path) if seen else source_name
        start_frame = _first_good_frame(followed, start_name)
        start = Start2D(np.stack([view.at(start_frame) for view in followed]))
        if start_frame > first:
            notes.append(
                f"The first good keypoints are in frame {start_frame}; earlier frames are marked lost."
            )
    elif start is None:
        start_name = source_name
    if placed and not isinstance(start, Start3D):
        checks.check_distances(views, np.zeros(3), cameras_name)
        checks.check_world_up(views, start and start.keypoints, cameras_name)

    rate = average_rate(times) if len(times) > 1 else frame_rate or ASSUMED_FRAME_RATE
    return Inputs(
        opened,
        followed,
        given,
        start,
        start_name,
        start_frame,
        range(first, stop),
        times,
        rate,
        damage,
        notes,
        placed,
    )
