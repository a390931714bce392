"""The clip on which the tracker is timed, and timing of the whole `jaxtrack track` process."""

import dataclasses
import itertools
import subprocess
import sys
import time
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

import jaxtrack
from experiments.benchmark._harness import Bench, variables
from jaxtrack import detect
from jaxtrack.body import JOINTS
from jaxtrack.io import open_video, read_keypoints
from jaxtrack.io.keypoints import LIMB_JOINTS
from jaxtrack.io.video import write_video
from jaxtrack.tracker import synthetic_walk

RATE = 30
_LONGEST_PASS = 10 * RATE  # frames of a clip that are used, and held in memory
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


def _repeat(cycle: Path, path: Path, frames: int) -> None:
    """A video over and over, without encoding it again."""
    with av.open(str(cycle)) as source, av.open(str(path), "w") as target:
        own, stream = source.streams.video[0], target.add_stream_from_template(source.streams.video[0])
        packets = [(bytes(packet), packet.is_keyframe) for packet in source.demux(own) if packet.size]
        for index, (content, is_key) in zip(range(frames), itertools.cycle(packets), strict=False):
            packet = av.Packet(content)
            packet.stream, packet.time_base, packet.is_keyframe = stream, Fraction(1, RATE), is_key
            packet.pts, packet.dts, packet.duration = index, index, 1
            target.mux(packet)


@dataclasses.dataclass(frozen=True)
class Footage:
    """A video at 30 Hz with its keypoints, in a folder that also takes the runs and their caches."""

    folder: Path
    points: np.ndarray
    real: bool

    @classmethod
    def make(cls, bench: Bench, folder: Path, frames: int, name: str = "squat") -> "Footage":
        """A clip at about 30 Hz, or without the data a rendered walk; forwards and backwards in turn."""
        clip = bench.data / "clips" / name
        if real := clip.is_dir():
            video, keypoints = open_video(clip / "video.mp4"), read_keypoints(clip / "keypoints.csv")
            stride = max(1, round(video.frame_rate / RATE))
            rows = range(keypoints.frames[0], keypoints.frames[-1] + 1, stride)[: min(frames, _LONGEST_PASS)]
            images = list(itertools.islice(video.read(rows[0], rows[-1] + 1), 0, None, stride))
            points = np.stack([*map(keypoints.at, rows)])
        else:
            walk = synthetic_walk()
            images = [frame.images[0] for frame in walk.frames]
            points = np.insert(np.asarray(walk.camera.project(walk.joints)), 2, 1, axis=2)
        cycle = [*range(len(images)), *reversed(range(len(images)))][:frames]
        folder.mkdir(exist_ok=True)
        write_video(folder / "cycle.mp4", ((i / RATE, images[row]) for i, row in enumerate(cycle)), RATE)
        _repeat(folder / "cycle.mp4", folder / "video.mp4", frames)
        _write_keypoints(folder / "keypoints.csv", points := points[np.resize(cycle, frames)])
        return cls(folder, points, real)

    @property
    def detectable(self) -> bool:
        """The detector finds no person in the rendered figure."""
        return self.real and detect.available()

    @property
    def size(self) -> str:
        return "{}x{}".format(*open_video(self.video).size)

    def keypoints(self) -> list[Any]:
        """The arguments that track the keypoints, with no video."""
        return ["--keypoints", self.folder / "keypoints.csv", "--frame-rate", RATE, "--image-size", self.size]

    @property
    def video(self) -> Path:
        return self.folder / "video.mp4"

    def marked(self, name: str = "video.mp4", scale: int = 1) -> list[Any]:
        """The arguments that track a video in the folder, `scale` times as large, from a marked start."""
        _write_keypoints(start := self.folder / f"start-{scale}.csv", self.points[:1] * (scale, scale, 1))
        return [self.folder / name, "--no-detect", "--start", start]

    def timed(self, *options: Any, cache: Path | None = None) -> Timing:
        """Run the command once. It shares only a cache, by default with the earlier runs here."""
        out = self.folder / "run"
        for kept in out.glob("detections/*"):
            kept.unlink()
        command = [sys.executable, "-m", "jaxtrack.cli", "track", *options, "--out", out, "--overwrite"]
        environment = variables(JAX_COMPILATION_CACHE_DIR=str(cache or self.folder / "cache"))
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
