"""How near the automatic start comes to a pose detector's keypoints, on frames spread over each clip.

    python -m experiments.automatic_start --data DATA

DATA/clips holds a folder for each clip, with its videos, `clip.toml`, DeepLabCut-style keypoints for each
video and, where there is one, `cameras.toml`. Any video from a static camera will do.
"""

import functools
import itertools
import tomllib
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments._report import Options, command, cpu_timed, publish, table
from jaxtrack import InputError
from jaxtrack.exemplars._poses import LIMB_JOINTS
from jaxtrack.io import open_video, read_cameras, read_keypoints
from jaxtrack.tracker import Frame
from jaxtrack.tracker._search import Search
from jaxtrack.vision import Camera

_SURVEY = 16  # frames that make the background
_SURE = 0.8  # the detector's confidence in a joint that is compared
_NEAR = 20  # pixels


def _measure(clip: Path, path: Path, view: int, count: int) -> np.ndarray:
    """For each of `count` frames: the first hypothesis's error, the best one's, and the CPU seconds."""
    settings, video = tomllib.loads((clip / "clip.toml").read_text()), open_video(path)
    start, stop = map(int, settings["frames"].split(":"))
    calibration = clip / "cameras.toml"
    camera = read_cameras(calibration)[view] if calibration.exists() else Camera.phone(*video.size)
    keypoints = read_keypoints(sorted(clip.glob("keypoints*.csv"))[view])
    wanted = np.linspace(start, stop - 1, _SURVEY).round()
    images = itertools.islice(enumerate(video), stop)
    survey = [Frame(index, 0.0, (image,)) for index, image in images if index in wanted]
    search, rows = Search(camera, survey, settings.get("height")), []
    for frame in survey[:: _SURVEY // count]:
        found, seconds = cpu_timed(functools.partial(search, frame))
        target = keypoints.at(frame.index)[LIMB_JOINTS]
        sure = target[:, 2] > _SURE
        errors = [np.linalg.norm((one[LIMB_JOINTS] - target)[sure, :2], axis=1).mean() for one in found]
        rows.append((errors[0], min(errors), seconds) if errors else (np.inf, np.inf, seconds))
    return np.array(rows)


def main(options: Options) -> None:
    """Search frames of every clip, each on its own, and compare the result with the keypoints."""
    folder = options.data / "clips"
    clips = sorted(path.parent for path in folder.glob("walk/clip.toml" if options.quick else "*/clip.toml"))
    if not clips:
        raise InputError(f"{folder}: holds no clips")
    measured = {}
    for clip in clips:
        videos = sorted(clip.glob("*.mp4"))
        count = 2 if options.quick else max(1, _SURVEY // len(videos))
        measured[clip.name] = np.vstack([_measure(clip, path, i, count) for i, path in enumerate(videos)])
    figures = {
        name: {
            "frames": len(rows),
            "median_px": np.median(rows[:, 0]),
            "first_near": np.sum(rows[:, 0] <= _NEAR),
            "any_near": np.sum(rows[:, 1] <= _NEAR),
            "nobody": np.sum(np.isinf(rows[:, 0])),
            "cpu_seconds": np.median(rows[:, 2]),
        }
        for name, rows in measured.items()
    }
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, rows in measured.items():
        axes.plot(rows[:, 0], "o", label=name)
    axes.axhline(_NEAR, color="black", linewidth=1)
    axes.set(xlabel="frame searched", ylabel="error of the first hypothesis (px)", yscale="log")
    figure.legend(loc="outside upper center", ncols=5)
    near = [f"{which} within {_NEAR} px" for which in ("First", "Any")]
    header = ["Clip", "Frames", "Median error (px)", *near, "Nobody found", "CPU s a frame"]
    text = table(header, [[name, *row.values()] for name, row in figures.items()])
    publish(options, "automatic_start", figure, [text], figures)


if __name__ == "__main__":
    command(main)
