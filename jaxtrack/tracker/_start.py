"""Poses and limb lengths that explain one frame's keypoints: several, since one view leaves depth open."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack._errors import InputError
from jaxtrack._numerics.compile import tuned_jit
from jaxtrack._numerics.least_squares import least_squares
from jaxtrack.body import JOINTS, Body
from jaxtrack.motion import PosePrior
from jaxtrack.vision import Camera

_LENGTHS = ("hip_width", "torso", "shoulder_width", "neck", "upper_arm", "forearm", "thigh", "shank")
_LENGTH_SD = np.array(
    [0.05, 0.03, 0.05, 0.08, 0.03, 0.03, 0.015, 0.015], np.float32
)  # relative, given the stature
_KEYPOINT_SD = np.array(
    [0.025 if "hip" in n or "shoulder" in n or "toe" in n else 0.017 for n in JOINTS], np.float32
)
_LIMBS = slice(JOINTS.index("left_shoulder"), JOINTS.index("left_heel"))
_HIPS = slice(JOINTS.index("left_hip"), JOINTS.index("left_knee"))
_ANKLES = slice(JOINTS.index("left_ankle"), JOINTS.index("left_heel"))
_TRUNK = np.array(
    [JOINTS.index(f"{side}_{joint}") for side in ("left", "right") for joint in ("hip", "shoulder")]
)
_HEADINGS = 6
_DISTINCT = 0.06  # metres between the joints of two hypotheses, on average
_PLAUSIBLE = 6.0  # how much less likely than the best a hypothesis may be, in log units
_UNEXPLAINED = 0.1  # metres between a typical keypoint and the best fit, beyond which it is no person


class Hypothesis(NamedTuple):
    """A start pose, its covariance, its log probability against the best, and its lower foot's height."""

    pose: Float[np.ndarray, "dofs"]
    spread: Float[np.ndarray, "dofs dofs"]
    score: float = 0.0
    clearance: float = 0.0


class Knowledge(NamedTuple):
    """How well the world is known.

    Attributes:
        floor_sd: of the floor's height about z = 0, in metres.
        stature_sd: relative.
        proportions: 1 if limb lengths vary as they do between people, near 0 if they are known.
    """

    floor_sd: float
    stature_sd: float = 1e-3
    proportions: float = 0.02


def _resized(body: Body, changes: Array) -> Body:
    """The body with its stature, then each of `_LENGTHS`, changed by these log factors."""
    which = np.array(
        [[1] * len(body.dimensions), *[np.array(body.dimension_names) == n for n in _LENGTHS]], np.float32
    )
    return Body(body.dimensions * jnp.exp(jnp.matmul(changes, which, precision="highest")), body.skeleton)


def _softened(errors: Array, scale: float) -> Array:
    """Residuals whose squares grow only linearly beyond `scale`, so that an outlier pulls little."""
    return errors * (1 + jnp.sum(errors**2, axis=-1, keepdims=True) / scale**2) ** -0.35


@tuned_jit
def _fit(
    body: Body, prior: PosePrior, cameras: Camera, keypoints: Array, guess: Array, known: Knowledge
) -> tuple[Array, ...]:
    dofs = len(body.dofs)

    def misses(joints: Array) -> Array:
        """From each keypoint to its joint, in metres at the joint's distance."""

        def seen_by(camera: Camera, found: Array) -> Array:
            local = camera.to_camera(joints)
            return (camera.to_pixels(local) - found[:, :2]) * jnp.abs(local[:, 2].mean()) / camera.focal[None]

        return jax.vmap(seen_by)(cameras, keypoints)

    def residuals(unknowns: Array) -> Array:
        pose, changes = unknowns[:dofs], unknowns[dofs:]
        sized = _resized(body, changes)
        joints = sized.joints(pose)
        image = _softened(misses(joints) / _KEYPOINT_SD[None, :, None], 3.0) * keypoints[..., 2:]
        heights = joints[_ANKLES, 2] - sized.dimension("ankle_height")
        lowest = heights.min()
        return jnp.concatenate(
            [
                image.ravel(),
                0.8 * prior.residuals(pose),
                (pose - jnp.clip(pose, *body.skeleton.limits)) / 0.03,
                changes / jnp.append(known.stature_sd, known.proportions * _LENGTH_SD),
                _softened(lowest[None] / known.floor_sd, 2.0),
                # Both feet are usually near the floor, and under the trunk.
                _softened((heights - lowest)[:, None] / 0.04, 1.0).ravel(),
                _softened(
                    (joints[_ANKLES, :2].mean(0) - joints[_TRUNK, :2].mean(0)) / 0.08,
                    1.5,
                ),
            ]
        )

    unknowns, cost, curvature = least_squares(residuals, jnp.append(guess, jnp.zeros(1 + len(_LENGTHS))), 20)
    sized = _resized(body, unknowns[dofs:])
    joints = sized.joints(unknowns[:dofs])
    return cost, unknowns[:dofs], sized.dimensions, curvature[:dofs, :dofs], joints, misses(joints)


