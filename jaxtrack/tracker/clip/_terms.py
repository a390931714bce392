"""What each frame asks of its own pose and of the shared unknowns, as residuals with their Jacobians.

Only the kinematics are compiled. The rest is written out in NumPy, which is faster here and compiles nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack._numerics.compile import tuned_jit
from jaxtrack.body import DOF_SUBSETS, JOINTS, Body, uncentred
from jaxtrack.lifting import BONE_ENDS
from jaxtrack.motion import CentredPosePrior
from jaxtrack.tracker.clip._shared import OFFSET_MATRICES, SHARED, Shared, resizing

DOFS = len(DOF_SUBSETS["all"])
SOLES = np.array([JOINTS.index(f"{side}_{end}") for end in ("heel", "big_toe") for side in ("left", "right")])
HIPS = np.array([JOINTS.index("left_hip"), JOINTS.index("right_hip")])
_TWINS = np.array([0, *(index + 1 if index % 2 else index - 1 for index in range(1, len(JOINTS)))])
_EXCHANGED = np.array(
    [
        [name.endswith(ends) for name in JOINTS]
        for ends in (("elbow", "wrist"), ("knee", "ankle", "heel", "toe"))
    ],
    np.float32,
)
_TAILS = 4.0  # degrees of freedom of each Student's t
_SWAP_COST = 4.0  # log odds against a detector's exchange of the arms, or of the legs
_PRIOR_TEMPERATURE = 2.0  # softens the choice among the components, which would otherwise flicker
_LIMIT_SD = 0.04  # radians
_SOLE_DEPTH = 0.3  # of the ankle's height, from the heel and toe points to the underside
_BLOCK = 16  # frames in one compiled call
_SPIN = np.cross(np.eye(3), np.eye(3)[:2, None]).astype(np.float32)  # how a vector moves as the camera tilts

Rows = tuple[np.ndarray, np.ndarray]
"""Residuals as (frames, ...), and their Jacobian, whose last axis is the pose and then what is shared."""


class Sighted(NamedTuple):
    """Each frame's evidence. Each `_weight` is a reciprocal standard deviation, and 0 where there is none.

    Attributes:
        rotation: the camera's in this frame, as assumed.
        rays: the keypoints' x / z and y / z, under the assumed focal length.
        aim: from the camera's frame to that of `bones` and `up`, which the network gave.
        floor_weight: for the height of each heel and toe above the floor.
        sunk_weight: for one that is below it.
    """

    rotation: Float[np.ndarray, "frames 3 3"]
    rays: Float[np.ndarray, "frames joints 2"]
    ray_weight: Float[np.ndarray, "frames joints"]
    aim: Float[np.ndarray, "frames 3 3"]
    bones: Float[np.ndarray, "frames bones 3"]
    bone_weight: Float[np.ndarray, "frames bones 3"]
    up: Float[np.ndarray, "frames 3"]
    up_weight: Float[np.ndarray, "frames"]
    floor_weight: Float[np.ndarray, "frames 4"]
    sunk_weight: Float[np.ndarray, "frames"]
    prior_weight: Float[np.ndarray, "frames"]


class Posed(NamedTuple):
    """The poses in the reported angles and the joints, each with its Jacobian."""

    poses: Float[np.ndarray, "frames dofs"]
    slopes: Float[np.ndarray, "frames dofs dofs"]
    joints: Float[np.ndarray, "frames joints 3"]
    levers: Float[np.ndarray, "frames joints 3 unknowns"]


@tuned_jit
def _pose_block(body: Body, states: Array) -> tuple[Array, ...]:
    def one(state: Array) -> tuple[Array, ...]:
        slope, pose = jax.jacfwd(lambda x: (uncentred(x),) * 2, has_aux=True)(state)
        joints, resize = jax.linearize(lambda d: Body(d, body.skeleton).joints(pose), body.dimensions)
        growing = jax.vmap(resize, out_axes=2)(resizing(body) * body.dimensions[None])
        return pose, slope, joints, jnp.concatenate([body.levers(pose) @ slope, growing], -1)

    return jax.vmap(one)(states)


def posed(body: Body, states: Float[np.ndarray, "frames dofs"]) -> Posed:
    """The kinematics of centred poses."""
    count, states = len(states), states.astype(np.float32)
    blocks = np.minimum(np.arange(-(-count // _BLOCK) * _BLOCK), count - 1).reshape(-1, _BLOCK)
    columns = zip(*[map(np.asarray, _pose_block(body, states[rows])) for rows in blocks], strict=True)
    poses, slopes, joints, levers = (np.concatenate(column)[:count] for column in columns)
    return Posed(
        poses, slopes, joints, np.pad(levers, [(0, 0)] * 3 + [(0, DOFS + SHARED - levers.shape[-1])])
    )


def _weighted(rows: Rows, weights: np.ndarray, power: float = 0.0) -> Rows:
    """Residuals in standard deviations, reweighted as by Student's t over their last axis if `power` is ½.

    A greater power disowns outliers faster.
    """
    errors, slopes = rows
    weights = weights * (1 + np.sum((errors * weights) ** 2, -1, keepdims=True) / _TAILS) ** -power
    return errors * weights, slopes * weights[..., None].astype(np.float32)


def _mixed(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Combinations of the joints, or of their levers."""
    return (matrix @ rows.reshape(*rows.shape[:2], -1)).reshape(len(rows), len(matrix), *rows.shape[2:])


