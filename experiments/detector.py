"""How the detector agrees with MediaPipe's own output on each clip, what it costs, and how the camera moves.

    python -m experiments.detector --data DATA

DATA/clips holds a folder for each clip, with `video.mp4`, `clip.toml` and MediaPipe's `keypoints.csv`.
"""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from experiments._clips import Clip
from experiments._report import Options, command, publish, table
from jaxtrack import InputError
from jaxtrack.body import JOINTS
from jaxtrack.detect import BlazePose, Person, find_people
from jaxtrack.io import open_video, read_keypoints
from jaxtrack.vision import Camera, camera_motion

_SURE = 0.8  # MediaPipe's confidence in a joint that is compared
_QUICK = 10  # frames
_MARGIN = 0.15  # of a person's extent, around their joints
_SHOULDERS, _HIPS = ([JOINTS.index(f"{side}_{j}") for side in ("left", "right")] for j in ("shoulder", "hip"))


class _Reader:
    """A clip's images, and the CPU seconds that their consumer's thread has spent between them."""

    def __init__(self, clip: Clip, frames: range) -> None:
        self.video, self._frames, self.seconds = open_video(clip.video), frames, 0.0

    def __iter__(self) -> Iterator[np.ndarray]:
        self.seconds = 0.0
        for image in self.video.read(self._frames.start, self._frames.stop):
            start = time.thread_time()
            yield image
            self.seconds += time.thread_time() - start


def _errors(clip: Clip, person: Person) -> np.ndarray:
    """Each frame's mean distance from MediaPipe's sure joints, in percent of the median torso."""
    keypoints = read_keypoints(clip.folder / "keypoints.csv")
    reference = np.stack([keypoints.at(clip.frames[frame]) for frame in person.frames])
    sure = reference[..., 2] > _SURE
    torsos = np.linalg.norm((reference[:, _SHOULDERS, :2] - reference[:, _HIPS, :2]).mean(1), axis=-1)
    distances = np.where(sure, np.linalg.norm((person.points - reference)[..., :2], axis=-1), np.nan)
    return 100 * np.nanmean(distances[sure.any(1)], axis=1) / np.median(torsos[sure.any(1)])


def _boxes(people: list[Person], index: int) -> list[np.ndarray]:
    near = [person.points[np.abs(person.frames - index) <= 1, :, :2].reshape(-1, 2) for person in people]
    spans = [(p.min(0), p.max(0), _MARGIN * np.ptp(p, axis=0).max()) for p in near if p.size]
    return [np.concatenate([low - margin, high + margin]) for low, high, margin in spans]


def _measure(clip: Clip, detector: BlazePose, quick: bool) -> tuple[dict[str, Any], np.ndarray]:
    frames = clip.frames[: _QUICK if quick else None]
    reader = _Reader(clip, frames)
    people = find_people(reader, reader.video.times[frames], detector)
    if not people:
        raise InputError(f"{clip.video}: nobody was found")
    count, errors = len(frames[:: np.diff(people[0].frames).min()]), _errors(clip, people[0])
    row: dict[str, Any] = {"found": f"{len(people[0].frames)} of {count}", "% of torso": np.median(errors)}
    row["detector ms"] = 1000 * reader.seconds / count
    motion = camera_motion(reader, Camera.phone(*reader.video.size), lambda index: _boxes(people, index))
    moves = "travels" if motion.travels.mean() > 0.5 else "still" if motion.still else "turns"
    row["camera"] = moves if motion.known.mean() > 0.5 else "unknown"
    row["degrees"] = np.degrees(Rotation.from_matrix(motion.rotation).magnitude().max())
    row["camera ms"] = 1000 * reader.seconds / len(frames)
    return row, errors


def main(options: Options) -> None:
    """Detect on each clip's scored frames."""
    folders = sorted(path.parent for path in options.data.glob("clips/*/keypoints.csv"))
    if not folders:
        raise InputError(f"{options.data / 'clips'}: holds no clip with a keypoints.csv")
    detector, figure, rows = BlazePose(), Figure(figsize=(8, 6), layout="constrained"), {}
    axes = figure.subplots()
    for place, folder in enumerate(folders[: 1 if options.quick else None]):
        rows[folder.name], errors = _measure(Clip(folder), detector, options.quick)
        axes.plot(errors, np.full(len(errors), place), "|", alpha=0.4)
    axes.set(xscale="log", xlabel="each frame's distance from MediaPipe's joints, % of the torso")
    axes.set_yticks(range(len(rows)), list(rows))
    text = table(["clip", *rows[folders[0].name]], [[name, *row.values()] for name, row in rows.items()])
    publish(options, "detector", figure, [text], rows)


if __name__ == "__main__":
    command(main)
