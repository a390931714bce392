"""The whole `jaxtrack track` process against MediaPipe Pose on one file, and the wait for a first frame."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from experiments.benchmark._harness import Bench, Section

_PRESETS = ("fast", "default")
# A child's peak memory starts at its parent's, so a small process in between does the measuring.
_LAUNCHER = """import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)"""


def mediapipe(video: str, frames: int) -> dict[str, Any]:
    """Decode and process as MediaPipe's guide for video does, with the full model."""
    import cv2
    import mediapipe

    capture, found = cv2.VideoCapture(video), 0
    with mediapipe.solutions.pose.Pose(model_complexity=1) as pose:
        for _ in range(frames):
            image = cv2.cvtColor(capture.read()[1], cv2.COLOR_BGR2RGB)
            image.flags.writeable = False
            found += pose.process(image).pose_world_landmarks is not None
    return {"found": found}


def run_command(video: Path, clip: Path, scratch: Path, *options: str) -> tuple[float, float]:
    """Seconds and peak megabytes of one process. Its caches and its output folder `run` are in `scratch`."""
    files = ["--cameras", clip / "cameras.toml", "--start", clip / "start.csv", "--out", scratch / "run"]
    command = [
        sys.executable,
        "-m",
        "jaxtrack.cli",
        "track",
        "--no-detect",
        "--no-report",
        video,
        *files,
        "--overwrite",
        "--quiet",
        *options,
    ]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(scratch / "cache")}
    began = time.perf_counter()
    launch = [sys.executable, "-c", _LAUNCHER, *map(str, command)]
    done = subprocess.run(launch, env=environment, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        raise OSError(f"jaxtrack track failed with status {done.returncode}")
    return time.perf_counter() - began, int(done.stdout) / (2**20 if sys.platform == "darwin" else 2**10)


def measure(bench: Bench) -> Section:
    import jaxtrack
    from experiments._clips import Clip
    from experiments._scores import score

    clip = Clip(bench.data / "clips" / "squat")
    frames, repeats = (30, 1) if bench.quick else (len(clip.frames), 2)
    python, seconds = bench.environment("mediapipe", ["mediapipe==0.10.21"]), []
    for _ in range(repeats + 1):  # the first also fills the disk cache
        began = time.perf_counter()
        bench.call(mediapipe, python, video=str(clip.video), frames=frames)
        seconds.append(time.perf_counter() - began)
    peer = min(seconds)
    lines: list[list[Any]] = [["MediaPipe Pose 0.10.21", peer, frames / peer, 1.0, "", "", "", ""]]
    ratios = {}
    for preset in _PRESETS:
        with tempfile.TemporaryDirectory() as folder:
            given = (clip.video, clip.folder, Path(folder), "--preset", preset, "--no-overlay", "--frames")
            cold, warm = (run_command(*given, "0:1")[0] for _ in range(2))
            whole, memory = min(run_command(*given, f"0:{frames}") for _ in range(repeats))
            error = score(clip, jaxtrack.load(Path(folder) / "run"))["px"]
        lines.append([f"jaxtrack, {preset}", whole, frames / whole, peer / whole, error, cold, warm, memory])
        ratios[f"{preset}_tracker_speedup"] = peer / whole
    header = [
        "Program",
        "Seconds",
        "Frames/s",
        "Ratio",
        "px",
        "One frame, cold, s",
        "One frame, warm, s",
        "Peak MB",
    ]
    return Section(f"Tracking {frames} frames of 720×1280, whole process", header, lines, ratios)