def _turned(rotations: np.ndarray, vectors: np.ndarray, levers: np.ndarray) -> Rows:
    """World vectors in a frame that tilts with the camera."""
    Shared.of(levers[..., DOFS:]).tilt[:] = np.einsum("kab,tjb->tjak", _SPIN, vectors)
    return vectors @ rotations.mT, rotations[:, None].astype(np.float32) @ levers


def _keypoints(at: Posed, shared: Shared, seen: Sighted, place: np.ndarray) -> Rows:
    """The misses in metres, with the arms and the legs each exchanged if they then fit clearly better."""
    levers = _mixed(shared.detecting, at.levers)
    Shared.of(levers[..., DOFS:]).offsets[:] = np.moveaxis(OFFSET_MATRICES[:, None] @ at.joints, 0, -1)
    local, levers = _turned(seen.rotation @ shared.turn, shared.detecting @ at.joints - place, levers)
    depths, distance = local[..., 2:].clip(0.2), local[..., 2:].mean(1, keepdims=True).clip(0.3)
    plane = local[..., :2] / depths
    slopes = (levers[:, :, :2] - plane[..., None].astype("f") * levers[:, :, 2:]) * (distance / depths)[
        ..., None
    ].astype("f")
    Shared.of(slopes[..., DOFS:]).focal[:] = plane * distance
    errors = (plane - np.stack([seen.rays, seen.rays[:, _TWINS]]) / np.exp(shared.focal)) * distance
    weights = np.stack([seen.ray_weight, seen.ray_weight[:, _TWINS]])[..., None]
    costs = np.log1p(np.sum((errors * weights) ** 2, -1) / _TAILS) * (_TAILS / 2 + 1) @ _EXCHANGED.T
    swapped = ((costs[1] + _SWAP_COST < costs[0]) @ _EXCHANGED > 0)[..., None]
    return _weighted((np.where(swapped, *errors[::-1]), slopes), np.where(swapped, *weights[::-1]), 0.5)


def _towards(lines: np.ndarray) -> Float[np.ndarray, "frames 3 3"]:
    """The least rotations that take directions to the z axis."""
    x, y, z = (lines / np.linalg.norm(lines, axis=1, keepdims=True)).T
    k = 1 / (1 + z)
    rows = [[1 - k * x * x, -k * x * y, -x], [-k * x * y, 1 - k * y * y, -y], [x, y, z]]
    return np.array(rows).transpose(2, 0, 1)


