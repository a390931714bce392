"""Whether the tracker holds on to a person in everyday video, and whether it says so when it does not.

The references are a detector's keypoints, so the figures show holding on, and not accuracy.
"""

import tomllib
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy.spatial.transform import Rotation

import jaxtrack
from experiments._clips import LIMB_JOINTS, Clip
from experiments._report import Options, command, publish, table
from jaxtrack.io import open_video, read_cameras, read_keypoints
from jaxtrack.vision import Camera, moved_camera

CLIPS = (
    "circle",
    "outdoor",
    "pan_run",
    "treadmill_walk",
    "pushup",
    "gym_deadlift",
    "tennis",
    "upper_sign",
    "leave_view",
)
INPUTS = ("detector", "marked start", "nothing")
_WRONG = 0.25  # torsos from the reference at which a frame is wrong
_PAN, _ZOOM = 10.0, 1.2  # degrees, and a factor, by the last frame


def track(clip: Clip, given: str, frames: slice = slice(None), **options: Any) -> jaxtrack.Run:
    """Track with one of `INPUTS` beside the video."""
    start = clip.folder / "start_2d.csv" if given == "marked start" else None
    options |= {"overlay": False, "report": False, "quiet": True, "frames": clip.frames[frames]}
    return jaxtrack.track(clip.video, start=start, detect=given == "detector", **options)


def holding(clip: Clip, run: jaxtrack.Run) -> dict[str, float]:
    """The error as a percentage of the torso, and the shares of frames that are silently wrong, and lost."""
    keypoints = read_keypoints(clip.folder / "keypoints.csv")
    found = np.stack([keypoints.at(frame) for frame in run.frames])
    torso = np.percentile(
        np.linalg.norm(found[:, 5:7, :2].mean(1) - found[:, 11:13, :2].mean(1), axis=-1), 75
    )
    apart = np.linalg.norm(run.joints_2d[:, 0] - found[..., :2], axis=-1) / torso
    errors = np.ma.masked_where(found[..., 2] <= 0.8, apart)[:, LIMB_JOINTS].mean(1)
    silent = (errors > _WRONG) & ~run.lost
    return {"pct": 100 * float(errors.mean()), "silent": float(silent.mean()), "lost": float(run.lost.mean())}


def panned(images: Any, camera: Camera, degrees: float, zoom: float) -> list[np.ndarray]:
    """The images as a camera would see them that turns and zooms steadily to these values."""

    def projection(camera: Camera) -> np.ndarray:
        (fx, fy), (cx, cy) = np.asarray(camera.focal), np.asarray(camera.centre) + 0.5
        return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]) @ np.asarray(camera.rotation)

    warped = []
    for share, image in zip(np.linspace(0, 1, len(images)), images, strict=True):
        turn = Rotation.from_euler("y", share * degrees, degrees=True).as_matrix()
        back = projection(camera) @ np.linalg.inv(
            projection(moved_camera(camera, turn, np.asarray(1 + share * (zoom - 1))))
        )
        warp = Image.Transform.PERSPECTIVE, (back / back[2, 2]).ravel()[:8].tolist(), Image.Resampling.BICUBIC
        picture = Image.fromarray(np.ascontiguousarray(image))
        warped.append(np.asarray(picture.transform(picture.size, *warp)))
    return warped


def moving_camera(clip: Clip, detect: bool, seed: int) -> dict[str, float]:
    """world_mm of a calibrated clip as it is, and warped by a known pan and zoom."""
    (camera,), video = read_cameras(clip.folder / "cameras.toml"), open_video(clip.video)
    height = tomllib.loads((clip.folder / "clip.toml").read_text())["height"]
    options: dict[str, Any] = {"height": height} if detect else {"start": clip.folder / "start.csv"}
    options |= {"cameras": camera, "frame_rate": video.frame_rate, "detect": detect, "seed": seed}
    videos = {"still": video, "moving": panned(list(video), camera, _PAN, _ZOOM)}
    runs = {
        n: jaxtrack.track(v, overlay=False, report=False, quiet=True, **options) for n, v in videos.items()
    }
    truth = clip.reference[:, LIMB_JOINTS]
    return {
        name: 1000 * float(np.linalg.norm(run.joints[:, LIMB_JOINTS] - truth[run.frames], axis=-1).mean())
        for name, run in runs.items()
    }


def main(options: Options, seed: int = 0, inputs: tuple[str, ...] = INPUTS) -> None:
    """Track each everyday clip with each kind of input, and `walk` under a moving camera.

    Args:
        options: the data folder and where to write.
        seed: the tracker's.
        inputs: which of the three kinds to run.
    """
    names, frames = (CLIPS[-2:], slice(20)) if options.quick else (CLIPS, slice(None))
    figure = Figure(figsize=(2 * len(names), 2.6 * len(inputs)), layout="constrained")
    grid = figure.subplots(len(inputs), len(names), squeeze=False)
    results: dict[str, dict] = {name: {} for name in names}
    for row, given in zip(grid, inputs, strict=True):
        for axes, name in zip(row, names, strict=True):
            clip = Clip(options.data / "clips" / name)
            axes.set(title=f"{name}\n{given}", xticks=[], yticks=[])
            try:
                run = track(clip, given, frames, seed=seed)
            except jaxtrack.InputError as error:
                if "cannot start" not in str(error):
                    raise
                continue
            results[name][given] = holding(clip, run)
            print(name, given, results[name][given], flush=True)
            clip.show(axes, int(run.frames[len(run) // 2]), run.joints_2d[len(run) // 2, 0])
    measures = ("pct", "silent", "lost")
    rows = [
        [name, *(found.get(given, {}).get(m, "refused") for given in inputs for m in measures)]
        for name, found in results.items()
    ]
    tables = [table(["Clip", *(f"{given}: {m}" for given in inputs for m in measures)], rows)]
    walk, pans = Clip(options.data / "clips" / "walk"), {}
    for label, detect in {} if options.quick else {"the detector": True, "a 3D start": False}.items():
        pans[label] = moving_camera(walk, detect, seed)
    tables.append(
        table(["walk, with", "still, world_mm", "moving"], [[k, *v.values()] for k, v in pans.items()])
    )
    publish(options, "everyday", figure, tables, {"clips": results, "moving camera": pans})


if __name__ == "__main__":
    command(main)
