"""Dimensions and poses of the human skeleton from the positions of its joints."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # loads its submodules on first use
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxtrack._errors import InputError
from jaxtrack._numerics.compile import tuned_jit
from jaxtrack._numerics.least_squares import least_squares
from jaxtrack.body._body import Body
from jaxtrack.body._human import HUMAN, PROPORTIONS
from jaxtrack.body._joints import JOINTS

_BONES = {
    "upper_arm": ("shoulder", "elbow"),
    "forearm": ("elbow", "wrist"),
    "thigh": ("hip", "knee"),
    "shank": ("knee", "ankle"),
}
_TRUNK = ("left_hip", "right_hip", "left_shoulder", "right_shoulder")
_JOINT_SD = 0.01  # metres
# Radians. Positions leave some angles open (the twist of a straight limb, how a bend is shared
# between hips and spine); these settle them, the same way for every source.
_ANGLE_SD = {
    "neck": 0.3,
    "spine": 0.3,
    "shrug": 0.15,
    "rotation": 0.5,
    "ankle": 0.5,
    "root": 1e3,
    "head": 1e3,
}
_STRAIGHT = 0.15  # the sine of a bend so slight that it says little of the twist
_BATCH = 128


def _pair(joints: np.ndarray, name: str) -> np.ndarray:
    """The left and the right joint of this name, as (2, frames, 3)."""
    return np.stack([joints[:, JOINTS.index(f"{side}_{name}")] for side in ("left", "right")])


def _measure(joints: np.ndarray) -> Body:
    hips, shoulders = _pair(joints, "hip"), _pair(joints, "shoulder")
    spans = {name: _pair(joints, a) - _pair(joints, b) for name, (a, b) in _BONES.items()}
    spans |= {"hip_width": hips[0] - hips[1], "shoulder_width": shoulders[0] - shoulders[1]}
    spans["torso"] = (shoulders - hips).mean(0)
    lengths = {name: np.linalg.norm(span, axis=-1) for name, span in spans.items()}
    measured = {name: np.nanmedian(values) for name, values in lengths.items() if np.isfinite(values).any()}
    height = sum(measured.values()) / sum(PROPORTIONS[name] for name in measured)
    return Body(
        jnp.asarray(
            np.array([measured.get(name, height * share) for name, share in PROPORTIONS.items()], np.float32)
        )
    )


def _with_own_feet(body: Body, joints: np.ndarray) -> np.ndarray:
    """Keep only the direction from ankle to toe, since sources put the toe at the ball or at the tip."""
    joints, rest = joints.copy(), body.rest_joints
    for side in ("left", "right"):
        ankle, toe = JOINTS.index(f"{side}_ankle"), JOINTS.index(f"{side}_big_toe")
        foot = joints[:, toe] - joints[:, ankle]
        scale = np.linalg.norm(rest[toe] - rest[ankle]) / np.linalg.norm(foot, axis=-1, keepdims=True)
        joints[:, toe] = joints[:, ankle] + scale * foot
    return joints


def rough_poses(joints: Float[np.ndarray, "frames joints 3"]) -> Float[np.ndarray, "frames dofs"]:
    """Human poses that point the trunk and each limb as these joints do, as a start for a fit."""
    hips, shoulders = _pair(joints, "hip"), _pair(joints, "shoulder")

    def unit(vectors: np.ndarray) -> np.ndarray:
        return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-9)

    def swing(z: np.ndarray) -> np.ndarray:
        """The (x, y) rotation vector that takes the z axis to `z`."""
        return unit(np.stack([-z[:, 1], z[:, 0]], -1)) * np.arccos(np.clip(z[:, 2:], -1, 1))

    up = unit((shoulders - hips).mean(0))
    forward = unit(np.cross(hips[0] - hips[1] + shoulders[0] - shoulders[1], up))
    left = np.cross(up, forward)
    heading = np.arctan2(forward[:, 1] - left[:, 0], forward[:, 0] + left[:, 1])
    cos, sin = np.cos(heading), np.sin(heading)
    tilt = swing(np.stack([cos * up[:, 0] + sin * up[:, 1], cos * up[:, 1] - sin * up[:, 0], up[:, 2]], -1))
    values = dict(zip(HUMAN.dofs[:3], hips.mean(0).T, strict=True))
    values |= {"heading": np.unwrap(heading), "pelvis_roll": tilt[:, 0], "pelvis_pitch": tilt[:, 1]}
    trunk = np.stack([forward, left, up], axis=1)
    for chain in (("shoulder", "elbow", "wrist"), ("hip", "knee", "ankle")):
        near, middle, far = (_pair(joints, name) for name in chain)
        for i, (side, sign) in enumerate((("left", 1), ("right", -1))):
            upper, lower = unit(near[i] - middle[i]), unit(middle[i] - far[i])
            x, y = swing(np.einsum("fij,fj->fi", trunk, upper)).T
            values |= {f"{side}_{chain[0]}_abduction": sign * x, f"{side}_{chain[0]}_flexion": -y}
            values[f"{side}_{chain[1]}_flexion"] = np.arccos(np.clip(np.sum(upper * lower, -1), -1, 1))
            # A bent limb shows its twist: a forearm swings forward, and a shank back.
            swung = scipy.spatial.transform.Rotation.from_rotvec(np.nan_to_num(np.stack([x, y, 0 * x], -1)))
            bend = swung.inv().apply(np.einsum("fij,fj->fi", trunk, lower)) * (1 if "knee" in chain else -1)
            twist = np.arctan2(bend[:, 1], bend[:, 0] + _STRAIGHT)
            values[f"{side}_{chain[0]}_rotation"] = -sign * twist
    guesses = np.stack([values.get(name, 0 * heading) for name in HUMAN.dofs], -1)
    guesses = np.nan_to_num(guesses).astype(np.float32)
    return guesses - Body.human().beyond_limits(guesses)


@tuned_jit
def _fit(body: Body, joints: Float[Array, "frames joints 3"], guesses: Float[Array, "frames dofs"]) -> Array:
    spread = np.array(
        [next((sd for word, sd in _ANGLE_SD.items() if word in n), 1.0) for n in HUMAN.dofs], np.float32
    )

    def fit(target: Array, guess: Array) -> Array:
        def residuals(pose: Array) -> Array:
            error = jnp.where(jnp.isfinite(target), body.joints(pose) - jnp.nan_to_num(target), 0)
            beyond = body.beyond_limits(pose)
            return jnp.concatenate([error.ravel() / _JOINT_SD, pose / spread, beyond / 0.02])

        return least_squares(residuals, guess, 16)[0]

    return jax.vmap(fit)(joints, guesses)


def retarget(joints: Float[ArrayLike, "frames joints 3"]) -> tuple[Body, Float[np.ndarray, "frames dofs"]]:
    """Fit the human skeleton to a sequence of joint positions.

    Args:
        joints: world positions in metres, z up, in the order of `JOINTS`; NaN where unknown.
            Both hips and both shoulders are needed in every frame.

    Returns:
        The body, with median bone lengths, and its pose in each frame, with the heading unwrapped.
    """
    joints = np.asarray(joints, np.float32)
    if joints.ndim != 3 or joints.shape[1:] != (len(JOINTS), 3) or not len(joints):
        raise InputError(f"joints must have shape (frames, {len(JOINTS)}, 3), not {joints.shape}")
    for name in _TRUNK:
        if not np.isfinite(joints[:, JOINTS.index(name)]).all():
            raise InputError(f"{name} is missing; a pose needs both hips and both shoulders")
    body, guesses = _measure(joints), rough_poses(joints)
    joints = _with_own_feet(body, joints)
    size = 1 if len(joints) == 1 else _BATCH
    batches = np.minimum(np.arange(-(-len(joints) // size) * size), len(joints) - 1).reshape(-1, size)
    poses = np.concatenate([_fit(body, joints[batch], guesses[batch]) for batch in batches])
    return body, np.clip(poses[: len(joints)], *(HUMAN.limits * 0.999))


def mirror(poses: Float[np.ndarray, "*n dofs"]) -> Float[np.ndarray, "*n dofs"]:
    """Human poses, or their velocities, reflected in the world's x-z plane: left becomes right."""
    other = {"left": "right", "right": "left"}
    order, signs = [], []
    for name in HUMAN.dofs:
        side, _, rest = name.partition("_")
        order.append(HUMAN.dofs.index(f"{other.get(side, side)}_{rest}" if rest else name))
        signs.append(-1 if name in ("root_y", "heading") or rest in ("roll", "bend", "twist") else 1)
    return np.asarray(poses)[..., order] * np.array(signs, np.float32)