def _directions(at: Posed, shared: Shared, seen: Sighted) -> tuple[Rows, Rows]:
    """The bones, and the upward direction, against the network's."""
    # Under another focal length, the person lies in another direction.
    aim, further = (
        seen.aim
        @ _towards(seen.aim[:, 2]).mT
        @ _towards(seen.aim[:, 2] * [1, 1, np.exp(shared.focal + step)])
        for step in (0, 1e-3)
    )
    bones, levers = BONE_ENDS @ at.joints, _mixed(BONE_ENDS, at.levers)
    lengths = np.linalg.norm(bones, axis=-1, keepdims=True)
    units = bones / lengths
    levers = (levers - units[..., None] * (units[:, :, None] @ levers)) / lengths[..., None]
    units = np.concatenate([units, np.broadcast_to([0, 0, 1], (len(units), 1, 3))], 1)
    levers = np.concatenate([levers, 0 * levers[:, :1]], 1)
    local, slopes = _turned(aim @ seen.rotation @ shared.turn, units, levers)
    Shared.of(slopes[..., DOFS:]).focal[:] = local @ aim @ (further - aim).mT / 1e-3
    return (
        _weighted((local[:, :-1] - seen.bones, slopes[:, :-1]), seen.bone_weight, 0.25),
        _weighted((local[:, -1] - seen.up, slopes[:, -1]), seen.up_weight[:, None]),
    )


def sole_heights(body: Body, joints: np.ndarray) -> Float[np.ndarray, "frames 4"]:
    """Of the underside of each heel and toe."""
    return joints[:, SOLES, 2] - _SOLE_DEPTH * float(body.dimension("ankle_height"))


def _floor(at: Posed, body: Body, shared: Shared, seen: Sighted) -> tuple[Rows, Rows]:
    slopes = at.levers[:, SOLES, 2:]
    Shared.of(slopes[..., DOFS:]).floor[:] = -1
    rows = (sole_heights(body, at.joints) - shared.floor)[..., None], slopes
    sunk = (rows[0] < 0) * seen.sunk_weight[:, None, None]
    return _weighted(rows, seen.floor_weight[..., None], 1.0), _weighted(rows, sunk, 1.0)


def _posture(prior: CentredPosePrior, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The prior's curvature and gradient, with its components weighted as at these poses."""
    whiteners, means = np.asarray(prior.whiteners), np.asarray(prior.means)
    white = (states[None, :, -means.shape[1] :] - means[:, None]).astype(np.float32) @ whiteners.mT
    peaks = np.asarray(prior.log_weights) + np.log(np.diagonal(whiteners, axis1=1, axis2=2)).sum(1)
    odds = (peaks[:, None] - 0.5 * np.sum(white**2, -1)) / _PRIOR_TEMPERATURE
    shares = np.exp(odds - odds.max(0))
    shares /= shares.sum(0)
    return np.tensordot(shares.T, whiteners.mT @ whiteners, 1), np.sum(
        shares[..., None] * (white @ whiteners), 0
    )


def frame_terms(
    body: Body, prior: CentredPosePrior, place: np.ndarray, seen: Sighted, states: np.ndarray, shared: Shared
) -> tuple[Posed, Float[np.ndarray, "frames unknowns unknowns"], Float[np.ndarray, "frames unknowns"]]:
    """Each frame's kinematics, and the JᵀJ and Jᵀr of its own terms. `body` is as `shared` has resized it."""
    at, count = posed(body, states), len(states)
    beyond = body.beyond_limits(at.poses)
    limits = beyond, np.pad(at.slopes, ((0, 0), (0, 0), (0, SHARED)))
    terms = [
        _keypoints(at, shared, seen, place),
        *_directions(at, shared, seen),
        *_floor(at, body, shared, seen),
        _weighted(limits, (beyond != 0) / _LIMIT_SD),
    ]
    errors = np.concatenate([errors.reshape(count, 1, -1) for errors, _ in terms], 2, dtype=np.float32)
    slopes = np.concatenate([slopes.reshape(count, -1, DOFS + SHARED) for _, slopes in terms], 1)
    curvature, gradient = slopes.mT @ slopes, (errors @ slopes)[:, 0]
    stiffness, pull = _posture(prior, states)
    posture, weight = slice(DOFS - pull.shape[1], DOFS), seen.prior_weight[:, None] ** 2
    curvature[:, posture, posture] += weight[..., None] * stiffness
    gradient[:, posture] += weight * pull
    return at, curvature, gradient
