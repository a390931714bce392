"""Walks of 10 m, filmed in a rendered hall by a camera that is carried, and by two that are not.

The walk repeats one stride of a laboratory recording. Its keypoints are simulated, with errors that last.
The tracker is given the video, the keypoints and the height, and must find out whether the camera travels.
"""

import csv
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

import jaxtrack as jt
from experiments._hall import held, picture, pixels
from experiments._report import Options, command, publish, table
from jaxtrack.body import JOINTS
from jaxtrack.io.video import write_video
from jaxtrack.vision import Camera

HIPS = [JOINTS.index("left_hip"), JOINTS.index("right_hip")]
# The walk; the camera's bearing at the start and the end, in degrees from the walk's; and its field of view.
CASES = {
    "beside": ("gait_adult", 90, 90, 65),
    "behind": ("gait_adult", 0, 0, 65),
    "ahead": ("gait_small", 160, 160, 75),
    "circling": ("gait_small", 50, 110, 55),
    "slow": ("gait_parkinson", 70, 70, 65),
    "tripod": ("gait_adult", 90, 90, 40),
    "treadmill": ("gait_adult", 70, 70, 65),
}


def long_walk(clip: Path, metres: float) -> np.ndarray:
    """Joints at 30 Hz, from the origin along x; NaN for those that the laboratory lacks."""
    with (clip / "reference.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    joints = np.full((int(rows[-1]["frame"]) + 1, len(JOINTS), 3), np.nan)
    for row in rows:
        joints[int(row["frame"]), JOINTS.index(row["joint"])] = [row[axis] for axis in "xyz"]
    shapes = joints - joints[:, HIPS].mean(1, keepdims=True)
    pairs = [(a, b) for a in range(len(joints)) for b in range(a + 24, min(a + 48, len(joints)))]
    a, b = min(pairs, key=lambda pair: np.nanmean((shapes[pair[0]] - shapes[pair[1]]) ** 2))
    stride = (joints[b] - joints[a])[HIPS].mean(0) * [1, 1, 0]
    cycle = joints[a:b] - np.linspace(0, 1, b - a, endpoint=False)[:, None, None] * (
        joints[b] - joints[a] - stride
    )
    cycle[..., :2] -= cycle[0, HIPS, :2].mean(0)
    x, y, _ = stride / (length := np.linalg.norm(stride))
    walk = np.concatenate([cycle + count * stride for count in range(int(metres / length) + 1)])
    return walk[: int(metres / length * len(cycle))] @ np.array([[x, -y, 0], [y, x, 0], [0, 0, 1]])


def filmed(path: Path, cameras: list[Camera], joints: np.ndarray) -> np.ndarray:
    """Write the video, and give keypoints with lasting errors of 0.25% of its width, and some jitter."""
    write_video(
        path, ((row / 30, picture(*pair)) for row, pair in enumerate(zip(cameras, joints, strict=True))), 30
    )
    points = np.array(list(map(pixels, cameras, joints)))
    slow, quick = np.random.default_rng(0).normal(size=(2, *points.shape))
    slow = ndimage.gaussian_filter1d(slow, 5, axis=0)
    points += 0.0025 * float(cameras[0].size[0]) * (slow / slow.std() + quick / 3)
    return np.nan_to_num(np.concatenate([points, np.isfinite(points[..., :1])], -1))


def path_error(found: np.ndarray, true: np.ndarray) -> tuple[np.ndarray, float]:
    """A path on the floor, turned and shifted onto the true one; and its mean miss."""
    found, true = (own[:, :2] @ [1, 1j] for own in (found, true))
    found = (found - found.mean()) * np.exp(1j * np.angle(np.vdot(found - found.mean(), true))) + true.mean()
    return found, float(np.abs(found - true).mean())


def _case(options: Options, name: str, folder: Path) -> tuple[jt.Run, np.ndarray]:
    (clip, first, last, degrees), metres = CASES[name], 3 if options.quick else 10
    joints = long_walk(options.data / "gait" / clip, metres)
    steady = np.linspace(0, joints[-1, HIPS, 0].mean(), len(joints))
    bearings = np.radians(np.linspace(first, last, len(joints)))
    places = np.column_stack([steady - 3.5 * np.cos(bearings), -3.5 * np.sin(bearings), 1.35 + 0 * steady])
    if name == "tripod":
        places[:, :2], bearings = (metres / 2, -6), np.arctan2(6, steady - metres / 2)
    if name == "treadmill":
        joints[..., 0] -= steady[:, None]
        places[:] = places[0]
    cameras = held(Camera.phone(480, 270, degrees), places, bearings, shake=name != "tripod")
    keypoints = filmed(folder / f"{name}.mp4", cameras, joints)
    height = tomllib.loads((options.data / "gait" / clip / "clip.toml").read_text())["height"]
    plain: dict[str, Any] = {"out": folder / name, "overlay": False, "report": False, "quiet": True}
    return jt.track(folder / f"{name}.mp4", keypoints=keypoints, height=height, **plain), joints[
        :, HIPS
    ].mean(1)


def main(options: Options, cases: tuple[str, ...] = tuple(CASES)) -> dict[str, Any]:
    """Track each case, and compare the hips' path with the truth."""
    figure, figures = Figure(figsize=(10, 2 * len(cases)), layout="constrained"), {}
    for name, ax in zip(cases, figure.subplots(len(cases), squeeze=False)[:, 0], strict=True):
        with tempfile.TemporaryDirectory() as folder:
            run, true = _case(options, name, Path(folder))
        path, miss = path_error(run.joints[:, HIPS].mean(1), true)
        length, lengths = (
            abs(path[-1] - path[0]),
            np.linalg.norm(run.samples[-1, :, :2] - run.samples[0, :, :2], axis=1),
        )
        figures[name] = {
            "carried": bool(run.camera_travel.any()),
            "length, m": length,
            "its sd": float(np.sqrt(np.mean((lengths - length) ** 2))),
            "true length": float(np.linalg.norm((true[-1] - true[0])[:2])),
            "mean miss, m": miss,
        }
        print(name, f"({len(run) / 30:.2f} s):", *run.notes)
        ax.plot(*true[:, :2].T, "k", path.real, path.imag)
        ax.set(title=name, aspect="equal", ylim=(-1, 1))
    rows = [[name, *row.values()] for name, row in figures.items()]
    publish(options, "carried_camera", figure, [table(["camera", *figures[cases[0]]], rows)], figures)
    return figures


if __name__ == "__main__":
    command(main)
