"""The start that a user gave, checked against the cameras."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS
from jaxtrack.io.keypoints import LIMB_JOINTS, read_start_views
from jaxtrack.io.runs import project
from jaxtrack.pipeline import _checks as checks
from jaxtrack.pipeline._arguments import is_path, keypoint_array, name_of
from jaxtrack.pipeline.views._rig import Rig
from jaxtrack.tracker import Start2D, Start3D
from jaxtrack.vision import Camera


def _checked_start(start: Any, name: str, cameras: list[Camera], cameras_name: str) -> Start2D | Start3D:
    if isinstance(start, Start3D):
        joints = np.asarray(start.joints, float)
        if joints.shape != (len(JOINTS), 3) or not np.isfinite(joints[LIMB_JOINTS]).all(axis=1).any():
            raise InputError(f"{name} must hold limb joints in an array of shape ({len(JOINTS)}, 3)")
        return Start3D(joints)
    if not isinstance(start, Start2D):
        raise InputError(f"the start must be a path, a Start2D or a Start3D, not {type(start).__name__}")
    keypoints = keypoint_array(start.keypoints, name, "cameras")
    if len(keypoints) > len(cameras):
        raise InputError(f"{name}: has {len(keypoints)} views, but {cameras_name} has {len(cameras)}")
    for points, camera in zip(keypoints, cameras, strict=False):
        checks.check_pixels(points, camera, name)
    return Start2D(np.pad(keypoints, ((0, len(cameras) - len(keypoints)), (0, 0), (0, 0))))


def start_pixels(start: Start2D | Start3D | None, cameras: list[Camera]) -> list[np.ndarray | None]:
    """Where each camera sees the start, as (u, v, confidence)."""
    if start is None:
        return [None] * len(cameras)
    if isinstance(start, Start2D):
        return [points if points.any() else None for points in start.keypoints]
    known, joints = np.isfinite(start.joints[:, :1]), np.nan_to_num(start.joints).astype(np.float32)
    return [np.hstack([np.asarray(project(camera, joints)), known]) * known for camera in cameras]


def given_start(
    start: Any,
    rig: Rig,
    frame: int | None,
    person: int | str | None,
    layout: str | Sequence[str] | None,
    names: Mapping[str, str] | None,
    notes: list[str],
) -> tuple[int | None, Start2D | Start3D]:
    """The frame that the start describes, if it says, and the start with a view for each camera."""
    name, start_frame = name_of(start, "the start"), None
    if is_path(start):
        start_frame, start, views = read_start_views(Path(start), frame, person, layout, names)
        cameras = [camera.name for camera in rig.cameras]
        if (
            isinstance(start, Start2D)
            and views
            and {*views} <= {*cameras}
            and len({*cameras}) == len(cameras)
        ):
            own = dict(zip(views, start.keypoints, strict=True))
            start = Start2D(np.array([own.get(camera, np.zeros((len(JOINTS), 3))) for camera in cameras]))
    start = _checked_start(start, name, rig.cameras, rig.name)
    known = (
        np.isfinite(start.joints).all(1) if isinstance(start, Start3D) else start.keypoints.any(axis=(0, 2))
    )
    if absent := [JOINTS[joint] for joint in LIMB_JOINTS if not known[joint]]:
        notes.append(f"{name} has no {', '.join(absent)}; that part of the first pose is a guess.")
    if isinstance(start, Start3D):
        if not rig.placed:
            raise InputError(f"{name}: a 3D start needs --cameras with a rotation and a translation")
        checks.check_start_3d(start.joints, rig.cameras, name, rig.name)
    return start_frame, start
