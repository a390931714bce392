"""The poses that exemplars are made of: checks, random viewpoints and builds, and distance in pose."""

from typing import TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from scipy.spatial import KDTree

from jaxtrack._errors import InputError
from jaxtrack.body import DOF_SUBSETS, JOINTS, Body, mirror
from jaxtrack.exemplars._batches import in_batches

DOFS = DOF_SUBSETS["all"]
HEADING = DOFS.index("heading")
LIMB_JOINTS = slice(JOINTS.index("left_shoulder"), JOINTS.index("left_heel"))  # the 12 that are compared
ELEVATIONS = (-0.14, 0.52)  # radians: the range of usual cameras

_Array = TypeVar("_Array", np.ndarray, Array)


def checked_poses(poses: ArrayLike) -> Float[np.ndarray, "n dofs"]:
    """Copies of human poses, moved to the origin and turned to face +x."""
    poses = np.array(poses, np.float32)
    if poses.ndim != 2 or poses.shape[1] != len(DOFS) or not len(poses):
        raise InputError(f"poses must have shape (frames, {len(DOFS)}), not {poses.shape}")
    if not np.isfinite(poses).all():
        raise InputError("poses must be finite")
    poses[:, : HEADING + 1] = 0
    return poses


def random_builds(count: int, random: np.random.Generator) -> Float[np.ndarray, "count dimensions"]:
    """Dimensions of people who differ in girth and a little in every length."""
    body = Body.human()
    girth = np.array([name.endswith(("radius", "depth")) for name in body.dimension_names])
    change = random.normal(0, 0.04, (count, len(girth))) + girth * random.normal(0.04, 0.1, (count, 1))
    return (np.asarray(body.dimensions) * np.exp(change)).astype(np.float32)


@jax.jit
def joints_of(poses: Float[ArrayLike, "n dofs"]) -> Float[Array, "n joints 3"]:
    """The joints of the standard body, which is 1.7 m tall."""
    return jax.vmap(Body.human().joints)(poses)


def thinned(poses: Float[np.ndarray, "n dofs"], spacing: float) -> Float[np.ndarray, "m dofs"]:
    """The postures and their mirror images, but none within `spacing` of an earlier one.

    The distance is the root mean square over the limb joints, in metres. Without this, the time that a
    recording spends standing still would fill every list of neighbours with copies of one posture.
    """
    poses = checked_poses(poses)
    poses = np.concatenate([poses, mirror(poses)])
    points = pose_points(in_batches(joints_of, poses))
    tree, free = KDTree(points), np.ones(len(poses), bool)
    for index in range(len(poses) if spacing else 0):
        if free[index]:
            free[tree.query_ball_point(points[index], spacing)] = False
            free[index] = True
    return poses[free]


def pose_points(joints: Float[_Array, "*n joints 3"]) -> Float[_Array, "*n 36"]:
    """Vectors whose distance is the root mean square distance between limb joints, in metres."""
    limbs = joints[..., LIMB_JOINTS, :]
    return limbs.reshape(*limbs.shape[:-2], -1) / limbs.shape[-2] ** 0.5
