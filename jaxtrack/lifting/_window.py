"""What the network sees of one instant: keypoints around it, as a camera aimed at the person would."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack.body import JOINTS

TAPS = np.array([-0.8, -0.45, -0.2, -0.07, 0.0, 0.07, 0.2, 0.45, 0.8], np.float32)  # seconds from the instant
NOW = len(TAPS) // 2
POINTS = np.array([i for i, name in enumerate(JOINTS) if "eye" not in name])
LEAST_CONFIDENCE = 0.1  # below which a keypoint is a gap
_USUAL_DEPTH = 0.3  # metres
_SIDES = ("left", "right")
_LIMB_BONES = {
    "arm": {"upper_arm": ("shoulder", "elbow"), "forearm": ("elbow", "wrist")},
    "leg": {"thigh": ("hip", "knee"), "shank": ("knee", "ankle"), "foot": ("heel", "big_toe")},
}


def _bones() -> list[tuple[str, str, np.ndarray]]:
    def point(*names: str) -> np.ndarray:
        return np.isin(JOINTS, names) / len(names)

    bones = [
        ("trunk", "hips", point("left_hip") - point("right_hip")),
        ("trunk", "shoulders", point("left_shoulder") - point("right_shoulder")),
        ("trunk", "torso", point("left_shoulder", "right_shoulder") - point("left_hip", "right_hip")),
    ]
    return bones + [
        (f"{side}_{limb}", f"{side}_{bone}", point(f"{side}_{far}") - point(f"{side}_{near}"))
        for limb, own in _LIMB_BONES.items()
        for side in _SIDES
        for bone, (near, far) in own.items()
    ]


BONES = tuple(name for _, name, _ in _bones())
"""The bones whose directions are lifted. The hips and the shoulders point left, and the torso up."""
BONE_ENDS = np.array([ends for _, _, ends in _bones()], np.float32)
"""The matrix that takes the positions of `body.JOINTS` to those bones."""
_OWNERS = [owner for owner, _, _ in _bones()]
BONE_GROUPS = np.equal.outer(list(dict.fromkeys(_OWNERS)), _OWNERS).astype(np.float32)
"""The bones of the trunk, of each arm and of each leg. Each group has its own alternatives."""


class Window(NamedTuple):
    """Keypoints at `TAPS`.

    Attributes:
        rays: x / z and y / z in the aimed camera, whose x is right and y down.
        confidence: 0 in a gap.
        depths: a detector's own distances behind the hips, in metres; zeros if it has none.
        up: the upward direction in the aimed camera; zeros if it is unknown.
    """

    rays: Float[Any, "taps points 2"]
    confidence: Float[Any, "taps points"]
    depths: Float[Any, "taps points"]
    up: Float[Any, "3"]


def features(window: Window) -> Float[Array, "features"]:
    """The window, freed of the person's place and size."""
    seen = (window.confidence > LEAST_CONFIDENCE).astype(jnp.float32)
    counts = seen.sum(1)
    centres = jnp.sum(window.rays * seen[..., None], 1) / jnp.maximum(counts, 1)[:, None]
    shapes = (window.rays - centres[:, None]) * seen[..., None]
    size = jnp.sqrt(jnp.sum(shapes**2) / jnp.maximum(counts.sum(), 1)) + 1e-4
    shapes, present = shapes / size, jnp.minimum(counts, 1)
    path = jnp.arcsinh((centres - centres[NOW][None]) / size) * (present * present[NOW])[:, None]
    # The other taps as changes from the instant, which are small and would otherwise be drowned.
    both = (seen * seen[NOW][None] * (np.arange(len(TAPS)) != NOW)[:, None])[..., None]
    changes = jnp.where(both > 0, 2 * (shapes - shapes[NOW][None]), shapes)
    ends = BONE_ENDS[:, POINTS]
    whole = jnp.sum(np.abs(ends) * (1 - seen[NOW])[None], 1, keepdims=True) == 0
    bones = jnp.sum(ends[..., None] * shapes[NOW][None], 1) * whole
    lengths = jnp.sqrt(jnp.sum(bones**2, 1, keepdims=True) + 1e-6)
    depths = (window.depths * seen)[NOW - 2 : NOW + 3] / _USUAL_DEPTH
    parts = (
        changes,
        path,
        (1 - window.confidence * seen)[1:-1],
        1 - present,
        bones / (lengths + 0.05),
        2 * lengths,
        jnp.stack([depths[2], depths[:2].mean(0), depths[3:].mean(0)]),
        jnp.any(depths != 0),
        window.up * np.array([3, 1, 3], np.float32),
        jnp.log(size / 0.1).clip(-3, 3),
    )
    return jnp.concatenate([jnp.ravel(part).astype(jnp.float32) for part in parts])
