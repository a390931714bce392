"""Everything that a run reads, checked and lined up frame by frame."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from jaxtrack._limits import SURVEY_PIXELS
from jaxtrack._pauses import after_pause
from jaxtrack.io.keypoints import Keypoints
from jaxtrack.io.runs import plain_leaves
from jaxtrack.io.video import BrokenVideoError, Packed, Video, read_packed, survey
from jaxtrack.tracker import Frame, Start2D, Start3D
from jaxtrack.vision import Camera, CameraMotion


@dataclass(frozen=True)
class Inputs:
    """The tracker's arguments, and a source of its frames.

    Attributes:
        frames: the frames to report.
        start_frame: the frame that `start` describes, where tracking begins.
        start_name: the file that `start` came from, for messages.
        times: seconds, for every frame from 0.
        damage: the error to raise after the last frame, if a video ends before it should.
        placed: whether the cameras' positions were given, and not assumed.
        pairing: (frames, views) each view's own number for each of `frames`.
        motions: each camera's, with a row for each frame of `span`; None for one that is still.
        absent: for every frame from 0, whether a detector has shown that the person is not there.
        calibrated: whether the lenses were given.
        everyone: all whom the first view shows by their numbers, the main subject first; see `gather`.
        detected: whether the keypoints are a detector's of this run or of an earlier one, so that a long gap
            means that the person is not there.
        uncorrected: each view's keypoints as they were found, under its own frame numbers.
        own_times: the seconds of those frames.
        disregarded: (frames from 0, joints) whether the user has every view disregard a joint.
        sided: (frames from 0, views, joints) whether the user has set left and right by a swap.
        carried: whether the one camera travels, and its path is estimated.
    """

    videos: list[Video]
    keypoints: list[Keypoints]
    cameras: list[Camera] | None
    start: Start2D | Start3D | None
    start_name: str
    start_frame: int
    frames: range
    times: np.ndarray
    frame_rate: float
    damage: BrokenVideoError | None
    notes: list[str]
    placed: bool
    pairing: np.ndarray
    motions: list[CameraMotion | None] | None = None
    absent: np.ndarray | None = None
    calibrated: bool = False
    everyone: dict[int, Keypoints] = field(default_factory=dict)
    detected: bool = False
    uncorrected: list[Keypoints] = field(default_factory=list)
    own_times: list[np.ndarray] = field(default_factory=list)
    disregarded: np.ndarray | None = None
    sided: np.ndarray | None = None
    carried: bool = False

    @property
    def span(self) -> range:
        """The frames that are tracked or reported."""
        return range(min(self.start_frame, self.frames.start), self.frames.stop)

    @cached_property
    def _after_pause(self) -> np.ndarray:
        return after_pause(self.times)

    def camera_motion(self, index: int) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The `rotation` and the `zoom` of a `Frame`."""
        if self.motions is None or all(motion is None or motion.still for motion in self.motions):
            return None, None
        row = index - self.span.start
        rows = [(np.eye(3), 1.0) if m is None else (m.rotation[row], m.zoom[row]) for m in self.motions]
        return np.array([r for r, _ in rows], np.float32), np.array([z for _, z in rows], np.float32)

    def _cuts(self) -> list[int]:
        rows = [row for motion in self.motions or () if motion for row in np.flatnonzero(motion.cut)]
        return sorted(self.span.start + int(row) for row in rows)

    def frame(self, index: int, images: tuple[np.ndarray, ...]) -> Frame:
        """What is known of a frame, with these images."""
        keypoints = np.stack([view.at(index) for view in self.keypoints]) if self.keypoints else None
        cut = any(motion and motion.cut[index - self.span.start] for motion in self.motions or ())
        cut = cut or bool(self._after_pause[index])
        absent = self.absent is not None and bool(self.absent[index])
        return Frame(
            index, float(self.times[index]), images, keypoints, *self.camera_motion(index), cut, absent
        )

    def read(self, first: int, offer: Callable[[int, list[Packed]], None] | None = None) -> Iterator[Frame]:
        """Stream the frames from `first` to the last. `offer` first gets each one's number and views."""
        streams = [read_packed(video, first, self.frames.stop) for video in self.videos]
        for index in range(first, self.frames.stop):
            views = [next(stream) for stream in streams]
            if offer:
                offer(index, views)
            yield self.frame(index, tuple(view.unpack() for view in views))

    def survey(self, count: int) -> Sequence[Frame]:
        """Frames spread over the first shot. Another thread decodes them, and the first use waits for it."""
        if not self.videos:
            return ()
        frames = range(
            self.start_frame,
            next((c for c in self._cuts() if c > self.start_frame + count), self.frames.stop),
        )
        return _Awaited(
            lambda: [self.frame(*item) for item in survey(self.videos, frames, count, SURVEY_PIXELS).items()]
        )

    def checksums(self) -> dict[str, int]:
        """Numbers that change if the inputs do."""
        return {
            "videos": checksum([self.times[: self.frames.stop], [video.checksum for video in self.videos]]),
            "keypoints": checksum([(view.frames, view.points) for view in self.keypoints]),
            "cameras": checksum(self.cameras),
            "start": checksum([self.start_frame, vars(self.start) if self.start else None]),
        }


def checksum(tree: Any) -> int:
    """Of the numbers in a pytree."""
    total = 0
    for leaf in plain_leaves(tree):
        total = total if leaf.dtype == object else zlib.crc32(leaf.tobytes(), total)
    return total


class _Awaited(Sequence[Frame]):
    def __init__(self, make: Any) -> None:
        pool = ThreadPoolExecutor(1, "jaxtrack-survey")
        self._job = pool.submit(make)
        pool.shutdown(wait=False)

    def __len__(self) -> int:
        return len(self._job.result())

    def __getitem__(self, index: Any) -> Any:
        return self._job.result()[index]
