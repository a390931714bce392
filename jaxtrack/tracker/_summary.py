"""From a Gaussian over the motion model's state to poses and joints with their uncertainty."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack._numerics.compile import tuned_jit
from jaxtrack.tracker._program import Program
from jaxtrack.tracker._smoother import Steps

_SAMPLES = 8
# Errors that last from frame to frame, which no number of frames averages away, as shares of the stature.
_SHAPE_ERROR = 0.011  # of each joint, in every direction: the body is not a set of cones
_LIMB_DEPTH_ERROR = 0.015  # of each joint along a single camera's line of sight


def _model_variance(program: Program, joints: Array, distance_error: Array) -> Float[Array, "joints 3"]:
    stature = program.body.stature
    offsets = joints.mean(0, keepdims=True) - jax.vmap(lambda camera: camera.position)(program.cameras)
    distances = jnp.linalg.norm(offsets, axis=1)
    rays = offsets / distances[:, None]
    depth = (_LIMB_DEPTH_ERROR * stature) ** 2 + (distance_error * distances.min()) ** 2
    # Each camera fixes the two directions across its line of sight.
    across = (
        jnp.sum(jnp.eye(3)[None] - rays[:, :, None] * rays[:, None], axis=0) / (_SHAPE_ERROR * stature) ** 2
    )
    open_ = jnp.diag(jnp.linalg.inv(across + jnp.eye(3) / depth))
    return jnp.broadcast_to(jnp.maximum(open_, (_SHAPE_ERROR * stature) ** 2), joints.shape)


@tuned_jit
def _summarise(program: Program, mean: Array, covariance: Array, distance_error: Array | None) -> tuple:
    limits = program.body.skeleton.limits
    slope, pose = jax.jacfwd(lambda state: (program.pose(program.state_of(state)),) * 2, has_aux=True)(mean)
    pose, spread = jnp.clip(pose, *limits), slope @ covariance @ slope.T
    lever, joints = jax.jacfwd(lambda pose: (program.body.joints(pose),) * 2, has_aux=True)(pose)
    variance = jnp.maximum(jnp.sum(lever @ spread * lever, axis=-1), 0)
    if distance_error is not None:
        variance += _model_variance(program, joints, distance_error)
    # The same noise in every frame, so that the drawn samples move smoothly.
    noise = np.random.default_rng(0).normal(size=(_SAMPLES // 2, len(pose))).astype(np.float32)
    root = jnp.nan_to_num(jnp.linalg.cholesky(spread + 1e-7 * jnp.eye(len(pose))))
    samples = jnp.clip(pose[None] + np.vstack([noise, -noise]) @ root.T, *limits)
    return pose, jnp.sqrt(jnp.maximum(jnp.diag(spread), 0)), joints, jnp.sqrt(variance), samples


def summaries(
    program: Program, steps: Steps, count: int, distance_error: float | None
) -> list[tuple[int, int, float, list[np.ndarray]]]:
    """For each frame of the oldest `count` steps: its step, index and time, and an `Estimate`'s arrays.

    Skipped frames lie on the line between the steps around them; after the last step, on the line before it.
    With no `distance_error`, the spreads are the filter's own.
    """
    skips = np.isfinite(steps.frames[:, 1:, 0]).any()
    moments = steps.smoothed()[: count + int(skips)]
    rows = jax.device_get([_summarise(program, *map(np.float32, pair), distance_error) for pair in moments])
    found = []
    for step in range(count):
        other = step + 1 if step + 1 < len(rows) else max(step - 1, 0)
        span = steps.frames[other, 0, 1] - steps.frames[step, 0, 1]
        for index, time in steps.frames[step][np.isfinite(steps.frames[step, :, 0])].tolist():
            share = float((time - steps.frames[step, 0, 1]) / span) if span else 0.0
            shares = (share, max(share, 0), share, max(share, 0), share)  # spreads are not extrapolated
            mixed = [a + s * (b - a) for a, b, s in zip(rows[step], rows[other], shares, strict=True)]
            found.append((step, int(index), time, mixed))
    return found
