"""What ties frames together: joints accelerate little, hidden angles drift, and resting feet stay put."""

import numpy as np
from jaxtyping import Float

from jaxtrack.body import DOF_SUBSETS, JOINTS
from jaxtrack.tracker.clip._banded import Normal
from jaxtrack.tracker.clip._terms import HIPS, SOLES

LONGEST_LINK = 0.45  # seconds; frames further apart are not tied
_USUAL_STEP = 1 / 30  # seconds
# Typical sizes, each the scale of a heavy-tailed distribution. Set on the benchmark of
# `experiments.benchmark_3d`.
_ACCELERATION = {
    "hip": 5.0,
    "shoulder": 7.0,
    "elbow": 13.0,
    "knee": 13.0,
    "wrist": 20.0,
    "ankle": 20.0,
    "heel": 24.0,
    "toe": 24.0,
}
_HEAD_ACCELERATION = 8.0  # all in m/s², relative to the hips
_ROOT_ACCELERATION = np.array([2.5, 2.5, 5.0])  # m/s²
_HIDDEN_SPEED, _SLIP = 0.8, 0.12  # radians per second; metres per second
_TAILS = 4.0
_DOFS = DOF_SUBSETS["all"]
_HIDDEN = np.array([any(word in name for word in ("spine", "neck", "shrug", "rotation")) for name in _DOFS])
_MOVING = np.array([i for i, name in enumerate(JOINTS) if "eye" not in name and name != "right_hip"])


def _weights(errors: np.ndarray, sd: np.ndarray | float, power: float = 1.0) -> np.ndarray:
    """Precisions under Student's t over the last axis, flattened."""
    fall = (1 + np.sum((errors / sd) ** 2, -1, keepdims=True) / _TAILS) ** -power
    return np.broadcast_to(fall / np.square(sd), errors.shape).reshape(len(errors), -1)


def _differences(values: np.ndarray, stencils: np.ndarray) -> np.ndarray:
    return sum(np.einsum("t,t...->t...", c, values[k : k + len(c)]) for k, c in enumerate(stencils.T))  # type: ignore[return-value]


def add_links(
    normal: Normal,
    gaps: Float[np.ndarray, "frames-1"],
    states: Float[np.ndarray, "frames dofs"],
    joints: Float[np.ndarray, "frames joints 3"],
    levers: Float[np.ndarray, "frames joints 3 unknowns"],
    planted: Float[np.ndarray, "frames 4"],
) -> None:
    """Tie frames that are `gaps` seconds apart. `planted` is the belief that each sole rests."""
    frames, size = len(joints), levers.shape[-1]
    if frames < 2:
        return
    share, rates = (gaps <= LONGEST_LINK) * np.minimum(gaps, 0.1) / _USUAL_STEP, 1 / gaps
    stencils = np.stack([-rates, rates], 1)
    slips, drifts = _differences(joints[:, SOLES], stencils), _differences(states[:, _HIDDEN, None], stencils)
    resting = np.repeat(planted[1:] * planted[:-1], 3, axis=1)
    weights = (
        np.hstack([resting * _weights(slips, _SLIP, 1.5), _weights(drifts, _HIDDEN_SPEED)]) * share[:, None]
    )
    picked = np.broadcast_to(
        np.eye(size, dtype=np.float32)[np.flatnonzero(_HIDDEN)], (frames, _HIDDEN.sum(), size)
    )
    slopes = np.concatenate([levers[:, SOLES].reshape(frames, -1, size), picked], 1)
    normal.add_differences(
        slopes, stencils, np.hstack([slips.reshape(frames - 1, -1), drifts[..., 0]]), weights
    )
    if frames < 3:
        return

    def tracked(rows: np.ndarray) -> np.ndarray:
        root = rows[:, HIPS].mean(1, keepdims=True)
        return np.concatenate([root, rows[:, _MOVING] - root], 1)

    own = [next((a for w, a in _ACCELERATION.items() if w in JOINTS[i]), _HEAD_ACCELERATION) for i in _MOVING]
    sd = np.vstack([_ROOT_ACCELERATION, np.outer(own, np.ones(3))])
    stencils = (
        np.stack([rates[:-1], -rates[:-1] - rates[1:], rates[1:]], 1) * 2 / (gaps[:-1] + gaps[1:])[:, None]
    )
    accelerations = _differences(tracked(joints), stencils)
    weights = _weights(accelerations, sd) * np.sqrt(share[:-1] * share[1:])[:, None]
    slopes = tracked(levers).reshape(frames, -1, size)
    normal.add_differences(slopes, stencils, accelerations.reshape(frames - 2, -1), weights)
