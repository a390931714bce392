"""Training examples: motion capture, varied, and seen through random cameras by a simulated detector."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtrack.body import DOF_SUBSETS, JOINTS, Body, mirror
from jaxtrack.lifting._detector import detected
from jaxtrack.lifting._draws import Draws
from jaxtrack.lifting._network import SOLES
from jaxtrack.lifting._window import BONE_ENDS, NOW, POINTS, TAPS, Window

_DOFS = DOF_SUBSETS["all"]
_SOLES = np.array([JOINTS.index(name) for name in SOLES])
_RESTING = 0.3  # metres per second, below which a heel or toe rests
_SIZE_SD = 0.065  # relative, of each dimension
_VIGOUR_SD = 0.1  # of the log of a factor on each angle of the limbs
_PACE_SD = 0.25  # of the log of a motion's speed


def _named(*words: str) -> np.ndarray:
    return np.array([any(word in name for word in words) for name in _DOFS])


_ARMS, _LEGS = _named("shrug", "shoulder", "elbow"), _named("hip", "knee", "ankle")
_MIRROR = mirror(np.eye(len(_DOFS), dtype=np.float32))
# Radians by which a whole window's angles are shifted. Retargeted necks are straight, so theirs is the most.
_ANGLE_SD = (
    0.06 * ~_named("root", "heading") + 0.09 * (_ARMS & ~_named("shrug")) + 0.25 * _named("neck")
) + 0.08 * _named("hip_rotation", "ankle")
# Radians by which an unusual person may hold an angle off the usual, on one side or on both.
_HABITS = {"ankle": 0.3, "knee": 0.3, "hip_flexion": 0.2, "hip_abduction": 0.12, "hip_rotation": 0.35}
_HABITS |= {"elbow": 0.5, "shoulder": 0.25, "spine_flexion": 0.35, "spine_bend": 0.2, "pelvis": 0.12}
_HABIT_SD = sum(sd * _named(word) for word, sd in _HABITS.items())
_UNUSUAL, _AFFECTED, _RANGE_SD = 0.35, 0.25, 0.5  # shares of people, and of their angles; of a range's log
_CROUCH = 0.7  # radians at the knees, at most
_PRECISE, _PRECISION = 0.2, 0.2  # the share of detectors that are far better than usual, and by what factor


class Motions(NamedTuple):
    """Sequences end to end: each frame's pose and contacts, and the span and the rate of its sequence."""

    poses: Float[Array, "frames dofs"]
    contact: Float[Array, "frames 4"]
    spans: Int[Array, "frames 2"]
    rates: Float[Array, "frames"]
    cumulative_weights: Float[Array, "frames"]


class Targets(NamedTuple):
    """What the network should say; `contact` is NaN where the variation has spoilt it."""

    directions: Float[Array, "bones 3"]
    up: Float[Array, "3"]
    contact: Float[Array, "4"]


