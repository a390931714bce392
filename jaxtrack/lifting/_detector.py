"""A simulated detector: offsets, noise that lasts, outliers, gaps, and exchanges of left and right.

Its levels span what BlazePose's points show against motion capture, from a lab walk to a vault behind bars.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS, TWINS
from jaxtrack.lifting._draws import Draws


def _among(*words: str) -> np.ndarray:
    return np.array([any(word in name for word in words) for name in JOINTS], np.float32)


_FACE, _FEET, _HIPS, _SHOULDERS = (
    _among("nose", "eye", "ear"),
    _among("heel", "toe"),
    _among("hip"),
    _among("shoulder"),
)
_ARMS, _LEGS = _among("elbow", "wrist"), _among("knee", "ankle", "heel", "toe")
_LIMBS = np.array([limbs * _among(side) for limbs in (_ARMS, _LEGS) for side in ("left", "right")])
_LOOSER = 1 + 0.5 * (_HIPS + _SHOULDERS + _FEET) + 0.3 * _FACE
# Metres, for a detector of level 1: an error that stays, one that wanders, and one that is new in each frame.
_OFFSET, _WANDER, _JITTER = 0.015, 0.014, 0.006
_WANDERING = 0.15  # seconds
_LEVELS = 0.45  # the standard deviation of a detector's log level
_HIP_SHIFT = 0.06  # of the torso: conventions differ on how high the hips are
_UNSURE = 3.0  # the extra noise of a point with no confidence, as a multiple of the usual
_STRAY, _STRAYING = 0.15, 0.03  # metres by which a limb strays, and how often
_SWAPS = np.array([0.015, 0.04])  # how often the arms, and the legs, are exchanged
_DEPTH_NOISE, _DEPTH_TILT = 0.055, 0.2  # metres at a joint, and metres for each metre of the body's height


class Detected(NamedTuple):
    """Rays as x / z and y / z, their confidences, and depths behind the hips in metres."""

    rays: Float[Any, "times joints 2"]
    confidence: Float[Any, "times joints"]
    depths: Float[Any, "times joints"]


def _lasting(draws: Draws, times: np.ndarray, shape: tuple[int, ...]) -> Array:
    """Standard normal noise that is correlated over `_WANDERING` seconds."""
    root = np.linalg.cholesky(np.exp(-np.abs(times[:, None] - times[None]) / _WANDERING)).astype(np.float32)
    return jnp.tensordot(root, draws.normal(len(times), *shape), 1)


def detected(
    draws: Draws, joints: Float[Array, "times joints 3"], times: np.ndarray, coarseness: Any = 1.0
) -> Detected:
    """What a detector reports of joints in a camera's frame. A share of the bodies have parts missing.

    `coarseness` is a factor on its errors in the image.
    """
    level, count = jnp.exp(0.15 + _LEVELS * draws.normal()), len(times)
    hips, shoulders = (jnp.einsum("j,tjx->tx", pair / 2, joints)[:, None] for pair in (_HIPS, _SHOULDERS))
    joints += coarseness * _HIP_SHIFT * draws.normal() * _HIPS[None, :, None] * (shoulders - hips)

    # A limb behind its twin is often hidden, and then placed less well.
    limbs = _lasting(draws, times, (len(_LIMBS), 4))
    shyness = draws.uniform(len(_LIMBS))[None] + 0.2 * limbs[..., 0]
    behind = jnp.clip((joints[..., 2] - joints[:, TWINS, 2]) / 0.25, 0.1, 1)
    hidden = jnp.clip(behind * (shyness @ _LIMBS), 0, 0.85)
    lasting = _lasting(draws, times, (len(JOINTS), 3))
    steady, fresh = jnp.split(draws.normal(1 + count, len(JOINTS), 3), [1])
    spread = (level * _LOOSER[None] * (1 + _UNSURE * hidden**2))[..., None]
    noise = spread * (_OFFSET * steady + _WANDER * lasting + _JITTER * fresh)
    rolls = draws.uniform(count, 7)
    strays = limbs[..., 1:] * _STRAY * (rolls[:, :4, None] < _STRAYING * level)
    noise += jnp.einsum("tlx,lj->tjx", strays, _LIMBS * (1 - 0.5 * _among("elbow", "knee"))[None])
    # Detectors also err alike on both sides, and put a hidden point nearer to its twin than it is.
    paired = _OFFSET * draws.normal(len(JOINTS), 3) * (_LOOSER - 0.4)[:, None]
    noise += (paired + paired[TWINS])[None]
    noise += (joints[:, TWINS] - joints) * (hidden * draws.uniform() * 0.3)[..., None]
    rays = (joints + coarseness * noise)[..., :2] / jnp.maximum(joints[..., 2:], 0.3)

    relative = joints - hips
    chained = noise[..., 2] * _DEPTH_NOISE / np.hypot(_OFFSET, _WANDER) / jnp.sqrt(spread[..., 0])
    depths = relative[..., 2] * (0.9 + 0.25 * draws.normal()) + chained * (1 - 0.7 * _HIPS)[None]
    depths += _DEPTH_TILT * (draws.normal() * relative[..., 1] + draws.normal() * relative[..., 0])
    depths += 0.7 * _DEPTH_NOISE * limbs[..., 3] @ _LIMBS

    confidence = (1 - hidden * (draws.uniform() > 0.15)) * jnp.minimum(0.6 + 1.4 * draws.uniform(), 1)
    confidence *= (hidden < 0.6) | (draws.uniform() > 0.2)  # some detectors leave out what they cannot see
    absent = (
        _FEET * (draws.uniform() < 0.2)
        + _FACE * (draws.uniform() < 0.1)
        + _LEGS * ((low := draws.uniform()) < 0.07)
    )
    absent += _HIPS * (low < 0.03) + _among("ankle", "heel", "toe") * (low > 0.96)
    absent += _LIMBS.T @ (jnp.floor(draws.uniform() * 50) == np.arange(len(_LIMBS)))
    confidence *= (absent[None] == 0) * (rolls[:, 6:] > 0.02)

    often = _SWAPS[None] * jnp.where(draws.uniform() < 0.3, 3, 0.3)
    swapped = (rolls[:, 4:6] < often) @ np.stack([_ARMS, _LEGS]) > 0
    found = jnp.concatenate([rays, confidence[..., None], depths[..., None]], -1)
    found = jnp.where(swapped[..., None], found[:, TWINS], found)
    return Detected(found[..., :2], found[..., 2], found[..., 3])


@functools.cache
def _detecting(times: tuple[float, ...]) -> Callable:
    return jax.jit(
        lambda normals, uniforms, joints: detected(Draws(normals, uniforms), joints, np.array(times))
    )


def simulate_detector(
    joints: Float[np.ndarray, "frames joints 3"], times: Float[np.ndarray, "frames"], seed: int = 0
) -> Detected:
    """The keypoints that the network is trained on, for a few seconds of joints in a camera's frame.

    Returns their rays as x / z and y / z, their confidences, and their depths behind the hips in metres.
    """
    if np.shape(joints) != (len(times), len(JOINTS), 3) or not (np.diff(times) > 0).all():
        raise InputError(
            f"joints must have shape (frames, {len(JOINTS)}, 3), with an increasing time for each"
        )
    generator, count = np.random.default_rng(seed), len(times) + 1
    normals = generator.standard_normal(8 * len(JOINTS) * count, np.float32)
    found = _detecting(tuple(times))(normals, generator.random(16 * count, np.float32), joints)
    return Detected(*map(np.asarray, found))
