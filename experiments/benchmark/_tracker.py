"""The whole `jaxtrack track` process against MediaPipe Pose, on ten seconds of video at 30 Hz.

Both programs decode and process every frame. All the runs take turns, and the quickest of each counts, since
a shared machine's speed drifts.
"""

import math
import shutil
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from experiments.benchmark._harness import Bench, Section

if TYPE_CHECKING:
    from experiments.benchmark._footage import Footage

PLAIN = ("--no-overlay", "--no-report")
ROUNDS = 3
QUICK_CLIP = "treadmill_run"
HEADER = ("Run", "MediaPipe, s", "jaxtrack, s", "First line, s", "Peak MB", "Ratio", "px from keypoints")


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


def peer_seconds(bench: Bench, clip: "Footage") -> float:
    python = bench.environment("mediapipe", ["mediapipe==0.10.21"], older=True)
    began = time.perf_counter()
    bench.call(mediapipe, python, video=str(clip.video), frames=len(clip.points))
    return time.perf_counter() - began


def measure(bench: Bench) -> Section:
    from experiments.benchmark._footage import RATE, Footage, Timing

    frames = 30 if bench.quick else 10 * RATE
    with tempfile.TemporaryDirectory() as folder:
        clip, cache = Footage.make(bench, Path(folder), frames), Path(folder) / "cache"
        size = clip.size
        cases = {
            "keypoints": (clip, [*clip.keypoints(), *PLAIN]),
            "default": (clip, [*clip.marked(), *PLAIN]),
            "fast": (clip, [*clip.marked(), "--preset", "fast", *PLAIN]),
        }
        cold = {"default, cold": clip.timed(*cases["default"][1])}
        if clip.detectable:
            quick = Footage.make(bench, Path(folder) / "quick", frames, QUICK_CLIP)
            cases["detector"], cases["no_options"] = (clip, [clip.video, *PLAIN]), (clip, [clip.video])
            cases |= {"quick_detector": (quick, [quick.video, *PLAIN])} if quick.real else {}
            cold["no options, cold"] = clip.timed(clip.video, cache=(other := Path(folder) / "other"))
            shutil.copytree(other, cache, dirs_exist_ok=True)
        for name in ("keypoints", "fast"):
            clip.timed(*cases[name][1], "--frames", f"0:{min(frames, RATE + 10)}")  # compiles
        timings: dict[str, Timing] = {}
        peers: dict[Path, float] = {}
        errors = {}
        for _ in range(2 if bench.quick else ROUNDS):
            for own in {own.folder: own for own, _ in cases.values()}.values():
                peers[own.folder] = min(peers.get(own.folder, math.inf), peer_seconds(bench, own))
            for name, (own, options) in cases.items():
                timing = own.timed(*options, cache=cache)
                timings[name], errors[name] = min(timings.get(name, timing), timing), own.error()
    theirs = {name: peers[cases.get(name, (clip,))[0].folder] for name in timings | cold}
    ratios = {f"{name}_tracker_speedup": theirs[name] / ours.seconds for name, ours in timings.items()}
    ratios["cold_start_over_mediapipe"] = list(cold.values())[-1].seconds / peers[clip.folder]
    lines = [
        [name, theirs[name], *ours, theirs[name] / ours.seconds, errors.get(name, "")]
        for name, ours in (timings | cold).items()
    ]
    kind = "squat" if clip.real else "a rendered walk"
    return Section(f"Tracking {frames} frames of {kind} at {size}, whole process", HEADER, lines, ratios)
