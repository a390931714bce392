"""From a Gaussian over the motion model's state to poses, joints and drawn paths, with their uncertainty.

The pose is the filter's, plus an error that lasts and that no number of frames averages away: a body is not a
set of cones, and one view leaves its distance open. Each path keeps its own such error throughout.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Array, Float

from jaxtrack._numerics.compile import tuned_jit
from jaxtrack._numerics.linalg import cholesky, solve_triangular
from jaxtrack.body import JOINTS
from jaxtrack.tracker._pose_model import Subject
from jaxtrack.tracker._smoother import PATHS
from jaxtrack.tracker._streaming import Streamed

# Standard deviations of the lasting error, set by the coverage on the clips of `experiments.accuracy`.
_ANGLE_ERROR = 0.12  # radians, for an angle that moves no joint
_JOINT_ERROR = (0.02, 0.028)  # shares of the stature: across a camera's line of sight, and along it
_UNSEEN_ANGLE = 0.25  # an angle that nothing shows has this share of its range as its standard deviation


class Summary(NamedTuple):
    """An `Estimate`'s arrays, and the uncertainty in metres of a typical joint and of the distance."""

    pose: np.ndarray
    pose_sd: np.ndarray
    joints: np.ndarray
    joints_sd: np.ndarray
    samples: np.ndarray
    posture_sd: np.ndarray
    distance_sd: np.ndarray


@cache
def lasting_noise(seed: int, dofs: int) -> Float[np.ndarray, "paths dofs"]:
    """Each path's lasting error in standard units: mirrored pairs, whose covariance is the identity."""
    left, _, right = np.linalg.svd(np.random.default_rng(seed).normal(size=(PATHS // 2, dofs)), False)
    half = left @ right * max(PATHS // 2, dofs) ** 0.5
    return np.stack([half, -half], axis=1).reshape(PATHS, dofs).astype(np.float32)


def _lasting(subject: Subject, lever: Array, offsets: Array, distance_error: Array) -> Array:
    """The covariance of the angles' errors, given that the joints stay near their places in each image.

    `offsets` run from each camera to the body. The whole body may also lie nearer or further along them.
    """
    distances = jnp.linalg.norm(offsets, axis=1)
    rays = offsets / distances[:, None]
    across, along = (share * subject.body.stature for share in _JOINT_ERROR)
    seen = jnp.sum(jnp.eye(3)[None] - rays[:, :, None] * rays[:, None], axis=0) / across**2
    dofs, eye = lever.shape[-1], jnp.eye(3)
    held = jnp.einsum("jad,ab,jbe->de", lever, seen / len(rays) + eye / along**2, lever)
    root = solve_triangular(cholesky(held + jnp.eye(dofs) / _ANGLE_ERROR**2), jnp.eye(dofs))
    place = jnp.linalg.inv(4 * seen + eye / (across**2 + (distance_error * distances.min()) ** 2))
    return (root.T @ root).at[:3, :3].add(place)


def _unseen_variance(subject: Subject, lever: Float[Array, "joints 3 dofs"], unknown: Array) -> Array:
    """The variance of the angles that move only unknown joints.

    The filter's own is too small there, because it counts the pose prior again in every frame.
    """
    reach = jnp.sum(lever**2, axis=1)
    share = unknown @ reach / (reach.sum(0) + 1e-9)
    ranges = np.nan_to_num(np.ptp(subject.body.skeleton.limits, axis=0), posinf=0)
    return share**8 * (_UNSEEN_ANGLE * ranges) ** 2


@tuned_jit
def summarise(
    streamed: Streamed,
    mean: Float[Array, "state"],
    covariance: Float[Array, "state state"],
    deviations: Float[Array, "paths state"],
    noise: Float[Array, "paths dofs"],
    unknown: Float[Array, "joints"],
    fitted_sd: Float[Array, "dofs"],
    distance_error: Float[Array, ""],
) -> tuple:
    """The fields of a `Summary`.

    Args:
        streamed: the filter.
        mean: of its state.
        covariance: likewise.
        deviations: of each path's state from the mean.
        noise: the `lasting_noise`.
        unknown: how far each joint is a guess, from 0 to 1.
        fitted_sd: that of the fit which guides the filter, and whose errors it inherits; or NaN.
        distance_error: as a share of the distance; NaN if no error lasts.
    """
    subject = streamed.filter.subject
    body, tracked = subject.body, subject.tracked
    slope, pose = jax.jacfwd(lambda x: (subject.pose(streamed.state_of(x)),) * 2, has_aux=True)(mean)
    pose -= body.beyond_limits(pose)
    lever, joints, spread = body.levers(pose), body.joints(pose), slope @ covariance @ slope.T
    offsets = joints.mean(0, keepdims=True) - jax.vmap(lambda camera: camera.position)(subject.cameras)
    lasting = _lasting(subject, lever, offsets, distance_error)
    inherited = jnp.sqrt(jnp.maximum(fitted_sd**2 - jnp.diag(spread), 0) / jnp.diag(lasting))
    scale = jnp.where(jnp.isnan(fitted_sd), 1, inherited)
    lasting = jnp.where(jnp.isnan(distance_error), 0, lasting * jnp.outer(scale, scale))
    lasting += jnp.diag(_unseen_variance(subject, lever, unknown) + 1e-5 * jnp.diag(lasting) + 1e-12)
    root = tracked[:, None] * cholesky(lasting)
    spread += root @ root.T

    def inside(moves: Array) -> Array:
        return pose[None] + moves - body.beyond_limits(pose[None] + moves)

    # The limits narrow the normal's spread, which these quantiles measure.
    quantiles = scipy.special.ndtri((np.arange(PATHS, dtype=np.float32)[:, None] + 0.5) / PATHS)
    spaced = inside(quantiles / quantiles.std() * jnp.sqrt(jnp.maximum(jnp.diag(spread), 0))[None])
    pose_sd = jnp.sqrt(jnp.mean((spaced - pose[None]) ** 2, axis=0))
    hips = lever[np.array([JOINTS.index("left_hip"), JOINTS.index("right_hip")])].mean(0, keepdims=True)
    variance, relative = (jnp.sum(arm @ spread * arm, axis=-1).clip(0) for arm in (lever, lever - hips))
    known, ray = 1.001 - unknown, offsets[0] / jnp.linalg.norm(offsets[0])
    posture_sd = known @ jnp.sqrt(relative.sum(1)) / known.sum()
    samples = inside(deviations @ slope.T + noise @ root.T)
    return (
        pose,
        pose_sd,
        joints,
        jnp.sqrt(variance),
        samples,
        posture_sd,
        jnp.sqrt(ray @ spread[:3, :3] @ ray),
    )
