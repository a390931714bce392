"""Poses and limb lengths that explain one frame's keypoints: several, since one view leaves depth open."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack._errors import InputError
from jaxtrack._numerics.compile import tuned_jit, unoptimised_jit
from jaxtrack._numerics.least_squares import FIRST_DAMPING, least_squares
from jaxtrack.body import JOINTS, Body, mirror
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
_SHOULDERS = slice(JOINTS.index("left_shoulder"), JOINTS.index("left_elbow"))
CONFIDENT = 0.3  # the least confidence at which a keypoint counts as seen
_HELD_PLACE = np.array([0.1, 0.1, 0.1, 0.5], np.float32)  # how far a mended track may jump: metres, radians
# How far a start may depart from the usual, set by the error of the first frame on the calibrated clips.
_PRIOR_WEIGHT = 0.8  # on the pose prior's residuals
_LIMIT_SD = 0.03  # radians beyond a joint's limit
_RAISED_FOOT_SD, _OFF_BALANCE_SD = (
    0.04,
    0.08,
)  # metres: of one foot above the other, and of both from the trunk
_HEADINGS = 12
_HEAT, _FINAL = 7, 14  # iterations for every first guess, and then for the best third
_FEWEST_FINALISTS, _LATER_DAMPING = 8, 0.01
_RARITY = 0.1  # the power of a posture's rarity that counts against it as a first guess
_DISTINCT = 0.06  # metres between the joints of two hypotheses, on average
_PLAUSIBLE = 6.0  # how much less likely than the best a hypothesis may be, in log units
_UNEXPLAINED = 0.1  # metres between a typical keypoint and the best fit, beyond which it is no person


class Hypothesis(NamedTuple):
    """A start pose, its covariance, its log probability against the best, and a seen foot's height."""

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
        place_sd: of the root's position and the heading about the first guess, in metres and radians.
    """

    floor_sd: float
    stature_sd: float = 1e-3
    proportions: float = 0.02
    place_sd: np.ndarray = np.full(4, 1e3, np.float32)


def within_limits(body: Body, pose: np.ndarray) -> np.ndarray:
    """The nearest pose that lies strictly inside the limits."""
    return pose - 0.999 * body.beyond_limits(pose / 0.999)


def _resized(body: Body, changes: Array) -> Body:
    """The body with its stature, then each of `_LENGTHS`, changed by these log factors."""
    which = np.array(
        [[1] * len(body.dimensions), *[np.array(body.dimension_names) == n for n in _LENGTHS]], np.float32
    )
    return Body(body.dimensions * jnp.exp(jnp.matmul(changes, which, precision="highest")), body.skeleton)


def _softened(errors: Array, scale: float) -> Array:
    """Residuals whose squares grow only linearly beyond `scale`, so that an outlier pulls little."""
    return errors * (1 + jnp.sum(errors**2, axis=-1, keepdims=True) / scale**2) ** -0.35


def _linearised_joints(body: Body, pose: Array) -> Array:
    """`body.joints(pose)` with the same first derivatives, which cost far less this way."""
    held, fixed = jax.lax.stop_gradient((body, pose))
    by_size = jax.jacfwd(lambda sizes: Body(sizes, body.skeleton).joints(fixed))(held.dimensions)
    return (
        held.joints(fixed)
        + held.levers(fixed) @ (pose - fixed)
        + by_size @ (body.dimensions - held.dimensions)
    )


@tuned_jit
def _fit(
    body: Body,
    prior: PosePrior,
    cameras: Camera,
    keypoints: Array,
    known: Knowledge,
    guess: Array,
    unknowns: Array,
    iterations: Array,
    damping: Array,
) -> tuple[Array, ...]:
    """Improve `unknowns`, a pose and then `_resized`'s changes, which began as the pose `guess`."""
    dofs = len(body.dofs)

    feet_seen = jnp.minimum(keypoints[:, _ANKLES, 2].max() / CONFIDENT, 1) ** 2

    def misses(joints: Array) -> Array:
        """From each keypoint to its joint, in metres at the joint's distance."""

        def seen_by(camera: Camera, found: Array) -> Array:
            local = camera.to_camera(joints)
            # Without a least distance, a body at the lens would miss nothing.
            depth = jnp.maximum(jnp.abs(local[:, 2].mean()), 0.6 * camera.to_camera(guess[:3])[2])
            return (camera.to_pixels(local) - found[:, :2]) * depth / camera.focal[None]

        return jax.vmap(seen_by)(cameras, keypoints)

    def residuals(unknowns: Array) -> Array:
        pose, changes = unknowns[:dofs], unknowns[dofs:]
        sized = _resized(body, changes)
        joints = _linearised_joints(sized, pose)
        image = _softened(misses(joints) / _KEYPOINT_SD[None, :, None], 3.0) * keypoints[..., 2:]
        heights = joints[_ANKLES, 2] - sized.dimension("ankle_height")
        lowest = heights.min()
        return jnp.concatenate(
            [
                image.ravel(),
                _PRIOR_WEIGHT * prior.residuals(pose),
                body.beyond_limits(pose) / _LIMIT_SD,
                changes / jnp.append(known.stature_sd, known.proportions * _LENGTH_SD),
                feet_seen * _softened(lowest[None] / known.floor_sd, 2.0),
                (pose[:4] - guess[:4]) / known.place_sd,
                # Both feet are usually near the floor, and under the trunk.
                _softened((heights - lowest)[:, None] / _RAISED_FOOT_SD, 1.0).ravel(),
                _softened(
                    (joints[_ANKLES, :2].mean(0) - joints[_TRUNK, :2].mean(0)) / _OFF_BALANCE_SD,
                    1.5,
                ),
            ]
        )

    unknowns, cost, curvature = least_squares(residuals, unknowns, iterations, damping)
    sized = _resized(body, unknowns[dofs:])
    joints = sized.joints(unknowns[:dofs])
    return cost, unknowns, sized.dimensions, curvature[:dofs, :dofs], joints, misses(joints)


