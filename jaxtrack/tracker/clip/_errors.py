"""The errors that last, of the detector, the network and the pose prior. Each path draws its own.

A detector that errs mostly sees another plausible pose, and the network then agrees with it. No residual
shows such an error, though where the residuals are large, so is it.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtrack.body import JOINTS
from jaxtrack.tracker.clip._evidence import Evidence
from jaxtrack.tracker.clip._levels import Levels
from jaxtrack.tracker.clip._person import USUAL_HEIGHT, USUAL_SD, Person, doubts, outward
from jaxtrack.tracker.clip._shared import LENGTHS, Shared
from jaxtrack.tracker.clip._terms import SUPPORTS, Posture
from jaxtrack.tracker.clip._widths import Widths

_USUAL_MISS = 0.015, 0.1  # of a keypoint in metres, and of a direction; a fifth of each counts as none
_NEARBY = 1.0  # seconds over which the misses are averaged
_UNSEEN_ANGLE = 0.25  # of its range: a judgement
_OWN_LIMIT = 0.15  # radians by which a person's limit differs from the skeleton's: likewise
# Radians. The network sees only part of a camera's roll, which our examples, all nearly level, cannot show.
_ROLL = 0.07
# Lengths whose doubt precise keypoints only seem to take away. A bone that swings through the image's plane
# fits them no better than a longer one that stops short, and Laplace's approximation sees one of the two.
_UNSETTLED = np.isin(LENGTHS, ("upper_arm", "forearm", "thigh", "shank")).astype(np.float32)
_MOVED = {"shoulder": "elbow", "elbow": "wrist", "hip": "knee", "knee": "ankle"}


def _nearby(seen: Evidence, in_use: Array) -> Float[Array, "frames frames"]:
    times = jnp.cumsum(jnp.minimum(seen.gaps, 10 * _NEARBY))
    return jnp.exp(-jnp.abs(times[:, None] - times[None]) / _NEARBY) * in_use[None]


def _unseen_sd(model: Person, seen: Evidence) -> Float[Array, "frames angles"]:
    """For a limb that stays out of sight. The corpus's people mostly stand, and these may do anything."""
    body, near = model.setting.body, _nearby(seen, model.in_use)
    moved = [_MOVED.get(name.split("_")[1], "") for name in body.dofs[4:]]
    own = np.equal.outer(
        JOINTS, [f"{name.split('_')[0]}_{end}" for name, end in zip(body.dofs[4:], moved, strict=True)]
    )
    hidden = (near @ (seen.confidence.max(1) == 0) / (near.sum(1, keepdims=True) + 1e-6)) ** 8
    return (
        (hidden @ own) * _UNSEEN_ANGLE * np.nan_to_num(np.ptp(body.skeleton.limits[:, 4:], axis=0), posinf=0)
    )


def signs_of_error(
    seen: Evidence, misses: dict[str, Array], in_use: Array
) -> Float[Array, "frames cameras 3"]:
    """Logs over the usual: of the keypoints' and the directions' misses nearby, and of the network's sd."""
    near = _nearby(seen, in_use)

    def level(sizes: Array, weights: Array) -> Array:
        logs = jnp.log(jnp.sum(sizes**2, -1) + 0.2**2) / 2
        return near @ jnp.sum(logs * weights, -1) / (near @ jnp.sum(jnp.ones_like(logs) * weights, -1) + 1)

    points = level(misses["keypoints"] / _USUAL_MISS[0], seen.confidence)
    directions = level(misses["lifting"] / _USUAL_MISS[1], seen.lifted[..., None])
    return jnp.stack([points, directions, doubts(seen)[0][..., 0]], -1)


