"""One person in one image."""

import dataclasses
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jaxtrack.body import JOINTS
from jaxtrack.detect._region import Region

SEEN = 0.5  # the confidence from which a joint counts as seen
_ALIKE = 0.1  # of a person's size: how far apart two sightings of one joint may fall


def _pairs(*pairs: tuple[str, str]) -> np.ndarray:
    sides = ("left", "right")
    return np.array([[JOINTS.index(f"{side}_{joint}") for joint in pair] for pair in pairs for side in sides])


_MIRROR = np.array([0, *(index + 1 if index % 2 else index - 1 for index in range(1, len(JOINTS)))])
# Bones, and the size of a person (their stature, roughly) in lengths of each.
_BONES = _pairs(
    ("shoulder", "hip"), ("hip", "knee"), ("knee", "ankle"), ("shoulder", "elbow"), ("ear", "shoulder")
)
_STATURES = np.repeat([3.3, 4.1, 4.1, 5.6, 7.0], 2)


@dataclasses.dataclass(frozen=True)
class Sighting:
    """A person's keypoints, and what else the detector knows.

    Attributes:
        points: (u, v, confidence) of each joint.
        score: how sure the detector is that this is a person.
        world: BlazePose's joints in metres from the middle of the hips, along the camera's axes.
        region: where BlazePose should look for this person next.
    """

    points: Float[np.ndarray, "joints 3"]
    score: float = 1.0
    world: Float[np.ndarray, "joints 3"] | None = None
    region: Region | None = None

    @cached_property
    def seen(self) -> Bool[np.ndarray, " joints"]:
        """The confident joints; of a sighting with none, the best ones."""
        confidence = self.points[:, 2]
        return confidence >= min(SEEN, SEEN * confidence.max())

    @cached_property
    def box(self) -> Float[np.ndarray, "4"]:
        """(u0, v0, u1, v1) around the seen joints."""
        pixels = self.points[self.seen, :2]
        return np.concatenate([pixels.min(0), pixels.max(0)])

    @cached_property
    def centre(self) -> Float[np.ndarray, "2"]:
        """The mean of the seen joints."""
        return self.points[self.seen, :2].mean(0)

    @cached_property
    def size(self) -> float:
        """About how tall the person would stand in the image, in pixels."""
        lengths = np.linalg.norm(np.subtract(*self.points[_BONES.T, :2]), axis=-1) * _STATURES
        whole = self.seen[_BONES].all(1)
        extent = float(np.hypot(*(self.box[2:] - self.box[:2])))
        return max(float(np.quantile(lengths[whole], 0.75)) if whole.any() else 0.0, 0.8 * extent, 1.0)

    @property
    def weight(self) -> float:
        """How much of the picture's attention the person takes: their size, less for unsure joints."""
        return self.size * float(self.points[:, 2].mean()) ** 0.5

    def distances(self, points: Float[np.ndarray, "joints 3"]) -> Float[np.ndarray, " joints"]:
        """Pixels from each joint to the same joint of other points, whichever side they call left."""
        return np.minimum(*np.linalg.norm(self.points[:, :2] - [points[:, :2], points[_MIRROR, :2]], axis=-1))

    def stride_to(self, other: "Sighting") -> float:
        """The most pixels by which any joint that either has seen lies elsewhere in the other."""
        return float(
            np.linalg.norm(other.points[:, :2] - self.points[:, :2], axis=1)[self.seen | other.seen].max()
        )

    def repeats(self, other: "Sighting") -> bool:
        """Whether the two are one person found twice."""
        gaps = self.distances(other.points)[self.seen & other.seen] / max(self.size, other.size)
        return bool(gaps.size) and bool(np.mean(gaps < _ALIKE / 2) > 0.5 or np.mean(gaps) < _ALIKE * 0.7)
