"""The whole `jaxtrack track` process against MediaPipe Pose, on ten seconds of video at 30 Hz.

Both programs decode and process every frame. All the runs take turns, and the quickest of each counts, since
a shared machine's speed drifts.
"""

import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

from experiments.benchmark._harness import Bench, Section

PLAIN = ("--no-overlay", "--no-report")
ROUNDS = 4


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


def measure(bench: Bench) -> Section:
    from experiments.benchmark._footage import RATE, Footage, Timing
    from jaxtrack import detect
    from jaxtrack.io import open_video

    frames, python = 30 if bench.quick else 10 * RATE, bench.environment("mediapipe", ["mediapipe==0.10.21"])
    with tempfile.TemporaryDirectory() as folder:
        clip = Footage.make(bench, Path(folder), frames)
        size = "{}x{}".format(*open_video(clip.video).size)

        def peer() -> float:
            began = time.perf_counter()
            bench.call(mediapipe, python, video=str(clip.video), frames=frames)
            return time.perf_counter() - began

        points = ["--keypoints", clip.folder / "keypoints.csv", "--frame-rate", RATE, "--image-size", size]
        cases = {
            "default": [*clip.marked(), *PLAIN],
            "overlay": [*clip.marked(), "--no-report"],
            "fast": [*clip.marked(), "--preset", "fast", *PLAIN],
            "keypoints": [*points, *PLAIN],
        }
        if clip.real and detect.available():  # It finds no person in the rendered figure.
            cases["detector"] = [clip.video, *PLAIN]
        peer()  # fills the disk cache
        cold = {"default, cold": clip.timed(*cases["default"])}
        for options in list(cases.values())[1:]:
            clip.timed(*options, "--frames", f"0:{min(frames, RATE + 10)}")  # compiles
        timings: dict[str, Timing] = {}
        theirs, errors = float("inf"), {}
        for _ in range(2 if bench.quick else ROUNDS):
            theirs = min(theirs, peer())
            for name, options in cases.items():
                timing = clip.timed(*options)
                timings[name], errors[name] = min(timings.get(name, timing), timing), clip.error()
        if "detector" in cases and not bench.quick:
            shutil.rmtree(clip.folder / "cache")
            cold["no options, cold"] = clip.timed(clip.video)
    ratios = {f"{name}_tracker_speedup": theirs / ours.seconds for name, ours in timings.items()}
    ratios["cold_start_over_mediapipe"] = (
        cold["default, cold"].seconds - timings["default"].seconds
    ) / theirs
    ratios["overlay_share"] = timings["overlay"].seconds / timings["default"].seconds - 1
    lines = [
        [name, theirs, *ours, theirs / ours.seconds, errors.get(name, "")]
        for name, ours in (timings | cold).items()
    ]
    header = ["Run", "MediaPipe, s", "jaxtrack, s", "First line, s", "Peak MB", "Ratio", "px from keypoints"]
    kind = "squat" if clip.real else "a rendered walk"
    return Section(f"Tracking {frames} frames of {kind} at {size}, whole process", header, lines, ratios)
