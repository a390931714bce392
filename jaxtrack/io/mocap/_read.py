"""One reader for every motion capture format."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io.mocap._acclaim import read_acclaim
from jaxtrack.io.mocap._bvh import read_bvh
from jaxtrack.io.mocap._c3d import read_c3d
from jaxtrack.io.mocap._capture import TO_Z_UP, MotionCapture, transformed
from jaxtrack.io.mocap._trc import read_trc
from jaxtrack.io.mocap._upright import upward_axis

_USUAL_UP = {".bvh": "y", ".amc": "y", ".trc": "y", ".c3d": "z"}
_SKELETON_SIZES = (0.3, 4.0)  # metres
_MARKER_SET_SIZES = (0.02, 100.0)  # metres: from a finger to a hall
_HEAD_TO_FEET = (0.3, 3.0)  # metres, at their furthest apart


def _size(capture: MotionCapture) -> float:
    """The points' widest spread along an axis: in the rest pose, or in a typical frame."""
    if capture.rest is not None:
        return float(np.ptp(capture.rest, axis=0).max())
    spread = np.fmax.reduce(capture.positions, axis=1) - np.fmin.reduce(capture.positions, axis=1)
    seen = spread[np.isfinite(spread).all(axis=1)]
    return float(np.median(seen.max(axis=1))) if len(seen) else 0.0


def _feet_to_head(capture: MotionCapture) -> np.ndarray:
    """That vector in each frame that has both, if both are named."""
    heads, feet = (
        [index for index, name in enumerate(capture.names) if re.search(pattern, name, re.I)]
        for pattern in ("head|nose|^[lr][fb]hd$", "foot|ankle|^[lr]ank$")
    )
    if not heads or not feet:
        return np.zeros((0, 3))
    spine = capture.positions[:, heads[0]] - capture.positions[:, feet].mean(axis=1)
    return spine[np.isfinite(spine).all(axis=1)]


def read_motion(
    path: str | Path,
    *,
    scale: float | None = None,
    up: str | None = None,
    frame_rate: float | None = None,
    skeleton: str | Path | None = None,
) -> MotionCapture:
    """Read a BVH, AMC, TRC or C3D file, in metres with z up.

    Args:
        path: the file; its suffix gives the format.
        scale: metres in one of the file's units. BVH needs it; the other formats state their own.
        up: the file's upward axis, such as "y" or "-z". By default z for C3D, and y for the rest,
            unless markers stand on a floor across another axis. A file's (x, y, z) with y up becomes
            (x, -z, y).
        frame_rate: replaces the file's. AMC stores none, and is taken to be 120 Hz.
        skeleton: the ASF file of an AMC file. By default `07.asf` or `07_01.asf` beside `07_01.amc`,
            or the only one in that folder.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in _USUAL_UP:
        hint = "is only a skeleton; give its AMC file" if suffix == ".asf" else "is not BVH, AMC, TRC or C3D"
        raise InputError(f"{path}: {hint}")
    if up is not None and up not in TO_Z_UP:
        raise InputError(f"{path}: `up` must be one of {', '.join(TO_Z_UP)}, not {up!r}")
    for name, value in (("scale", scale), ("frame_rate", frame_rate)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{path}: `{name}` must be positive, not {value}")

    stated: float | None = None
    if suffix == ".bvh":
        capture = read_bvh(path)
    elif suffix == ".amc":
        capture, stated = read_acclaim(path, None if skeleton is None else Path(skeleton))
    else:
        capture, stated = read_trc(path) if suffix == ".trc" else read_c3d(path)

    scale, size = scale or stated, _size(capture)
    if scale is None:
        raise InputError(
            f"{path}: does not state its unit, and its points span {size:.4g} units; give `scale` in metres "
            "per unit (0.01 for centimetres, 0.0254 for inches, 0.056444 for the CMU database)"
        )
    smallest, largest = _MARKER_SET_SIZES if capture.rest is None else _SKELETON_SIZES
    if capture.rest is None and len(spine := _feet_to_head(capture)):
        size, (smallest, largest) = float(np.quantile(np.linalg.norm(spine, axis=1), 0.9)), _HEAD_TO_FEET
    if not smallest <= scale * size <= largest and (size or capture.rest is not None):
        raise InputError(
            f"{path}: at {scale:g} metres per unit its points span {scale * size:.4g} m, which is not a "
            "person; give the right `scale`"
        )
    up = up or upward_axis(path, transformed(capture, scale, np.eye(3)), _USUAL_UP[suffix])
    return replace(transformed(capture, scale, TO_Z_UP[up]), frame_rate=frame_rate or capture.frame_rate)