def gathered(
    sequences: Sequence[np.ndarray],
    frame_rates: Sequence[float],
    weights: Sequence[float],
    bodies: Sequence[Body],
) -> Motions:
    """The sequences and their mirror images."""
    rows, first = [], 0
    posed = jax.jit(jax.vmap(Body.joints, (None, 0)))
    for poses, rate, weight, body in zip(sequences, frame_rates, weights, bodies, strict=True):
        count = len(poses)
        blocks = np.resize(poses, (-(-count // 256), 256, len(_DOFS))).astype(np.float32)
        soles = np.concatenate([posed(body, block) for block in blocks])[:count, _SOLES]
        resting = np.linalg.norm(np.gradient(soles, axis=0), axis=-1) * rate < _RESTING
        for side in ((poses, resting), (mirror(poses), resting[:, [1, 0, 3, 2]])):
            spans = np.tile([first, first + count - 1], (count, 1))
            rows.append((*side, spans, np.full(count, rate), np.full(count, weight)))
            first += count
    poses, contact, spans, rates, shares = (np.concatenate(column) for column in zip(*rows, strict=True))
    floats = (jnp.asarray(a, jnp.float32) for a in (poses, contact, rates, np.cumsum(shares) / shares.sum()))
    return Motions(next(floats), next(floats), jnp.asarray(spans, jnp.int32), *floats)


def _turn(axis: int, angle: Array) -> Float[Array, "3 3"]:
    cross = np.cross(np.eye(3), np.eye(3)[axis]).astype(np.float32)
    return jnp.eye(3) + jnp.sin(angle) * cross + (1 - jnp.cos(angle)) * (cross @ cross)


def _excerpt(draws: Draws, motions: Motions) -> tuple[Array, Array, Array]:
    """Poses at the taps, played at another pace and sometimes backwards; which exist; and the contacts."""
    where, backwards = draws.uniform(2)
    frame = jnp.minimum(jnp.searchsorted(motions.cumulative_weights, where), len(motions.poses) - 1)
    pace = jnp.exp(0.05 + _PACE_SD * draws.normal())
    rows = frame + jnp.round(TAPS * motions.rates[frame] * pace * jnp.sign(backwards - 0.12)).astype(int)
    held = jnp.clip(rows, *motions.spans[frame])
    return motions.poses[held], rows == held, motions.contact[frame]


def _unusual(draws: Draws, poses: Float[Array, "taps dofs"]) -> Float[Array, "taps dofs"]:
    """Sometimes with lasting offsets and other ranges in a few angles, or with a crouch."""
    odd, even, crouched, depth, hip = draws.uniform(5)
    changes = (
        draws.normal(2, len(_DOFS)) * (draws.uniform(2, len(_DOFS)) < _AFFECTED) * np.sign(_HABIT_SD)[None]
    )
    offset, stretch = jnp.where((even < 0.5) & _named("right")[None], changes @ np.abs(_MIRROR), changes)
    bend = _named("knee") + hip * _named("hip_flexion") + (1 - hip) * 0.7 * _named("ankle")
    offset = offset * _HABIT_SD + (crouched < 0.25) * depth * _CROUCH * bend
    middle = poses.mean(0, keepdims=True)
    changed = middle + offset[None] + (poses - middle) * jnp.exp(_RANGE_SD * jnp.minimum(stretch, 1))[None]
    return jnp.where(odd < _UNUSUAL, changed - Body.human().beyond_limits(changed, supple=True), poses)


def _varied(draws: Draws, motions: Motions) -> tuple[Array, Array, Array]:
    """Joints about the hips' place at the instant, in motions that the capture does not hold."""
    (poses, exists, contact), other = _excerpt(draws, motions), _excerpt(draws, motions)[0]
    graft, even, tilt, size = draws.uniform(4)
    poses = jnp.where((_ARMS & (graft < 0.3))[None], other, poses)
    # Much of sport and exercise moves both sides alike.
    alike = (_ARMS & (even < 0.25)) | (_LEGS & (even < 0.12))
    alike &= ~(_ARMS & (graft > 0.8))
    poses = jnp.where((alike & _named("right"))[None], poses @ _MIRROR, poses)
    poses *= jnp.where(_named("roll", "bend", "twist") & (even < 0.12), 0.3, 1)[None]
    steady, growing = (0.5 + 1.3 * size) * _ANGLE_SD[None] * draws.normal(2, len(_DOFS))
    poses *= jnp.exp(_VIGOUR_SD * draws.normal(len(_DOFS)) * (_ARMS | _LEGS))[None]
    poses += steady[None] + np.sin(2 * TAPS)[:, None] * growing[None]
    poses, average = _unusual(draws, poses), Body.human()
    body = Body(average.dimensions * jnp.exp(_SIZE_SD * draws.normal(len(average.dimensions))))
    ahead, poses = _turn(2, -poses[NOW, 3]), poses.at[:, :4].add(-poses[NOW, :4][None])
    poses = poses.at[:, :3].set(poses[:, :3] @ ahead.T)
    pitch, roll = draws.normal(2) * jnp.where(tilt < 0.1, np.array([1.0, 0.3]), 0.02)
    joints = jax.vmap(body.joints)(poses) - poses[:, None, :3]
    joints = joints @ (_turn(1, pitch) @ _turn(0, roll)).T + poses[:, None, :3]
    return joints, exists, jnp.where((tilt < 0.1) | (even < 0.12), jnp.nan, contact)


def _viewed(draws: Draws, joints: Array, exists: Array, contact: Array) -> tuple[Window, Targets]:
    heading, levelled, carried, deep, edge, steep, precise = draws.uniform(7)
    normal = draws.normal(9)
    known = levelled < 0.6
    pitch = 0.12 + normal[0] * jnp.where(steep < 0.15, 0.45, 0.15)
    roll = normal[1] * jnp.where(known, 0.01, 0.08)
    rotation = _turn(2, roll) @ _turn(0, np.pi / 2 + pitch) @ _turn(2, 2 * np.pi * heading)
    distance = 1.5 + 2.8 * jnp.exp(0.6 * normal[2])
    # A treadmill, or a camera that travels, hides the person's path.
    path = joints[:, JOINTS.index("left_hip")] * np.array([1, 1, 0], np.float32)
    joints -= (carried < 0.15) * (path - path[NOW][None])[:, None]
    local = (joints - joints[NOW, POINTS].mean(0)) @ rotation.T + jnp.append(0.08 * normal[3:5], distance)
    found = detected(draws, local, TAPS, jnp.where(precise < _PRECISE, _PRECISION, 1))
    # A clip's ends, and live video, leave one side of the window empty.
    there = (
        exists & ~((edge < 0.08) & (TAPS > 0)) & ~((edge > 0.95) & (TAPS < 0)) & (local[..., 2].min(1) > 0.5)
    )
    up = rotation[:, 2]
    window = Window(
        found.rays[:, POINTS] * jnp.exp(jnp.where(known, 0.05, 0.3) * normal[5]),  # the focal length's error
        found.confidence[:, POINTS] * there[:, None],
        found.depths[:, POINTS] * (deep < 0.5),
        (up + 0.015 * normal[6:]) * known,
    )
    bones = BONE_ENDS @ local[NOW]
    return window, Targets(bones / jnp.linalg.norm(bones, axis=1, keepdims=True), up, contact)


def examples(normals: Array, uniforms: Array, motions: Motions) -> tuple[Window, Targets]:
    """The examples that `fresh_draws(generator, motions, 1 + cameras)` make: each motion by each camera.

    Posing a body costs more than projecting it, which is why a motion serves several cameras.
    """

    def views(normals: Array, uniforms: Array) -> tuple[Window, Targets]:
        motion = _varied(Draws(normals[0], uniforms[0]), motions)
        return jax.vmap(lambda *own: _viewed(Draws(*own), *motion))(normals[1:], uniforms[1:])

    found = jax.vmap(views)(normals, uniforms)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)
