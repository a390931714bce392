"""How far apart two sightings of a person are, in place and in size."""

import numpy as np

from jaxtrack.body import JOINTS

_PARTS = ("ear shoulder", "shoulder elbow", "elbow wrist", "shoulder hip", "hip knee", "knee ankle")
_BONES = np.array(
    [[JOINTS.index(f"{side}_{end}") for end in part.split()] for part in _PARTS for side in ("left", "right")]
)


def extent(person: np.ndarray) -> float:
    """The longer side of the box around the seen joints."""
    seen = person[person[:, 2] > 0, :2]
    return max(float(np.ptp(seen, axis=0).max()), 1e-6) if len(seen) else 1e-6


def distance(a: np.ndarray, b: np.ndarray, shift: np.ndarray | float = 0.0) -> float:
    """The mean over the joints that both have, after `a` is shifted; infinite if there are none."""
    weights = a[:, 2] * b[:, 2]
    if not (total := weights.sum()):
        return np.inf
    return float(np.hypot(*(a[:, :2] + shift - b[:, :2]).T) @ weights / total)


def size_ratio(a: np.ndarray, b: np.ndarray) -> float:
    """The larger over the smaller, by the joints that both have."""
    shared = (a[:, 2:] > 0) & (b[:, 2:] > 0)
    small, large = sorted((extent(a * shared), extent(b * shared)))
    return large / small


def bone_ratio(a: np.ndarray, b: np.ndarray) -> float:
    """The same by the bones that both have, which a crouch does not change; infinite if there are none."""
    weights = (a[:, 2] * b[:, 2])[_BONES].prod(1)
    small, large = sorted(weights @ np.hypot(*np.subtract(*p[_BONES.T, :2]).T) for p in (a, b))
    return float(large / small) if small else np.inf
