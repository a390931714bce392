"""From a Gaussian over the motion model's state to poses and joints with their uncertainty."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack._numerics.compile import tuned_jit
from jaxtrack.body import JOINTS
from jaxtrack.tracker._pose_model import Subject
from jaxtrack.tracker._smoother import Steps
from jaxtrack.tracker._streaming import Streamed

_SAMPLES = 8
# Errors that last from frame to frame, which no number of frames averages away, as shares of the stature.
_SHAPE_ERROR = 0.011  # of each joint, in every direction: the body is not a set of cones
_LIMB_DEPTH_ERROR = 0.015  # of each joint along a single camera's line of sight
_UNSEEN_ANGLE = 0.25  # an angle that nothing shows has this share of its range as its standard deviation
_HIPS = np.array([JOINTS.index("left_hip"), JOINTS.index("right_hip")])


class Summary(NamedTuple):
    """An `Estimate`'s arrays, and the uncertainty in metres of a typical joint and of the distance."""

    pose: np.ndarray
    pose_sd: np.ndarray
    joints: np.ndarray
    joints_sd: np.ndarray
    samples: np.ndarray
    posture_sd: np.ndarray
    distance_sd: np.ndarray


def _model_variance(stature: Array, rays: Array, distance_sd: Array) -> Float[Array, "3"]:
    depth = (_LIMB_DEPTH_ERROR * stature) ** 2 + distance_sd**2
    # Each camera fixes the two directions across its line of sight.
    across = (
        jnp.sum(jnp.eye(3)[None] - rays[:, :, None] * rays[:, None], axis=0) / (_SHAPE_ERROR * stature) ** 2
    )
    return jnp.maximum(jnp.diag(jnp.linalg.inv(across + jnp.eye(3) / depth)), (_SHAPE_ERROR * stature) ** 2)


def _unseen_variance(subject: Subject, lever: Float[Array, "joints 3 dofs"], unknown: Array) -> Array:
    """The variance of the angles that move only unknown joints.

    The filter's own is too small there, because it counts the pose prior again in every frame.
    """
    reach = jnp.sum(lever**2, axis=1)
    share = unknown @ reach / (reach.sum(0) + 1e-9)
    ranges = np.nan_to_num(np.ptp(subject.body.skeleton.limits, axis=0), posinf=0)
    return subject.tracked * share**8 * (_UNSEEN_ANGLE * ranges) ** 2


@tuned_jit
def summarise(
    streamed: Streamed, mean: Array, covariance: Array, unknown: Array, distance_error: Array
) -> tuple:
    """The fields of a `Summary`. A `distance_error` of NaN leaves out all of the model's error."""
    subject = streamed.filter.subject
    body = subject.body
    pose, spread = streamed.filter._pose_moments(streamed.state_of(mean), covariance)
    pose -= body.beyond_limits(pose)
    lever, joints = body.levers(pose), body.joints(pose)
    spread += jnp.diag(_unseen_variance(subject, lever, unknown))
    variance, relative = (
        jnp.maximum(jnp.sum(arm @ spread * arm, axis=-1), 0)
        for arm in (lever, lever - lever[_HIPS].mean(0)[None])
    )
    offsets = joints.mean(0, keepdims=True) - jax.vmap(lambda camera: camera.position)(subject.cameras)
    distances = jnp.linalg.norm(offsets, axis=1)
    rays = offsets / distances[:, None]
    along = rays[0] @ spread[:3, :3] @ rays[0]
    lasting, local = (_model_variance(body.stature, rays, e * distances.min()) for e in (distance_error, 0))
    deep = jnp.sum(lasting) - 2 * (_SHAPE_ERROR * body.stature) ** 2  # less what lies across the ray
    lasting, local, deep = (jnp.where(jnp.isnan(distance_error), 0, x) for x in (lasting, local, deep))
    variance, relative, along = variance + lasting[None], relative + local[None], along + deep
    # The same noise in every frame, so that the drawn samples move smoothly.
    noise = np.random.default_rng(0).normal(size=(_SAMPLES // 2, len(pose))).astype(np.float32)
    root = jnp.nan_to_num(jnp.linalg.cholesky(spread + 1e-7 * jnp.eye(len(pose))))
    samples = pose[None] + np.vstack([noise, -noise]) @ root.T
    samples -= body.beyond_limits(samples)
    known = 1.001 - unknown
    posture_sd = known @ jnp.sqrt(relative.sum(1)) / known.sum()
    pose_sd = jnp.sqrt(jnp.maximum(jnp.diag(spread), 0))
    return pose, pose_sd, joints, jnp.sqrt(variance), samples, posture_sd, jnp.sqrt(along)


def summaries(
    streamed: Streamed,
    steps: Steps,
    count: int,
    unknown: np.ndarray,
    started: np.ndarray,
    distance_error: float | None,
) -> list[tuple[int, int, float, Summary]]:
    """For each frame of the oldest `count` steps: its step, its index, its time and its summary.

    Skipped frames lie on the line between the steps around them; after the last step, on the line before it.
    `unknown` says, from 0 to 1, how far each joint is a guess in each step, and `started` where a track
    began. With no `distance_error`, the spreads have no term for the model's error.
    """
    skips = np.isfinite(steps.frames[:, 1:, 0]).any()
    moments = steps.smoothed()[: count + int(skips)]
    given, error = zip(moments, unknown, strict=False), np.nan if distance_error is None else distance_error
    rows = jax.device_get([summarise(streamed, *map(np.float32, (*m, u, error))) for m, u in given])
    found = []
    for step in range(count):
        other = step + 1 if step + 1 < len(rows) else max(step - 1, 0)
        if started[max(step, other)]:
            other = step  # a new start may be anywhere
        span = steps.frames[other, 0, 1] - steps.frames[step, 0, 1]
        for index, time in steps.frames[step][np.isfinite(steps.frames[step, :, 0])].tolist():
            share = float((time - steps.frames[step, 0, 1]) / span) if span else 0.0
            within = max(share, 0)  # spreads are not extrapolated
            shares = (share, within, share, within, share, within, within)
            mixed = (a + s * (b - a) for a, b, s in zip(rows[step], rows[other], shares, strict=True))
            found.append((step, int(index), time, Summary(*mixed)))
    return found
