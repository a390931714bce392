"""The whole `jaxtrack track` process against MediaPipe Pose on a hundred seconds of video, once each."""

import tempfile
from pathlib import Path

from experiments.benchmark._footage import RATE, Footage
from experiments.benchmark._harness import Bench, Section
from experiments.benchmark._tracker import HEADER, PLAIN, peer_seconds


def measure(bench: Bench) -> Section:
    frames, lines, ratios = 60 if bench.quick else 100 * RATE, [], {}
    with tempfile.TemporaryDirectory() as folder:
        clip = Footage.make(bench, Path(folder), frames)
        cases = {"keypoints": clip.keypoints()} | ({"detector": [clip.video]} if clip.detectable else {})
        clip.timed(*list(cases.values())[-1], *PLAIN, "--frames", f"0:{RATE}")  # compiles
        theirs = peer_seconds(bench, clip)
        for name, options in cases.items():
            ours = clip.timed(*options, *PLAIN)
            ratios[f"long_{name}_tracker_speedup"] = theirs / ours.seconds
            lines.append([name, theirs, *ours, theirs / ours.seconds, clip.error()])
    return Section(f"Tracking {frames} frames, whole process", HEADER, lines, ratios)
