"""The clip on which the tracker is timed, and timing of the whole `jaxtrack track` process."""

import dataclasses
import itertools
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxtrack
from experiments.benchmark._harness import Bench, variables
from jaxtrack.body import JOINTS
from jaxtrack.io import open_video, read_keypoints
from jaxtrack.io.keypoints import LIMB_JOINTS
from jaxtrack.io.video import write_video
from jaxtrack.tracker import synthetic_walk

RATE = 30
# A child's peak memory starts at its parent's, so a small process in between does the measuring.
_LAUNCHER = """import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)"""


class Timing(NamedTuple):
    """Of one process: its seconds, those until its first line of output, and its peak megabytes."""

    seconds: float
    first_line: float
    memory: float


def _write_keypoints(path: Path, points: np.ndarray) -> None:
    """In DeepLabCut's layout."""
    lines = [
        ["scorer", *["benchmark"] * 3 * len(JOINTS)],
        ["bodyparts", *np.repeat(JOINTS, 3)],
        ["coords", *["x", "y", "likelihood"] * len(JOINTS)],
        *([str(frame), *(f"{value:.2f}" for value in row.ravel())] for frame, row in enumerate(points)),
    ]
    path.write_text("".join(",".join(line) + "\n" for line in lines), encoding="utf-8")


@dataclasses.dataclass(frozen=True)
class Footage:
    """A video at 30 Hz with its keypoints, in a folder that also takes the runs and their caches."""

    folder: Path
    points: np.ndarray
    real: bool

    @classmethod
    def make(cls, bench: Bench, folder: Path, frames: int) -> "Footage":
        """Every second frame of `squat`; or without the data, a rendered walk back and forth."""
        clip = bench.data / "clips" / "squat"
        images: Any
        if real := clip.is_dir():
            images = itertools.islice(open_video(clip / "video.mp4").read(0, 2 * frames), 0, None, 2)
            points = np.stack([*map(read_keypoints(clip / "keypoints.csv").at, range(0, 2 * frames, 2))])
        else:
            walk = synthetic_walk()
            order = np.resize([*range(len(walk.poses)), *reversed(range(len(walk.poses)))], frames)
            rendered = [frame.images[0] for frame in walk.frames]
            images = (rendered[index] for index in order)
            points = np.insert(np.asarray(walk.camera.project(walk.joints[order])), 2, 1, axis=2)
        write_video(folder / "video.mp4", ((i / RATE, image) for i, image in enumerate(images)), RATE)
        _write_keypoints(folder / "keypoints.csv", points)
        return cls(folder, points, real)

    @property
    def video(self) -> Path:
        return self.folder / "video.mp4"

    def marked(self, name: str = "video.mp4", scale: int = 1) -> list[Any]:
        """The arguments that track a video in the folder, `scale` times as large, from a marked start."""
        _write_keypoints(start := self.folder / f"start-{scale}.csv", self.points[:1] * (scale, scale, 1))
        return [self.folder / name, "--no-detect", "--start", start]

    def timed(self, *options: Any) -> Timing:
        """Run the command once. It shares a cache with the earlier runs here, and nothing else."""
        out = self.folder / "run"
        for kept in out.glob("detections/*"):
            kept.unlink()
        command = [sys.executable, "-m", "jaxtrack.cli", "track", *options, "--out", out, "--overwrite"]
        environment = variables(JAX_COMPILATION_CACHE_DIR=str(self.folder / "cache"))
        began, launch = time.perf_counter(), [sys.executable, "-c", _LAUNCHER, *map(str, command)]
        with subprocess.Popen(launch, env=environment, stdout=subprocess.PIPE, text=True) as process:
            assert process.stdout is not None
            lines, first = [process.stdout.readline()], time.perf_counter() - began
            lines += process.stdout
        if process.returncode:
            raise OSError(f"jaxtrack track failed with status {process.returncode}")
        memory = int(lines[-1]) / (2**20 if sys.platform == "darwin" else 2**10)
        return Timing(time.perf_counter() - began, first, memory)

    def error(self) -> float:
        """The last run's mean distance from the limbs' keypoints, in pixels."""
        found, truth = jaxtrack.load(self.folder / "run").joints_2d[:, 0], self.points[:, LIMB_JOINTS]
        return float(
            np.linalg.norm(found[:, LIMB_JOINTS] - truth[..., :2], axis=-1)[truth[..., 2] > 0.8].mean()
        )
