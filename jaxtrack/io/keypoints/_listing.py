"""A keypoint file's content as it stands, before its points are matched to our joints."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError

FORMATS = (
    "the formats read are DeepLabCut's and SLEAP's CSV and HDF5; the JSON of OpenPose, AlphaPose, COCO, "
    "MMPose, MediaPipe and Ultralytics; Ultralytics' labels; Sports2D's TRC in pixels; and tables with the "
    "columns NAME_x, NAME_y or frame, joint, x, y"
)
Key = int | str
"""A frame's number, or the name of its image."""


@dataclass
class Listing:
    """Each sighting of a person, with the file's own points.

    Attributes:
        keys: each sighting's frame.
        points: each sighting's (points, 3): x, y and confidence.
        owners: each sighting's individual, where the file names them.
        names: the points' names, if the file has any.
        empty: frames that the file lists, perhaps with nobody in them.
        first_number: what the writer numbers a video's first frame, if that is known.
        size: the width and height of the images, if the file says.
        frame_rate: frames per second, if the file says.
        lines: for a table, a line on which each frame stands.
        depths: each sighting's, if the file is a run's own table of detections.
    """

    path: Path
    keys: list[Key] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)
    owners: list[str] = field(default_factory=list)
    names: list[str] | None = None
    empty: list[Key] = field(default_factory=list)
    first_number: int = 0
    size: tuple[int, int] | None = None
    frame_rate: float | None = None
    lines: dict[Key, int] = field(default_factory=dict)
    depths: list[np.ndarray] | None = None

    def add(self, key: Key, points: np.ndarray, owner: str = "") -> None:
        """One more sighting."""
        if self.points and len(points) != len(self.points[0]):
            raise InputError(
                f"{self.path}: one person has {len(self.points[0])} keypoints, and another {len(points)}"
            )
        self.keys.append(key)
        self.points.append(points)
        self.owners.append(owner)


def image_stem(name: str) -> str:
    """`img005` from `clip2/img005.png`, or from a detector's `img005_keypoints.json`."""
    stem = re.split(r"[/\\]", name)[-1]
    for _ in range(3):  # as in img005.png.predictions.json
        stem = re.sub(r"(?i)\.(png|jpe?g|bmp|tiff?|webp|p[gp]m|json|txt|predictions)$", "", stem)
    return re.sub(r"(?i)_keypoints$", "", stem)


def number_in(name: str) -> int | None:
    """The frame number in a name such as `clip2/img005.png`."""
    digits = re.findall(r"[0-9]{1,30}", re.sub(r"\.[A-Za-z]\w*$", "", image_stem(name)))
    return int(digits[-1]) if digits else None
