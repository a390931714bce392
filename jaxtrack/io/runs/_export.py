"""A run in the formats of biomechanics and animation."""

from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack._writing import creating
from jaxtrack.io.mocap._bvh_writer import write_bvh
from jaxtrack.io.mocap._c3d import write_c3d
from jaxtrack.io.mocap._capture import TO_Z_UP, MotionCapture, transformed
from jaxtrack.io.mocap._trc import write_trc
from jaxtrack.io.runs._run import Run, load

EXPORTS = {"trc": "joints.trc", "bvh": "motion.bvh", "c3d": "joints.c3d"}
EXPORTED_FILES = tuple(EXPORTS.values())
"""Every file that an export writes in a run's folder by default."""
_MOST_C3D_FRAMES = 32_767  # the header counts frames in 16 bits, which readers take as signed


def _evenly_spaced(run: Run, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times at the run's average rate, and the values there; the same values, if the rate is steady."""
    count = round((run.times[-1] - run.times[0]) * run.frame_rate) + 1
    times = run.times[0] + np.arange(count) / run.frame_rate
    usable = np.isfinite(values.reshape(len(run), -1)).all(axis=1)
    if not usable.any():
        raise InputError(f"{run.folder}: has no frame to export")
    columns = [np.interp(times, run.times[usable], c) for c in values[usable].reshape(usable.sum(), -1).T]
    return times, np.stack(columns, 1).reshape(count, *values.shape[1:])


def export(
    run: Run | str | Path, to: str, path: str | Path | None = None, *, overwrite: bool = False
) -> Path:
    """Write a run as "trc", "bvh" or "c3d", and return the file's path.

    TRC is in metres with y up, as OpenSim expects; BVH is in centimetres with y up; C3D is in
    millimetres with z up. A variable frame rate is resampled to its average.

    Args:
        run: a result, or its folder.
        to: the format.
        path: by default `joints.trc`, `motion.bvh` or `joints.c3d` in the run's folder.
        overwrite: replace the file if it exists.
    """
    if to not in EXPORTS:
        raise InputError(f"cannot export to {to!r}; choose {', '.join(EXPORTS)}")
    run = run if isinstance(run, Run) else load(run)
    path = run.folder / EXPORTS[to] if path is None else Path(path)
    if not len(run):
        raise InputError(f"{run.folder}: has no frame to export")
    if path.suffix.lower() != f".{to}":
        raise InputError(f"{path}: the name must end in .{to}")
    times, joints = _evenly_spaced(run, run.joints)
    markers = MotionCapture(run.joint_names, joints, run.frame_rate)
    if to == "c3d" and len(times) > _MOST_C3D_FRAMES:
        raise InputError(
            f"{run.folder}: has {len(times)} frames, and C3D holds {_MOST_C3D_FRAMES}; export to TRC"
        )
    with creating(path, overwrite) as partial:
        if to == "trc":
            write_trc(partial, path.name, transformed(markers, 1.0, TO_Z_UP["y"].T), times)
        elif to == "c3d":
            write_c3d(partial, markers)
        else:
            poses = run.poses.astype(float)
            finite = np.isfinite(poses).all(axis=1)
            poses[finite, 3:] = np.unwrap(poses[finite, 3:], axis=0)
            write_bvh(partial, run.body, _evenly_spaced(run, poses)[1], run.frame_rate)
    return path
