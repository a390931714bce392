"""Finding the people of a whole video."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int, UInt8
from numpy.typing import ArrayLike

from jaxtrack._errors import InputError
from jaxtrack._pauses import after_pause, running_rate
from jaxtrack.detect._blazepose import BlazePose
from jaxtrack.detect._follow import BlazePoseFollower, Follower, FunctionFollower
from jaxtrack.detect._identity import Identity, identify
from jaxtrack.detect._recall import Recall, RecalledBlazePose
from jaxtrack.detect._track import Frame
from jaxtrack.vision import CutDetector, rgb_frame

_RATE = 30.0  # Hz: faster video is detected at about this rate, on the frames that the tracker filters


@dataclasses.dataclass(frozen=True, eq=False)
class Person:
    """One person's keypoints through a video.

    Attributes:
        frames: the increasing positions of the images in which the person was seen.
        points: (u, v, confidence) of each of `body.JOINTS`, in pixels.
        depths: each joint's distance behind the middle of the hips, in metres. Only BlazePose gives it.
        world: each joint from the middle of the hips, in metres: right, down, and that depth. Likewise.
    """

    frames: Int[np.ndarray, " frames"]
    points: Float[np.ndarray, "frames joints 3"]
    depths: Float[np.ndarray, "frames joints"] | None = None
    world: Float[np.ndarray, "frames joints 3"] | None = None


def find_people(
    images: Iterable[UInt8[np.ndarray, "height width 3"]],
    times: ArrayLike,
    detector: Callable[[np.ndarray], Any] | None = None,
    *,
    everyone: bool = False,
    closer: bool = False,
    progress: Callable[[], object] | None = None,
    recall: Recall | None = None,
) -> list[Person]:
    """The people in a video, the main subject first. The list is empty if nobody is there.

    Args:
        images: 8-bit RGB frames. They are read once, and only the last few are held.
        times: each image's time in seconds. Video of more than 36 Hz is detected at about 30 Hz, on
            images 0, k, 2k and so on. While someone is slow, BlazePose interpolates every second of those.
            A pause in the times ends every track, as a cut does.
        detector: a function from an image to (u, v, confidence) as (joints, 3) or (people, joints, 3), or
            to None. By default, `BlazePose`.
        everyone: whether BlazePose also follows those who are too small to be the main subject.
        closer: whether BlazePose also searches empty frames in small parts, for moving people down to about
            40 pixels tall. It is slow, and `track` tries it only when nobody is found without.
        progress: called after each image.
        recall: `recall(question, work)` stands in for each call `work()` of the detector, and returns its
            numbers. The same video asks the same questions in the same order, so answers that were stored
            resume a search.
    """
    times = _checked_times(times)
    if detector is None:
        detector = BlazePose()
    if not callable(detector):
        raise InputError(f"a detector must be a function of an image, not {detector!r}")
    # A subclass that changes the call is a detector of its own.
    native = isinstance(detector, BlazePose) and type(detector).__call__ is BlazePose.__call__
    follower: Follower = (
        BlazePoseFollower(RecalledBlazePose(detector, recall) if recall else detector, everyone, closer)
        if native and isinstance(detector, BlazePose)
        else FunctionFollower(detector, recall)
    )
    rate = running_rate(times) if len(times) > 1 else _RATE
    stride = max(1, math.ceil(round(rate, 6) / _RATE - 0.2))
    shots, paused = [0], after_pause(times)

    def frames() -> Iterator[Frame]:
        cuts, shape = CutDetector(), None
        for index, image in enumerate(images):
            if index >= len(times):
                raise InputError(f"there are more images than the {len(times)} times")
            shot = shots[-1] + int(paused[index])
            if index % stride == 0:
                image = rgb_frame(image, f"image {index}")
                if (shape := shape or image.shape) != image.shape:
                    raise InputError(f"image {index} has shape {image.shape}, and those before it {shape}")
                shot += cuts.add(image)
                yield Frame(image, index, float(times[index]), shot)
            shots.append(shot)
            if progress:
                progress()

    follower.follow(frames())
    if not follower.tracks:
        return []
    people = identify(follower.tracks, times[: len(shots) - 1], np.array(shots[1:]), stride, native)
    return [_person(identity) for identity in people]


def _checked_times(times: ArrayLike) -> np.ndarray:
    try:
        seconds = np.asarray(times, float)
    except (TypeError, ValueError):
        seconds = np.array(np.nan)
    if seconds.ndim != 1 or not np.isfinite(seconds).all() or (np.diff(seconds) <= 0).any():
        raise InputError("times must be increasing seconds, one for each image")
    return seconds


def _person(identity: Identity) -> Person:
    sightings = [identity.sightings[frame] for frame in identity.frames]
    points = np.stack([sighting.points for sighting in sightings])
    if not (worlds := [sighting.world for sighting in sightings if sighting.world is not None]):
        return Person(identity.frames, points)
    world = np.stack(worlds)
    return Person(identity.frames, points, world[..., 2], world)
