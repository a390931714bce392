"""Pairing cameras, videos, keypoint files and images by their names."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

from jaxtrack._errors import InputError
from jaxtrack.io.keypoints import Detections, number_in
from jaxtrack.io.video import Video

_CAMERA_WORDS = ("cam", "camera", "port", "view", "c")
_FOLDERS = 3  # parts of a path that may hold the camera's name, from the end

Words = tuple[str | int, ...]


def _words(name: str) -> Words:
    """`Camera_01DLC` as ("cam", 1, "dlc")."""
    parts = re.findall(r"[0-9]{1,18}|[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return tuple(int(p) if p.isascii() and p.isdigit() else "cam" if p in _CAMERA_WORDS else p for p in parts)


def _holds(text: Words, name: Words) -> bool:
    if len(name) == 1 and isinstance(name[0], int):  # a bare number is too common to look for just anywhere
        return text == name or _holds(text, ("cam", *name))
    if name[:1] == ("cam",) and len(name) == 2 and text == name[1:]:
        return True
    return bool(name) and any(text[i : i + len(name)] == name for i in range(len(text)))


def pair_by_name(sources: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """For each path, which of `names` it bears; None unless each bears one of its own."""
    wanted, chosen = [_words(name) for name in names], []
    for source in sources:
        path = Path(source)
        for part in [path.stem, *path.parts[-2::-1]][:_FOLDERS]:
            found = [index for index, name in enumerate(wanted) if _holds(_words(part), name)]
            # "front_left" is not also "front".
            found = [i for i in found if not any(j != i and _holds(wanted[j], wanted[i]) for j in found)]
            if len(found) == 1:
                chosen += found
                break
    return chosen if len(set(chosen)) == len(sources) else None


def _renumbered(seen: Detections, numbers: dict[int, int]) -> Detections:
    frames = {numbers[frame]: people for frame, people in seen.frames.items() if frame in numbers}
    return dataclasses.replace(seen, frames=dict(sorted(frames.items())), unnumbered=None, images={})


def _with_images(seen: Detections, video: Video, notes: list[str]) -> Detections | None:
    """By the images' names, or by the numbers in them; None where the file only counts its frames."""
    by_stem = {file.stem.lower(): index for index, file in enumerate(video.files)}
    numbers = {frame: by_stem[name.lower()] for frame, name in seen.images.items() if name.lower() in by_stem}
    if not numbers and not seen.unnumbered:
        by_number = {number_in(file.name): index for index, file in enumerate(video.files)}
        own = {
            frame: number_in(seen.images[frame] + ".png") if seen.images else frame for frame in seen.frames
        }
        counted = not seen.images and max(seen.frames) < len(video)
        if (
            len(by_number) == len(video)
            and not counted
            and all(number in by_number for number in own.values())
        ):
            numbers = {frame: by_number[number] for frame, number in own.items()}
    if 0 < len(numbers) < len(seen.frames):
        missing = next(seen.images.get(frame, frame) for frame in seen.frames if frame not in numbers)
        notes.append(
            f"{seen.path} names {len(seen.frames) - len(numbers)} images that are not in {video.name}, such "
            f"as {missing}."
        )
    if not numbers and seen.images and not seen.unnumbered:
        notes.append(
            f"{seen.path} names none of the images in {video.name}, so its numbers count them from 0."
        )
    return _renumbered(seen, numbers) if numbers else None


def on_frames_of(seen: Detections, video: Video | None, notes: list[str]) -> Detections:
    """The detections under the numbers of the video's own frames."""
    if seen.settled:
        return seen.numbered()
    if video is not None and video.files and (paired := _with_images(seen, video, notes)):
        return paired
    frames = seen.numbered().frames
    if video is None:
        return seen
    if seen.frame_rate and video.timed and abs(seen.frame_rate / video.frame_rate - 1) > 0.05:
        if max(frames) / seen.frame_rate > 1.02 * video.times[-1] or max(frames) + 1 == len(video):
            return seen  # slow motion, which the detector took at the header's word
        notes.append(
            f"{seen.path} has {seen.frame_rate:.4g} frames a second, so it is paired with the video by time."
        )
        half = 0.5 / video.frame_rate
        return _renumbered(
            seen, {f: int(video.times.searchsorted(f / seen.frame_rate - half)) for f in frames}
        )
    if min(frames) >= 1 and max(frames) == len(video):
        notes.append(
            f"{seen.path} ends at frame {len(video)}, as the video does if counted from 1, so it is."
        )
        return _renumbered(seen, {frame: frame - 1 for frame in frames})
    return seen


def cameras_for(
    names: Sequence[str], sources: Sequence[Sequence[str]], name: str, kind: str, notes: list[str]
) -> list[int]:
    """Which camera is each view's. `sources` has the views' paths of each kind: videos, then keypoints."""
    views = len(sources[0])
    if len(names) == views == 1:
        return [0]
    chosen = next(filter(None, (pair_by_name(paths, names) for paths in sources)), None)
    if chosen is None and len(names) != views:
        raise InputError(
            f"{name}: has {len(names)} camera{'s' * (len(names) > 1)} for {views} "
            f"{kind}{'s' * (views > 1)}; name each file after its camera ({', '.join(names[:8])}), or give "
            f"one for each camera, in order"
        )
    if chosen and chosen != list(range(len(names))):
        pairs = ", ".join(
            f"{Path(path).name} with {names[i]!r}" for path, i in zip(sources[0], chosen, strict=True)
        )
        notes.append(f"Cameras are paired by name: {pairs}.")
    return chosen or list(range(views))
