"""One person's 2D keypoints through a video."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxtrack.body import JOINTS
from jaxtrack.io.keypoints._detections import Detections, read_detections
from jaxtrack.io.keypoints._follow import follow, people_in_order


@dataclass(frozen=True, repr=False)
class Keypoints:
    """One person as one camera saw them.

    Attributes:
        frames: increasing frame numbers; those left out are gaps.
        points: (frames, joints, 3): pixels u and v and a confidence from 0 to 1, in the order of
            `body.JOINTS`. Confidence 0 marks a gap.
        depths: (frames, joints): each joint's distance behind the hips in metres, if the detector gives it.
    """

    frames: np.ndarray
    points: np.ndarray
    depths: np.ndarray | None = None

    def at(self, frame: int) -> np.ndarray:
        """The (joints, 3) keypoints of a frame; all zero in a gap."""
        row = int(np.searchsorted(self.frames, frame))
        if row < len(self.frames) and self.frames[row] == frame:
            return self.points[row]
        return np.zeros((len(JOINTS), 3), np.float32)

    def __repr__(self) -> str:
        joints = int((self.points[..., 2] > 0).any(axis=0).sum())
        return f"Keypoints({len(self.frames)} frames, {joints} joints)"


def stacked(by_frame: dict[int, np.ndarray], detections: Detections) -> Keypoints:
    """Keypoints from some of these detections, in the order of their frames."""
    points = np.array(list(by_frame.values()), np.float32).reshape(-1, len(JOINTS), 3)
    frames = np.array(list(by_frame), int)
    if not detections.depths:
        return Keypoints(frames, points)
    places = (
        (f, [own is other for other in detections.frames[f]].index(True)) for f, own in by_frame.items()
    )
    depths = [detections.depths.get(place, np.zeros(len(JOINTS))) for place in places]
    return Keypoints(frames, points, np.array(depths, np.float32).reshape(-1, len(JOINTS)))


def follow_everyone(detections: Detections) -> list[Keypoints]:
    """Each person in a file, followed by position, with the main subject first."""
    return [stacked(person, detections) for person in people_in_order(detections).values()]


def read_keypoints(
    path: str | Path,
    *,
    person: int | str | None = None,
    layout: str | Sequence[str] | None = None,
    names: Mapping[str, str] | None = None,
    image_size: tuple[int, int] | None = None,
) -> Keypoints:
    """Read what DeepLabCut, OpenPose, MediaPipe, MMPose, Ultralytics, SLEAP, Sports2D or AlphaPose wrote.

    Args:
        path: the file or folder.
        person: whom to follow among several: the file's name for an individual, or a number that counts
            people from 0 as they appear, and from the left. By default, whoever fills most of the clip.
        layout: for points without names: a model, such as "body25b", or a name for each point. By default,
            the known layout in which they make a body.
        names: our joint for each of the file's names or point numbers, as in `{"knee": "left_knee"}`.
        image_size: (width, height), by which shares of the image become pixels. Without it they stay shares.
    """
    found = read_detections(Path(path), layout, names).numbered()
    found = found.in_pixels(size) if (size := image_size or found.size) else found
    return stacked(follow(found, person), found)