@unoptimised_jit
def _joints_of(body: Body, poses: Array) -> Array:
    return jax.vmap(body.joints)(poses)


def _usual_poses(
    body: Body, prior: PosePrior, cameras: Camera, keypoints: np.ndarray, count: int
) -> Float[np.ndarray, "count dofs"]:
    """The prior's postures at each heading, moved onto the best view's keypoints; those that fit best."""
    best = int(np.argmax(keypoints[:, _LIMBS, 2].sum(1)))
    camera, found = jax.tree.map(lambda leaf: np.asarray(leaf)[best], cameras), keypoints[best]
    headings = np.linspace(-np.pi, np.pi, _HEADINGS, endpoint=False)
    poses = np.array([[0, 0, 0, h, *usual[4:]] for usual in prior.usual_poses for h in headings], np.float32)
    local = np.asarray(_joints_of(body, poses)) @ camera.rotation.T
    # A joint at `local + shift` lies on its keypoint's ray where `across @ (local + shift)` is zero.
    rays, weights = (found[:, :2] - camera.centre) / camera.focal, found[:, 2] * (found[:, 2] > CONFIDENT)
    across = (
        np.concatenate([np.broadcast_to(np.eye(2), (len(rays), 2, 2)), -rays[..., None]], 2)
        * weights[:, None, None]
    )
    wanted = -np.einsum("jab,pjb->jap", across, local).reshape(-1, len(poses))
    shifts = np.linalg.lstsq(across.reshape(-1, 3), wanted)[0]
    misfit = np.linalg.norm(across.reshape(-1, 3) @ shifts - wanted, axis=0) / np.maximum(shifts[2], 1e-3)
    poses[:, :3] = (shifts.T - camera.translation) @ camera.rotation
    rarity = np.exp(-_RARITY * np.asarray(prior.log_weights)[:-1]).repeat(_HEADINGS)
    return poses[np.argsort(misfit * rarity)[:count]]


def enough_keypoints(keypoints: Float[np.ndarray, "cameras joints 3"]) -> bool:
    """Whether some camera sees half of the twelve limb joints, or else the face and both shoulders."""
    sure = np.nan_to_num(keypoints[..., 2]) > CONFIDENT
    bust = sure[:, _SHOULDERS].all(1) & (sure[:, : _SHOULDERS.start].sum(1) >= 2)
    return bool((bust | (sure[:, _LIMBS].sum(1) >= 6)).any())