def _place(body: Body, cameras: Camera, keypoints: np.ndarray) -> Float[np.ndarray, "3"]:
    """Roughly where the hips are, from the camera that sees most."""
    best = int(np.argmax(keypoints[:, _LIMBS, 2].sum(1)))
    camera, found = jax.tree.map(lambda leaf: np.asarray(leaf)[best], cameras), keypoints[best]
    sure = found[:, 2] > 0.3
    rays, rest = (found[:, :2] - camera.centre) / camera.focal, body.rest_joints
    depth = np.sqrt(rest[sure, 1:].var(0).sum() / max(rays[sure].var(0).sum(), 1e-8))
    centre = rays[_HIPS].mean(0) if sure[_HIPS].all() else rays[sure].mean(0)
    return (np.append(centre, 1) * depth - camera.translation) @ camera.rotation


def enough_keypoints(keypoints: Float[np.ndarray, "cameras joints 3"]) -> bool:
    """Whether some camera sees at least half of the twelve limb joints."""
    return bool((np.nan_to_num(keypoints[:, _LIMBS, 2]) > 0.3).sum(1).max() >= 6)


def fit_keypoints(
    body: Body,
    prior: PosePrior,
    cameras: Camera,
    keypoints: np.ndarray,
    known: Knowledge,
    count: int,
    postures: int | None = None,
) -> tuple[Body, list[Hypothesis]]:
    """Fit from every heading and usual posture; return the best fit's body and up to `count` distinct poses.

    Args:
        body: average proportions at the expected stature.
        prior: over postures.
        cameras: stacked along a first axis.
        keypoints: (u, v, confidence) for each camera and joint.
        known: how far to trust the stature and the floor.
        count: the most hypotheses to return.
        postures: start from only this many of the prior's commonest postures.
    """
    keypoints = np.where(np.isfinite(keypoints).all(-1, keepdims=True), keypoints, 0).astype(np.float32)
    keypoints[..., 2] = keypoints[..., 2].clip(0, 1)
    if not enough_keypoints(keypoints):
        raise InputError(
            "a start needs at least 6 of the 12 shoulders, elbows, wrists, hips, knees and ankles"
        )
    place, weights = _place(body, cameras, keypoints), np.asarray(prior.log_weights)[:-1]
    usual = np.asarray(prior.means)[np.argsort(-weights)[:postures]]
    headings = np.linspace(-np.pi, np.pi, len(usual) * _HEADINGS, endpoint=False)
    guesses = np.array(
        [[*place, heading, *usual[i % len(usual)]] for i, heading in enumerate(headings)], np.float32
    )
    fits = jax.device_get([_fit(body, prior, cameras, keypoints, guess, known) for guess in guesses])
    costs, poses, dimensions, curvatures, joints, misses = map(np.array, zip(*fits, strict=True))
    order = np.argsort(np.nan_to_num(costs, nan=np.inf))
    typical = np.median(np.linalg.norm(misses[order[0]], axis=-1)[keypoints[..., 2] > 0.3])
    if not typical < _UNEXPLAINED:
        raise InputError(f"no human pose fits the keypoints: the best misses by {typical:.2f} m")
    shapes, kept = joints[:, _LIMBS] - joints[:, _HIPS].mean(1, keepdims=True), [order[0]]
    for index in order[1:]:
        apart = np.linalg.norm(shapes[kept] - shapes[index], axis=-1).mean(1).min()
        if apart > _DISTINCT and costs[index] < costs[order[0]] + _PLAUSIBLE:
            kept.append(index)
    inside = 0.999 * body.skeleton.limits
    hypotheses = [
        Hypothesis(
            poses[i].clip(*inside),
            np.linalg.inv(curvatures[i].astype(float)).astype(np.float32),
            costs[kept[0]] - costs[i],
            joints[i, _ANKLES, 2].min() - dimensions[i, body.dimension_names.index("ankle_height")],
        )
        for i in kept[:count]
    ]
    return Body(jnp.asarray(dimensions[order[0]]), body.skeleton), hypotheses
