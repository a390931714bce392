"""A run in the formats of biomechanics and animation."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack._pauses import after_pause
from jaxtrack._writing import creating, require_free
from jaxtrack.io.mocap._bvh_writer import write_bvh
from jaxtrack.io.mocap._c3d import write_c3d
from jaxtrack.io.mocap._capture import TO_Z_UP, MotionCapture, transformed
from jaxtrack.io.mocap._gltf import write_gltf
from jaxtrack.io.mocap._opensim import OPENSIM_FILES, write_opensim
from jaxtrack.io.mocap._posed import Posed, pose2sim_markers
from jaxtrack.io.mocap._trc import write_trc
from jaxtrack.io.runs._people import load_people
from jaxtrack.io.runs._run import Run

EXPORTS = {
    "trc": "joints.trc",
    "bvh": "motion.bvh",
    "c3d": "joints.c3d",
    "gltf": "motion.glb",
    "opensim": "opensim",
}
EXPORTED_FILES = (
    *(name for to, name in EXPORTS.items() if to != "opensim"),
    *(f"{EXPORTS['opensim']}/{name}" for name in OPENSIM_FILES),
)
"""Every file that an export writes in a run's folder by default."""
_MARKER_NAMES = ("jaxtrack", "pose2sim")
_MOST_C3D_FRAMES = 32_767  # the header counts frames in 16 bits, which readers take as signed
_MOST_ADDED_FRAMES = 100_000  # that fill pauses; as TRC they take about 30 MB


