"""Rays, triangulation and body size, in NumPy, so that checking the inputs compiles nothing."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxtrack.body import JOINTS
from jaxtrack.io.keypoints import Keypoints
from jaxtrack.vision import Camera, undistort

SURE = 0.3  # confidence below which a keypoint says nothing of geometry
_SHARES = {
    "shoulder elbow": 0.175,
    "elbow wrist": 0.146,
    "hip knee": 0.245,
    "knee ankle": 0.246,
    "shoulder hip": 0.309,
}
BONES = np.array(
    [
        [JOINTS.index(f"{side}_{part}") for part in pair.split()]
        for pair in _SHARES
        for side in ("left", "right")
    ]
)
BONE_SHARES = np.repeat(list(_SHARES.values()), 2)
"""Each bone's length in shares of stature, as in `Body.human`."""

Sights = Float[np.ndarray, "views frames joints 3"]
"""Undistorted image coordinates x / z and y / z, and a weight that is 0 for a gap."""


def undistorted(points: Float[np.ndarray, "*n 3"], camera: Camera) -> Float[np.ndarray, "*n 3"]:
    """(u, v, confidence) as (x / z, y / z, weight)."""
    plane = undistort(points[..., :2], camera)
    usable = (points[..., 2:] >= SURE) & (np.abs(plane) < 20).all(-1, keepdims=True)
    return np.where(usable, np.concatenate([plane, points[..., 2:]], -1), 0)


def at_frames(keypoints: Keypoints, frames: np.ndarray) -> Float[np.ndarray, "*frames joints 3"]:
    """`Keypoints.at`, for many frames at once."""
    if not len(keypoints.frames):
        return np.zeros((*frames.shape, len(JOINTS), 3), np.float32)
    rows = np.searchsorted(keypoints.frames, frames).clip(max=len(keypoints.frames) - 1)
    return keypoints.points[rows] * (keypoints.frames[rows] == frames)[..., None, None]


def shared_frames(keypoints: Sequence[Keypoints], count: int) -> np.ndarray:
    """Up to `count` frames that are spread over the clip and seen by two views, or by the only one."""
    seen = [view.frames[(view.points[..., 2] >= SURE).sum(axis=1) >= 2] for view in keypoints]
    frames, views = np.unique(np.concatenate(seen), return_counts=True)
    frames = frames[views >= min(2, len(keypoints))]
    return frames[np.linspace(0, len(frames) - 1, min(count, len(frames))).round().astype(int)]


def sample(keypoints: Sequence[Keypoints], cameras: Sequence[Camera], count: int) -> Sights:
    """What each camera sees in `shared_frames`."""
    frames = shared_frames(keypoints, count)
    return np.array([undistorted(at_frames(v, frames), c) for v, c in zip(keypoints, cameras, strict=True)])


def poses(cameras: Sequence[Camera]) -> Float[np.ndarray, "views 3 4"]:
    """Each camera's rotation, with its translation as a last column."""
    return np.array([np.column_stack([camera.rotation, camera.translation]) for camera in cameras], float)


def centres(placings: Float[np.ndarray, "views 3 4"]) -> Float[np.ndarray, "views 3"]:
    """Where the cameras stand."""
    return -np.einsum("vji,vj->vi", placings[..., :3], placings[..., 3])


def intersect(
    sights: Sights, placings: Float[np.ndarray, "views 3 4"]
) -> Float[np.ndarray, "frames joints 3"]:
    """The points nearest to their rays. One that has fewer than two rays gets an arbitrary finite place."""
    rays = sights[..., :2] @ placings[:, None, :2, :3] + placings[:, None, None, 2, :3]
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    weights, origins = sights[..., 2:], centres(placings)[:, None, None]
    normal = (weights.sum(0)[..., None] + 1e-9) * np.eye(3) - np.einsum(
        "vtji,vtjk->tjik", weights * rays, rays
    )
    target = (weights * (origins - rays * (rays * origins).sum(-1, keepdims=True))).sum(0)
    return np.linalg.solve(normal, target[..., None])[..., 0]


def in_cameras(points: np.ndarray, placings: np.ndarray) -> Float[np.ndarray, "views frames joints 3"]:
    """(frames, joints, 3) of the world, in each camera's frame."""
    return points @ placings[:, None, :, :3].swapaxes(-1, -2) + placings[:, None, None, :, 3]


