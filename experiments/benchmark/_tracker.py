"""The whole `jaxtrack track` process against MediaPipe Pose, on ten seconds of video at 30 Hz.

Both programs decode and process every frame. The two take turns, and the quicker of two runs counts, since a
shared machine's speed drifts.
"""

import tempfile
import time
from pathlib import Path
from typing import Any

from experiments.benchmark._harness import Bench, Section

PLAIN = ("--no-overlay", "--no-report")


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
    from experiments.benchmark._footage import RATE, Footage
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
        lines: list[list[Any]] = []
        cold, ratios, seconds = clip.timed(*cases["default"]), {}, {}
        for name, options in cases.items():
            if name != "default":
                clip.timed(*options, "--frames", f"0:{min(frames, RATE + 10)}")  # compiles
            turns = [(peer(), clip.timed(*options)) for _ in range(2)]
            theirs, ours = min(turn[0] for turn in turns), min(turn[1] for turn in turns)
            seconds[name], ratios[f"{name}_tracker_speedup"] = ours.seconds, theirs / ours.seconds
            lines.append([name, theirs, *ours, theirs / ours.seconds, clip.error()])
    ratios["cold_start_over_mediapipe"] = (cold.seconds - seconds["default"]) / lines[0][1]
    ratios["overlay_share"] = seconds["overlay"] / seconds["default"] - 1
    lines.append(["default, cold", lines[0][1], *cold, lines[0][1] / cold.seconds, ""])
    header = ["Run", "MediaPipe, s", "jaxtrack, s", "First line, s", "Peak MB", "Ratio", "px from keypoints"]
    kind = "squat" if clip.real else "a rendered walk"
    return Section(f"Tracking {frames} frames of {kind} at {size}, whole process", header, lines, ratios)