def _other_limbs(body: Body, pose: np.ndarray, usual: np.ndarray) -> Float[np.ndarray, "guesses dofs"]:
    """This pose, then its trunk with the arms or the legs exchanged, or with the limbs of other postures."""
    arms, legs = (
        np.array([any(word in name for word in words) for name in body.dofs])
        for words in (("shoulder", "elbow"), ("hip", "knee", "ankle"))
    )
    exchanged = mirror(pose)
    return np.vstack(
        [
            pose,
            *(np.where(limbs, exchanged, pose) for limbs in (arms, legs)),
            np.where(arms | legs, usual, pose),
        ]
    )


def fit_keypoints(
    body: Body,
    prior: PosePrior,
    cameras: Camera,
    keypoints: np.ndarray,
    known: Knowledge,
    count: int,
    tries: int = 40,
    near: np.ndarray | None = None,
) -> tuple[Body, list[Hypothesis]]:
    """Fit from many headings and usual postures; return the best fit's body and up to `count` distinct poses.

    Args:
        body: average proportions at the expected stature.
        prior: over postures.
        cameras: stacked along a first axis.
        keypoints: (u, v, confidence) for each camera and joint.
        known: how far to trust the stature and the floor.
        count: the most hypotheses to return.
        tries: how many first guesses are improved.
        near: a pose whose place and heading are about right, so that only its limbs are searched.
    """
    keypoints = np.where(np.isfinite(keypoints).all(-1, keepdims=True), keypoints, 0).astype(np.float32)
    keypoints[..., 2] = keypoints[..., 2].clip(0, 1)
    if not enough_keypoints(keypoints):
        raise InputError(
            "a start needs at least 6 of the 12 shoulders, elbows, wrists, hips, knees and ankles, or the "
            "face and both shoulders"
        )
    guesses = _usual_poses(body, prior, cameras, keypoints, tries)
    if near is not None:
        guesses, known = _other_limbs(body, near, guesses), known._replace(place_sd=_HELD_PLACE)
    guesses = guesses.astype(np.float32)
    given = jax.device_put((body, prior, cameras, keypoints, known))

    def improved(guesses: np.ndarray, unknowns: np.ndarray, *settings: float) -> list[np.ndarray]:
        fits = [_fit(*given, *pair, *settings) for pair in zip(guesses, unknowns, strict=True)]
        return [np.array(column) for column in zip(*jax.device_get(fits), strict=True)]

    unchanged = np.pad(guesses, ((0, 0), (0, 1 + len(_LENGTHS))))
    costs, unknowns, *_ = improved(guesses, unchanged, _HEAT, FIRST_DAMPING)
    ahead = np.argsort(np.nan_to_num(costs, nan=np.inf))[: max(len(guesses) // 3, _FEWEST_FINALISTS)]
    costs, unknowns, dimensions, curvatures, joints, misses = improved(
        guesses[ahead], unknowns[ahead], _FINAL, _LATER_DAMPING
    )
    poses = unknowns[:, : len(body.dofs)]
    order = np.argsort(np.nan_to_num(costs, nan=np.inf))
    typical = np.median(np.linalg.norm(misses[order[0]], axis=-1)[keypoints[..., 2] > CONFIDENT])
    if not typical < _UNEXPLAINED:
        raise InputError(f"no human pose fits the keypoints: the best misses by {typical:.2f} m")
    shapes, kept = joints[:, _LIMBS] - joints[:, _HIPS].mean(1, keepdims=True), [order[0]]
    for index in order[1:]:
        apart = np.linalg.norm(shapes[kept] - shapes[index], axis=-1).mean(1).min()
        if apart > _DISTINCT and costs[index] < costs[order[0]] + _PLAUSIBLE:
            kept.append(index)
    clearances = joints[:, _ANKLES, 2].min(1) - dimensions[:, body.dimension_names.index("ankle_height")]
    hypotheses = [
        Hypothesis(
            within_limits(body, poses[i]),
            np.linalg.inv(curvatures[i].astype(float)).astype(np.float32),
            costs[kept[0]] - costs[i],
            clearances[i] * (keypoints[:, _ANKLES, 2].max() > CONFIDENT),
        )
        for i in kept[:count]
    ]
    return Body(jax.device_put(dimensions[order[0]]), body.skeleton), hypotheses