def lasting_errors(
    key: PRNGKeyArray,
    frames: Int[Array, " frames"],
    model: Person,
    seen: Evidence,
    misses: dict[str, Array],
    levels: Levels,
    widths: Widths,
    draws: int,
) -> dict[str, Array]:
    """Errors in the terms' values, with a last axis of draws. Windows that share `frames` share them."""
    keys, (count, cameras, joints) = iter(jax.random.split(key, 12)), seen.confidence.shape
    widths = levels.applied(widths)
    per_metre = (model.setting.body.stature / USUAL_HEIGHT / seen.distance)[..., None]
    signs = signs_of_error(
        seen, misses | {"keypoints": misses["keypoints"] / per_metre[..., None]}, model.in_use
    )

    def drawn(shape: tuple[int, ...], sd: Array, seconds: Array) -> Array:
        """An Ornstein-Uhlenbeck process and a constant, whose sds are on the last axis of `sd`."""
        own = next(keys)

        def noise(frame: Array | int) -> Array:
            return jax.random.normal(jax.random.fold_in(own, frame), (*shape, draws))

        def advance(before: Array, row: tuple) -> tuple[Array, Array]:
            now = row[1] * before + jnp.sqrt(1 - row[1] ** 2) * noise(row[0] + 1)
            return now, now

        memory = jnp.exp(-jnp.minimum(seen.gaps, 1e3) / seconds)
        return sd[..., :1] * jax.lax.scan(advance, noise(0), (frames, memory))[1] + sd[..., 1:] * noise(0)

    (point, bone), seconds = widths.error_power, widths.error_seconds
    level = jnp.exp(signs @ point[:3])[..., None]
    own = jnp.exp(point[3] * doubts(seen)[1] + point[4] * (1 - seen.confidence))
    common = drawn((joints, 3), widths.joint_error[:, None], seconds[0])
    points = jnp.einsum("tcux,tjxd->tcjud", seen.rotation[:, :, :2], common)
    points += own[..., None, None] * drawn((cameras, joints, 2), widths.point_error[:, None], seconds[0])
    sizes = outward(seen)[..., None] * drawn((cameras, 1, 1), widths.size_error, seconds[2])
    axes = np.array([0, 0, 1])
    spread = (
        USUAL_SD
        * (seen.directions_sd[:, :, :-1] / USUAL_SD) ** bone[3:][axes]
        * jnp.exp(signs @ bone[:3])[..., None, None]
    )
    usual = jnp.exp(jnp.mean(signs @ point[:3], where=model.in_use[:, None]))
    soles = (
        jnp.zeros((4, draws)).at[3].set(usual * widths.sole_error * jax.random.normal(next(keys), (draws,)))
    )
    focal = model.setting.focal_sd * jax.random.normal(next(keys), (draws,))
    unseen, posture = _unseen_sd(model, seen), cast(Posture, model.terms["posture"])
    habits = unseen[..., None] * jax.random.normal(next(keys), (1, unseen.shape[1], draws))
    bones = spread[..., None] * drawn(spread.shape[1:], widths.bone_error[:, axes], seconds[1])
    up = drawn((cameras, 1, 3), widths.up_error, seconds[1])
    up = up.at[..., 0, :].add(_ROLL * jax.random.normal(next(keys), (1, 1, 1, draws)))
    limits = _OWN_LIMIT * jax.random.normal(next(keys), (len(widths.bending), draws))
    unsettled = Shared(lengths=_UNSETTLED * jnp.sqrt(1 - levels.noise**2)).vector(jnp) * model.sd
    return {
        "keypoints": level[..., None, None] * (per_metre[..., None, None] * points + sizes),
        "lifting": jnp.concatenate([bones, up], axis=2),
        "mean": Shared(focal=1).vector()[:, None] * focal[None],
        "shared": unsettled[:, None] * jax.random.normal(next(keys), (len(unsettled), draws)),
        "posture": drawn(unseen.shape[1:], widths.posture_error, seconds[3]) + posture.whitener @ habits,
        "limits": jnp.broadcast_to(limits, (count, *limits.shape)),
        "contacts": jnp.broadcast_to(soles, (count, len(SUPPORTS), 4, draws)),
    }
