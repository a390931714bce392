"""What a whole clip shares: the body's size, the detector's offsets, the floor and the camera."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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
_SIZES = (1, len(LENGTHS), len(OFFSETS), 1, 2, 1)


class Shared(NamedTuple):
    """The unknowns of a whole clip, each as a change from what was assumed.

    Attributes:
        stature, lengths, focal: logs of factors; the lengths are `LENGTHS`.
        offsets: of `OFFSETS`.
        floor: its height, in metres.
        tilt: the cameras' turn about the world's x and y, in radians.
    """

    stature: Any = 0.0
    lengths: Any = 0.0
    offsets: Any = 0.0
    floor: Any = 0.0
    tilt: Any = 0.0
    focal: Any = 0.0

    @classmethod
    def of(cls, vector: Any) -> "Shared":
        """From the last axis of an array."""
        ends = itertools.pairwise(np.cumsum([0, *_SIZES]))
        return cls(*(vector[..., a] if b - a == 1 else vector[..., a:b] for a, b in ends))

    def vector(self, xp: Any = np) -> Any:
        parts = (xp.broadcast_to(value, (size,)) for value, size in zip(self, _SIZES, strict=True))
        return xp.concatenate(list(parts)).astype(np.float32)

    def resized(self, body: Body, xp: Any = jnp) -> Body:
        own = np.equal.outer(LENGTHS, body.dimension_names).astype(np.float32)
        return Body(xp.asarray(body.dimensions) * xp.exp(self.stature + self.lengths @ own), body.skeleton)

    def detected(self, joints: Float[Array, "joints 3"]) -> Float[Array, "joints 3"]:
        """Where the detector would put these joints."""
        return joints + jnp.tensordot(self.offsets, np.array(list(OFFSETS.values())), 1) @ joints

    def turn(self, xp: Any = jnp) -> Any:
        """The matrix by which a camera's rotation is multiplied on the right, by Cayley's formula."""
        half = xp.tensordot(self.tilt / 2, np.cross(np.eye(3), np.eye(3)[:2, None]).astype(np.float32), 1)
        return np.eye(3, dtype=np.float32) + 2 * (half + half @ half) / (1 + xp.sum(self.tilt**2) / 4)
