"""What each frame asks of its own pose, and of the unknowns that the whole clip shares."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack._numerics.compile import tuned_jit
from jaxtrack.body import JOINTS, Body, uncentred
from jaxtrack.lifting import BONE_ENDS
from jaxtrack.motion import PosePrior

LENGTHS = ("hip_width", "torso", "shoulder_width", "neck", "upper_arm", "forearm", "thigh", "shank", "foot")
SOLES = np.array([JOINTS.index(f"{side}_{end}") for end in ("heel", "big_toe") for side in ("left", "right")])
HIPS = np.array([JOINTS.index("left_hip"), JOINTS.index("right_hip")])
_TWINS = np.array([0, *(index + 1 if index % 2 else index - 1 for index in range(1, len(JOINTS)))])
_EXCHANGED = np.array(
    [[name.endswith(ends) for name in JOINTS] for ends in (("elbow", "wrist"), ("knee", "ankle", "heel", "toe"))],
    np.float32,
)
_TAILS = 4.0  # degrees of freedom of each Student's t
_SWAP_COST = 4.0  # log odds against a detector's exchange of the arms, or of the legs
_LIMIT_SD = 0.04  # radians
_SOLE_DEPTH = 0.3  # of the ankle's height, from the heel and toe points to the underside


def _offset(moved: str, start: str, end: str) -> np.ndarray:
    """The matrix that adds the line from `start` to `end` to a point on each side. "~" means the other side."""
    matrix = np.zeros((len(JOINTS), len(JOINTS)), np.float32)
    for side, other in (("left", "right"), ("right", "left")):
        row, *ends = (
            JOINTS.index(f"{other}_{name[1:]}" if "~" in name else f"{side}_{name}") for name in (moved, start, end)
        )
        matrix[row, ends] = -1, 1
    return matrix


OFFSETS = {
    "hips up": _offset("hip", "hip", "shoulder"),
    "hips apart": _offset("hip", "~hip", "hip") / 2,
    "shoulders up": _offset("shoulder", "hip", "shoulder"),
    "shoulders apart": _offset("shoulder", "~shoulder", "shoulder") / 2,
    "ankles up": _offset("ankle", "ankle", "knee"),
    "heels up": _offset("heel", "ankle", "knee"),
    "toes up": _offset("big_toe", "ankle", "knee"),
}
"""How a detector's points may lie off our joints, as shares of the torso, the widths and the shank."""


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
        ends = np.cumsum([0, *_SIZES])
        return cls(*(vector[a] if b - a == 1 else vector[a:b] for a, b in zip(ends, ends[1:], strict=False)))

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate([np.broadcast_to(v, size) for v, size in zip(self, _SIZES, strict=True)], dtype=float)

    def resized(self, body: Body) -> Body:
        xp = self.lengths.__array_namespace__()
        which = np.equal.outer(LENGTHS, body.dimension_names).astype(np.float32)
        return Body(body.dimensions * xp.exp(self.stature + self.lengths @ which), body.skeleton)

    def detected(self, joints: Any) -> Any:
        """Where the detector would put these joints."""
        return joints + (self.offsets[:, None, None] * np.array(list(OFFSETS.values()))).sum(0) @ joints

    @property
    def turn(self) -> Any:
        """The matrix by which the camera's rotation is multiplied on the right."""
        xp = self.tilt.__array_namespace__()
        cross = (self.tilt[:, None, None] * np.cross(np.eye(3), np.eye(3)[:2, None]).astype(np.float32)).sum(0)
        angle = xp.sqrt((self.tilt**2).sum() + 1e-8)
        return np.eye(3, dtype=np.float32) + xp.sin(angle) / angle * cross + 2 * (xp.sin(angle / 2) / angle) ** 2 * cross @ cross


_SIZES = (1, len(LENGTHS), len(OFFSETS), 1, 2, 1)
SHARED = sum(_SIZES)