def _at(run: Run, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The values at these times, interpolated over any frames that are not finite."""
    usable = np.isfinite(values.reshape(len(run), -1)).all(axis=1)
    if not usable.any():
        raise InputError(f"{run.folder}: has no frame to export")
    columns = [np.interp(times, run.times[usable], c) for c in values[usable].reshape(usable.sum(), -1).T]
    return np.stack(columns, 1).reshape(len(times), *values.shape[1:])


def _even_times(run: Run) -> np.ndarray:
    """At the run's average rate; the run's own times, if the rate is steady."""
    count = round((run.times[-1] - run.times[0]) * run.frame_rate) + 1
    if count > 2 * len(run) + _MOST_ADDED_FRAMES:
        raise InputError(
            f"{run.folder}: at a steady {run.frame_rate:g} a second, its {len(run)} frames and its pauses "
            f"make {count}; export to opensim or gltf, which keep each frame's own time"
        )
    return run.times[0] + np.arange(count) / run.frame_rate


def _in_a_pause(run: Run, times: np.ndarray) -> np.ndarray:
    later = np.searchsorted(run.times, times).clip(0, len(run) - 1)
    away = np.minimum(run.times[later] - times, times - run.times[later - 1])
    return after_pause(run.times)[later] & (away > 0.5 / run.frame_rate)


def _poses(run: Run, times: np.ndarray) -> np.ndarray:
    poses = run.poses.astype(float)
    finite = np.isfinite(poses).all(axis=1)
    # Only a twist comes round to itself; a whole turn added to one part of a swing is another rotation.
    twists = [
        run.body.dofs.index(d.name) for s in run.body.skeleton.segments for d in s.dofs if "z" in d.axis
    ]
    poses[np.ix_(finite, twists)] = np.unwrap(poses[np.ix_(finite, twists)], axis=0)
    return _at(run, poses, times)


def _posed(run: Run, times: np.ndarray) -> Posed:
    return Posed.of(run.body, _poses(run, times), times)


def _markers(run: Run, names: str, times: np.ndarray) -> MotionCapture:
    markers = MotionCapture(run.joint_names, _at(run, run.joints, times), run.frame_rate)
    if names == "pose2sim":
        markers = pose2sim_markers(_posed(run, times), markers.positions, run.frame_rate)
    markers.positions[_in_a_pause(run, times)] = np.nan
    return markers


def _write_markers(people: dict[str, Run], to: str, names: str, path: Path, partial: Path) -> None:
    run = max(people.values(), key=len)
    times = _even_times(run)
    each = {person: _markers(own, names, times) for person, own in people.items()}
    for person, own in people.items():
        each[person].positions[times > own.times[-1] + 0.5 / run.frame_rate] = np.nan
        each[person].positions[times < own.times[0] - 0.5 / run.frame_rate] = np.nan
    # A prefix and a colon is how C3D tells its subjects apart.
    labels = [f"{person}:{name}" if person else name for person, own in each.items() for name in own.names]
    positions = np.concatenate([own.positions for own in each.values()], 1)
    markers, first = MotionCapture(tuple(labels), positions, run.frame_rate), round(times[0] * run.frame_rate)
    if to == "trc":
        write_trc(partial, path.name, transformed(markers, 1.0, TO_Z_UP["y"].T), times)
    elif first + len(times) > _MOST_C3D_FRAMES:
        raise InputError(
            f"{run.folder}: goes on to frame {first + len(times)}, and C3D counts to {_MOST_C3D_FRAMES}; "
            f"export to TRC"
        )
    else:
        write_c3d(partial, markers, first)


def _write_opensim(run: Run, folder: Path, overwrite: bool) -> None:
    for name in OPENSIM_FILES:
        require_free(folder / name, overwrite)
    posed = _posed(run, run.times)
    markers = pose2sim_markers(posed, _at(run, run.joints, run.times), run.frame_rate)
    with ExitStack() as stack:
        write_opensim(
            {n: stack.enter_context(creating(folder / n, overwrite)) for n in OPENSIM_FILES}, posed, markers
        )


def export(
    run: Run | str | Path,
    to: str,
    path: str | Path | None = None,
    *,
    overwrite: bool = False,
    markers: str = "jaxtrack",
) -> Path:
    """Write a run as "opensim", "gltf", "trc", "c3d" or "bvh", and return the path.

    "opensim" is a folder with a model, its motion, markers and set-up files. It, glTF and TRC are in metres
    with y up; BVH is in centimetres with y up; C3D is in millimetres with z up. Times are the source video's.
    For TRC, C3D and BVH, a variable frame rate is resampled to its average.

    glTF has a bone for each segment and one at each joint. With everyone, its armatures are `person_0`,
    `person_1` and so on, and markers have names like `person_1:left_knee`.

    Args:
        run: a result, or its folder. That of `--person all` gives one glTF, TRC or C3D file with everyone.
        to: the format.
        path: by default `opensim`, `motion.glb`, `joints.trc`, `joints.c3d` or `motion.bvh` in its folder.
        overwrite: replace files that exist.
        markers: for TRC and C3D, "pose2sim" gives the names that Pose2Sim's models know, such as `RHip`.
    """
    to = "gltf" if to == "glb" else to
    if to not in EXPORTS:
        raise InputError(f"cannot export to {to!r}; choose {', '.join(EXPORTS)}")
    if markers not in _MARKER_NAMES or (markers != _MARKER_NAMES[0] and to in ("bvh", "gltf")):
        raise InputError(
            f"--markers is {' or '.join(_MARKER_NAMES)}, for trc and c3d; not {markers!r} for {to}"
        )
    folder = run.folder if isinstance(run, Run) else Path(run)
    people = {"": run} if isinstance(run, Run) else load_people(folder)
    path, suffix = folder / EXPORTS[to] if path is None else Path(path), Path(EXPORTS[to]).suffix
    if to in ("opensim", "bvh") and "" not in people:
        raise InputError(
            f"{folder}: holds a run for each person, and {to} takes one; export {folder / min(people)} and "
            "the rest in turn, or everyone to gltf, trc or c3d"
        )
    for run in people.values():
        if not len(run):
            raise InputError(f"{run.folder}: has no frame to export")
    run = next(iter(people.values()))
    if to == "opensim":
        _write_opensim(run, path, overwrite)
        return path
    if path.suffix.lower() != suffix:
        raise InputError(f"{path}: the name must end in {suffix}")
    with creating(path, overwrite) as partial:
        if to == "gltf":
            write_gltf(partial, {name or "person": _posed(own, own.times) for name, own in people.items()})
        elif to == "bvh":
            write_bvh(partial, run.body, _poses(run, _even_times(run)), run.frame_rate)
        else:
            _write_markers(people, to, markers, path, partial)
    return path