def triangulate(
    sights: Sights, placings: Float[np.ndarray, "views 3 4"]
) -> Float[np.ndarray, "frames joints 3"]:
    """The joints; NaN where fewer than two views see one, or it would lie behind one of them."""
    seen, points = sights[..., 2] > 0, intersect(sights, placings)
    ahead = (~seen | (in_cameras(points, placings)[..., 2] > 0)).all(0)
    return np.where((ahead & (seen.sum(0) >= 2))[..., None], points, np.nan)


def middle(joints: np.ndarray, part: str) -> np.ndarray:
    """Midway between the left and the right, or the one that is known."""
    left, right = (joints[..., JOINTS.index(f"{side}_{part}"), :] for side in ("left", "right"))
    return (np.fmin(left, right) + np.fmax(left, right)) / 2


def is_mirrored(joints: np.ndarray) -> bool:
    """Whether the toes and nose point backwards. From afar, a mirrored scene gives the same pictures."""
    left, right = (joints[:, JOINTS.index(f"{side}_shoulder")] for side in ("left", "right"))
    forward = np.cross(left - right, middle(joints, "shoulder") - middle(joints, "hip"))
    pointing = (
        middle(joints, "big_toe") - middle(joints, "heel"),
        joints[:, JOINTS.index("nose")] - middle(joints, "ear"),
        middle(joints, "knee") - (middle(joints, "hip") + middle(joints, "ankle")) / 2,
    )
    ahead = np.array([(forward * direction).sum(-1) for direction in pointing])
    return bool(np.nansum(ahead) < -0.5 * np.nansum(np.abs(ahead)))


def bone_lengths(joints: Float[np.ndarray, "*frames joints n"]) -> Float[np.ndarray, "*frames bones"]:
    """The length of each of `BONES`."""
    return np.linalg.norm(joints[..., BONES[:, 0], :] - joints[..., BONES[:, 1], :], axis=-1)


def stature(joints: Float[np.ndarray, "frames joints 3"]) -> float:
    """The height of someone with these limbs; NaN if fewer than two bones are known."""
    lengths = bone_lengths(joints)
    known = np.isfinite(lengths).any(axis=0)
    if known.sum() < 2:
        return np.nan
    return float(np.nanmedian(lengths[:, known], axis=0).sum() / BONE_SHARES[known].sum())


def apparent_stature(sights: Float[np.ndarray, "frames joints 3"]) -> float:
    """Stature over distance, by the bones that are least foreshortened; NaN if none is seen."""
    lengths = bone_lengths(np.where(sights[..., 2:] > 0, sights[..., :2], np.nan)) / BONE_SHARES
    return float(np.nanquantile(lengths, 0.7)) if np.nansum(lengths) else np.nan


def essential(first: Float[np.ndarray, "3 4"], second: Float[np.ndarray, "3 4"]) -> Float[np.ndarray, "3 3"]:
    """The matrix E for which second · E · first is 0, for any point's two sights."""
    rotation = second[:, :3] @ first[:, :3].T
    return np.cross(np.eye(3), second[:, 3] - rotation @ first[:, 3]) @ rotation


def epipolar_errors(first: np.ndarray, second: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Sampson's signed distances of (..., 3) sights from agreeing with `matrix`; NaN for a gap."""
    a, b = (np.concatenate([s[..., :2], np.ones_like(s[..., :1])], -1) for s in (first, second))
    forward, backward = a @ matrix.T, b @ matrix
    lengths = np.sqrt((forward[..., :2] ** 2 + backward[..., :2] ** 2).sum(-1))
    return np.where(
        (first[..., 2] * second[..., 2] > 0) & (lengths > 0),
        (b * forward).sum(-1) / (lengths + 1e-300),
        np.nan,
    )


def disagreement(sights: Sights, placings: Float[np.ndarray, "views 3 4"]) -> float:
    """By what share of the person's height the views' rays typically miss; NaN if none can be compared."""
    sizes, misses = [apparent_stature(view) for view in sights], []
    for a, b in zip(*np.triu_indices(len(sights), 1), strict=True):
        errors = np.abs(epipolar_errors(sights[a], sights[b], essential(placings[a], placings[b])))
        if np.isfinite(errors).any() and np.isfinite(size := (sizes[a] + sizes[b]) / 2):
            ahead = np.isfinite(triangulate(sights[[a, b]], placings[[a, b]])[..., 0])[np.isfinite(errors)]
            misses.append(min(np.nanmedian(errors) / size, 1) if ahead.mean() > 0.5 else 1)
    return float(np.mean(misses)) if misses else np.nan
