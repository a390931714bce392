"""Detectors swap left and right for stretches of a clip, which would mislead any geometry fitted to them."""

import numpy as np

from jaxtrack.body import TWINS
from jaxtrack.io.keypoints import LIMB_JOINTS, Keypoints

_PLAINLY_NEARER = 0.6  # a factor on the distance moved since the last frame
_DOUBTFUL = 0.15  # share of frames; with more of them swapped, the majority may be the wrong side


def steady_sides(view: Keypoints) -> list[Keypoints]:
    """Keypoints whose sides never jump: as most frames have them and, if in doubt, the other way too."""
    seen = view.points.any(axis=(1, 2))
    frames, points = view.frames[seen], view.points[seen]
    before, moved = points[:-1, LIMB_JOINTS], []
    for after in (points[1:, LIMB_JOINTS], points[1:, TWINS][:, LIMB_JOINTS]):
        weights = before[..., 2] * after[..., 2]
        distances = (np.linalg.norm(after[..., :2] - before[..., :2], axis=-1) * weights).sum(1)
        moved.append(np.where(weights.any(1), distances / weights.sum(1).clip(1e-9), np.nan))
    swapped = np.cumsum(np.append(False, moved[1] < _PLAINLY_NEARER * moved[0]))[: len(points)] % 2 == 1
    if not swapped.any():
        return [view]
    swapped ^= swapped.mean() > 0.5
    steady = np.where(swapped[:, None, None], points[:, TWINS], points)
    return [Keypoints(frames, steady), Keypoints(frames, steady[:, TWINS])][
        : 1 + (swapped.mean() > _DOUBTFUL)
    ]
