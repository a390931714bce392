"""One person's 2D keypoints through a video."""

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
    """

    frames: np.ndarray
    points: np.ndarray

    def at(self, frame: int) -> np.ndarray:
        """The (joints, 3) keypoints of a frame; all zero in a gap."""
        row = int(np.searchsorted(self.frames, frame))
        if row < len(self.frames) and self.frames[row] == frame:
            return self.points[row]
        return np.zeros((len(JOINTS), 3), np.float32)

    def __repr__(self) -> str:
        joints = int((self.points[..., 2] > 0).any(axis=0).sum())
        return f"Keypoints({len(self.frames)} frames, {joints} joints)"


def stacked(by_frame: dict[int, np.ndarray]) -> Keypoints:
    """Keypoints from a dictionary in the order of its frames."""
    points = np.array(list(by_frame.values()), np.float32).reshape(-1, len(JOINTS), 3)
    return Keypoints(np.array(list(by_frame), int), points)


def follow_everyone(detections: Detections) -> list[Keypoints]:
    """Each person in a file, followed by position, with the main subject first."""
    return [stacked(person) for person in people_in_order(detections)]


def read_keypoints(path: str | Path, *, person: int | str | None = None) -> Keypoints:
    """Read a DeepLabCut table, a folder of OpenPose files, or COCO or AlphaPose results.

    Args:
        path: the file or folder.
        person: whom to follow among several: a DeepLabCut individual's name, or a number that counts
            from 0 at the left in the first frame that shows so many. By default, the largest.
    """
    return stacked(follow(read_detections(Path(path)), person))