class Sighted(NamedTuple):
    """One frame's evidence. Each `_weight` is a reciprocal standard deviation, and 0 where there is none.

    Attributes:
        rotation: the camera's in this frame, as assumed.
        rays: the keypoints' x / z and y / z, under the assumed focal length.
        aim: from the camera's frame to that of `bones` and `up`, which the network gave.
        floor_weight: for the height of each heel and toe above the floor.
        sunk_weight: for one that is below it.
    """

    rotation: Float[Any, "*frames 3 3"]
    rays: Float[Any, "*frames joints 2"]
    ray_weight: Float[Any, "*frames joints"]
    aim: Float[Any, "*frames 3 3"]
    bones: Float[Any, "*frames bones 3"]
    bone_weight: Float[Any, "*frames bones 3"]
    up: Float[Any, "*frames 3"]
    up_weight: Float[Any, "*frames"]
    floor_weight: Float[Any, "*frames 4"]
    sunk_weight: Float[Any, "*frames"]
    prior_weight: Float[Any, "*frames"]


def _robust(errors: Array, power: float = 0.5) -> Array:
    """Residuals reweighted as by Student's t, over the last axis. A greater power disowns outliers faster."""
    return errors * jax.lax.stop_gradient((1 + jnp.sum(errors**2, -1, keepdims=True) / _TAILS) ** -power)


def _towards(line: Array) -> Float[Array, "3 3"]:
    """The least rotation that takes a direction to the z axis."""
    x, y, z = line / jnp.linalg.norm(line)
    k = 1 / (1 + z)
    return jnp.array([[1 - k * x * x, -k * x * y, -x], [-k * x * y, 1 - k * y * y, -y], [x, y, z]])


def _keypoint_errors(local: Array, seen: Sighted, zoom: Array) -> Array:
    """In standard deviations, with the arms and the legs each exchanged if they then fit clearly better."""
    both = np.array([np.arange(len(JOINTS)), _TWINS])
    scale = jax.lax.stop_gradient(jnp.maximum(local[:, 2].mean(), 0.3) / zoom)
    projected = zoom * local[:, :2] / jnp.maximum(local[:, 2:], 0.2)
    errors = (projected[None] - seen.rays[both]) * (scale * seen.ray_weight[both])[..., None]
    costs = jnp.log1p(jnp.sum(errors**2, -1) / _TAILS) * (_TAILS / 2 + 1) @ _EXCHANGED.T
    swapped = (costs[1] + _SWAP_COST < costs[0]) @ _EXCHANGED
    return jnp.where(swapped[:, None] > 0, errors[1], errors[0])


def _frame(unknowns: Array, seen: Sighted, body: Body, prior: PosePrior, place: Array) -> tuple[Array, Array]:
    """One frame's residuals, and its joints."""
    shared, pose = Shared.of(unknowns[-SHARED:]), uncentred(unknowns[:-SHARED])
    body, zoom, rotation = shared.resized(body), jnp.exp(shared.focal), seen.rotation @ shared.turn
    joints = body.joints(pose)
    errors = _keypoint_errors((shared.detected(joints) - place[None]) @ rotation.T, seen, zoom)
    # Under another focal length, the person lies in another direction.
    aim = seen.aim @ _towards(seen.aim[2]).T @ _towards(seen.aim[2].at[2].multiply(zoom)) @ rotation
    bones = BONE_ENDS @ joints @ aim.T
    heights = joints[SOLES, 2] - _SOLE_DEPTH * body.dimension("ankle_height") - shared.floor
    residuals = (
        _robust(errors),
        _robust((bones / jnp.linalg.norm(bones, axis=1, keepdims=True) - seen.bones) * seen.bone_weight, 0.25),
        (aim[:, 2] - seen.up) * seen.up_weight,
        _robust((heights * seen.floor_weight)[:, None], 1.0),
        _robust(jnp.minimum(heights, 0)[:, None] * seen.sunk_weight, 1.0),
        seen.prior_weight * prior.residuals(pose),
        body.beyond_limits(pose) / _LIMIT_SD,
    )
    return jnp.concatenate([part.ravel() for part in residuals]), joints


@tuned_jit
def linearised(body: Body, prior: PosePrior, place: Array, unknowns: Array, seen: Sighted) -> tuple[Array, ...]:
    """For each of a block of frames: JᵀJ and Jᵀr of its own terms, its joints, and their Jacobian."""

    def one(unknowns: Array, seen: Sighted) -> tuple[Array, ...]:
        (slopes, levers), (residuals, joints) = jax.jacfwd(
            lambda x: (_frame(x, seen, body, prior, place),) * 2, has_aux=True
        )(unknowns)
        return slopes.T @ slopes, residuals @ slopes, joints, levers

    return jax.vmap(one)(unknowns, seen)
