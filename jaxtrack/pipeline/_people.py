"""One person's keypoints in each view, from files, arrays or a detector."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS
from jaxtrack.io.keypoints import (
    LIMB_JOINTS,
    SHOULDERS,
    Detections,
    Keypoints,
    follow_everyone,
    is_crowded,
    misfit,
    read_detections,
)
from jaxtrack.io.video import Video, check_image_size
from jaxtrack.pipeline._arguments import CannotStartError, is_path, keypoint_array

_USUAL_IMAGE_SIZES = [(640, 480), (1280, 720), (1920, 1080), (3840, 2160)]
_CONFIDENT = 0.3
_CANDIDATES = 6  # people in a view who are compared with another view's
_COVERED = 0.9  # of a video's frames; keypoints that end sooner get a note


def detections_of(
    source: Any, layout: str | Sequence[str] | None, names: Mapping[str, str] | None
) -> Detections:
    """From a path, `Keypoints` or an array."""
    if is_path(source):
        return read_detections(Path(source), layout, names)
    frames, points = (source.frames, source.points) if isinstance(source, Keypoints) else (None, source)
    points = keypoint_array(points, "keypoints", "frames")
    numbers = range(len(points)) if frames is None else np.asarray(frames).tolist()
    found = Detections(Path("keypoints"), {frame: [p] for frame, p in zip(numbers, points, strict=True)})
    if (depths := getattr(source, "depths", None)) is not None:
        if np.shape(depths) != points.shape[:2]:
            raise InputError(
                f"the keypoints' depths must have shape {points.shape[:2]}, not {np.shape(depths)}"
            )
        found.depths = {(frame, 0): own for frame, own in zip(numbers, depths, strict=True)}
    return found


def _reach(points: np.ndarray, share: float) -> np.ndarray:
    """The pixel that this share of the confident points lie above and to the left of."""
    sure = points[points[..., 2] >= min(_CONFIDENT, points[..., 2].max(initial=0))][:, :2]
    return np.quantile(sure, share, axis=0) if len(sure) else np.zeros(2)


def image_size_of(seen: Detections, given: tuple[int, int] | None, notes: list[str]) -> tuple[int, int]:
    """For keypoints with neither video nor camera: the size given or stated, or else a usual one."""
    if size := given or seen.size:
        check_image_size("the image size" if given else str(seen.path), size)
        return size
    if seen.normalised:
        wide = _USUAL_IMAGE_SIZES[1]
        tall = misfit(seen.points * [*wide[::-1], 1], JOINTS) + 0.01 < misfit(
            seen.points * [*wide, 1], JOINTS
        )
        width, height = wide[::-1] if tall else wide
        notes.append(
            f"{seen.path} holds shares of an image whose size was not given, so {width}x{height} is "
            f"assumed; with another shape, every angle is wrong (--image-size)."
        )
        return width, height
    sizes, reach = (
        [size for wide in _USUAL_IMAGE_SIZES for size in (wide, wide[::-1])],
        _reach(seen.points, 0.99),
    )
    width, height = next((size for size in sizes if (reach < size).all()), sizes[-2])
    note = f"No image size was given, so {width}x{height} is assumed (--image-size)."
    notes += [note] * (note not in notes)
    return width, height


def in_pixels_of(
    seen: Detections,
    size: tuple[int, int],
    calibrated: tuple[int, int],
    given: tuple[int, int] | None,
    notes: list[str],
) -> Detections:
    """The detections in pixels of an image of `size`, whose camera was `calibrated` at that size."""
    if seen.normalised:
        return seen.in_pixels(size)
    if seen.settled and not given:
        return seen
    source, reach = given or seen.size, _reach(seen.points, 0.99)
    if given:
        check_image_size("the keypoints' image size", given)
    rescaled = abs(calibrated[0] / size[0] - 1) > 0.05 and (calibrated[0] > calibrated[1]) == (
        size[0] > size[1]
    )
    advice = "if they were found in a smaller copy, give its size with --keypoint-size."
    if source is None and rescaled and (reach < calibrated).all():
        if (_reach(seen.points, 0.6) > size).any():
            source = calibrated
        else:
            notes.append(
                "The points of {} are taken for pixels of the {}x{} video; if they are of the calibration's "
                "image, "
                "give --keypoint-size {}x{}.".format(seen.path, *size, *calibrated)
            )
    elif (
        source is None
        and (reach < 2 / 3 * np.array(size)).all()
        and (_reach(seen.points, 0.5) < 0.4 * np.array(size)).all()
    ):
        notes.append(
            f"The points of {seen.path} keep to the top left of the {size[0]}x{size[1]} image; {advice}"
        )
    if source is None or tuple(source) == tuple(size):
        return seen
    if (source[0] - source[1]) * (size[0] - size[1]) < 0 and not given:
        raise InputError(
            "{}: is for images of {}x{}, but the view is {}x{}; was the video turned since?".format(
                seen.path, *source, *size
            )
        )
    notes.append(
        "The points of {} are scaled from {}x{} to {}x{} (--keypoint-size).".format(seen.path, *source, *size)
    )
    factors, half = np.array([*np.divide(size, source), 1], np.float32), np.array([0.5, 0.5, 0], np.float32)
    frames = {
        f: [((p + half) * factors - half) * (p[:, 2:] > 0) for p in people]
        for f, people in seen.frames.items()
    }
    return dataclasses.replace(seen, frames=frames)


def note_coverage(seen: Detections, video: Video, frames: range, notes: list[str]) -> None:
    """Say so if the file and the video are not of one length."""
    last = max(seen.frames)
    if last >= len(video) and not video.damage:
        notes.append(f"{seen.path} goes on to frame {last}, past the end of the video.")
    elif not seen.settled and last + 1 - frames.start < _COVERED * len(frames) and last + 3 < frames.stop:
        notes.append(
            f"{seen.path} ends at frame {last}, but {video.name} has {len(video)} frames. If the detector "
            f"skipped frames or saw another cut, its keypoints are paired with the wrong pictures."
        )


def note_strangers(seen: Detections, own: Keypoints, person: Any, frames: range, notes: list[str]) -> None:
    """Say which frames were left out of a file that shows one person at a time."""
    if person not in (None, 0) or seen.settled or is_crowded(seen):
        return
    shown = (f for f, people in seen.frames.items() if f in frames and any(p.any() for p in people))
    if others := sorted(set(shown) - set(own.frames.tolist())):
        notes.append(
            f"{seen.path} jumps to someone of another size or place in {len(others)} frames, between "
            f"{others[0]} and {others[-1]}; they are left out. At a cut, track each shot with --frames."
        )


def matching_person(
    seen: Detections, usual: Keypoints, miss: Callable[[Keypoints], float], agreeing: float
) -> Keypoints:
    """`usual`, unless someone else in the file agrees with another view and they do not."""
    if seen.settled or not is_crowded(seen) or not (given := miss(usual)) > agreeing:
        return usual
    others = follow_everyone(seen)[:_CANDIDATES]
    misses = np.nan_to_num([miss(other) for other in others], nan=np.inf)
    return others[misses.argmin()] if misses.min() < min(agreeing, given / 2) else usual


def first_good_frame(keypoints: list[Keypoints], name: str) -> int:
    """The first frame that can start a track, and in which a camera sees nearly as much as usual."""
    sure = [view.points[..., 2] >= _CONFIDENT for view in keypoints]
    counts = [joints[:, LIMB_JOINTS].sum(axis=1) for joints in sure]
    usual = max((float(np.median(count[count > 0])) for count in counts if count.any()), default=0)
    good = np.concatenate(
        [
            view.frames[((count >= 3) | joints[:, SHOULDERS].all(axis=1)) & (count >= 0.8 * usual)]
            for view, joints, count in zip(keypoints, sure, counts, strict=True)
        ]
    )
    if not len(good):
        raise CannotStartError(
            f"{name}: no frame has enough confident limb joints to start from; give --start"
        )
    return int(good.min())
