"""The time from giving `Tracker` a frame to getting its estimate, with the `fast` preset and no smoothing."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.benchmark._footage import RATE, Footage
from experiments.benchmark._harness import Bench, Section
from jaxtrack.io import open_video
from jaxtrack.tracker import Frame, Start2D, Tracker, preset


def latencies(video: str, start: list, one_thread: bool) -> dict:
    """Frames arrive at 30 Hz, and wait if the tracker is behind. It has compiled before the first."""
    if one_thread:
        os.environ["PJRT_NPROC"] = "1"
    frames = [Frame(i, i / RATE, (image,)) for i, image in enumerate(open_video(video))]
    tracker = Tracker(frames[0], Start2D(np.array([start])), settings=preset("fast", smooth=False))
    tracker.step(tracker.init(), frames[0])
    state, began, waits = tracker.init(), time.perf_counter(), []
    for frame in frames:
        time.sleep(max(began + frame.time - time.perf_counter(), 0))
        state, estimates = tracker.step(state, frame)
        assert [estimate.index for estimate in estimates] == [frame.index]
        waits.append(time.perf_counter() - began - frame.time)
    return {"ms": 1000 * np.array(waits)}


def measure(bench: Bench) -> Section:
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        clip = Footage.make(bench, Path(folder), 30 if bench.quick else 10 * RATE)
        for label, one_thread in (("JAX's default", False), ("PJRT_NPROC=1", True)):
            given = {"video": str(clip.video), "start": clip.points[0].tolist(), "one_thread": one_thread}
            waits = bench.call(latencies, None, **given)["ms"]
            lines.append([label, *np.percentile(waits, (50, 99)), float(np.mean(waits > 1000 / RATE))])
    return Section(
        "Live latency at 30 Hz", ["Threads", "Median, ms", "99th percentile", "Share late"], lines, {}
    )
