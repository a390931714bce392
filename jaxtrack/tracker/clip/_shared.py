"""What a whole clip shares: the body's size, the detector's offsets, the floor and the camera."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy  # loads its submodules on first use

from jaxtrack.body import JOINTS, Body

LENGTHS = ("hip_width", "torso", "shoulder_width", "neck", "upper_arm", "forearm", "thigh", "shank", "foot")


def _offset(moved: str, start: str, end: str) -> np.ndarray:
    """The matrix that adds the line from `start` to `end` to a point on each side. "~" is its twin."""
    matrix = np.zeros((len(JOINTS), len(JOINTS)), np.float32)
    for side, other in (("left", "right"), ("right", "left")):
        row, *ends = (
            JOINTS.index(f"{other}_{name[1:]}" if "~" in name else f"{side}_{name}")
            for name in (moved, start, end)
        )
        matrix[row, ends] = -1, 1
    return matrix


OFFSETS = {
    "hips up": _offset("hip", "hip", "shoulder"),
    "hips apart": _offset("hip", "~hip", "hip") / 2,
    "shoulders up": _offset("shoulder", "hip", "shoulder"),
    "shoulders apart": _offset("shoulder", "~shoulder", "shoulder") / 2,
    "feet up": sum(_offset(point, "ankle", "knee") for point in ("ankle", "heel", "big_toe")),
    "ankles up": _offset("ankle", "ankle", "knee"),
    "heels up": _offset("heel", "ankle", "knee"),
    "toes up": _offset("big_toe", "ankle", "knee"),
}
"""How a detector's points may lie off our joints, as shares of the torso, the widths and the shank."""
OFFSET_MATRICES = np.array(list(OFFSETS.values()))


class Shared(NamedTuple):
    """The unknowns of a whole clip, each as a change from what was assumed.

    Attributes:
        stature, lengths, focal: logs of factors; the lengths are `LENGTHS`.
        offsets: of `OFFSETS`.
        floor: its height, in metres.
        tilt: the camera's turn about the world's x and y, in radians.
    """

    stature: Any
    lengths: Any
    offsets: Any
    floor: Any
    tilt: Any
    focal: Any

    @classmethod
    def of(cls, vector: Any) -> "Shared":
        """From the last axis of an array, whose parts it then views."""
        ends = itertools.pairwise(np.cumsum([0, *_SIZES]))
        return cls(*(vector[..., a] if b - a == 1 else vector[..., a:b] for a, b in ends))

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate(
            [np.broadcast_to(v, size) for v, size in zip(self, _SIZES, strict=True)], dtype=float
        )

    def resized(self, body: Body) -> Body:
        dimensions = np.asarray(body.dimensions) * np.exp(
            np.append(self.stature, self.lengths) @ resizing(body)
        )
        return Body(dimensions.astype(np.float32), body.skeleton)

    @property
    def detecting(self) -> np.ndarray:
        """The matrix that takes our joints to where the detector would put them."""
        return np.eye(len(JOINTS), dtype=np.float32) + np.tensordot(self.offsets, OFFSET_MATRICES, 1).astype(
            "f"
        )

    @property
    def turn(self) -> np.ndarray:
        """The matrix by which the camera's rotation is multiplied on the right."""
        return scipy.spatial.transform.Rotation.from_rotvec([*self.tilt, 0]).as_matrix()


def resizing(body: Body) -> np.ndarray:
    """Which of the body's dimensions the stature, and then each of `LENGTHS`, scales."""
    return np.vstack([np.ones(len(body.dimensions)), np.equal.outer(LENGTHS, body.dimension_names)]).astype(
        "f"
    )


_SIZES = (1, len(LENGTHS), len(OFFSETS), 1, 2, 1)
SHARED = sum(_SIZES)
